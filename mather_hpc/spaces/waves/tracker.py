"""Particles in a Fourier field. Positions are in turns."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.tracking import Gather
from mather_hpc.spaces.waves import particle_kernels as kernels
from mather_hpc.spaces.waves.monomials import Monomials, Program

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.flow import WaveFlow

_STEPS_AT_ONCE = 128


def drift_program(flow: "WaveFlow") -> tuple[Program, np.ndarray]:
    """The kernels' form of v/P, and its weights for each term in time."""
    _, waves, fields = flow.whole
    waves, fields = waves[flow.felt_waves], fields[..., flow.felt_waves]
    monomials, scales = Monomials(waves), 1 / flow.domain.periods[:, None]
    # Terms that single precision could not add to the sum cost time and change nothing.
    return monomials.compile(monomials.expand(fields).real * scales, 1e-10 * flow.speed * scales)


class Drift:
    """The kernels' weights of dt·v/P. The sum over m is done here, once for all particles."""

    def __init__(
        self, flow: "WaveFlow", dt: float, noisy: bool = True, most_steps: int = _STEPS_AT_ONCE
    ) -> None:
        self._flow, self._dt = flow, dt
        weights = flow.table.mixing if flow.table else flow.program[1]
        self._block = min(most_steps, _STEPS_AT_ONCE)
        half_steps = np.arange(2 * self._block + 1) * dt / 2
        self._known: tuple[bytes, int, np.ndarray] = b"", -1, np.empty(0)
        self._along = flow.whole[0].ahead(np.outer(half_steps, flow.alpha), dt * weights)
        spread = flow.epsilon * np.sqrt(dt) if noisy else 0.0
        self._spread = (spread / flow.domain.periods).astype(np.float32)

    def move(
        self,
        x: np.ndarray,
        ids: np.ndarray,
        count: int,
        theta0: np.ndarray,
        steps: range,
        seed: int,
    ) -> None:
        flow, first = self._flow, steps.start
        while first < steps.stop:
            block, skipped = divmod(first, self._block)
            stop = min(steps.stop, (block + 1) * self._block)
            weights = self._weights(theta0, block)[2 * skipped : 2 * (skipped + stop - first) + 1]
            if flow.table:
                flow.table.move(x, ids, count, first, weights, self._spread, seed)
            else:
                kernels.move(x, ids, count, first, flow.program[0], weights, self._spread, seed)
            first = stop

    def _weights(self, theta0: np.ndarray, block: int) -> np.ndarray:
        """At the half steps of a block, which serves many short moves."""
        if self._known[:2] != (theta0.tobytes(), block):
            theta = self._flow.theta(theta0, np.array(block * self._block * self._dt))
            weights = self._along(theta[None], 2 * self._block + 1)[:, 0].astype(np.float32)
            self._known = theta0.tobytes(), block, weights
        return self._known[2]


class WaveTracker:
    """Particles start at the centres of a regular grid's cells."""

    def __init__(
        self,
        flow: "WaveFlow",
        waves: np.ndarray,
        theta0: np.ndarray,
        dt: float,
        seed: int,
        count: int,
    ) -> None:
        self._domain, self._theta0, self._seed = flow.domain, theta0, seed
        self._drift = Drift(flow, dt)
        self._monomials, self._grid = Monomials(waves), particle_grid(count, flow.domain)
        self.count = int(np.prod(self._grid))

    def start(self, ids: np.ndarray, stored: int) -> tuple[np.ndarray, np.ndarray]:
        domain, cells = self._domain, np.array(np.unravel_index(ids, self._grid))
        stride = int(np.ceil((self.count / stored) ** (1 / domain.dimension) - 1e-9))
        x = (cells + 0.5) * (domain.size / domain.periods / self._grid)[:, None]
        return x - np.rint(x), ~(cells % stride).any(axis=0)

    def move(self, x: np.ndarray, ids: np.ndarray, count: int, first: int, steps: int) -> None:
        self._drift.move(x, ids, count, self._theta0, range(first, first + steps), self._seed)

    def prepare(self, functions: np.ndarray, gather: Gather) -> list[tuple[Program, np.ndarray]]:
        weights = gather(self._monomials.expand(functions).real)
        program, rows = self._monomials.compile(weights, 1e-13)
        return [(program, row) for row in rows.astype(np.float32)]

    def blender(self, functions: np.ndarray) -> Callable[[np.ndarray, Gather], list]:
        program, terms = self._monomials.compile(self._monomials.expand(functions).real, 1e-13)
        return lambda weights, gather: [
            (program, row) for row in gather((weights @ terms).astype(np.float32))
        ]

    def classify(
        self, x: np.ndarray, count: int, prepared: tuple[Program, np.ndarray], rule: int
    ) -> np.ndarray:
        labels = np.empty(count, np.int8)
        kernels.classify(x, count, *prepared, rule, labels)
        return labels

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return self._domain.from_turns(x)


def particle_grid(count: int, domain: Domain) -> tuple[int, ...]:
    """Cells as nearly square, and as nearly `count` in number, as whole numbers allow."""
    sides, grid = np.array(domain.size), np.ones(domain.dimension, int)
    order = np.argsort(sides, kind="stable")
    for position, axis in enumerate(order):
        rest = sides[order[position:]] / sides[axis]
        grid[axis] = max(round((count / grid.prod() / rest.prod()) ** (1 / len(rest))), 1)
    return tuple(grid.tolist())
