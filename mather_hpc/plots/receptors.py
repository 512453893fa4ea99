"""Figures of what receptors get of a tracer, with its parts by source.

A flow that changes has a curve for each receptor, and a steady one a bar.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mather_hpc.durations import fitting_unit
from mather_hpc.plots.colours import region_colours, source_colours
from mather_hpc.plots.labels import literal
from mather_hpc.plots.moments import tide_of
from mather_hpc.plots.panel import LAND
from mather_hpc.plots.plumes import concentration_label, concentration_unit
from mather_hpc.plots.sheets import Sheet, common_legend, sheets_of
from mather_hpc.plots.style import WIDTH, set_title, with_unit
from mather_hpc.plots.ticks import number, plain_ticks, quoted
from mather_hpc.plumes.result import Tracer

_CURVES_ON_A_SHEET, _BARS_ON_A_SHEET = 14, 40
_MOST_COLOURS = 16  # sources that are named in one figure
_SAMPLES_IN_A_TIDE = 241
_OTHERS = "0.8"  # the colour of all further sources


def colours_of_sources(tracers: Mapping[str, Tracer]) -> dict[str, str]:
    """Return the colour of every tracer's sources. One that is named as a region shares it."""
    regions = region_colours(next(iter(tracers.values())).regions)
    names = [
        source
        for tracer in tracers.values()
        for figures in tracer.summary["receptors"].values()
        for source in figures["by_source"]
    ]
    colours = source_colours(name for name in names if name not in regions)
    return colours | {name: regions[name] for name in names if name in regions}


def _named(tracer: Tracer, receptors: Sequence[str], colours: Mapping[str, str]) -> dict[str, str]:
    """Return the colours of the sources that are among the largest shares of these receptors."""
    shares: dict[str, float] = {}
    for receptor in receptors:
        figures = tracer.summary["receptors"][receptor]
        for source, part in figures["by_source"].items():
            share = part / (max(figures["mean"], tracer.summary["floor"]) or 1)
            shares[source] = max(share, shares.get(source, 0))
    largest = sorted(shares, key=lambda source: -shares[source])[:_MOST_COLOURS]
    return {source: colours[source] for source in shares if source in largest}


def draw_receptor(tracers: Mapping[str, Tracer], name: str, receptor: str, axes: Axes) -> None:
    """Draw what one receptor gets of the named tracer, as a curve or a bar, with a legend."""
    tracer = tracers[name]
    colours = _named(tracer, [receptor], colours_of_sources(tracers))
    if tracer.flow.driving:
        _draw_curve(tracer, receptor, colours, axes)
        axes.set_ylabel(concentration_label(tracer, name))
    else:
        _draw_bars(tracer, name, [receptor], colours, axes)
    axes.legend()


def receptor_sheets(tracer: Tracer, stem: str) -> dict[str, Sheet]:
    """Return the receptors of each figure, by its file's stem."""
    peaks = {name: figures["peak"] for name, figures in tracer.summary["receptors"].items()}
    size = _CURVES_ON_A_SHEET if tracer.flow.driving else _BARS_ON_A_SHEET
    return sheets_of(stem, peaks, size, "highest of {} receptors")


def receptors_figure(
    tracers: Mapping[str, Tracer], name: str, sheet: Sheet, width: float | None
) -> Figure:
    """Return the curves, each on a scale of its own, or the bars of the named tracer."""
    tracer, receptors = tracers[name], sheet.names
    colours = _named(tracer, receptors, colours_of_sources(tracers))
    if tracer.flow.driving:
        is_few = len(receptors) <= 3
        figure, grid = sheet.panels(1 if is_few else 2, 1.5 if is_few else 1.25, width)
        for axes, receptor in zip(grid, receptors, strict=True):
            _draw_curve(tracer, receptor, colours, axes)
        for axes in grid[: -1 if is_few else -2]:
            axes.set_xlabel("")
        figure.supylabel(concentration_label(tracer, name), fontsize="medium")
    else:
        figure = Figure((width or WIDTH, 1.3 + 0.22 * len(receptors)), layout="constrained")
        _draw_bars(tracer, name, receptors, colours, figure.subplots())
        figure.axes[0].set_title(sheet.remark)
    common_legend(figure)
    return figure


def _amount(tracer: Tracer, value: float) -> str:
    """Return a concentration with its unit. One below the floor is known only to be so."""
    floor = tracer.summary["floor"]
    text = quoted(value, tracer.summary) if value >= floor else f"below {number(floor, digits=2)}"
    return f"{text} {concentration_unit(tracer)}".strip()


