"""Times as people on the water tell them: so long after high water.

High water is the place's own: the moment at which a region, a receptor or the domain holds the most
water. Behind an inlet that can be hours after the sea's. How a moment is named depends on the flow:

| flow                                 | a moment is                                             |
| one tide, or a cycle of one          | 2.1 hours after high water                              |
| several tides, or a cycle of many    | t = 3.2 days, 2.1 hours after high water                |
| a record with a tide                 | 2020-03-01 14:00, 2.1 hours after high water            |
| one period, and a surface that rests | t = 6.2 hours, within the first period                  |
| any other                            | its date, or t                                          |
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from mather_hpc.durations import fitting_unit, in_seconds
from mather_hpc.plumes.patch import Patch
from mather_hpc.results.dates import Dated, moment
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.timescales.fields import Field
from mather_hpc.timescales.times import curve_times

_AT_REST = 1e-4  # a relative range of the volume below which the surface does not move
_LONGEST_TIDE = 30 * 3600  # seconds. A slower rise and fall is weather, or a season
_SAMPLES = 720  # in a tide: one a minute
_REACH = 270  # samples. High water is the highest within these, so a double one counts once
_JUST_BEFORE = 4  # samples. A moment so shortly before high water is at it
_TIDES_BACK = 2.5  # within which there is a high water, even if a mixed tide skips one
_LEAST_RANGE = 0.05  # of a curve's size. Within its errors, a flatter one could peak at any time
_NEAR_PEAK = np.linspace(-1 / 8, 1 / 8, 61)  # tides from the highest sample, in which a peak lies


@dataclass(frozen=True, eq=False)
class TideClock:
    """The tide at one place. Times count from θ = 0, and are in the result's unit."""

    flow: NodalFlow
    volume: np.ndarray  # of the place's water, as [term, 1]

    @classmethod
    def of(cls, flow: NodalFlow, cover: np.ndarray | float = 1.0) -> Self:
        """Collective. Return the clock of a flow's water, or of this share of each own node's.

        The flow of a region's residence time is that region alone, and so needs no `cover`.
        """
        return cls(flow, flow.index_map.sum((flow.volumes * cover).sum(axis=1))[:, None])

    @cached_property
    def period(self) -> float | None:
        """That of the tide which moves the most water here, or None if there is no tide."""
        flow = self.flow
        if not flow.driving:
            return None
        times = curve_times(flow)
        volumes = self._volumes(self._angles(times))
        if np.ptp(volumes) <= _AT_REST * volumes.mean():
            return None
        strengths = np.abs(np.fft.rfft(np.diff(volumes)))
        strongest = 1 + int(strengths[1:].argmax())  # as its number of turns in all these times
        fewest = times[-1] * in_seconds(flow.units) / _LONGEST_TIDE if flow.units else 0
        fewest = max(fewest, 2 if flow.span else 1)
        # A high flat is flooded in pulses, of which an overtide may move the most water.
        counts = [n for n in range(1, strongest + 1) if strongest % n == 0 and n >= fewest]
        return float(times[-1] / max(counts, key=lambda n: strengths[n] / n)) if counts else None

    @property
    def has_one_tide(self) -> bool:
        """Whether every tide is alike, so that the time after high water names a moment fully."""
        repeat = self._repeat
        return bool(self.period and repeat and self.period > 0.75 * repeat)

    def after_high_water(self, theta: np.ndarray) -> float | None:
        """Return the time from the last high water to θ; None without one, as early in a record."""
        if self.period is None:
            return None
        step = self.period / _SAMPLES
        back = np.arange(-_REACH - _JUST_BEFORE, int(_TIDES_BACK * _SAMPLES) + _REACH)
        thetas = self.flow.theta(theta, -step * back)
        if self.flow.span:
            is_recorded = (thetas[:, 0] >= 0) & (thetas[:, 0] <= 1)
            back, thetas = back[is_recorded], thetas[is_recorded]
        volumes = self._volumes(thetas)
        is_high = volumes == maximum_filter1d(volumes, 2 * _REACH + 1, mode="nearest")
        is_high[[0, -1]] = False  # the water may be higher still beyond
        highs = back[is_high & (back >= -_JUST_BEFORE)]
        return float(step * max(highs[0], 0)) if len(highs) else None

    def since_high_water(self, time: float) -> float | None:
        """Return the same for a time."""
        return self.after_high_water(self._angles(np.array([time]))[0])

    def peak_after_high_water(
        self, curve: Callable[[np.ndarray], np.ndarray], thetas: np.ndarray
    ) -> float | None:
        """Return when a curve is highest; None without a tide, or if the curve is nearly flat.

        `curve` gives a value for each row of θ, or NaN. The search starts from the `thetas`.
        """
        if self.period is None:
            return None
        values = curve(thetas)
        if np.nanmax(values) - np.nanmin(values) <= _LEAST_RANGE * np.nanmax(np.abs(values)):
            return None
        near = self.flow.theta(thetas[np.nanargmax(values)], self.period * _NEAR_PEAK).clip(0, 1)
        return self.after_high_water(near[np.nanargmax(curve(near))])

    def one_tide(self, count: int = 97) -> np.ndarray | None:
        """Return even times from one high water to the next, or None unless it `has_one_tide`."""
        since = self.since_high_water(0.0) if self.has_one_tide else None
        if since is None or self._repeat is None:
            return None
        return -since % self._repeat + np.linspace(0, self._repeat, count)

    def moment(self, time: float, last: float) -> str:
        """Return a time as a label. `last` is the latest time in the series that is labelled."""
        if self._repeat and not isinstance(time, Dated):
            time, last = time % self._repeat, min(last, self._repeat)
        since, plain = self.since_high_water(time), moment(self.flow, time, last)
        if since is None:
            return plain
        is_enough = self.has_one_tide and not isinstance(time, Dated)
        return self.in_tide(since) if is_enough else f"{plain}, {self.in_tide(since)}"

    def in_tide(self, since: float) -> str:
        """Return a time since high water as a label."""
        assert self.period is not None
        size, unit = fitting_unit(self.period, self.flow.units)
        amount = f"{since / size:.1f} {unit}" if unit else f"t = {since:.2g}"
        is_at = since < _JUST_BEFORE * self.period / _SAMPLES
        return "high water" if is_at else f"{amount} after high water"

    @property
    def _repeat(self) -> float | None:
        """The time after which the flow is the same again, if there is one."""
        flow = self.flow
        return float(1 / abs(flow.alpha[0])) if flow.driving == 1 and not flow.span else None

    def _angles(self, times: np.ndarray) -> np.ndarray:
        return self.flow.theta(np.zeros(self.flow.driving), times)

    def _volumes(self, thetas: np.ndarray) -> np.ndarray:
        return self.flow.terms.at_each(thetas, self.volume)[:, 0].astype(float)


def release_moments(time: Field, phases: np.ndarray) -> dict[str, list[float]]:
    """Collective. Return the summary's key on when the shortest and the longest mean stay begin."""
    if time.flow.span:  # it has one release, at its start
        return {}

    def means(thetas: np.ndarray) -> np.ndarray:
        return np.where(time.flow.has_water(thetas), time.means(thetas), np.nan)

    clock = TideClock.of(time.flow)
    best = clock.peak_after_high_water(lambda thetas: -means(thetas), phases)
    worst = None if best is None else clock.peak_after_high_water(means, phases)
    return {} if best is None or worst is None else {"after_high_water": [best, worst]}


def peak_moment(concentration: Field, receptor: Patch) -> dict[str, float]:
    """Collective. Return the summary's key on when a receptor gets the most."""

    def curve(thetas: np.ndarray) -> np.ndarray:
        return np.where(receptor.is_wet(thetas), receptor.series(concentration, thetas), np.nan)

    clock = TideClock.of(concentration.flow, receptor.cover)
    peak = clock.peak_after_high_water(curve, concentration.phases_for_peaks)
    return {} if peak is None else {"peak_after_high_water": peak}
