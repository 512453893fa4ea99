"""Sources and receptors on a map, each with its name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.colours import RED
from mather_hpc.plots.labels import Name, write_names
from mather_hpc.plots.panel import Panel
from mather_hpc.plots.sections import SectionPanel
from mather_hpc.results.section import Section
from mather_hpc.spaces.chart import Chart

SOURCE, RECEPTOR, ASTRAY = "source", "receptor", "not in the water"
_SYMBOL: dict[str, Any] = {"linestyle": "", "markeredgewidth": 0.8}
_STYLES: dict[str, dict[str, Any]] = {
    SOURCE: _SYMBOL | {"marker": "^", "markersize": 6, "color": "black", "mec": "white"},
    RECEPTOR: _SYMBOL | {"marker": "o", "markersize": 4, "color": "white", "mec": "black"},
    ASTRAY: _SYMBOL | {"marker": "X", "markersize": 8, "color": RED, "mec": "white"},
}
_SOURCE_BEHIND_RECEPTOR = 9  # the size at which it still shows
_NEIGHBOURS = 6  # the points of the chart that stand for a mark
_BESIDE_SECTION = 0.03  # of a section's length: it shows the marks that are so near to it


class Mark(NamedTuple):
    kind: str  # SOURCE, RECEPTOR or ASTRAY
    name: str
    at: np.ndarray  # in the user's coordinates
    sigma: float | None = None  # None for the whole depth


def places_of(marks: Sequence[Mark]) -> np.ndarray:
    """Return where they are on a map, as [mark, axis]."""
    return np.reshape([mark.at[:2] for mark in marks], (-1, 2)).astype(float)


def points_round(marks: Sequence[Mark], chart: Chart) -> np.ndarray:
    """Return a mask of the chart's points that are nearest to these marks."""
    points = chart.slice.points
    mask = np.zeros(len(points), bool)
    for mark in marks:
        distances = np.linalg.norm(chart.slice.offsets(points, mark.at[:2]), axis=1)
        mask[np.argsort(distances)[:_NEIGHBOURS]] = True
    return mask.repeat(len(chart.coordinates[0]) // len(points))  # for each layer


def on_map(canvas: Canvas, marks: Sequence[Mark]) -> list[tuple[Mark, np.ndarray]]:
    """Return the marks that the canvas shows, each with its place on the page."""
    placed = [(mark, canvas.on_page(mark.at[None])[0]) for mark in marks]
    return [(mark, place) for mark, place in placed if canvas.shows(place)]


def on_section(section: Section, marks: Sequence[Mark]) -> list[tuple[Mark, int]]:
    """Return the marks that lie on or beside a section, each with its nearest sample."""
    embed, reach = section.columns.embed, _BESIDE_SECTION * np.ptp(section.distances)
    samples = np.flatnonzero(section.is_water)
    gaps = [
        np.linalg.norm(embed(section.x[samples]) - embed(mark.at[:2]), axis=1) for mark in marks
    ]
    pairs = zip(marks, gaps, strict=True)
    return [(mark, int(samples[gap.argmin()])) for mark, gap in pairs if gap.min() <= reach]


def marks_legend(shown: Sequence[tuple[Mark, Any]]) -> list[Artist]:
    """Return the legend's entry for each kind of mark that `on_map` or `on_section` has found."""
    kinds = {mark.kind for mark, _ in shown}
    return [Line2D([], [], label=kind, **style) for kind, style in _STYLES.items() if kind in kinds]


def draw_marks(panel: Panel, marks: Sequence[Mark]) -> list[Name]:
    """Draw the marks over the land, and return the names of those shown."""
    return _draw_placed(panel.axes, on_map(panel.canvas, marks))


def draw_section_marks(panel: SectionPanel, marks: Sequence[Mark]) -> None:
    """Draw the marks beside a section at their σ, or without one half way down."""
    placed = [
        (mark, panel.place(sample, -0.5 if mark.sigma is None else mark.sigma))
        for mark, sample in on_section(panel.section, marks)
    ]
    write_names(panel.axes, _draw_placed(panel.axes, placed))


def _draw_placed(axes: Axes, shown: Sequence[tuple[Mark, np.ndarray]]) -> list[Name]:
    receptors = {tuple(place) for mark, place in shown if mark.kind == RECEPTOR}
    for mark, place in shown:
        [symbol] = axes.plot(*place, zorder=6, clip_on=False, in_layout=False, **_STYLES[mark.kind])
        if mark.kind == SOURCE and tuple(place) in receptors:
            symbol.set_markersize(_SOURCE_BEHIND_RECEPTOR)
    # A place may be both a source and a receptor, or the source of two tracers, and is named once.
    names = {(mark.name, *place): Name(mark.name, place) for mark, place in shown}
    return list(names.values())
