"""One map on Matplotlib's axes: its frame and land, and the fields, lines and dots drawn on it.

From the bottom up, the z-order is: water 0, fields 1, streamlines 2, dots 2.5, contours 3, lines
3.5, land and its edge 4, labels 5.

The `Canvas` has the geometry that a figure's maps share. The page is the plane of its
projection, with the coordinates `across` and `up`. Values on the chart are resampled to a raster
of the page, and drawn as images. A seam is where a periodic coordinate wraps round.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.colours import GREEN, RED
from mather_hpc.spaces.chart import Chart
from mather_hpc.spaces.membership import margins_of

LAND = "#DDD6C4"
_COAST: dict[str, Any] = {"color": "#6B4F2A", "linewidth": 0.6}
_SECTION: dict[str, Any] = {
    "color": "0.1",
    "gapcolor": "white",
    "linewidth": 0.7,
    "linestyle": "--",
}
_VELOCITY_SAMPLES = 10_000  # from which streamlines are integrated
# No streamlines are drawn below this share of the top speed: a flow can stand still for an instant.
_AT_REST = 1e-6
_LAND_SAMPLES = 1000  # at which a legend looks for land round a region
_FEW_SETS = 4  # more than these get thinner outlines

STREAMLINE_ENTRY = Line2D([], [], color="0.2", linewidth=0.5, label="streamline")


def broken_line(segments: np.ndarray) -> np.ndarray:
    """Return segments [segment, end, axis] as one line. NaN keeps Matplotlib from joining them."""
    breaks = np.full((len(segments), 1, 2), np.nan)
    return np.concatenate([segments, breaks], axis=1).reshape(-1, 2)


def land_entry(label: str) -> Patch:
    """Return a legend's entry for ground."""
    return Patch(facecolor=LAND, edgecolor="0.3", linewidth=0.5, label=label)


def boundary_legend(canvas: Canvas) -> list[Artist]:
    """Return the legend's entries for the land, open sides and coasts that a panel shows."""
    entries: list[Artist] = []
    if canvas.chart.cells is not None and _shows_land(canvas):
        entries.append(land_entry("land, or outside the model"))
    if canvas.flow.is_open and _shows_an_open_side(canvas):
        label = f"where {canvas.flow.fluid} leaves" if canvas.setting else "open side"
        entries.append(Line2D([], [], color=_open_colour(canvas), linewidth=1.5, label=label))
    if len(canvas.coast):
        entries.append(Line2D([], [], label="coast", **_COAST))
    if canvas.line is not None:
        entries.append(Line2D([], [], label="section", **_SECTION))
    return entries


def _open_colour(canvas: Canvas) -> str:
    return canvas.setting.colour if canvas.setting else GREEN


def _shows_land(canvas: Canvas) -> bool:
    if canvas.setting:
        _, is_fluid = canvas.setting.whole.chart.resampler(canvas.raster(None, _LAND_SAMPLES).x)
        return not is_fluid.all()
    _, is_fluid = canvas.resampler(canvas.middle_height)
    return not is_fluid[2:-2, 2:-2].all()  # rounding may leave the outermost pixels outside


def _shows_an_open_side(canvas: Canvas) -> bool:
    chart = canvas.chart
    assert chart.is_open is not None
    places = canvas.projection.forward(chart.slice.points)[chart.slice.restrict(chart.is_open) > 0]
    return bool(canvas.shows(places).any())


def _water(x: np.ndarray, loops: list[np.ndarray]) -> Path:
    return Path.make_compound_path(*(Path(x[loop], closed=True) for loop in loops))


@lru_cache(maxsize=1)
def _all_water(chart: Chart) -> Path:
    """Return the outline of a whole domain, which the maps of all its regions share."""
    return _water(chart.slice.points, chart.slice.boundary_loops())


