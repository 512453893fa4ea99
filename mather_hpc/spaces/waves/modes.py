"""The finite set S of Fourier modes (m, n) on which the generator is kept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.spaces.domain import SHELL_SLACK
from mather_hpc.spaces.fourier import (
    ball_volume,
    distinct_rows,
    harmonics_up_to,
    lengths,
    reach,
    row_positions,
)
from mather_hpc.spaces.waves.satellites import Satellites

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.flow import WaveFlow


@dataclass(frozen=True, eq=False)
class ModeSet:
    """Distinct rows (m, n) in lexicographic order."""

    table: np.ndarray
    driving: int

    @classmethod
    def from_rows(cls, rows: np.ndarray, driving: int) -> "ModeSet":
        return cls(distinct_rows(rows.astype(np.int32))[0], driving)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def m(self) -> np.ndarray:
        return self.table[:, : self.driving]

    @property
    def n(self) -> np.ndarray:
        return self.table[:, self.driving :]

    @cached_property
    def reach(self) -> np.ndarray:
        return reach(self.table)

    @cached_property
    def _strides(self) -> np.ndarray:
        # Wide enough that a mode plus a difference of two modes has a key of its own.
        widths = 6 * self.reach + 1
        if np.prod(widths, dtype=float) > 2.0**62:
            raise InputError(
                f"the modes reach out to {self.reach.tolist()}, which is too far to index. "
                "Remove the outliers from modes.file, or make modes.follow smaller."
            )
        return np.append(np.cumprod(widths[:0:-1])[::-1], 1)

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """One integer per row. It is linear, and grows in lexicographic order."""
        return rows @ self._strides

    @cached_property
    def keys(self) -> np.ndarray:
        return self.encode(self.table)

    def image(self, signs: np.ndarray) -> np.ndarray | None:
        """Where each mode goes when its entries take these signs; None if one leaves S."""
        keys = self.table @ (self._strides * signs)
        position = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return position if np.array_equal(self.keys[position], keys) else None


@dataclass(frozen=True)
class Balls:
    """‖m − Bn‖ ≤ K and ‖n · min P / P‖ ≤ r, or n in a satellite of that ball."""

    K: int
    r: float
    driving_norm: str | None = "max"  # None for sums of the named frequencies
    physical_norm: str = "euclid"
    follow: np.ndarray | None = None  # B
    satellites: Satellites | None = None

    def waves(self, flow: "WaveFlow") -> np.ndarray:
        return (self.satellites or Satellites.none(flow.domain)).waves(self.r, self.physical_norm)

    def estimated_size(self, flow: "WaveFlow") -> float:
        """The number of modes from the balls' volumes, for sets too large to list."""
        norm, semi_axes = self.driving_norm, np.full(flow.driving, self.K + 0.5)
        harmonics = ball_volume(semi_axes, norm) if norm else len(self._offsets(flow, self.K))
        if self.satellites:
            return harmonics * len(self.waves(flow))
        return harmonics * ball_volume(self.r / flow.domain.wave_scales, self.physical_norm)

    def _offsets(self, flow: "WaveFlow", K: int) -> np.ndarray:
        return harmonics_up_to(K, flow.driving, self.driving_norm, flow.constituents)

    def modes(self, flow: "WaveFlow") -> ModeSet:
        offsets = self._offsets(flow, self.K)
        waves = self.waves(flow)
        table = np.empty((len(offsets), len(waves), flow.driving + waves.shape[1]), np.int32)
        table[..., : flow.driving] = offsets[:, None]
        table[..., flow.driving :] = waves
        table = table.reshape(-1, table.shape[-1])
        if self.follow is None:
            return ModeSet(table, flow.driving)
        table[:, : flow.driving] += table[:, flow.driving :] @ self.follow.T.astype(np.int32)
        return ModeSet.from_rows(table, flow.driving)

    def outer_shell(self, modes: ModeSet, flow: "WaveFlow") -> tuple[np.ndarray, np.ndarray]:
        """Which modes lie in the outermost layer in m, and which in n."""
        offsets = modes.m if self.follow is None else modes.m - modes.n @ self.follow.T
        in_m = row_positions(self._offsets(flow, max(self.K - 1, 0)), offsets) < 0
        in_n = (
            lengths(modes.n * flow.domain.wave_scales, self.physical_norm)
            > (self.r - 1) * SHELL_SLACK
        )
        if self.satellites:
            in_n &= self.satellites.least_radii(modes.n) > (self.r - 1) * SHELL_SLACK
        return in_m, in_n


def outer_shell_of_listed(modes: ModeSet) -> tuple[np.ndarray, np.ndarray]:
    """For a set with no formula: the modes with a neighbour in m, or in n, outside it."""
    steps = modes.encode(np.eye(modes.table.shape[1], dtype=int))
    exposed = np.array(
        [
            ~(np.isin(modes.keys + s, modes.keys) & np.isin(modes.keys - s, modes.keys))
            for s in steps
        ]
    )
    return exposed[: modes.driving].any(axis=0), exposed[modes.driving :].any(axis=0)


def usual_norm(flow: "WaveFlow") -> str | None:
    return "max" if flow.driving <= (2 if flow.constituents is not None else 3) else None


def default_resolution(flow: "WaveFlow", satellites: Satellites | None = None) -> tuple[int, int]:
    """K and r from the Péclet number, capped so that a first run takes seconds."""
    peclet = flow.speed * flow.domain.periods.min() / flow.epsilon**2
    wanted = 2 + 0.3 * np.sqrt(peclet) if flow.driving else 6 + np.sqrt(peclet)  # steady is cheap
    r = max(4, round(wanted), 0 if satellites else round(2 * flow.finest_wave(0.05)))
    K = (0, 8, 6, 2, 2, 2, 2)[flow.driving]
    limit = 55_000 if flow.domain.dimension == 2 else 20_000
    r = min(r, 256)
    shape = Balls(K, r, usual_norm(flow), satellites=satellites)
    while replace(shape, K=K, r=r).estimated_size(flow) > limit and (r > 3 or K > 1):
        if K > 1 and (r <= K or r <= 3):
            K -= 1
        else:
            r -= 1
    return K, r
