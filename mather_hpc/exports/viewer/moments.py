"""The times at which the map shows its fields, and their labels."""

from typing import NamedTuple

import numpy as np

from mather_hpc.results.dates import moment
from mather_hpc.results.maps import frame_times
from mather_hpc.results.result import Result
from mather_hpc.results.tide_clock import TideClock
from mather_hpc.spaces.nodal.flow import NodalFlow

_IN_A_TIDE = 12  # about one an hour


class Moments(NamedTuple):
    times: np.ndarray
    thetas: np.ndarray  # [time, angle]
    labels: list[str]


class MapClock:
    """One clock for all of a map. High water is that of its `place`, which is "" without a tide."""

    def __init__(self, result: Result) -> None:
        self._result = result
        clock, place = _clock_of_site(result)
        self._tide = clock if clock and clock.period else None
        self.place = place if self._tide else ""

    def of_fields(self) -> Moments:
        """Return the moments for residence times and tracers: one tide, if all are alike."""
        tide = self._tide.one_tide(_IN_A_TIDE + 1) if self._tide else None
        times = self._stored_times(doubled=True) if tide is None else tide[:-1]
        return self._labelled(times, np.zeros(self._result.flow.driving))

    def of_sets(self, theta0: np.ndarray, are_sequential: bool) -> Moments:
        """Return those for sets, which start at θ₀, and if sequential are dear between frames."""
        return self._labelled(self._stored_times(doubled=not are_sequential), theta0)

    def _stored_times(self, doubled: bool) -> np.ndarray:
        flow = self._result.flow
        times, _ = frame_times(flow, self._result.fibres)
        if doubled and len(times) > 1 and not flow.span:
            return np.arange(2 * len(times)) * times[1] / 2  # they are evenly spaced from 0
        return times

    def _labelled(self, times: np.ndarray, theta0: np.ndarray) -> Moments:
        flow = self._result.flow
        thetas = flow.theta(theta0, times)
        if self._tide and not theta0.any():
            return Moments(times, thetas, [self._tide.moment(time, times[-1]) for time in times])
        labels = [moment(flow, time, times[-1]) for time in times]
        if flow.driving and not flow.span:
            phases = (", ".join(f"{angle:.2f}" for angle in theta) for theta in thetas)
            labels = [f"{label}; phase {each}" for label, each in zip(labels, phases, strict=True)]
        return Moments(times, thetas, labels)


def _clock_of_site(result: Result) -> tuple[TideClock | None, str]:
    """Return the clock and the name of the main region, or else of a receptor or the domain."""
    if (residence := result.residence) and (
        name := residence.within or next(filter(None, residence.times), None)
    ):
        return TideClock.of(residence.times[name].flow), name
    for tracer in (result.tracers or {}).values():
        for name, site in (tracer.summary["receptors"] or tracer.summary["sources"]).items():
            location, _ = tracer.flow.locate(tracer.place(site)[None, :2])
            return TideClock.of(tracer.flow, location.interpolation.toarray()[0]), name
    flow = result.whole_flow
    return TideClock.of(flow) if isinstance(flow, NodalFlow) else None, "the domain as a whole"
