"""The map of `mather inspect`, on which users see whether their flow was read as they meant it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.labels import write_names
from mather_hpc.plots.map_figures import add_close_up, finish_maps, frame_close_up
from mather_hpc.plots.marks import Mark, draw_marks, marks_legend, on_map, places_of
from mather_hpc.plots.moments import moment_namer, tide_of
from mather_hpc.plots.panel import STREAMLINE_ENTRY, Panel
from mather_hpc.plots.regions import (
    close_up_canvas,
    corners_of,
    draw_regions,
    draw_rivers_and_dams,
    regions_legend,
    regions_of_flow,
    rivers_and_dams_legend,
)
from mather_hpc.plots.style import SEQUENTIAL, colour_bar, set_title, with_unit
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow

_PANELS = 4
# The colours end at this quantile of the speeds; a few fast points would make all others pale.
_TOP_QUANTILE = 0.99
_FARTHEST_MARK = 2  # sizes of the domain, from its middle. The map widens to hold nearer marks


def flow_figure(flow: Flow, marks: Sequence[Mark] = (), line: np.ndarray | None = None) -> Figure:
    """Return maps of the speed and streamlines at a few phases, with all that the case names.

    That is its regions, rivers and dams, and the `marks` of sources and receptors. A flow in
    layers is shown by its mean over the depth, with the `line` of its section.
    """
    if isinstance(flow, NodalFlow):
        flow = flow.whole  # all of the domain, even if the case is about one region
    points = flow.space().chart.points[..., : flow.domain.dimension]
    regions, marked = regions_of_flow(flow), _within_reach(places_of(marks), points)
    canvas = Canvas(flow.space(), line=line, beyond=marked)
    close_up = close_up_canvas(canvas, np.vstack([marked, corners_of(regions)]))
    titles, thetas = zip(*_moments(canvas), strict=True)
    speeds = [
        np.nan_to_num(np.linalg.norm(flow.velocity(theta, points), axis=-1)) for theta in thetas
    ]
    # A flow at rest gets the range 0 to 1.
    top_speed = np.quantile(speeds, _TOP_QUANTILE) or 1

    def draw(canvas: Canvas, axes: Axes, index: int) -> AxesImage:
        # `middle_height` is the x3 of a 3D flow's middle plane, and None in 2D.
        panel = Panel(canvas, axes, canvas.middle_height)
        image = panel.paint(speeds[index], cmap=SEQUENTIAL, vmin=0, vmax=top_speed)
        panel.streamlines(thetas[index])
        draw_rivers_and_dams(panel)
        if close_up and canvas is not close_up:
            frame_close_up(panel, close_up)
        else:
            names = [*draw_marks(panel, marks), *draw_regions(panel, regions)]
            write_names(axes, names if index == 0 else [])
        return image

    figure, grid = canvas.figure(len(thetas))
    for index, axes in enumerate(grid):
        image = draw(canvas, axes, index)
        set_title(axes, titles[index])
    name = "speed of the mean\nover the depth" if canvas.chart.columns else "speed"
    unit = "{length}/{time}".format(**flow.units) if flow.units else None
    colour_bar(figure, image, grid, with_unit(name, unit), extend="max")
    named = [*rivers_and_dams_legend(flow), *marks_legend(on_map(canvas, marks))]
    finish_maps(canvas, figure, grid, [STREAMLINE_ENTRY, *regions_legend(regions), *named])

    if close_up:
        axes = add_close_up(figure, close_up)
        draw(close_up, axes, 0)
        subject = "the sources and receptors" if marks else "the regions"
        set_title(axes, f"close-up of {subject}: {titles[0]}")
    return figure


def _within_reach(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return those places that one map can show along with the chart's points."""
    x = points[..., :2].reshape(-1, 2)
    middle, size = (x.min(axis=0) + x.max(axis=0)) / 2, np.ptp(x, axis=0).max()
    return places[np.abs(places - middle).max(axis=1) < _FARTHEST_MARK * size]


def _moments(canvas: Canvas) -> list[tuple[str, np.ndarray]]:
    """Return each panel's title, and its θ or a record's time.

    They are spread over a record; over a tide from high water on; or over the first period.
    """
    flow = canvas.flow
    if not flow.driving:
        return [("the flow", np.zeros(0))]
    name, shares = moment_namer(flow), np.arange(_PANELS) / _PANELS
    if flow.span:
        times = np.linspace(0, flow.span, _PANELS)
        return [(canvas.wrapped_date(name(time, flow.span)), np.array([time])) for time in times]
    if not flow.units:
        thetas = np.outer(shares, np.eye(flow.driving)[0])
        return [(f"phase θ₁ = {theta[0]:g}", theta) for theta in thetas]
    period, start = 1 / abs(flow.alpha[0]), 0.0
    if (tide := tide_of(flow)) and tide.period:
        period = tide.period
        start = -(tide.since_high_water(0.0) or 0) % period
    times = start + period * shares
    thetas = flow.theta(np.zeros(flow.driving), times)
    return [(name(time, times[-1]), theta) for time, theta in zip(times, thetas, strict=True)]
