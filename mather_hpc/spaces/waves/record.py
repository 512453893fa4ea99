"""A flow that never repeats, as snapshots of a Fourier field."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mather_hpc.spaces.fourier import distinct_rows, reach, sum_on_grid
from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.waves.flow import WaveFlow


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveRecord(WaveFlow):
    """A mode is (k, n), where k is the number of a snapshot."""

    snapshots: Snapshots

    @property
    def terms(self) -> Snapshots:
        return self.snapshots

    def in_terms(self, chosen: np.ndarray | slice) -> tuple[Snapshots, np.ndarray, np.ndarray]:
        modes = self.modes[chosen]
        waves, place = distinct_rows(modes[:, 1:])
        terms = np.zeros((len(self.snapshots), self.domain.dimension, len(waves)), complex)
        terms[modes[:, 0], :, place] = self.coefficients[chosen]
        return self.snapshots, waves, terms

    @cached_property
    def speed(self) -> float:
        _, waves, terms = self.whole
        grid = tuple(np.minimum(4 * reach(waves) + 4, 128 if len(terms[0]) == 2 else 32))
        parts = terms.reshape(len(terms) * len(grid), -1)
        return float(f"{max(np.abs(sum_on_grid(waves, part, grid)).max() for part in parts):.10g}")

    @cached_property
    def strong_harmonics(self) -> np.ndarray:
        return self.snapshots.strongest(np.empty(0))

    def arrays(self) -> dict[str, Any]:
        return super().arrays() | {"knots": self.snapshots.knots}

    def identity(self) -> list[Any]:
        return [*super().identity(), self.snapshots.knots.round(10)]
