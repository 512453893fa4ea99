"""Maps of a tracer's plume, and of a receptor's footprint.

Both close in on where their field stands out from its background, and mark the sources and the
receptors. They are drawn from the tracer's own mesh.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from mather_hpc.plots.canvas import Canvas, View
from mather_hpc.plots.labels import literal, write_names
from mather_hpc.plots.map_figures import maps_figure
from mather_hpc.plots.marks import (
    RECEPTOR,
    SOURCE,
    Mark,
    draw_marks,
    draw_section_marks,
    marks_legend,
    on_map,
    on_section,
    points_round,
)
from mather_hpc.plots.moments import moment_namer
from mather_hpc.plots.panel import LAND, Panel, broken_line
from mather_hpc.plots.regions import draw_regions, outlined_regions, regions_legend
from mather_hpc.plots.scales import Scale
from mather_hpc.plots.sections import SectionPanel, sections_figure
from mather_hpc.plots.style import with_unit
from mather_hpc.plots.ticks import number
from mather_hpc.plumes.result import Tracer
from mather_hpc.results.maps import theta_at
from mather_hpc.results.section import Section

# Neither begins with the land's beige, nor ends so dark that a mark is lost on it.
_OF_LOADS = ListedColormap(colormaps["RdPu"](np.linspace(0.04, 0.92, 255)))
_OF_FOOTPRINTS = ListedColormap(colormaps["PuBu"](np.linspace(0.04, 0.92, 255)))
_CROWDED = 6  # marks, with more of which each map gets the whole width
_CONTOUR = {"colors": "0.15", "linewidths": 0.3, "alpha": 0.5}


def concentration_unit(tracer: Tracer) -> str:
    """Return the unit in words. Without a load it is that of the sea's value, which is unknown."""
    units = tracer.flow.units
    return f"per {units['length']}³" if units and tracer.summary["sources"] else ""


def concentration_label(tracer: Tracer, name: str) -> str:
    """Return an axis's label. Without a load, the sea's or the river's value gives its unit."""
    summary, unit = tracer.summary, concentration_unit(tracer)
    if not summary["sources"]:
        water = "sea" if summary["sea"] else "river"
        unit = f"{water} water has {number(summary[water])}"
    return with_unit(f"concentration of {literal(name)}", unit)


class Subject(NamedTuple):
    """What one panel shows, or in layers one panel for each height."""

    title: str
    values: np.ndarray  # on the chart
    theta: np.ndarray | None = None  # None if it stands for all times


class TracerCanvas:
    """What the maps of one field share: their window, colours and marks."""

    def __init__(
        self,
        tracer: Tracer,
        scale: Scale,
        colours: Colormap,
        reach: np.ndarray,
        anchors: Sequence[Mark],
        view: View,
        line: np.ndarray | None,
    ) -> None:
        """The window holds the `anchors`, and the chart's points in the mask `reach`."""
        self.tracer, self.scale = tracer, scale
        self.colours = colours.with_extremes(bad=LAND, under="white" if scale.is_log else None)
        self.marks = [*_marks(tracer, SOURCE), *_marks(tracer, RECEPTOR)]
        chart = tracer.flow.chart
        focus = reach | points_round(anchors, chart)
        if focus.any():  # a mark that is less than half the window's size away widens it
            x = chart.points[focus, :2]
            middle, size = (x.min(axis=0) + x.max(axis=0)) / 2, np.ptp(x, axis=0).max()
            near = [
                mark
                for mark in self.marks
                if np.abs(chart.slice.offsets(mark.at[:2], middle)).max() < size
            ]
            focus |= points_round(near, chart)
        self.canvas = Canvas(tracer.flow, focus, view, line, is_crowded=len(self.marks) > _CROWDED)
        self._regions = outlined_regions(tracer.regions)

    @cached_property
    def edges(self) -> np.ndarray:
        """The edges of all regions, as one line that is broken by NaN."""
        edges = [outline.edge for outline in self.tracer.regions.values()]
        return broken_line(np.concatenate([np.empty((0, 2, 2)), *edges]))

    @property
    def _symbols(self) -> list[Mark]:
        """The marks that a map draws. A region's outline shows it as a receptor."""
        regions = self.tracer.regions
        return [mark for mark in self.marks if mark.kind == SOURCE or mark.name not in regions]

    def _paint(self, panel: Panel | SectionPanel, values: np.ndarray) -> AxesImage:
        scale = self.scale
        if scale.is_log:
            # A value of 0 or less has no logarithm, and would look like dry ground.
            values = np.maximum(values, scale.low / 100)
            for level in scale.levels[np.isclose(np.log10(scale.levels) % 1, 0)]:
                panel.contour(np.nan_to_num(values) - level, **_CONTOUR)
        norm = (LogNorm if scale.is_log else Normalize)(scale.low, scale.high)
        image = panel.paint(values, cmap=self.colours, norm=norm)
        image.set_interpolation_stage("rgba")
        return image

    def draw(self, axes: Axes, values: np.ndarray, x3: float | None) -> AxesImage:
        """Draw values of the chart with the marks, and return the image."""
        panel = Panel(self.canvas, axes, x3)
        image = self._paint(panel, values)
        names = draw_regions(panel, self._regions)
        names = [
            name
            for name in draw_marks(panel, self._symbols)
            if name.text not in self.tracer.regions
        ] + names
        write_names(axes, names)
        return image

    def draw_section(self, axes: Axes, subject: Subject, section: Section) -> AxesImage:
        """Draw the part of a vertical section that the map shows, and return the image."""
        panel = SectionPanel(self._in_window(section), axes, subject.theta)
        image = self._paint(panel, subject.values)
        draw_section_marks(panel, self.marks)
        return image

    def _in_window(self, section: Section) -> Section:
        projection = self.canvas.projection
        page = projection.forward(section.x)
        is_shown = ((projection.low <= page) & (page <= projection.high)).all(axis=1)
        return section.cropped(is_shown & section.is_water) or section

    def figure(
        self,
        subjects: Sequence[Subject],
        label: str,
        unit: str,
        width: float | None,
        section: Section | None,
    ) -> Figure:
        """Return the subjects' maps, or else their sections, beside one labelled colour bar."""
        extend = "min" if self.scale.is_log else "neither"
        faint: list[Artist] = []
        if self.scale.is_log:
            below = f"below {number(self.scale.low, digits=2)} {unit}".strip()
            faint.append(Patch(facecolor="white", edgecolor="0.3", linewidth=0.5, label=below))
        if section:
            return sections_figure(
                [subject.title for subject in subjects],
                lambda axes, index: self.draw_section(axes, subjects[index], section),
                label,
                width,
                [*marks_legend(on_section(self._in_window(section), self.marks)), *faint],
                extend,
            )
        marks = marks_legend(on_map(self.canvas, self._symbols))
        return maps_figure(
            self.canvas,
            [subject.title for subject in subjects],
            lambda axes, index, x3: self.draw(axes, subjects[index].values, x3),
            label,
            width,
            [*marks, *regions_legend(self._regions), *faint],
            extend,
        )


