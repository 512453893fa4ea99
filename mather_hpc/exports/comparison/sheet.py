"""One window of a comparison, and the maps that are drawn in it, each as a data URL.

Images are indexed [row, column] from the top down, and have NaN where their scenario has no water.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, SymLogNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mather_hpc.exports.comparison.differences import Image, Version
from mather_hpc.exports.comparison.places import Landmark, is_fluid
from mather_hpc.exports.georeference import (
    box_round,
    carried,
    extent_of,
    ground_sides,
    pixel_centres,
)
from mather_hpc.exports.pictures import image_url
from mather_hpc.plots.labels import Name, literal, write_names
from mather_hpc.plots.panel import LAND
from mather_hpc.plots.projections import Flat
from mather_hpc.plots.regions import broken_line
from mather_hpc.plots.scale_bar import draw_scale_bar
from mather_hpc.plots.style import legend_below, style, with_unit
from mather_hpc.plots.ticks import number, plain_ticks
from mather_hpc.results.units import coordinate_unit
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.membership import OUTSIDE

_PIXELS = 80_000
_WIDTH, _DPI = 4.2, 140  # in inches: it fills a phone, or half a page
_ASPECT_RANGE = 0.2, 1.2  # of a map's height over its width; any other map is stretched
_MARGIN = 0.08  # round a focus, as a share of its size
_CLOSE_UP_BELOW = 0.2  # of the window's area
_MOST_DECADES = 3  # of a logarithmic scale of differences
_LEAST_SHOWN = 0.002  # of the pixels, for a colour to be in the legend
_MOST_NAMES = 20
_ONLY_FIRST, _ONLY_OTHER, _BOTH, _ELSEWHERE = "#7B3294", "#1B9E77", "#A9A9A9", "#D5DDE2"
_SYMBOLS = {"source": "^", "receptor": "o"}

_Area = tuple[np.ndarray, str, str]  # a mask of pixels, their colour, and its entry in the legend


@dataclass(frozen=True, eq=False)
class Sheet:
    flow: Flow  # the first scenario's whole flow, whose coordinates it has
    box: np.ndarray  # the lowest corner and the highest
    landmarks: Sequence[Landmark]

    @classmethod
    def round(
        cls, versions: Sequence[Version], landmarks: Sequence[Landmark], focus: float | None
    ) -> Self:
        """Return the window of all of a field, or of where it exceeds a share of its greatest."""
        flow = versions[0].scenario.result.whole_flow
        shares = np.linspace(0, 1, 13)[:, None]  # enough points to tell which way round the globe
        x = []
        for space in (each.map.space for each in versions):
            low, high = extent_of(space)
            grid = np.stack(np.meshgrid(*(low + shares * (high - low)).T), axis=-1)
            x.append(carried(grid.reshape(-1, 2), space.flow, flow))
        sheet = cls(flow, box_round(np.vstack(x), flow.domain.geographic), landmarks)
        if focus is None:
            return sheet
        return sheet._closed_in(np.vstack([each.reach(focus, flow) for each in versions]))

    def close_up(self) -> Self | None:
        """Return the window round the regions, sources and receptors, if that is far smaller."""
        if not self.landmarks:
            return None
        near = self._closed_in(np.vstack([each.points for each in self.landmarks]))
        share = np.ptp(near.box, axis=0).prod() / np.ptp(self.box, axis=0).prod()
        return near if 0 < share < _CLOSE_UP_BELOW else None

    def _closed_in(self, x: np.ndarray) -> Self:
        if not len(x):
            return self
        x, size = self._unwrapped(x), np.ptp(self.box, axis=0)
        margin = _MARGIN * np.ptp(x, axis=0).max() + 0.005 * size
        box = np.array([x.min(axis=0) - margin, x.max(axis=0) + margin])
        return replace(self, box=box.clip(*self.box))

    def _unwrapped(self, x: np.ndarray) -> np.ndarray:
        """Return places with their longitudes within 180° of the window's middle."""
        if not self.flow.domain.geographic:
            return x
        turns = np.rint((x[..., :1] - self.box[:, 0].mean()) / 360)
        return x - turns * [360, 0]

    @cached_property
    def _aspect(self) -> float:
        width, height = ground_sides(self.box, self.flow.domain.geographic)
        return float(np.clip(height / width, *_ASPECT_RANGE))

    @cached_property
    def x(self) -> np.ndarray:
        """The pixels' places, as [row, column, axis]."""
        rows = round((_PIXELS * self._aspect) ** 0.5)
        return pixel_centres(self.box, (rows, _PIXELS // rows))

    # The three kinds of map

    def field(self, values: np.ndarray, name: str, unit: str, floor: float | None) -> str:
        """Return a map of one scenario, which is logarithmic down to any `floor`."""
        top = float(np.nanmax(values, initial=0)) or 1.0
        norm, colours = Normalize(0, top), "viridis"
        if floor is not None:
            low = float(np.clip(floor, top / 1e5, top / 20))
            norm, colours, values = LogNorm(low, top), "RdPu", np.maximum(values, low)
        scale, label = ScalarMappable(norm, colours), with_unit(literal(name), unit)
        return self._drawn(scale.to_rgba(values), self._without_value(values), scale, label)

    def difference(
        self,
        first: np.ndarray,
        other: np.ndarray,
        change: Image,
        names: tuple[str, str],
        unit: str,
        top: float,
        floor: float | None,
    ) -> str:
        """Return a map of the change, on a scale to ± `top`. A `floor` makes that logarithmic."""
        areas = [
            (np.abs(change.values) <= change.errors, "white", "within the results' error"),
            *self._without_value(np.fmax(first, other)),
            *_in_one_alone(np.isfinite(first), np.isfinite(other), names),
        ]
        if not top:
            return self._drawn(np.ones((*first.shape, 4)), areas)
        norm = Normalize(-top, top)
        if floor is not None:
            linear = 10 ** np.floor(np.log10(np.clip(floor, top / 10**_MOST_DECADES, top / 10)))
            norm = SymLogNorm(linear, linscale=0.5, vmin=-top, vmax=top)
        scale = ScalarMappable(norm, colormaps["RdBu_r"])
        label = with_unit(f"{literal(names[1])} minus {literal(names[0])}", unit)
        return self._drawn(scale.to_rgba(change.values), areas, scale, label)

    def sets(self, first: np.ndarray, other: np.ndarray, names: tuple[str, str]) -> str:
        """Return a map of where two scenarios' labels put a set."""
        in_first, in_other = first > OUTSIDE, other > OUTSIDE
        areas = [
            (in_first & in_other, _BOTH, "in both"),
            *_in_one_alone(in_first, in_other, names),
            *self._without_value(np.fmax(first, other)),
        ]
        return self._drawn(np.ones((*first.shape, 4)), areas)

    # What they share

    def _without_value(self, values: np.ndarray) -> list[_Area]:
        """Return the land, and the water that lies outside a region or is always dry."""
        is_empty = np.isnan(values)
        is_water = np.zeros_like(is_empty)
        is_water[is_empty] = is_fluid(self.flow.space(), self.x[is_empty])
        return [(is_empty, LAND, "land, or outside"), (is_water, _ELSEWHERE, "no value")]

    def _drawn(
        self,
        colours: np.ndarray,
        areas: Sequence[_Area],
        scale: ScalarMappable | None = None,
        label: str = "",
    ) -> str:
        legend: list[Artist] = []
        is_taken = np.zeros(colours.shape[:2], bool)
        for mask, colour, text in areas[::-1]:  # the later ones lie on top
            colours[mask & ~is_taken] = to_rgba(colour)
            if (mask & ~is_taken).mean() > _LEAST_SHOWN:
                legend.insert(
                    0, Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5, label=text)
                )
            is_taken |= mask
        (west, south), (east, north) = low, high = self.box
        flat = Flat(low, high, self.flow.domain.geographic, coordinate_unit(self.flow))
        with style():
            figure = Figure((_WIDTH, 3.5 * self._aspect + 1.45))
            axes = figure.subplots()
            axes.imshow(colours, extent=(west, east, south, north), aspect="auto")
            flat.draw_frame(axes)
            legend += self._draw_landmarks(axes)
            y_limits = (north, south) if self.flow.reading.y_down else (south, north)
            axes.set(xlim=(west, east), ylim=y_limits, box_aspect=self._aspect)
            draw_scale_bar(flat, axes)
            if scale:
                _colour_bar(figure, axes, scale, label)
            if legend:
                legend_below(figure, legend)
            return image_url(figure, _DPI)

    def _draw_landmarks(self, axes: Axes) -> list[Artist]:
        """Draw those in the window, and return the legend's entries for their symbols."""
        names: dict[str, Name] = {}
        entries: dict[str, Artist] = {}
        for landmark in self.landmarks:
            x = self._unwrapped(landmark.points)
            corners = np.array([x.min(axis=0), x.max(axis=0)])
            middle = corners.mean(axis=0)
            if (corners[0] > self.box[1]).any() or (corners[1] < self.box[0]).any():
                continue
            if landmark.kind in _SYMBOLS:
                (entries[landmark.kind],) = axes.plot(
                    *middle,
                    _SYMBOLS[landmark.kind],
                    color="black",
                    markerfacecolor="white",
                    markersize=4.5,
                    markeredgewidth=0.7,
                    label=landmark.kind,
                )
            else:
                edge = broken_line(x.reshape(-1, 2, 2))
                axes.plot(*edge.T, color="0.15", linewidth=0.6, in_layout=False)
            if ((self.box[0] < middle) & (middle < self.box[1])).all():
                # A region with two outlines is named once, and a point at each of its places.
                key = landmark.name if landmark.kind == "region" else f"{landmark.name} {middle}"
                names.setdefault(key, Name(landmark.name, middle, corners=corners))
        if len(names) <= _MOST_NAMES and not self.close_up():
            write_names(axes, list(names.values()))
        return list(entries.values())


def _in_one_alone(first: np.ndarray, other: np.ndarray, names: tuple[str, str]) -> Iterator[_Area]:
    yield first & ~other, _ONLY_FIRST, f"only in {literal(names[0])}"
    yield other & ~first, _ONLY_OTHER, f"only in {literal(names[1])}"


def _colour_bar(figure: Figure, axes: Axes, scale: ScalarMappable, label: str) -> None:
    bar = figure.colorbar(scale, ax=axes, location="top", label=label, aspect=35)
    norm = scale.norm
    if isinstance(norm, SymLogNorm):
        decades = np.arange(
            np.floor(np.log10(scale.get_clim()[1])), np.log10(norm.linthresh) + 0.5, -2
        )
        ticks = [*-(10**decades), 0, *10 ** decades[::-1]]
        bar.set_ticks(ticks, labels=list(map(number, ticks)))
        bar.minorticks_off()
    else:
        plain_ticks(bar.ax.xaxis)
        if isinstance(norm, LogNorm):
            bar.ax.locator_params(axis="x", numticks=4)
        else:
            bar.ax.locator_params(axis="x", nbins=5)
    bar.ax.tick_params(labelsize=8)
