"""How the mean residence time varies with the time of release.

Under one tide, a curve runs from its region's own high water to the next. `flow.driving` is the
number of angles. `fitting_unit` returns the largest unit of which a time holds two: its size in the
result's unit (a `scale`), and its name.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from mather_hpc.durations import fitting_unit
from mather_hpc.plots.colours import region_colours
from mather_hpc.plots.labels import literal
from mather_hpc.plots.style import WIDTH, with_unit
from mather_hpc.plots.ticks import plain_ticks, time_ticks
from mather_hpc.results.tide_clock import TideClock
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.timescales.fields import Field
from mather_hpc.timescales.result import Residence
from mather_hpc.timescales.times import curve_times

# Relative ranges below which a quantity counts as constant in time
_STEADY_VOLUME = 1e-4  # a region's volume
_STEADY_TIDE = 0.05  # each day's strongest current

_ALIKE = 3  # curves share a linear axis if their tops are within this factor
_MOST_CURVES = 6  # in a panel
_MOST_REGIONS = 60
_LEAST_RANGE = 0.05  # of an axis's top, so that a constant does not show its rounding
_SAMPLES_IN_A_TIDE = 249  # three minutes apart


class ReleaseCurve(NamedTuple):
    """One region's figures, by the time of release."""

    clock: TideClock
    times: np.ndarray
    means: np.ndarray  # of the residence time; NaN while the region is dry
    volumes: np.ndarray

    @classmethod
    def of(cls, field: Field, from_high_water: bool = True) -> "ReleaseCurve":
        flow, clock = field.flow, TideClock.of(field.flow)
        times = clock.one_tide(_SAMPLES_IN_A_TIDE) if from_high_water else None
        times = curve_times(flow) if times is None else times
        thetas = flow.theta(np.zeros(flow.driving), times)
        contents, volumes = field.contents(thetas)
        means = np.where(flow.has_water(thetas), contents / volumes, np.nan)
        return cls(clock, times, means, volumes)

    @property
    def top(self) -> float:
        return float(np.nanmax(self.means))

    def moment(self, index: int, tabulated: float | None) -> str:
        """Return when a release is, as "at high water" or "2.1 hours after high water".

        Under one tide that is the `tabulated` time if there is one, so that the two agree.
        """
        if tabulated is not None and self.clock.has_one_tide:
            text = self.clock.in_tide(tabulated)
        else:
            text = self.clock.moment(self.times[index], self.times[-1])
        return text if self.clock.has_one_tide and text != "high water" else f"at {text}"


Curves = Mapping[str | None, ReleaseCurve]


def region_label(name: str | None) -> str:
    """Return a region's name as a figure writes it. None is the domain."""
    return "the domain" if name is None else literal(name)


def _curves(residence: Residence) -> Curves:
    """Return all the curves, which count from high water if every one of them can."""
    is_tidal = all(TideClock.of(field.flow).has_one_tide for field in residence.times.values())
    return {name: ReleaseCurve.of(field, is_tidal) for name, field in residence.times.items()}


def _time_axis(curves: Curves, axes: Axes) -> float:
    """Label the axis of the time of release, and return the size of its unit."""
    first = next(iter(curves.values()))
    flow, duration = first.clock.flow, np.ptp(first.times)
    scale, unit = fitting_unit(duration, flow.units)
    label = "time of release"
    if all(curve.clock.has_one_tide for curve in curves.values()):
        label += ", after high water there"
    elif flow.reading.start:
        label += f", since {flow.reading.start}"
    axes.set(xlim=(0, duration / scale), xlabel=with_unit(label, unit))
    return scale


def _draw_curves(residence: Residence, curves: Curves, x_scale: float, axes: Axes) -> str:
    """Draw them on a linear axis and return its unit, or if they are unlike on one of all units."""
    units, colours = residence.whole.units, region_colours(residence.times)
    tops = [curve.top for curve in curves.values()]
    are_alike = max(tops) <= _ALIKE * min(tops)
    scale, unit = fitting_unit(min(tops) / 2, units) if are_alike else (1, "")
    for name, curve in curves.items():
        elapsed, label = (curve.times - curve.times[0]) / x_scale, f"in {region_label(name)}"
        axes.plot(elapsed, curve.means / scale, color=colours[name], linewidth=1, label=label)
    if are_alike:
        axes.margins(y=0.12)
        low, high = axes.get_ylim()
        room = max(_LEAST_RANGE * high - (high - low), 0) / 2
        axes.set_ylim(max(low - room, 0), high + room)
        plain_ticks(axes.yaxis)
    else:
        axes.set(yscale="log", ylim=(min(tops) / _ALIKE, 2 * max(tops)))
        time_ticks(axes.yaxis, units)
    return unit


