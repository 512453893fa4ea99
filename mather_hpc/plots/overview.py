"""All regions at a glance: where each lies, and its residence time on one logarithmic axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.labels import literal, write_names
from mather_hpc.plots.panel import Panel, boundary_legend
from mather_hpc.plots.regions import Region, corners_of, draw_regions
from mather_hpc.plots.scale_bar import draw_scale_bar, driest_corner
from mather_hpc.plots.style import WIDTH, legend_below
from mather_hpc.plots.ticks import quoted, time_ticks
from mather_hpc.results.stages import RESIDENCE
from mather_hpc.results.tabulation.scales import stay_unit, stays_of
from mather_hpc.timescales.result import Residence

_MOST_ROWS = 60
_ROW, _TALLEST_MAP = 0.17, 4.0  # inches
_FEW_PIXELS = 10_000  # as no field is painted
_MEAN: dict[str, Any] = {"marker": "o", "markersize": 4.5, "linestyle": ""}
_RANGE: dict[str, Any] = {"linewidth": 3, "alpha": 0.4, "solid_capstyle": "butt"}
_LONGEST: dict[str, Any] = {"marker": "|", "markersize": 7, "markeredgewidth": 1.2, "linestyle": ""}


def overview_figure(residence: Residence, regions: Sequence[Region], width: float | None) -> Figure:
    """Return the map of the regions, above a row for each with its times."""
    figures, width = residence.summary["regions"], width or WIDTH
    canvas = Canvas(residence.whole, corners_of(regions), pixels=_FEW_PIXELS)
    rows = sorted(regions, key=lambda region: -figures[region.name]["residence"])[:_MOST_ROWS]
    heights = [min(canvas.aspect * (width - 1), _TALLEST_MAP), _ROW * (len(rows) + 1)]
    figure = Figure((width, sum(heights) + 1.4), layout="constrained")
    above, below = figure.subplots(2, height_ratios=heights)
    write_names(above, draw_regions(Panel(canvas, above, x3=None), regions))
    if canvas.flow.domain.geographic:
        draw_scale_bar(canvas.projection, above, driest_corner(canvas))
    _draw_rows(residence, rows, below)
    if len(rows) < len(regions):
        below.set_title(f"the {len(rows)} slowest of {len(regions)} regions")

    entries = {"mean": _MEAN, "by the time of release": _RANGE, "longest, at any place": _LONGEST}
    if residence.whole.span or not residence.whole.driving:
        del entries["by the time of release"]
    legend = [Line2D([], [], color="0.3", label=key, **style) for key, style in entries.items()]
    legend_below(figure, [*legend, *boundary_legend(canvas)])
    return figure


def _draw_rows(residence: Residence, regions: Sequence[Region], axes: Axes) -> None:
    flow, times = residence.whole, []
    bound = "at least " if flow.span else ""  # some water outlasts a record
    unit = stay_unit(stays_of({RESIDENCE: residence.summary}).values(), flow.units)
    for row, region in enumerate(regions):
        figures = residence.summary["regions"][region.name]
        mean, longest = figures["residence"], figures["longest"]
        by_release = figures.get("mean_range", [mean, mean])
        for values, style in ((by_release, _RANGE), ([mean], _MEAN), ([longest], _LONGEST)):
            places = np.full(len(values), row)
            axes.plot(values, places, color=region.colour, label=f"_{region.name}", **style)
        text = f"mean {bound}{quoted(mean / unit.size, residence.summary)} {unit.name}".strip()
        axes.text(1.01, row, text, transform=axes.get_yaxis_transform(), va="center", fontsize=8)
        times += [max(by_release[0], mean / 10), longest]
    axes.set_yticks(range(len(regions)), [literal(region.name) for region in regions], fontsize=8)
    axes.set(xscale="log", xlim=(min(times) / 2, 2 * max(times)), ylim=(len(regions) - 0.3, -0.7))
    axes.set_xlabel("residence time, on a logarithmic scale")
    time_ticks(axes.xaxis, flow.units)
    axes.grid(color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)