class Panel:
    """A map of the plane at the height x3. For None it is of a 2D flow, or the depth's mean.

    Values are those on the chart.
    """

    def __init__(self, canvas: Canvas, axes: Axes, x3: float | None) -> None:
        self.canvas = canvas
        self.axes = axes
        self.x3 = x3
        self._across, self._up, _, _ = canvas.raster(x3=None)

        self._clip_patch = canvas.projection.draw_frame(axes)  # nothing is drawn outside it
        self._clip_patch.set_facecolor("white")
        if canvas.has_polygon_boundary:
            self._draw_land_as_polygons()
        else:
            self._draw_land_from_pixels(canvas.resampler(x3)[1])
        if len(canvas.coast):
            self.line(canvas.coast, **_COAST)
        if canvas.line is not None and x3 is None:
            self.line(canvas.line, **_SECTION)

        # `y_down` says that x2 counts downwards, as the rows of an image do.
        y_limits = self._up[[-1, 0]] if canvas.y_down else self._up[[0, -1]]
        axes.set(xlim=self._across[[0, -1]], ylim=y_limits)
        axes.set_box_aspect(canvas.aspect)

    def _resample(self, values: np.ndarray) -> np.ndarray:
        resample, _ = self.canvas.resampler(self.x3)
        return resample(values)

    def _boundary_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a mesh's boundary on the page, as [edge, end, axis], and which edges are open."""
        chart, loops = self.canvas.chart, self.canvas.boundary_loops
        assert chart.is_open is not None
        # A loop lists points along the boundary, and ends where it began. An edge is open if both
        # its ends are. `restrict` takes values from the chart's points to its 2D slice's.
        edges = np.concatenate([np.stack([loop[:-1], loop[1:]], axis=1) for loop in loops])
        is_open = chart.slice.restrict(chart.is_open)[edges].all(axis=1)
        return self.canvas.projection.forward(chart.slice.points)[edges], is_open

    def _draw_land_as_polygons(self) -> None:
        """Make the backdrop land, and lay the water on it. All else is clipped to the water."""
        canvas = self.canvas
        if canvas.setting:
            around = PathPatch(_all_water(canvas.setting.whole.chart), zorder=0, in_layout=False)
            around.set(facecolor="white", edgecolor="0.3", linewidth=0.5)
            self.axes.add_artist(around)
        outline = _water(canvas.chart.slice.points, canvas.boundary_loops)
        water = PathPatch(outline, facecolor="white", linewidth=0, zorder=0, in_layout=False)
        self._clip_patch.set_facecolor(LAND)
        self.axes.add_artist(water)
        self._clip_patch = water
        edges, is_open = self._boundary_edges()
        for chosen, colour, width in ((~is_open, "0.3", 0.5), (is_open, _open_colour(canvas), 1.8)):
            # One broken line is drawn much faster than each edge alone.
            line = LineCollection([broken_line(edges[chosen])], colors=colour, linewidths=width)
            line.set(zorder=4, capstyle="round", in_layout=False)
            self.axes.add_collection(line, autolim=False)

    def _draw_land_from_pixels(self, is_fluid: np.ndarray) -> None:
        """Cover the pixels that are land, and draw the open edges that cross no seam of the map."""
        if not is_fluid.all():
            # Fill where the mask, as a number, is below a half.
            land = self.axes.contourf(
                self._across, self._up, is_fluid, [-1, 0.5], colors=[LAND], zorder=4
            )
            self._clip(land)
        if self.canvas.flow.is_open:
            edges, is_open = self._boundary_edges()
            # An edge that crosses a seam would reach over much of the map's width.
            is_short = np.ptp(edges[..., 0], axis=1) < np.ptp(self._across) / 8
            self.axes.add_collection(
                LineCollection(
                    list(edges[is_open & is_short]), colors=GREEN, linewidths=1.8, zorder=5
                )
            )

    def _clip(self, artist: Artist) -> None:
        artist.set_clip_path(self._clip_patch)
        artist.set_clip_box(self.axes.bbox)
        artist.set_in_layout(False)

    def paint(self, values: np.ndarray, **colours: Any) -> AxesImage:
        """Draw a field in colours, and return the image, which a colour bar takes."""
        image = self.axes.imshow(
            self._resample(values),
            extent=(self._across[0], self._across[-1], self._up[0], self._up[-1]),
            origin="lower",
            aspect="auto",
            interpolation="bilinear",
            zorder=1,
            **colours,
        )
        self._clip(image)
        return image

    def outline(self, functions: np.ndarray, rule: int, **style: Any) -> None:
        """Draw the edge of each set that these functions define, also where two sets touch.

        `functions` is indexed [function, *points], and `rule` is one of `spaces.membership`. A
        set's margin is a function that is positive exactly in that set.
        """
        margins = margins_of(np.array([self._resample(values) for values in functions]), rule)
        width = 1.1 if len(margins) <= _FEW_SETS else 0.6
        for margin in margins:
            self._zero_line(margin, {"colors": "black", "linewidths": width} | style)

    def contour(self, values: np.ndarray, **style: Any) -> None:
        """Draw the line on which a function vanishes."""
        self._zero_line(self._resample(values), style)

    def _zero_line(self, pixels: np.ndarray, style: dict[str, Any]) -> None:
        if pixels.min() < 0 < pixels.max():
            self._clip(self.axes.contour(self._across, self._up, pixels, [0], zorder=3, **style))

    def line(self, x: np.ndarray, **style: Any) -> None:
        """Draw a line through points that are given in the user's coordinates."""
        (line,) = self.axes.plot(*self.canvas.on_page(x).T, zorder=3.5, **style)
        self._clip(line)

    def streamlines(self, theta: np.ndarray) -> None:
        """Draw the streamlines at θ, or at a record's time. In 3D they are of (v1, v2) alone."""
        flow, projection = self.canvas.flow, self.canvas.projection
        raster = self.canvas.raster(self.x3, _VELOCITY_SAMPLES)
        velocity = flow.velocity(theta, raster.x)[..., :2]
        velocity[~raster.is_on_map] = np.nan
        if np.nanmax(np.abs(velocity), initial=0) <= _AT_REST * flow.speed:
            return
        if flow.domain.geographic:  # to degrees per time, and then by a small step to the page
            x = raster.x[..., :2]
            # The floor keeps the speed in longitude finite at a pole.
            velocity[..., 0] /= np.maximum(np.cos(np.radians(x[..., 1])), 0.02)
            step = 1e-3 * velocity / np.nanmax(np.abs(velocity))
            velocity = projection.forward(x + step) - projection.forward(x)
        u, v = np.ma.masked_invalid(np.moveaxis(velocity, -1, 0))
        # Space the lines about equally along both sides, whatever the map's height over its width.
        density = 0.75 * np.clip(self.canvas.aspect ** np.array([-0.5, 0.5]), 0.4, 2.5)
        drawn = self.axes.streamplot(
            raster.across,
            raster.up,
            u,
            v,
            density=(density[0], density[1]),
            color="0.2",
            linewidth=0.4,
            arrowsize=0.5,
            maxlength=1.2,
            minlength=0.06,
            zorder=2,
        )
        drawn.lines.set_path_effects([withStroke(linewidth=0.9, foreground="white", alpha=0.25)])

    def track(self, x: np.ndarray, now: int, name: str, reliable: bool) -> None:
        """Draw the track of a centre, with its name at the point of number `now`.

        `x` is indexed [time, axis]. The track of a set that is not `reliable` is dotted.
        """
        self.line(x, color=RED, linewidth=1.1, linestyle="-" if reliable else ":")
        across, up = self.canvas.on_page(x[[now]])[0]
        self.axes.text(
            across,
            up,
            name,
            fontsize=7,
            ha="center",
            va="center",
            zorder=5,
            path_effects=[withStroke(linewidth=1.8, foreground="white")],
            clip_on=True,
        )

    def dots(self, x: np.ndarray, **style: Any) -> None:
        """Draw particles; in 3D, only those near this panel's plane."""
        if self.x3 is not None:
            x = x[np.abs(x[:, 2] - self.x3) < self.canvas.slab_thickness / 2]
        across, up = self.canvas.projection.forward(x[:, :2]).T
        self.axes.scatter(across, up, linewidths=0, rasterized=True, zorder=2.5, **style)
