"""The notes and warnings that are printed before a flow is solved, on how its input was read.

They come from `flow.reading`, the record of what was found in the input, assumed and changed.
"""

from mather_hpc.durations import readable
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spaces.interface import Flow
from mather_hpc.trust.resonance import resonance_warning
from mather_hpc.tuning import UNEXPLAINED_WORTH_SAYING

# Shares of the flow (rms) that were removed as divergent
_REMOVED_BEYOND_ROUNDING = 1e-5
_REMOVED_WORTH_WARNING = 0.1


def warn_about(flow: Flow, monitor: Monitor) -> None:
    """Warn of what could make the answer wrong, and note the lesser changes to the input.

    A resonance is a near whole-number relation between the driving frequencies. A note has a `cure`
    if it could move the answer and the user can settle it, and is then a warning.
    """
    if resonance := resonance_warning(flow.alpha):
        monitor.warn(resonance)
    for note in flow.reading.notes:
        if note.cure:
            monitor.warn(f"{note}.")
        else:
            monitor.note(f"flow: {note}")
    _report_removed_divergence(flow, monitor)
    _report_unexplained(flow, monitor)


def _report_removed_divergence(flow: Flow, monitor: Monitor) -> None:
    removed = flow.reading.divergent_share
    if not flow.reading.projected or removed <= _REMOVED_BEYOND_ROUNDING:
        return
    message = f"removed the divergent part, {100 * removed:.3g}% (rms)"
    if removed > _REMOVED_WORTH_WARNING:
        monitor.warn(
            f"{message}. Check the components' signs and directions, domain.open and flow.depth."
        )
    else:
        monitor.note(f"flow: {message}")


def _report_unexplained(flow: Flow, monitor: Monitor) -> None:
    """Say how much of the data the fit of harmonics in time has missed."""
    unexplained = flow.reading.unexplained_share
    if unexplained is None:
        return
    fit = f"harmonics up to {flow.reading.harmonics} leave" if flow.driving else "the mean leaves"
    message = f"{fit} {100 * unexplained:.3g}% (rms) of the flow unexplained"
    if unexplained > UNEXPLAINED_WORTH_SAYING:
        monitor.warn(f"{message}. {_advice_on_unexplained(flow)}")
    else:
        monitor.note(f"flow: {message}")


def _advice_on_unexplained(flow: Flow) -> str:
    if flow.reading.unexplained_is_noise:
        return (
            "That part is flat in frequency, like noise, so no period is missing. The fit averages "
            "it out; if it is real motion, the diffusivity must stand for it."
        )
    period = flow.reading.unexplained_period
    peak = f"It is strongest at a period near {readable(period, flow.units)}. " if period else ""
    # A fit of order K has 2K + 1 unknowns for each of the `driving` angles, multiplied together.
    unknowns = (2 * (flow.reading.harmonics or 0) + 3) ** flow.driving  # if the order K rose by 1
    if unknowns >= (flow.reading.snapshots or 0):
        return f"{peak}Check the frequencies, or supply more snapshots."
    return f"{peak}Check the frequencies, or raise flow.harmonics."