def draw_releases(residence: Residence, axes: Axes) -> None:
    """Draw each region's mean residence time against the time of release."""
    curves = _curves(residence)
    unit = _draw_curves(residence, curves, _time_axis(curves, axes), axes)
    axes.set_ylabel(with_unit("mean residence time", unit))
    axes.legend()


def _alike_groups(curves: Curves) -> list[Curves]:
    """Return the curves in groups of a few with alike times, the slowest group first."""
    groups: list[list[str | None]] = []
    for name in sorted(curves, key=lambda name: -curves[name].top)[:_MOST_REGIONS]:
        if groups and curves[groups[-1][0]].top <= _ALIKE * curves[name].top:
            groups[-1].append(name)
        else:
            groups.append([name])
    parts = [
        part
        for group in groups
        for part in np.array_split(np.array(group, object), -(-len(group) // _MOST_CURVES))
    ]
    return [{name: curves[name] for name in part} for part in parts]


def releases_figure(residence: Residence, width: float | None) -> Figure:
    """Return a panel for each of the `_alike_groups`, above a volume if the surface moves."""
    flow, curves = residence.whole, _curves(residence)
    groups = _alike_groups(curves)
    # The case's own region, or else the first named one, or else the whole domain
    name = residence.within or next(filter(None, curves), None)
    times, volumes = curves[name].times, curves[name].volumes / curves[name].volumes.mean()
    heights = [2.0 if len(groups) == 1 else 1.2] * len(groups)  # inches
    if has_tide := np.ptp(volumes) > _STEADY_VOLUME:
        heights.append(0.9)
    figure = Figure((width or WIDTH, sum(heights) + 0.8), layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    x_scale = _time_axis(curves, grid[-1])
    for axes, group in zip(grid, groups, strict=False):
        unit = _draw_curves(residence, group, x_scale, axes)
        axes.set_ylabel(with_unit("mean residence\ntime", unit))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.25)
    if has_tide:
        colour = region_colours(curves)[name]
        grid[-1].plot((times - times[0]) / x_scale, 100 * volumes, color=colour, linewidth=0.7)
        grid[-1].set_ylabel("volume\n(% of mean)")
        label = f"{flow.fluid} in\n{region_label(name)}"
        grid[-1].legend(grid[-1].lines, [label], loc="center left", bbox_to_anchor=(1, 0.5))
    if len(curves) > _MOST_REGIONS:
        figure.suptitle(f"the {_MOST_REGIONS} slowest of {len(curves)} regions", fontsize="medium")

    if flow.reading.tides and flow.driving > 1:
        for label, time in _springs_and_neaps(flow, times):
            for axes in grid:
                axes.axvline(time / x_scale, color="0.6", linewidth=0.6, linestyle=":", zorder=0)
            above = grid[0].get_xaxis_transform()
            grid[0].text(time / x_scale, 1.03, label, transform=above, ha="center")
    return figure


def _springs_and_neaps(flow: NodalFlow, times: np.ndarray) -> list[tuple[str, float]]:
    """Return ("springs" or "neaps", time) for each spring tide and neap tide.

    They are where a day's strongest current (rms) is the greatest, or the least, of the eight
    days around. The `times` are evenly spaced from 0, and the fastest tide is taken as
    semidiurnal.
    """
    day = int(2 / np.abs(flow.alpha).max() / times[1])  # in samples: two of the fastest periods
    envelope = maximum_filter1d(flow.rms_speeds(flow.theta(np.zeros(flow.driving), times)), day)
    if np.ptp(envelope) <= _STEADY_TIDE * envelope.max():
        return []
    marks = []
    for label, running_extreme in (("springs", maximum_filter1d), ("neaps", minimum_filter1d)):
        extremes = np.flatnonzero(envelope == running_extreme(envelope, 8 * day))
        # The envelope is flat for a day round an extreme. One at an end of the times is false.
        for plateau in np.split(extremes, np.flatnonzero(np.diff(extremes) > day) + 1):
            if len(plateau) and plateau[0] > day / 2 and plateau[-1] < len(times) - day / 2:
                marks.append((label, float(times[plateau].mean())))
    return marks
