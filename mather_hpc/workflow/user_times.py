"""The times at which a user asks for maps."""

from collections.abc import Sequence

from mather_hpc.inputs.case.schema import ParticlesTable, validated
from mather_hpc.results.dates import dated_time, is_date
from mather_hpc.spaces.interface import Flow


def times_in(flow: Flow, times: Sequence[float | str]) -> list[float]:
    """Return numbers, quantities such as "6 h", and dates as times in the flow's unit."""
    if not isinstance(times, list | tuple):  # an array, or something to refuse
        return _undated_times(flow, times)
    return [
        dated_time(time, flow) if is_date(time) else _undated_times(flow, [time])[0]
        for time in times
    ]


def _undated_times(flow: Flow, times: Sequence[float | str]) -> list[float]:
    """Return the times in the flow's unit. They are read and checked as particles.snapshots."""
    table = validated(ParticlesTable, {"snapshots": times}, "times")
    return table.in_units(flow.units).snapshots or []
