"""Balls of waves round a flow's isolated fine waves, which reach them without all that lie between.

A fine wave q turns a function's wave n into n ± q, so the ball about 0 needs a copy about ±q. Fine
waves that cross need their sums too: as many as the cell problem of homogenisation fills.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from mather_hpc import tuning
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.fourier import ball, ball_volume, distinct_rows, row_positions
from mather_hpc.spaces.waves.omissions import dispersion, shared_among_images, tail_sums

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.flow import WaveFlow


@dataclass(frozen=True, eq=False)
class Satellites:
    domain: Domain
    centres: np.ndarray
    shares: np.ndarray  # each one's radius, over that of the ball about 0

    @classmethod
    def none(cls, domain: Domain) -> "Satellites":
        return cls(domain, np.empty((0, domain.dimension), int), np.empty(0))

    def __len__(self) -> int:
        return len(self.centres)

    def waves(self, radius: float, norm: str = "euclid") -> np.ndarray:
        """Those of the ball about 0 and of its satellites, in lexicographic order."""
        scales = self.domain.wave_scales
        balls = [ball(radius, scales, norm)]
        for centre, share in zip(self.centres, self.shares, strict=True):
            balls.append(centre + ball(max(share * radius, 1), scales, norm))
        return distinct_rows(np.concatenate(balls))[0] if len(self) else balls[0]

    def least_radii(self, waves: np.ndarray) -> np.ndarray:
        """The radius from which on each of these is among `waves`."""
        radii = self.domain.wave_sizes(waves)
        for centre, share in zip(self.centres, self.shares, strict=True):
            radii = np.minimum(radii, self.domain.wave_sizes(waves - centre) / share)
        return radii


_known: "WeakKeyDictionary[WaveFlow, Satellites]" = WeakKeyDictionary()


def satellites(flow: "WaveFlow") -> Satellites:
    """None, if one ball reaches the flow's waves about as cheaply."""
    if flow not in _known:
        _known[flow] = _satellites(flow)
    return _known[flow]


def carrying_radius(flow: "WaveFlow") -> int:
    """Of a ball that holds the strong waves that matter and have no satellite, with room."""
    found = dispersion(flow)
    waves = found.waves[found.notable]
    strong = row_positions(flow.modes[flow.above(0.02), flow.driving :], waves) >= 0
    alone = row_positions(satellites(flow).centres, waves) < 0
    return radius_for(flow.domain.wave_sizes(waves[strong & alone]).max(initial=0))


def radius_for(finest_wave: float) -> int:
    return max(4, round(1.5 * finest_wave))


def _satellites(flow: "WaveFlow") -> Satellites:
    found, domain, first = dispersion(flow), flow.domain, tuning.FIRST_RADIUS
    fine = found.notable & (domain.wave_sizes(found.waves) > first - 1)
    centres, none = found.waves[fine], Satellites.none(domain)
    if not len(centres):
        return none
    cell = _CellProblem(flow, centres, found.velocities[fine], found.effects[fine])
    while len(centres) <= tuning.MOST_SATELLITES:
        effects, wanted = cell.solve(centres)
        if len(wanted):
            centres = np.concatenate([centres, wanted])
            continue
        # A function's gradient falls off about exponentially, to next to nothing at the radius.
        shares = 1 - np.log(tail_sums(effects) + 1e-300) / np.log(tuning.UNSEEN)
        chosen = Satellites(domain, centres, np.clip(shares, tuning.SMALLEST_SATELLITE, 1))
        waves = chosen.waves(first)
        whole = ball_volume(domain.wave_sizes(waves).max() / domain.wave_scales, "euclid")
        return chosen if tuning.SATELLITE_SAVING * len(waves) < whole else none
    return none


class _CellProblem:
    """κΔχ − v·∇χ = v for the fine waves alone, frozen, each as strong as its effect says."""

    def __init__(
        self, flow: "WaveFlow", waves: np.ndarray, velocities: np.ndarray, effects: np.ndarray
    ) -> None:
        self._flow, self._waves = flow, waves
        speeds = np.sqrt(effects) * np.linalg.norm(self._k(waves), axis=1)  # over κ
        scaled = velocities * (speeds / np.linalg.norm(velocities, axis=1))[:, None]
        upper = scaled[len(waves) // 2 :]
        self._velocities = np.concatenate([upper[::-1].conj(), upper])  # a real field

    def _k(self, waves: np.ndarray) -> np.ndarray:
        return 2 * np.pi * waves / self._flow.domain.periods

    def solve(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each centre's share of the whole diffusivity, and the further waves that χ spills into.

        The centres begin with the flow's own waves.
        """
        sums = (centres[:, None] + self._waves).reshape(-1, centres.shape[1])
        sources = np.repeat(np.arange(len(centres)), len(self._waves))
        advection = 1j * (self._k(centres) @ self._velocities.T).ravel()
        targets, squares = row_positions(centres, sums), (self._k(centres) ** 2).sum(axis=1)
        matrix, inside = np.diag(squares + 0j), targets >= 0
        matrix[targets[inside], sources[inside]] += advection[inside]
        forcing = np.pad(self._velocities, ((0, len(centres) - len(self._waves)), (0, 0)))
        chi = np.linalg.solve(matrix, forcing)
        effects = squares * (np.abs(chi) ** 2).sum(axis=1)

        outside = ~inside & (self._flow.domain.wave_sizes(sums) > tuning.FIRST_RADIUS - 1)
        further, place = distinct_rows(sums[outside])
        spill = np.zeros(further.shape, complex)
        np.add.at(spill, place, advection[outside, None] * chi[sources[outside]])
        spilt = (np.abs(spill) ** 2).sum(axis=1) / (self._k(further) ** 2).sum(axis=1)
        shares, further_shares = (
            shared_among_images(self._flow, waves, each) / (1 + effects.sum())
            for waves, each in ((centres, effects), (further, spilt))
        )
        return shares, further[tail_sums(further_shares) >= tuning.UNSEEN]
