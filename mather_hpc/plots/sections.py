"""Vertical sections of a flow in layers, at true heights over the bed.

Like a map, a section is sampled on a fine raster and drawn as an image.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.plots.panel import LAND, land_entry
from mather_hpc.plots.style import WIDTH, colour_bar, finish_grid, with_unit
from mather_hpc.results.section import Section
from mather_hpc.results.units import coordinate_unit
from mather_hpc.spaces.layer_fields import centres_of
from mather_hpc.spaces.membership import margins_of

_ROWS = 250  # of the raster
_MARGIN = 0.06  # of the greatest depth, below the bed and above the surface
_KILOMETRES_FROM = 3000  # metres
_PANEL_HEIGHT = 0.25  # of the figure's width
_EDGE: dict[str, Any] = {"color": "0.3", "linewidth": 0.6}

BED_ENTRY = land_entry("bed")


class SectionPanel:
    """One section on Matplotlib's axes, with the surface at θ, or for None at its mean."""

    def __init__(self, section: Section, axes: Axes, theta: np.ndarray | None) -> None:
        self.section, self.axes = section, axes
        units = section.flow.units
        unit = units["length"] if units else None
        in_km = unit == "m" and section.distances[-1] > _KILOMETRES_FROM
        self._distances = section.distances / (1000 if in_km else 1)
        self._bed, self._depth = section.bed, section.depth(theta)
        surface = self._bed + self._depth
        low, high = np.nanmin(self._bed), max(np.nanmax(surface), 0)
        low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self._heights = np.linspace(low, high, _ROWS)

        # The ground and the air are laid over the image, which gives the water a sharp edge.
        far = high - low  # so that they still fill axes which share their limits with others
        ground = np.where(section.is_water, self._bed, high + far)
        axes.fill_between(self._distances, surface, high + far, color="white", lw=0, zorder=1.6)
        axes.fill_between(self._distances, low - far, ground, color=LAND, lw=0, zorder=1.7)
        for edge in (ground, surface):
            axes.plot(self._distances, edge, zorder=1.8, **_EDGE)
        x1, x2 = section.line[0]
        start = f"({x1:.7g}, {x2:.7g}) {coordinate_unit(section.flow) or ''}".strip()
        if section.flow.domain.geographic:
            start = f"({x1:.6g}°, {x2:.6g}°)"
        distance = with_unit("distance", "km" if in_km else unit)
        axes.set(
            xlim=self._distances[[0, -1]],
            ylim=(low, high),
            xlabel=f"{distance} along the section from {start}",
            ylabel=with_unit("height", unit),
        )

    def pixels(self, profiles: np.ndarray, sigma: np.ndarray | None = None) -> np.ndarray:
        """Return [row, sample] from values [sample, level] at these σ, or the layers' centres."""
        levels = centres_of(self.section.columns.interfaces) if sigma is None else sigma
        columns = zip(self._bed, self._depth, profiles, strict=True)
        return np.transpose(
            [
                np.interp(self._heights, bed + (1 + levels) * depth, profile)
                for bed, depth, profile in columns
            ]
        )

    def image(self, pixels: np.ndarray, **colours: Any) -> AxesImage:
        """Draw `pixels` in colours, and return the image."""
        (left, right), (low, high) = self._distances[[0, -1]], self._heights[[0, -1]]
        return self.axes.imshow(
            pixels,
            extent=(left, right, low, high),
            origin="lower",
            aspect="auto",
            interpolation="bilinear",
            interpolation_stage="rgba",
            zorder=1,
            **colours,
        )

    def paint(self, values: np.ndarray, **colours: Any) -> AxesImage:
        """Draw values on the chart in colours, and return the image."""
        return self.image(self._resample(values), **colours)

    def _resample(self, values: np.ndarray) -> np.ndarray:
        return self.pixels(self.section.profiles(values))

    def contour(self, values: np.ndarray, **style: Any) -> None:
        """Draw the line on which a function on the chart vanishes."""
        self.zero_line(self._resample(values), **style)

    def outline(self, functions: np.ndarray, rule: int) -> None:
        """Draw the edge of each set, as `Panel.outline` does."""
        for margin in margins_of(np.array([self._resample(each) for each in functions]), rule):
            self.zero_line(margin, colors="black", linewidths=1.1)

    def zero_line(self, pixels: np.ndarray, **style: Any) -> None:
        """Draw the line on which `pixels` vanish."""
        if (pixels < 0).any() and (pixels > 0).any():
            self.axes.contour(self._distances, self._heights, pixels, [0], zorder=1.5, **style)

    def place(self, sample: int, sigma: float) -> np.ndarray:
        """Return where a σ in one of the section's columns lies on the axes."""
        height = self._bed[sample] + (1 + sigma) * self._depth[sample]
        return np.array([self._distances[sample], height])


def stacked_panels(count: int, width: float | None) -> tuple[Figure, list[Axes]]:
    """Return a figure, so many inches wide, and the axes of sections that lie one above another."""
    width = width or WIDTH
    figure = Figure((width, count * (_PANEL_HEIGHT * width + 0.3) + 0.7), layout="constrained")
    return figure, list(figure.subplots(count, sharex=True, squeeze=False).ravel())


def sections_figure(
    titles: Sequence[str],
    draw: Callable[[Axes, int], AxesImage],
    label: str,
    width: float | None,
    legend: Sequence[Artist] = (),
    extend: str = "neither",
) -> Figure:
    """Return a section for each title, which `draw` makes from its number, and one colour bar."""
    figure, grid = stacked_panels(len(titles), width)
    for index, (axes, title) in enumerate(zip(grid, titles, strict=True)):
        image = draw(axes, index)
        axes.set_title(title)
    lows, highs = zip(*(axes.get_ylim() for axes in grid), strict=True)
    for axes in grid:
        axes.set_ylim(min(lows), max(highs))
    colour_bar(figure, image, grid, label, extend)
    finish_grid(figure, grid, [*legend, BED_ENTRY])
    return figure
