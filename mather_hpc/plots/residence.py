"""Maps of the residence time: of one region or the domain, and a sheet of many regions.

`residence.times` has a field for each region, and under None for an open domain as a whole.
`residence.whole` is the flow in the whole domain. `fitting_unit` returns the largest unit of which
a time holds two: its size in the result's unit (a `scale`), and its name.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.durations import fitting_unit
from mather_hpc.plots.canvas import PIXELS, Canvas, Setting
from mather_hpc.plots.colours import region_colours
from mather_hpc.plots.labels import write_names
from mather_hpc.plots.map_figures import add_close_up, frame_close_up, maps_figure
from mather_hpc.plots.panel import Panel, land_entry
from mather_hpc.plots.regions import (
    Region,
    close_up_canvas,
    corners_of,
    draw_regions,
    regions_legend,
)
from mather_hpc.plots.releases import ReleaseCurve, region_label
from mather_hpc.plots.scale_bar import BELOW, draw_scale_bar
from mather_hpc.plots.sections import SectionPanel, sections_figure
from mather_hpc.plots.sheets import Sheet
from mather_hpc.plots.style import legend_below, set_title, with_unit
from mather_hpc.plots.ticks import quoted
from mather_hpc.results.section import Section
from mather_hpc.timescales.result import Residence

_STEADY_MEAN = 0.01  # the relative range below which a mean residence time counts as constant
_SMALL_MAP = 20_000  # pixels
MAPS_ON_A_SHEET = 16


class _Release(NamedTuple):
    time: float
    moment: str  # in words; empty for a steady flow
    mean: str  # the residence time's, in words


class ResidenceMap:
    """Draws the residence time in a region, or with None in the domain, on one colour scale."""

    def __init__(
        self,
        residence: Residence,
        name: str | None,
        line: np.ndarray | None = None,
        pixels: int = PIXELS,
    ) -> None:
        self._name, self._field = name, residence.times[name]
        self._flow, self._stage = self._field.flow, residence.summary
        summary = residence.summary if name is None else residence.summary["regions"][name]
        self._moments = summary.get("after_high_water", (None, None))  # the best and the worst
        # The fifth picks a unit of which the longest time holds ten or more.
        self._scale, self._unit = fitting_unit(summary["longest"] / 5, self._flow.units)
        self._label = with_unit(f"residence time in {region_label(name)}", self._unit)
        self._colours: dict[str, Any] = {
            "cmap": "viridis",
            "vmin": 0,
            "vmax": summary["longest"] / self._scale,
        }
        setting = None
        if name is not None:
            setting = Setting(residence.whole, region_colours(residence.times)[name])
        self.canvas = Canvas(self._flow.space(), line=line, setting=setting, pixels=pixels)

    def _thetas(self, release: float) -> np.ndarray:
        return self._flow.theta(np.zeros(self._flow.driving), np.array([release]))

    def _values(self, release: float) -> np.ndarray:
        thetas, field = self._thetas(release), self._field
        values = np.where(self._flow.is_wet(thetas), field.functions(thetas).clip(0), np.nan)
        return self.canvas.chart.values(values)[0] / self._scale

    def draw(self, axes: Axes, release: float, x3: float | None) -> AxesImage:
        """Draw the map for one time of release, and return the image."""
        return Panel(self.canvas, axes, x3).paint(self._values(release), **self._colours)

    def draw_section(self, axes: Axes, release: float, section: Section) -> AxesImage:
        """Draw a vertical section for one time of release, and return the image."""
        panel = SectionPanel(section, axes, self._thetas(release)[0])
        return panel.paint(self._values(release), **self._colours)

    @cached_property
    def _releases(self) -> list[_Release]:
        """Those with the shortest and the longest mean; or the first, if it hardly matters."""
        curve = ReleaseCurve.of(self._field)
        means = curve.means
        # For each: the word for its mean, and the index of its time of release
        chosen = {"mean at least" if self._flow.span else "mean": 0}  # some water outlasts a record
        if not self._flow.span and np.nanmax(means) - np.nanmin(means) > _STEADY_MEAN * np.nanmean(
            means
        ):
            chosen = {
                "shortest mean:": int(np.nanargmin(means)),
                "longest mean:": int(np.nanargmax(means)),
            }
        return [
            _Release(
                curve.times[index],
                curve.moment(index, tabulated) if self._flow.driving else "",
                f"{word} {quoted(means[index] / self._scale, self._stage)} {self._unit}".strip(),
            )
            for (word, index), tabulated in zip(chosen.items(), self._moments, strict=False)
        ]

    @property
    def _titles(self) -> list[str]:
        return [
            f"released {each.moment}\n{each.mean}" if each.moment else each.mean
            for each in self._releases
        ]

    def figure(self, regions: Sequence[Region], width: float | None) -> Figure:
        """Return the maps of the `_releases` with these regions, and a close-up of small ones."""
        regions = [
            region for region in regions if region.name != self._name and self._holds(region)
        ]
        close_up = close_up_canvas(self.canvas, corners_of(regions))

        def draw(canvas: Canvas, axes: Axes, index: int, x3: float | None) -> AxesImage:
            panel = Panel(canvas, axes, x3)
            image = panel.paint(self._values(self._releases[index].time), **self._colours)
            if close_up and canvas is not close_up:
                frame_close_up(panel, close_up)
            else:
                write_names(axes, draw_regions(panel, regions))
            return image

        figure = maps_figure(
            self.canvas,
            self._titles,
            lambda axes, index, x3: draw(self.canvas, axes, index, x3),
            self._label,
            width,
            regions_legend(regions),
        )
        if close_up:
            axes, last = add_close_up(figure, close_up), self._releases[-1]
            draw(close_up, axes, -1, None)
            released = f", released {last.moment}" if last.moment else ""
            set_title(axes, f"close-up: the time to leave {region_label(self._name)}{released}")
        return figure

    def _holds(self, region: Region) -> bool:
        """Return whether the map shows all of a region."""
        return bool(self.canvas.shows(self.canvas.projection.forward(region.corners)).all())

    def section_figure(self, section: Section, width: float | None) -> Figure:
        """Return the vertical sections of the `_releases`."""
        return sections_figure(
            [title.replace("\n", "; ") for title in self._titles],
            lambda axes, index: self.draw_section(axes, self._releases[index].time, section),
            self._label,
            width,
        )

    def draw_small(self, axes: Axes) -> None:
        """Draw the last of the `_releases`, with a scale for axes, and a colour bar of its own."""
        release = self._releases[-1]
        image = self.draw(axes, release.time, x3=None)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        draw_scale_bar(self.canvas.projection, axes, BELOW)
        mean = release.mean.replace("longest mean:", "mean")
        name = f"{region_label(self._name)}: {mean}"
        set_title(axes, "\n".join(filter(None, [name, release.moment])), size=7)
        assert axes.figure
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.06, 1)))
        bar.ax.tick_params(labelsize=7, length=2, pad=1)
        bar.ax.locator_params(nbins=4)
        bar.set_label(self._unit, fontsize=7, labelpad=1)


def small_maps_figure(residence: Residence, sheet: Sheet, width: float | None) -> Figure:
    """Return a small map of each region on a scale of its own, for its worst release."""
    figure, grid = sheet.panels(columns=4, height=1.65, width=width)
    for axes, name in zip(grid, sheet.names, strict=True):
        ResidenceMap(residence, name, pixels=_SMALL_MAP).draw_small(axes)
    flow = residence.whole
    heading = "the residence time in each region, on a scale of its own"
    if flow.chart.columns:
        heading += ", as a mean over the depth"
    if flow.driving and not flow.span:
        heading += "\nfor the release that stays longest"
    figure.suptitle("\n".join(filter(None, [heading, sheet.remark])), fontsize="medium")
    legend_below(figure, [land_entry("land")])
    return figure
