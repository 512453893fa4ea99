"""The start of a model run, in which the flow is still building up."""

from typing import NamedTuple

import numpy as np

from mather_hpc.inputs.dominant_periods import tidal_prediction

_LUNAR_TIDE = 44_714.16  # seconds
_RAMPED_UP = 0.95
_STEADY = 0.02  # of the flow (rms): the most that a settled one changes
_FROM_REST = 2 * 86_400  # seconds: what modellers usually allow for the transients of a cold start


class SpinUp(NamedTuple):
    length: int  # in snapshots
    goes_on: bool = False  # to the record's end


def of_tides(seconds: np.ndarray, series: np.ndarray) -> SpinUp:
    """It shows as a start from rest, or as more change from tide to tide at first than later.

    Springs and neaps change the flow as much in every tide.
    """
    from scipy.interpolate import CubicSpline

    length, steps = np.ptp(seconds), np.diff(seconds)
    period = _LUNAR_TIDE * (2 if length > 10 * _LUNAR_TIDE else 1)  # two span a diurnal tide
    tides = int(length / period)
    if tides < 2 or not 0 < steps.min() <= np.median(steps) < _LUNAR_TIDE / 4:
        return SpinUp(0)
    flow = CubicSpline(seconds, series := series[:, :: 1 + series.shape[1] // 2000])
    times = seconds[0] + period * np.arange(24 * tides).reshape(tides, 24) / 24
    usual, changes = _rms(flow(times)).max(), _rms(np.diff(flow(times), axis=0))
    is_settled = changes <= 1.5 * np.median(changes[len(changes) * 2 // 3 :]) + _STEADY * usual
    end = seconds[0] if is_settled[0] else times[is_settled.argmax() + 1, 0]
    first, *later = _rms(flow(seconds[0] + _LUNAR_TIDE * np.arange(3)))
    if first < 0.7 * min(later) and first < 0.6 * usual and min(later) > 0.1 * usual:
        end = max(end, seconds[0] + _FROM_REST, _end_of_ramp(seconds, series))
    last_tide = seconds[-1] - _LUNAR_TIDE
    return SpinUp(int(np.searchsorted(seconds, min(end, last_tide))), end > last_tide)


def _end_of_ramp(seconds: np.ndarray, series: np.ndarray) -> float:
    """The first tide that is nearly as strong as the record's later part would have it."""
    elapsed = (seconds - seconds[0]) / _LUNAR_TIDE
    is_late = elapsed > elapsed[-1] / 3
    predicted, tides = tidal_prediction(seconds, series, is_late), elapsed.astype(int)
    actual, full = (
        np.bincount(tides, (part * predicted).sum(axis=1)) for part in (series, predicted)
    )
    return float(seconds[((actual >= _RAMPED_UP * full)[tides] | is_late).argmax()])


def _rms(values: np.ndarray) -> np.ndarray:
    """Of each entry along the first axis."""
    return np.sqrt((values.reshape(len(values), -1) ** 2).mean(axis=1))


def of_steady_flow(series: np.ndarray) -> SpinUp:
    """If it ends at rest in time for a third of the record or more, but does not start so."""
    distances = np.linalg.norm(series - series[-1], axis=1)
    (moving,) = np.nonzero(distances > _STEADY * np.linalg.norm(series[-1]))
    is_spin_up = len(moving) and len(series) - moving[-1] > max(len(series) / 3, 4)
    return SpinUp(int(moving[-1]) + 1 if is_spin_up else 0)
