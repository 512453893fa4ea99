"""Figures of one field: a map for each of some titles and each height, and one colour bar."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.panel import Panel, boundary_legend
from mather_hpc.plots.scale_bar import draw_scale_bar, driest_corner
from mather_hpc.plots.style import colour_bar, finish_grid, set_title

_CLOSE_UP_HEIGHT = 4.0  # inches, at most


def maps_figure(
    canvas: Canvas,
    titles: Sequence[str],
    draw: Callable[[Axes, int, float | None], AxesImage],
    label: str,
    width: float | None,
    legend: Sequence[Artist] = (),
    extend: str = "neither",
) -> Figure:
    """Return the maps that `draw` makes from the number of a title, and a height."""
    figure, panels = canvas.panels(len(titles), width)
    for index, x3, axes in panels:
        image = draw(axes, index, x3)
        set_title(axes, canvas.title(titles[index], x3))
    grid = [axes for _, _, axes in panels]
    colour_bar(figure, image, grid, label, extend)
    finish_maps(canvas, figure, grid, legend)
    return figure


def finish_maps(canvas: Canvas, figure: Figure, grid: list[Axes], legend: Sequence[Artist]) -> None:
    """Add the legend with the land's entries, and a scale if the axes are in degrees."""
    if canvas.flow.domain.geographic:
        draw_scale_bar(canvas.projection, grid[0], driest_corner(canvas))
    finish_grid(figure, grid, [*legend, *boundary_legend(canvas)])


def frame_close_up(panel: Panel, close_up: Canvas) -> None:
    """Draw a box round the part of a map that its close-up shows."""
    low, high = map(
        panel.canvas.projection.forward, (close_up.projection.low, close_up.projection.high)
    )
    box = Rectangle((low[0], low[1]), *(high - low), fill=False, linewidth=0.7, zorder=5)
    panel.axes.add_artist(box).set_in_layout(False)


def add_close_up(figure: Figure, close_up: Canvas) -> Axes:
    """Make the figure taller, and return the axes for one more map at its top."""
    below, above = 0.55, 0.35  # inches, for the panel's labels and for its title
    width, old_height = figure.get_size_inches()
    added = min(_CLOSE_UP_HEIGHT, close_up.aspect * 0.8 * width + below + above)
    height = old_height + added
    figure.set_size_inches(width, height)
    layout: Any = figure.get_layout_engine()
    layout.set(rect=(0, 0, 1, old_height / height))
    bottom = (old_height + below) / height
    # As shares of the figure: the panel starts at 12% of the width, and takes 80% of it.
    axes = figure.add_axes((0.12, bottom, 0.8, (added - below - above) / height))
    if close_up.flow.domain.geographic:
        draw_scale_bar(close_up.projection, axes, driest_corner(close_up))
    return axes
