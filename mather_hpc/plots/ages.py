"""Figures of the water's age and of the river's share in it, for a flow in layers.

They show the mean over time, or the given times, in maps and in a vertical section.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.durations import fitting_unit
from mather_hpc.errors import InputError
from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.map_figures import maps_figure
from mather_hpc.plots.moments import moment_namer
from mather_hpc.plots.panel import Panel
from mather_hpc.plots.sections import SectionPanel, sections_figure
from mather_hpc.plots.style import with_unit
from mather_hpc.results.maps import theta_at
from mather_hpc.results.section import Section
from mather_hpc.timescales.fields import Field, all_phases
from mather_hpc.timescales.result import Residence


def age_fields(residence: Residence) -> dict[str, Field]:
    """Return those of the fields "age" and "river" that the result has."""
    if residence.ages is None:
        return {}
    age, share, _ = residence.ages
    return {"age": age} | ({"river": share} if share else {})


class AgeMap:
    """Draws one of the `age_fields` on one colour scale. A time of None is the mean over time."""

    def __init__(self, residence: Residence, kind: str, line: np.ndarray | None = None) -> None:
        fields = age_fields(residence)
        if kind not in fields:
            cause = (
                "no river flows into this water" if fields else "no water comes into this domain"
            )
            raise InputError(f"{cause}, so there is no figure '{kind}'. Draw the \"residence\".")
        self._field, self._flow = fields[kind], fields[kind].flow
        self.canvas = Canvas(self._flow, line=line)
        top = self._field.extremes(all_phases(self._flow))[1].max()
        if kind == "age":
            self._scale, unit = fitting_unit(top / 5, self._flow.units)
            self._label, colours = with_unit("age of the water", unit), "viridis"
        else:
            self._scale, self._label, colours = 0.01, "share of river water (%)", "YlGnBu"
            top = min(top, 1)
        self._colours: dict[str, Any] = {"cmap": colours, "vmin": 0, "vmax": top / self._scale}

    def _values(self, time: float | None) -> np.ndarray:
        flow, field = self._flow, self._field
        if time is None:
            return flow.chart.values(field.mean_in_time(all_phases(flow)).values)[0] / self._scale
        thetas = theta_at(flow, time)[None]
        values = np.where(flow.is_wet(thetas), field.functions(thetas), np.nan)
        return flow.chart.values(values)[0] / self._scale

    def draw(self, axes: Axes, time: float | None, x3: float | None) -> AxesImage:
        """Draw the map at this height, and return the image."""
        return Panel(self.canvas, axes, x3).paint(self._values(time), **self._colours)

    def draw_section(self, axes: Axes, time: float | None, section: Section) -> AxesImage:
        """Draw a vertical section, and return the image."""
        theta = None if time is None else theta_at(self._flow, time)
        return SectionPanel(section, axes, theta).paint(self._values(time), **self._colours)

    def _moments(self, times: Sequence[float] | None) -> list[tuple[str, float | None]]:
        """Return each panel's title and time."""
        if not self._flow.driving:
            return [("", None)]
        if not times:
            return [("the mean over time", None)]
        name = moment_namer(self._flow)
        return [(name(time, max(times)), time) for time in times]

    def figure(self, times: Sequence[float] | None, width: float | None) -> Figure:
        """Return the maps of every height."""
        titles, moments = zip(*self._moments(times), strict=True)
        return maps_figure(
            self.canvas,
            titles,
            lambda axes, k, x3: self.draw(axes, moments[k], x3),
            self._label,
            width,
        )

    def section_figure(
        self, section: Section, times: Sequence[float] | None, width: float | None
    ) -> Figure:
        """Return the vertical sections."""
        titles, moments = zip(*self._moments(times), strict=True)
        return sections_figure(
            titles, lambda axes, k: self.draw_section(axes, moments[k], section), self._label, width
        )
