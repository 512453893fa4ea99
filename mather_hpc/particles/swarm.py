"""One rank's particles."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.flow.field import Flow
from mather_hpc.fourier import phases
from mather_hpc.particles import kernels
from mather_hpc.particles.monomials import Monomials, Program
from mather_hpc.particles.schedule import Schedule

INSIDE, SHOWN = 1, 2  # flags: has never left its set; is wanted for a snapshot
_STEPS_AT_ONCE = 64


class Drift:
    """The kernel's tables of dt·v/P. The sum over m is done here, once for all particles."""

    def __init__(self, flow: Flow, theta0: np.ndarray, dt: float) -> None:
        self._flow, self._theta0, self._dt = flow, theta0, dt
        series, monomials = flow.series, Monomials(flow.series.n)
        matrix = series.matrix if isinstance(series.matrix, np.ndarray) else series.matrix.toarray()
        weights = monomials.expand(matrix.reshape(len(series.m), series.count, len(series.n)))
        scales = dt / flow.domain.periods[:, None]
        # Terms that single precision could not add to the sum cost time and change nothing.
        self.program, weights = monomials.compile(weights * scales, 1e-10 * flow.speed * scales)
        # v is real, so each harmonic stands for its opposite too; they are listed from −m to m.
        upper = slice(len(series.m) // 2, None)
        self._m = series.m[upper]
        self._weights = weights[upper] * (1 + self._m.any(axis=1))[:, None]
        self._ahead = phases(
            np.outer(np.arange(2 * _STEPS_AT_ONCE + 1) * dt / 2, flow.alpha), self._m
        )
        self.spread = (flow.epsilon * np.sqrt(dt) / flow.domain.periods).astype(np.float32)

    def table(self, first_step: int, steps: int) -> np.ndarray:
        theta = self._flow.theta(self._theta0, np.array([first_step * self._dt]))
        now = phases(theta, self._m).T * self._weights
        return (self._ahead[: 2 * steps + 1] @ now).real.astype(np.float32)


@dataclass
class Swarm:
    """The first `count` entries are in use, in no particular order."""

    x: np.ndarray  # in turns, one row per axis
    ids: np.ndarray
    homes: np.ndarray  # the set that each started in
    flags: np.ndarray
    count: int

    @classmethod
    def seeded(
        cls,
        ids: np.ndarray,
        schedule: Schedule,
        flow: Flow,
        program: Program,
        weights: np.ndarray,
        rule: int,
    ) -> "Swarm":
        """Those of the particles `ids` that start in a set."""
        parts = []
        for piece in np.array_split(ids, 1 + len(ids) // 2**18):
            x, shown = schedule.start(piece, flow.domain)
            homes = np.empty(len(piece), np.int8)
            kernels.classify(np.ascontiguousarray(x), len(piece), program, weights, rule, homes)
            flags = (INSIDE + SHOWN * shown).astype(np.int8)
            parts.append([array[..., homes >= 0] for array in (x, piece, homes, flags)])
        x, ids, homes, flags = (
            np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)
        )
        return cls(np.ascontiguousarray(x), ids, homes, flags, len(ids))

    def move(self, drift: Drift, first_step: int, steps: int, seed: int) -> None:
        for first in range(first_step, first_step + steps, _STEPS_AT_ONCE):
            table = drift.table(first, min(_STEPS_AT_ONCE, first_step + steps - first))
            kernels.move(
                self.x, self.ids, self.count, first, drift.program, table, drift.spread, seed
            )

    def check(
        self, program: Program, weights: np.ndarray, rule: int, survivors: np.ndarray
    ) -> None:
        """Add to `survivors` those that are still in their sets."""
        labels = np.empty(self.count, np.int8)
        kernels.classify(self.x, self.count, program, weights, rule, labels)
        self.count = kernels.drop_escaped(
            self.x, self.ids, self.homes, self.flags, self.count, labels, survivors
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """One row per particle."""
        used = slice(self.count)
        return {
            "x": self.x[:, used].T,
            "ids": self.ids[used],
            "homes": self.homes[used],
            "flags": self.flags[used],
        }
