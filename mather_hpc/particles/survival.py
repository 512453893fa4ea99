"""What the counts of surviving particles say."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LATE = 0.3  # the escape rate is fitted once p has fallen to this, or else over the second half


@dataclass(frozen=True, eq=False)
class Curve:
    """The survival of one set, or of several pooled."""

    time: np.ndarray
    counts: np.ndarray

    @property
    def probability(self) -> np.ndarray:
        return self.counts / self.counts[0]

    @property
    def probability_error(self) -> np.ndarray:
        """One standard error."""
        return np.sqrt(self.probability * (1 - self.probability) / self.counts[0])

    @property
    def extrapolated(self) -> bool:
        """Whether particles were left at the end, so that C has an exponential tail added."""
        return bool(self.counts[-1])

    @cached_property
    def _late(self) -> tuple[int, float]:
        """The escapes at late times, and the time that particles spent at risk then."""
        fallen = np.flatnonzero(self.probability <= _LATE)
        half = (len(self.time) - 1) // 2
        start = max(fallen[0] - 1, 0) if len(fallen) else half
        start = min(start, half) if self.extrapolated else start
        counts = self.counts[start:]
        exposure = (counts[1:] + counts[:-1]) / 2 @ np.diff(self.time[start:])
        return int(counts[0] - counts[-1]), float(exposure)

    @property
    def escape_rate(self) -> float:
        """The late slope of log p, by maximum likelihood."""
        escapes, exposure = self._late
        return -escapes / exposure

    @property
    def escape_rate_error(self) -> float:
        escapes, exposure = self._late
        return max(escapes, 1) ** 0.5 / exposure

    @property
    def _remaining_life(self) -> float:
        """If none escaped late, as though one had: C is then only a rough lower bound."""
        escapes, exposure = self._late
        return exposure / max(escapes, 1)

    @cached_property
    def _lifetimes(self) -> tuple[np.ndarray, np.ndarray]:
        """Their values, and the share of the particles with each."""
        values = np.append(
            (self.time[1:] + self.time[:-1]) / 2, self.time[-1] + self._remaining_life
        )
        return values, -np.diff(self.probability, append=0)

    @property
    def cumulative(self) -> float:
        """C = ∫p dt, the mean lifetime."""
        values, shares = self._lifetimes
        return float(values @ shares)

    @property
    def cumulative_error(self) -> float:
        """One standard error, that of an extrapolated tail included."""
        values, shares = self._lifetimes
        variance = (values - self.cumulative) ** 2 @ shares / self.counts[0]
        tail = shares[-1] * self._remaining_life / max(self._late[0], 1) ** 0.5
        return float(np.sqrt(variance) + tail if self.extrapolated else np.sqrt(variance))


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Particles that started in a set, in the order of their ids."""

    time: np.ndarray
    ids: np.ndarray
    homes: np.ndarray  # the set that each started in
    positions: np.ndarray  # [snapshot, particle, axis], in the user's coordinates
    kept: np.ndarray  # [snapshot, particle]: it has not left its set so far
    labels: np.ndarray  # [snapshot, x1, x2, ..]: the sets on the fibres' grid


@dataclass(frozen=True, eq=False)
class Survival(Curve):
    """All sets pooled; `sets` has each one's own curve."""

    counts_by_set: np.ndarray  # [time, set]
    snapshots: Snapshots
    bound: np.ndarray | None  # the proven lower bound on p(t), where there is one
    particles: int  # over the whole domain
    dt: float
    particle_steps: int

    @property
    def sets(self) -> list[Curve]:
        return [Curve(self.time, counts) for counts in self.counts_by_set.T]
