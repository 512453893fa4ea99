"""A figure's times in words: from high water if the flow has a tide, and else as t or a date."""

from collections.abc import Callable
from functools import partial

from mather_hpc.results.dates import moment
from mather_hpc.results.tide_clock import TideClock
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow


def tide_of(flow: Flow) -> TideClock | None:
    """Return the clock of all the flow's water, or None if that has no tide."""
    clock = TideClock.of(flow) if isinstance(flow, NodalFlow) else None
    return clock if clock and clock.period else None


def moment_namer(flow: Flow) -> Callable[[float, float], str]:
    """Return the function that labels a time, given the latest time of its figure too."""
    clock = tide_of(flow)
    return clock.moment if clock else partial(moment, flow)
