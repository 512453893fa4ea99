"""Numbers as people write them, for axes and legends: 2,000,000, and no factor in a corner."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from mather_hpc.durations import in_seconds
from mather_hpc.results.tabulation.scales import Summary, relative_error
from mather_hpc.results.tabulation.table import known_digits

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN = 1e-4, 1e9  # a number outside this range gets a power of ten
_FEW_DECADES = 3  # up to which a logarithmic axis has ticks at 3 as well as at 1
_MOST_TIME_TICKS = 9
# The units of round times, with their seconds and their multiples
_ROUND_TIMES = (
    ("s", 1, (0.001, 0.01, 0.1, 1, 3, 10, 30)),
    ("min", 60, (1, 3, 10, 30)),
    ("hour", 3600, (1, 3, 6, 12)),
    ("day", 86_400, (1, 3, 10, 30, 100)),
    ("year", 31_557_600, (1, 3, 10, 30, 100, 1000)),
)


def number(value: float, digits: int = 3, as_power: bool = False) -> str:
    """Return a number to so many digits, as 117,000 or 0.0123 or 6.8×10⁻⁶."""
    rounded = float(f"{value:.{digits}g}") + 0.0  # which turns −0 into 0
    is_plain = not as_power and _PLAIN[0] <= abs(rounded) < _PLAIN[1]
    if is_plain or not rounded or not math.isfinite(rounded):
        return f"{rounded:,.10g}".replace("-", "−")
    mantissa, exponent = f"{rounded:e}".split("e")
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    factor = {1.0: "", -1.0: "−"}.get(float(mantissa), f"{float(mantissa):g}×")
    return factor.replace("-", "−") + power


def quoted(value: float, stage: Summary) -> str:
    """Return one of a stage's figures, with the digits that its tables show."""
    return known_digits(value, relative_error(stage) * abs(value))


def plain_ticks(axis: Axis) -> None:
    """Write each tick of a linear or logarithmic axis in full. Its limits must be set."""
    low, high = sorted(axis.get_view_interval())
    rounding, as_power = 0.0, False
    if axis.get_scale() == "log":
        as_power = low < _PLAIN[0] / 3 or high >= _PLAIN[1]  # for all ticks, if any needs it
        is_short = np.log10(high / low) <= _FEW_DECADES
        axis.set_major_locator(LogLocator(subs=(1, 3) if is_short else (1,), numticks=9))
    else:
        rounding = 1e-9 * (high - low)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: number(value if abs(value) > rounding else 0, 6, as_power))
    )


def time_ticks(axis: Axis, units: Mapping[str, str] | None) -> None:
    """Mark a logarithmic axis of times in the result's unit as "10 min", "1 hour", "3 days".

    Its limits must be set.
    """
    if not units:
        plain_ticks(axis)
        return
    low, high = sorted(axis.get_view_interval())
    least_ratio = (high / low) ** (1 / _MOST_TIME_TICKS)
    times: list[float] = []
    labels = []
    for unit, seconds, multiples in _ROUND_TIMES:
        for multiple in multiples:
            time = multiple * seconds / in_seconds(units)
            if low <= time <= high and (not times or time >= least_ratio * times[-1]):
                is_plural = multiple > 1 and unit not in ("s", "min")
                times.append(time)
                labels.append(f"{multiple:g} {unit}s" if is_plural else f"{multiple:g} {unit}")
    axis.set_ticks(times, labels)
    axis.set_minor_locator(NullLocator())
