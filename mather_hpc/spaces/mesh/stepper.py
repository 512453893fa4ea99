"""Time steps of V dc/dt = A c, with a batch of functions along the vector lanes.

A step freezes V and A at their means over it, and applies a function R(dt V⁻¹A) that is close to
the exponential: a Taylor polynomial of degree 4, or, where a few small cells would make that step
too short, an L-stable rational function of order 3.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mather_hpc import tuning
from mather_hpc.runtime import spill
from mather_hpc.runtime.jit import kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.spaces.mesh.implicit import ImplicitSteps
from mather_hpc.spaces.stepping import Stepper
from mather_hpc.spaces.time_terms import Blend

if TYPE_CHECKING:
    from mather_hpc.spaces.mesh.space import P1Elements

_SINGLE_DECAY = 3e-5  # a step's decay that single precision still resolves to a few 0.1%
_STEPS_AT_ONCE = 16  # a record's terms that these need are few
_CACHED_BYTES = 5e8


class MeshStepper(Stepper):
    """States are √V̄ c on the nodes that are not open."""

    space: "P1Elements"

    def __init__(self, space: "P1Elements", step: float | None, precise: bool) -> None:
        self.space, flow, pattern = space, space.flow, space.pattern
        self._mean = flow.harmonics.mean(space.volumes)
        self._roots = np.sqrt(self._mean / (flow.mean_depth @ flow.mesh.node_areas))
        self.dimension = len(self._roots) - (not flow.is_open)
        self._starts, self._columns = (
            pattern.starts.astype(np.uint32),
            pattern.columns.astype(np.uint32),
        )
        radius = max(
            (
                np.add.reduceat(np.abs(probe.of(space.entries)), pattern.starts[:-1])
                / probe.of(space.volumes)
            ).max()
            for probe in flow.harmonics.probes()
        )
        self._stable = tuning.STABLE_STEP / radius
        self.step = step or self._cheapest_step()
        single = not precise and flow.typical_rate * self.step > _SINGLE_DECAY
        self._dtype = np.float32 if single else np.float64
        self._cache: dict[bytes, np.ndarray] = {}

    @cached_property
    def _entries(self) -> np.ndarray:
        entries = self.space.entries
        return spill.stack((term.astype(self._dtype) for term in entries), len(entries))

    @cached_property
    def _transposition(self) -> np.ndarray:
        """Where each entry's mirror image is. The pattern is symmetric."""
        return np.argsort(self._columns, kind="stable")

    def _cheapest_step(self) -> float:
        flow = self.space.flow
        accurate = 1 / max(
            tuning.STEPS_PER_PERIOD * flow.frequencies.max(initial=0), 10 * flow.typical_rate
        )
        crossing = np.quantile(flow.speeds / flow.mesh.widths, 0.8)
        steps = np.array([min(self._stable, accurate), 1 / max(1 / accurate, crossing / 3)])
        if flow.driving == 1:
            steps = 1 / abs(flow.alpha[0]) / np.ceil(1 / abs(flow.alpha[0]) / steps)
        return float(min(steps, key=lambda step: self._seconds(step) / step))

    def _seconds(self, step: float) -> float:
        size, terms = len(self._roots), next(self.space.flow.harmonics.probes()).weights.size
        if step <= self._stable:
            return 1.5e-5 + size * (2e-8 + 1e-9 * terms)
        fill, alpha = 4.5 * np.log2(size) * size, self.space.flow.alpha
        cached = not len(alpha) or (
            len(alpha) == 1 and 4 * fill < _CACHED_BYTES * step * abs(alpha[0])
        )
        return 3e-5 + fill * (3e-9 if cached else 7e-9)

    def seconds_per_time(self, batch: int, together: bool = True) -> float:
        lanes = 64 // np.dtype(self._dtype).itemsize if together else 1
        return -(-batch // lanes) * self._seconds(self.step) / self.step

    def states(self, functions: np.ndarray) -> np.ndarray:
        return functions.real[:, self.space.pattern.kept] * self._roots

    def functions(self, states: np.ndarray) -> np.ndarray:
        functions = np.zeros((len(states), self.space.flow.mesh.size), complex)
        functions[:, self.space.pattern.kept] = states / self._roots
        return functions

    def mean_free(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        flow, volumes = self.space.flow, self.space.volumes
        if flow.is_open:
            return states
        if len(volumes) > 1:
            blend = flow.harmonics.blend(np.atleast_2d(theta))
            volumes = blend.weights @ volumes[blend.terms]
        means = (states / self._roots * volumes).sum(axis=1) / volumes.sum(axis=1)
        return states - np.outer(means, self._roots)

    def weighing(self, theta: np.ndarray) -> np.ndarray:
        return np.sqrt(self.space.flow.harmonics.at(theta, self.space.volumes) / self._mean)

    def advance(
        self, states: np.ndarray, theta: np.ndarray, duration: float, transposed: bool = False
    ) -> np.ndarray:
        steps = int(np.ceil(duration / self.step - 1e-6))
        if steps <= 0:
            return states
        lines = [new_lines(len(self._roots), self._dtype) for _ in range(3)]
        width, moved = lines[0].shape[1], np.empty_like(states)
        thetas = np.broadcast_to(theta, (len(states), theta.shape[-1]))
        changes = np.flatnonzero(np.diff(thetas, axis=0).any(axis=1)) + 1
        for group in np.split(np.arange(len(states)), changes):
            for rows in np.split(group, np.arange(width, len(group), width)):
                values = states[rows] / self._roots
                scales = np.abs(values).max(axis=1, keepdims=True) + 1e-300
                # The small mean keeps far corners clear of denormal numbers, which are slow.
                lines[0][:] = 1e-18
                lines[0][:, : len(rows)] += (values / scales).T
                self._march(lines, thetas[rows[0]], duration / steps, steps, transposed)
                moved[rows] = lines[0][:, : len(rows)].T * scales * self._roots
        return moved

    def _march(
        self, lines: list[np.ndarray], theta: np.ndarray, step: float, steps: int, transposed: bool
    ) -> None:
        """The transpose of a step is V R(dt V⁻¹Aᵀ) V⁻¹."""
        flow, way, before = self.space.flow, -1 if transposed else 1, self._mean
        moving = transposed and len(self.space.volumes) > 1
        for leg in range(0, steps, _STEPS_AT_ONCE)[::way]:
            thetas = flow.theta(theta, step * np.arange(leg, min(leg + _STEPS_AT_ONCE, steps)))
            blend = flow.harmonics.blend(thetas, flow.alpha * step)
            factors = self._factors(thetas, blend, step, transposed) if step > self._stable else []
            for index in range(len(thetas))[::way]:
                volumes = blend.of(self.space.volumes, index)
                if moving:
                    lines[0] *= (before / volumes)[:, None]
                    before = volumes
                if factors:
                    self._implicit.step(factors[index], lines)
                else:
                    entries, scales = (
                        self._frozen(blend, index, transposed),
                        (step / volumes).astype(self._dtype),
                    )
                    _polynomial(self._starts, self._columns, entries, scales, *lines)
        lines[0] *= (before / self._mean)[:, None]

    def _frozen(self, blend: Blend, index: int, transposed: bool) -> np.ndarray:
        entries = blend.of(self._entries, index)
        return entries[self._transposition] if transposed else entries

    @cached_property
    def _implicit(self) -> ImplicitSteps:
        return ImplicitSteps(self.space.pattern, self._dtype)

    def _factors(
        self, thetas: np.ndarray, blend: Blend, step: float, transposed: bool
    ) -> list[np.ndarray]:
        """Of the steps from these angles. With one angle, the same steps come round again."""
        name = f"{transposed}{step:.8g}".encode()
        keys = [angles.tobytes() + name for angles in np.rint(thetas * 1e7) % 1e7]
        missing = {key: index for index, key in enumerate(keys) if key not in self._cache}
        made = self._implicit.factorise(
            [self._frozen(blend, index, transposed) for index in missing.values()],
            [step / blend.of(self.space.volumes, index) for index in missing.values()],
        )
        fresh = dict(zip(missing, made, strict=True))
        if made and thetas.shape[1] < 2 and len(self._cache) * made[0].nbytes < _CACHED_BYTES:
            self._cache |= fresh
        return [fresh[key] if key in fresh else self._cache[key] for key in keys]


@kernel
def _polynomial(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    c: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
) -> None:
    """c ← (1 + Z(1 + Z/2 (1 + Z/3 (1 + Z/4)))) c"""
    for order, source, target in ((4, c, one), (3, one, other), (2, other, one), (1, one, c)):
        share = scales.dtype.type(1 / order)
        for row in range(len(scales)):
            total = entries[starts[row]] * get_line(source, columns[starts[row]])
            for entry in range(starts[row] + np.uint32(1), starts[row + 1]):
                total = total + entries[entry] * get_line(source, columns[entry])
            put(target, row, get_line(c, row) + (share * scales[row]) * total)
