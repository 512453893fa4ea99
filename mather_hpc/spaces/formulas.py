"""The flow as the user typed it, which no space has sampled."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mather_hpc.runtime.jit import kernel
from mather_hpc.spaces.domain import Domain

# From θ [angle, phase, 1] and x [axis, phase, point] to components that broadcast to a row of x
Field = Callable[[np.ndarray, np.ndarray], Sequence[Any]]

_SINGLES_SUFFICE = 1e-4  # of the speed (rms): the rounding error that single precision may make


@dataclass(frozen=True, eq=False)
class Formulas:
    field: Field
    heights: Sequence[Field] = ()  # which add up to the depth
    floor: float = 0.0  # the least depth
    probe: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # θ, x and v when it was read

    def velocity(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Shaped like x."""
        values = np.empty_like(x)
        for row, part in zip(values, self.field(theta, x), strict=True):
            row[:] = part
        return values

    def depth(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        parts = [height(theta, x)[0] for height in self.heights] or [1.0]
        return np.fmax(np.broadcast_to(sum(parts), x.shape[1:]), self.floor)

    def remembered(self, driving: int, domain: Domain, knots: np.ndarray | None) -> "Formulas":
        """With its values at random places and phases, or at some of a span's snapshots."""
        random = np.random.default_rng(0)
        theta = random.random((driving, 16, 1))
        theta = theta if knots is None else random.choice(knots, theta.shape)
        x = domain.origin + random.random((16, 256, domain.dimension)) * domain.size
        x = np.moveaxis(x, -1, 0)
        return replace(self, probe=(theta, x, self.velocity(theta, x)))

    @property
    def is_unchanged(self) -> bool:
        """A Python function may read variables that have been given other values since."""
        return self.probe is None or np.allclose(
            self.velocity(*self.probe[:2]), self.probe[2], 0, 1e-9 * np.abs(self.probe[2]).max()
        )

    @property
    def can_be_pickled(self) -> bool:
        try:
            pickle.dumps((self.field, self.heights))
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return True

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A lambda cannot be pickled. Its flow can, and then has None in this one's place."""
        return super().__reduce_ex__(protocol) if self.can_be_pickled else (type(None), ())


class Trajectories:
    """Steps of the classical Runge–Kutta rule. The formulas are asked only inside the box."""

    def __init__(self, formulas: Formulas, alpha: np.ndarray, domain: Domain) -> None:
        self._formulas, self._alpha = formulas, alpha[:, None, None]
        self._box = np.array(domain.origin, float), domain.periods, np.array(domain.walls)
        self._precision: type = np.float64

    def choose_precision(self, theta: np.ndarray, x: np.ndarray) -> None:
        """Singles are several times as fast, but fail far from the origin or in a cancellation."""
        double, single = (self._formulas.velocity(theta, x.astype(kind)) for kind in "df")
        suffice = np.linalg.norm(single - double) <= _SINGLES_SUFFICE * np.linalg.norm(double)
        self._precision = np.float32 if suffice else np.float64

    def stage(self, x: np.ndarray, by: np.ndarray, factor: float) -> np.ndarray:
        """x + factor·by, as the formulas take it."""
        out: np.ndarray = np.empty(x.shape, self._precision)
        _fold(*(part.reshape(len(x), -1) for part in (x, by, out)), factor, *self._box)
        return out

    def displacement(self, theta: np.ndarray, x: np.ndarray, dt: float) -> np.ndarray:
        slope: np.ndarray = np.zeros(x.shape, self._precision)
        total = slope.copy()
        for share, weight in ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)):
            stage = self.stage(x, slope, share * dt)
            slope = self._formulas.velocity(theta + share * dt * self._alpha, stage)
            total += weight * slope
        return total * (dt / 6)

    def shift(self, x: np.ndarray, by: np.ndarray) -> None:
        """In place, wrapping round or mirrored in the walls."""
        rows = x.reshape(len(x), -1)
        _fold(rows, by.reshape(rows.shape), rows, 1.0, *self._box)


@kernel
def _fold(
    x: np.ndarray,
    by: np.ndarray,
    out: np.ndarray,
    factor: float,
    origin: np.ndarray,
    periods: np.ndarray,
    walls: np.ndarray,
) -> None:
    """x + factor·by, back in the box. A formula that has no value on land moves nothing there."""
    for axis in range(len(x)):
        start, period, wall = origin[axis], periods[axis], walls[axis]
        for i in range(x.shape[1]):
            move = factor * by[axis, i]
            turns = (x[axis, i] + (move if abs(move) < np.inf else 0.0) - start) * (1 / period)
            turns = abs(turns - np.rint(turns)) if wall else turns - np.floor(turns)
            out[axis, i] = start + turns * period