def _marks(tracer: Tracer, kind: str) -> list[Mark]:
    """Return the tracer's sources or its receptors. A region is marked at its middle."""
    sites = tracer.summary["sources" if kind == SOURCE else "receptors"]
    return [Mark(kind, name, tracer.place(site), site.get("sigma")) for name, site in sites.items()]


def plume_canvas(
    tracer: Tracer, view: View = View.WHOLE, line: np.ndarray | None = None
) -> TracerCanvas:
    """Return the canvas for a tracer's concentration, which holds the plume at every phase."""
    scale = Scale.of_plume(tracer)
    reach = scale.stands_out(tracer.peak_map) | scale.stands_out(tracer.least_map)
    colours = colormaps["viridis"] if tracer.summary["sea"] and not scale.is_log else _OF_LOADS
    return TracerCanvas(tracer, scale, colours, reach, _marks(tracer, SOURCE), view, line)


def footprint_canvas(
    tracer: Tracer, receptor: str, view: View = View.WHOLE, line: np.ndarray | None = None
) -> TracerCanvas:
    """Return the canvas for one receptor's footprint."""
    scale = Scale.of_footprint(tracer, receptor)
    reach = scale.stands_out(tracer.footprint_map(receptor))
    own = [mark for mark in _marks(tracer, RECEPTOR) if mark.name == receptor]
    return TracerCanvas(tracer, scale, _OF_FOOTPRINTS, reach, own, view, line)


def footprint_unit(tracer: Tracer) -> str:
    """Return the unit of a concentration over a load, or "" if the flow has no units."""
    return "{time}/{length}³".format(**tracer.flow.units) if tracer.flow.units else ""


def plume_at(tracer: Tracer, time: float, last: float) -> Subject:
    """Return the concentration at a time. `last` is the figure's latest time."""
    theta = theta_at(tracer.flow, time)
    return Subject(moment_namer(tracer.flow)(time, last), tracer.maps(theta[None])[0], theta)


def plume_figure(
    tracer: Tracer,
    name: str,
    width: float | None,
    times: Sequence[float] | None,
    line: np.ndarray | None,
    section: Section | None = None,
) -> Figure:
    """Return maps or sections of the mean and the peak, or of these times; if steady, of one."""
    label, name = concentration_label(tracer, name).replace(" (", "\n("), literal(name)
    if not tracer.flow.driving:
        subjects = [Subject(name, tracer.mean_map)]
    elif times:
        subjects = [plume_at(tracer, time, max(times)) for time in times]
    elif tracer.summary["sea"] and not tracer.summary["sources"]:  # as salinity, which dips
        subjects = [
            Subject(f"{name}: the least at any time", tracer.least_map),
            Subject("the mean over time", tracer.mean_map),
            Subject("the peak", tracer.peak_map),
        ]
    else:
        subjects = [
            Subject(f"{name}: the mean over time", tracer.mean_map),
            Subject("the peak at any time", tracer.peak_map),
        ]
    unit = concentration_unit(tracer)
    return plume_canvas(tracer, line=line).figure(subjects, label, unit, width, section)


def footprint_figure(
    tracer: Tracer,
    name: str,
    receptor: str,
    width: float | None,
    line: np.ndarray | None,
    section: Section | None = None,
) -> Figure:
    """Return the map or section of what a load of 1 at each place would bring to the receptor."""
    title = (
        f"the footprint of {literal(receptor)}: the {literal(name)} it would get from each place"
    )
    units = tracer.flow.units
    unit, rate = (f"per {units['length']}³", f" per {units['time']}") if units else ("", "")
    meaning = with_unit(f"mean at {literal(receptor)}", unit)
    label = f"{meaning},\nfrom a load of 1{rate} here"
    subjects = [Subject(title, tracer.footprint_map(receptor))]
    return footprint_canvas(tracer, receptor, line=line).figure(
        subjects, label, unit, width, section
    )
