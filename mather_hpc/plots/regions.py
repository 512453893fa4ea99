"""A case's regions, rivers and dams, drawn over a map or over a close-up.

They let users see whether each lies where they meant it. A `Zone` is a region as the case gives it:
its `level` is positive inside, and `outlines` are its edges unless a formula gives it. A result has
no zones, but outlines or a mesh of each region. A dam is a thin wall. A `Canvas` is a map's window
and projection, "page" is the projected plane, and a `Panel` is one map on its axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.colours import RED, region_colours
from mather_hpc.plots.labels import Name, literal
from mather_hpc.plots.panel import Panel, broken_line
from mather_hpc.plumes.outline import Outline
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.timescales.result import Residence

_EDGE: dict[str, Any] = {
    "linewidth": 1.0,
    "solid_capstyle": "round",
    "path_effects": [withStroke(linewidth=1.8, foreground="white", alpha=0.8)],
}
_DAM: dict[str, Any] = {"color": "black", "linewidth": 2}
_RIVER: dict[str, Any] = {"color": RED, "marker": "v", "markersize": 7, "linestyle": ""}
_DOT_BELOW = 0.015  # of the map's width: a smaller region is marked by a dot


class Region(NamedTuple):
    """Places are in the user's coordinates."""

    name: str
    colour: str
    middle: np.ndarray  # a point in its water
    edge: np.ndarray  # one line, which rows of NaN break

    @property
    def corners(self) -> np.ndarray:
        """The lowest and the highest corner of the box round it."""
        points = np.vstack([self.edge, self.middle])
        return np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])


def outlined_regions(outlines: Mapping[str, Outline]) -> list[Region]:
    """Return all of a case's regions, from their outlines."""
    colours = region_colours(outlines)
    return [
        Region(name, colours[name], outline.middle[:2], broken_line(outline.edge))
        for name, outline in outlines.items()
    ]


def regions_of_flow(flow: Flow) -> list[Region]:
    """Return the regions of a flow that was read from its case."""
    if not isinstance(flow, NodalFlow):
        return []
    chart = flow.chart.columns.plane if flow.chart.columns else flow.chart
    return outlined_regions({name: Outline.of(zone, chart) for name, zone in flow.zones.items()})


def regions_of_residence(residence: Residence) -> list[Region]:
    """Return the water of each region, as the edge of its own mesh."""
    outlines = {}
    for name in filter(None, residence.times):
        surface = residence.times[name].flow.chart.slice
        x, loops = surface.points, surface.boundary_loops()
        edges = [np.stack([x[loop[:-1]], x[loop[1:]]], axis=1) for loop in loops]
        offsets = x - (x.min(axis=0) + x.max(axis=0)) / 2
        middle = x[np.linalg.norm(offsets, axis=1).argmin()]
        outlines[name] = Outline(middle, np.concatenate([np.empty((0, 2, 2)), *edges]))
    return outlined_regions(outlines)


def draw_regions(panel: Panel, regions: Sequence[Region]) -> list[Name]:
    """Draw each region's edge, or a dot if it is too small; and return the names of those shown."""
    canvas, names = panel.canvas, []
    map_width = (canvas.projection.high - canvas.projection.low).max()
    for region in regions:
        edge, [place] = canvas.on_page(region.edge), canvas.on_page(region.middle[None])
        style: dict[str, Any] = {
            "color": region.colour,
            "label": f"_{region.name}",
            "in_layout": False,
        }
        if canvas.has_polygon_boundary:  # over the land too, so that its whole shape is seen
            panel.axes.plot(*edge.T, zorder=4.5, **style, **_EDGE)
        else:
            panel.line(region.edge, **style, **_EDGE)
        if canvas.shows(place):
            points = np.vstack([edge, place])
            corners = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
            if np.ptp(corners, axis=0).max() < _DOT_BELOW * map_width:
                panel.axes.plot(*place, "o", markersize=2.5, zorder=5, **style)
            names.append(Name(region.name, place, region.colour, corners))
    return names


def regions_legend(regions: Sequence[Region]) -> list[Artist]:
    """Return the legend's entry for the regions, if there are any."""
    if len(regions) == 1:
        return [Line2D([], [], label=f"region {literal(regions[0].name)}", color=regions[0].colour)]
    return [Line2D([], [], label="regions, each in its colour", color="0.4")] if regions else []


def close_up_canvas(whole: Canvas, places: np.ndarray) -> Canvas | None:
    """Return a canvas round these places [point, axis], or None unless they take little room."""
    if not len(places):
        return None
    close_up = Canvas(whole.flow.space(), places, line=whole.line)
    near, far = close_up.projection, whole.projection
    return close_up if np.prod(near.high - near.low) < np.prod(far.high - far.low) / 2 else None


def corners_of(regions: Sequence[Region]) -> np.ndarray:
    """Return two corners of each region, as [point, axis]."""
    return np.reshape([region.corners for region in regions], (-1, 2))


def _rivers(flow: Flow) -> np.ndarray:
    """Return the rivers' places, as [river, axis]."""
    return np.reshape([river["at"] for river in flow.reading.rivers or ()], (-1, 2))


def _dams(flow: Flow) -> np.ndarray:
    """Return the dams, as [segment, end, axis]."""
    dams = flow.space().chart.dams
    return np.empty((0, 2, 2)) if dams is None else dams


def rivers_and_dams_legend(flow: Flow) -> list[Artist]:
    """Return the legend's entries for rivers and dams, where the flow has any."""
    kinds = (("river", _rivers(flow), _RIVER), ("dam", _dams(flow), _DAM))
    return [Line2D([], [], label=label, **style) for label, items, style in kinds if len(items)]


def draw_rivers_and_dams(panel: Panel) -> None:
    """Draw both over the land, and not clipped to the water, since they lie on its edge."""
    canvas = panel.canvas
    dams, rivers = _dams(canvas.flow), _rivers(canvas.flow)
    if len(dams):
        panel.axes.plot(*canvas.on_page(broken_line(dams)).T, zorder=5, **_DAM)
    if len(rivers):
        places = canvas.on_page(rivers)
        panel.axes.plot(*places[canvas.shows(places)].T, zorder=5, clip_on=False, **_RIVER)
