"""The problem H ∂c/∂t + q·∇c = div(κH∇c), with q = Hv and θ = αt in turns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Flow:
    """A flow in the box from 0 to `size`.

    `stream`, `transport` and `column` take arrays (x1, x2, theta), where theta[j] is the j-th
    angle. The caller sees to it that ∂H/∂t + div q = 0 and that q crosses no wall.
    """

    diffusivity: float
    size: tuple = (1.0, 1.0)
    walls: tuple = (True, True)  # an axis without walls is periodic
    open: tuple = ()  # of "x1_min", "x1_max", "x2_min" and "x2_max"; c = 0 there
    alpha: tuple = ()
    stream: Callable | None = None  # ψ of the transport, not of v: q = (−∂ψ/∂x2, ∂ψ/∂x1)
    transport: Callable | None = None  # (q1, q2), added to that of the stream
    column: Callable | None = None  # H, depth plus elevation; 1 if absent
    solid: Callable | None = None  # of (x1, x2); true in obstacles

    def is_periodic(self, axis):
        return not self.walls[axis] and not any(self.is_open(axis, end) for end in (0, 1))

    def is_open(self, axis, end):
        return f"x{axis + 1}_{('min', 'max')[end]}" in self.open

    def is_water(self, x1, x2):
        return ~(_zeros(x1, x2, ()).astype(bool) | (self.solid(x1, x2) if self.solid else False))

    def column_at(self, x1, x2, theta):
        return _zeros(x1, x2, theta) + (self.column(x1, x2, theta) if self.column else 1)

    def transport_at(self, x1, x2, theta):
        parts = []
        if self.transport:
            parts.append(self.transport(x1, x2, theta))
        if self.stream:
            step = 2e-6 * min(self.size)
            across = self.stream(x1, x2 - step, theta) - self.stream(x1, x2 + step, theta)
            along = self.stream(x1 + step, x2, theta) - self.stream(x1 - step, x2, theta)
            parts.append((across / (2 * step), along / (2 * step)))
        zeros = _zeros(x1, x2, theta)
        return np.array([sum((part[axis] for part in parts), zeros) for axis in (0, 1)])


def _zeros(x1, x2, theta):
    return np.zeros(np.broadcast(x1, x2, *theta).shape)