def _timeline(tracer: Tracer, receptor: str) -> tuple[np.ndarray, np.ndarray, float, str]:
    """Return the series' samples to show, their times, the axis's end, and its words.

    Under one tide they run from the receptor's own high water to the next.
    """
    flow, time = tracer.flow, tracer.series.time
    clock = tide_of(flow)
    tide = clock.one_tide(_SAMPLES_IN_A_TIDE) if clock else None
    if tide is None:
        start = flow.reading.start
        return np.arange(len(time)), time, time[-1], f"time since {start}" if start else "time"
    place = tracer.place(tracer.summary["receptors"][receptor])[None, :2]
    depths = np.nan_to_num(flow.depths(flow.theta(np.zeros(1), tide), place))
    high_water, period = tide[depths[:, 0].argmax()], np.ptp(tide)
    # The samples of every period, and again a period earlier and later, to reach both ends
    since = np.concatenate([(time - high_water) % period + shift for shift in (-period, 0, period)])
    order = since.argsort()
    first, last = np.searchsorted(since[order], [0, period])
    order = order[first - 1 : last + 1]
    return order % len(time), since[order], period, "time after high water there"


def _draw_curve(tracer: Tracer, receptor: str, colours: dict[str, str], axes: Axes) -> None:
    """Draw the total against time, over its parts in a stack."""
    series, floor = tracer.series, tracer.summary["floor"]
    figures = tracer.summary["receptors"][receptor]
    row, sources = list(tracer.summary["receptors"]).index(receptor), list(figures["by_source"])
    samples, time, end, meaning = _timeline(tracer, receptor)
    scale, unit = fitting_unit(end / 2, tracer.flow.units)
    time, total = time / scale, series.total[row, samples]

    below, named = np.zeros_like(total), 0
    for index, part in zip(series.sources[row], series.parts[row][:, samples], strict=True):
        if (source := sources[index]) in colours:
            label = f"from {literal(source)}"
            axes.fill_between(
                time, below, below + part, color=colours[source], alpha=0.85, lw=0, label=label
            )
            below, named = below + part, named + 1
    if named < len(sources):
        axes.fill_between(time, below, total, color=_OTHERS, linewidth=0, label="from the others")
    if (is_dry := np.isnan(total)).any():
        beside_dry = (np.convolve(is_dry, np.ones(3), "same") > 0).tolist()  # to meet the curve
        whole_height = axes.get_xaxis_transform()
        axes.fill_between(
            time, 0, 1, beside_dry, transform=whole_height, color=LAND, lw=0, label="dry"
        )
    axes.plot(time, total, color="black", linewidth=0.8, label="in all")
    axes.axhline(figures["mean"], color="black", linewidth=0.7, linestyle="--", label="mean")
    if figures["mean"] < floor:
        axes.axhline(floor, color="0.4", linewidth=0.7, linestyle=":", label="limit of accuracy")

    mean, peak = (_amount(tracer, figures[key]) for key in ("mean", "peak"))
    set_title(axes, f"{literal(receptor)}\nmean {mean}, peak {peak}", size=8)
    top = 1.08 * max(figures["peak"], floor) or 1
    axes.set(xlim=(0, end / scale), ylim=(0, top), xlabel=with_unit(meaning, unit))
    axes.locator_params(axis="x", nbins=8, steps=[1, 2, 5, 10])
    axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
    plain_ticks(axes.yaxis)


def _draw_bars(
    tracer: Tracer, name: str, receptors: Sequence[str], colours: dict[str, str], axes: Axes
) -> None:
    """Draw a bar for each receptor, divided by source, with its value at the end."""
    figures = [tracer.summary["receptors"][receptor] for receptor in receptors]
    rows, means = np.arange(len(figures)), np.array([each["mean"] for each in figures])
    left = np.zeros(len(figures))
    for source, colour in colours.items():
        parts = np.array([each["by_source"][source] for each in figures])
        axes.barh(rows, parts, left=left, color=colour, label=f"from {literal(source)}")
        left = left + parts
    if len(colours) < len(figures[0]["by_source"]):
        axes.barh(rows, means - left, left=left, color=_OTHERS, label="from the others")
    floor = tracer.summary["floor"]
    for row, mean in zip(rows, means, strict=True):
        axes.text(max(mean, 0), row, f" {_amount(tracer, mean)}", va="center", fontsize=8)
    axes.set_yticks(rows, [literal(receptor) for receptor in receptors])
    top = 1.3 * max(means.max(), floor) or 1  # with room for the values
    axes.set(xlim=(0, top), ylim=(len(rows) - 0.4, -0.6), xlabel=concentration_label(tracer, name))
    axes.locator_params(axis="x", nbins=5)
    plain_ticks(axes.xaxis)
