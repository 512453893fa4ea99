"""The geometry of a map: which part of a flow's domain it shows, how, and at what size.

A `Canvas` picks the window and the projection, and samples values of the chart on a fine raster of
the page. So grids and meshes, flat or on the globe, are all drawn as images. "Page" coordinates are
the projection's. `panel.Panel` draws one map of a canvas on Matplotlib's axes.

Three kinds of coordinates occur: the user's x, which is the domain's own divided by
`domain.unit`; the page's; and inches. A seam is where a periodic coordinate wraps round.
`heights` are values of x3, or in layers of σ, and a panel is one map in a figure.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mather_hpc.plots.coastline import coastline
from mather_hpc.plots.projections import Flat, Hammer, Polar, Projection
from mather_hpc.plots.style import WIDTH
from mather_hpc.results.units import coordinate_unit
from mather_hpc.spaces.chart import Resampler
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.interface import Space
from mather_hpc.spaces.layer_fields import layer_weights
from mather_hpc.spaces.slices import coordinate_periods, shortest_offsets

PIXELS = 200_000  # in one map
# A map closes in on its focus if the box round that has less than this share of its area.
_ZOOM_BELOW = 0.2
_MARGIN = 0.07  # round a focus or a region, as a share of its longer side
# A step of a line that is longer than this share of the map's side has crossed a seam.
_LONGEST_STEP = 0.4

# In degrees
_NEARLY_ALL_LATITUDES = 170
_NEARLY_ALL_LONGITUDES = 340
# A domain round the globe is seen from above a pole if it reaches beyond the first latitude, and
# stays further from the equator than the second.
_POLAR_LATITUDE = 75
_EQUATORIAL_LATITUDE = 5

# A map's aspect is its height over its width.
_ASPECT_RANGE = 0.08, 4  # a map outside this range is stretched to fit it
_ASPECT_FOR_TWO = 0.3  # above which two maps share a row
_ASPECT_FOR_THREE = 0.62  # above which three do
_ASPECT_FOR_SIX = 2  # above which six do
_ASPECT_FOR_EACH = 0.075  # of the maps that share a row in layers, where they come in threes

# The σ of each map of a flow in layers, and its words
LAYER_HEIGHTS = {0.0: "at the surface", None: "mean over the depth", -1.0: "at the bed"}


class View(Enum):
    WHOLE = auto()  # in the projection that suits the domain
    PLAIN = auto()  # with the coordinates as they are
    NORTH = auto()  # from above that pole
    SOUTH = auto()


class Raster(NamedTuple):
    """An even grid on the page."""

    across: np.ndarray  # the page's first coordinate in each column
    up: np.ndarray  # its second coordinate in each row
    x: np.ndarray  # the user's coordinates, as [row, column, axis]
    is_on_map: np.ndarray  # [row, column]


class Setting(NamedTuple):
    """What a map of one region shows beside its own water."""

    whole: Space  # whose coast is drawn round it
    colour: str  # of the region's edge


def is_global(domain: Domain) -> bool:
    """Return whether the domain covers the globe, but perhaps for the poles themselves."""
    return domain.geographic and domain.size[0] == 360 and domain.size[1] > _NEARLY_ALL_LATITUDES


class Canvas:
    """What all maps of one space in one view share."""

    def __init__(
        self,
        space: Space,
        focus: np.ndarray | None = None,
        view: View = View.WHOLE,
        line: np.ndarray | None = None,
        *,
        beyond: np.ndarray | None = None,
        setting: Setting | None = None,
        pixels: int = PIXELS,
        is_crowded: bool = False,
    ) -> None:
        """`focus` is what a mesh's map may close in on: a mask of the chart's points, or places.

        Places are [point, axis], and so is the `line` of a vertical section. The map widens to
        show the places `beyond`, even outside the domain. A map that `is_crowded` with names gets
        the whole width of its figure.
        """
        self._pixels = pixels
        self._is_crowded = is_crowded
        # In short steps, since a long one would be taken to cross a seam
        self.line = None if line is None else np.vstack(np.linspace(line[:-1], line[1:], 8, axis=1))
        self.flow = space.flow
        self.chart = space.chart
        domain = self.flow.domain
        low = np.array(domain.origin) / domain.unit
        size = np.array(domain.size) / domain.unit

        # A 3D flow is shown in three planes of constant x3, and a 2D flow in the one plane None.
        self.heights: list[float | None] = [None]
        if domain.dimension == 3:
            # The middles of three equal layers
            self.heights = list(low[2] + size[2] * np.array([1, 3, 5]) / 6)
        # A plane shows the particles in a layer of this thickness round it.
        self.slab_thickness = size[-1] / 8
        if self.chart.columns:
            self.heights = list(LAYER_HEIGHTS)
            self.slab_thickness = 1 / 2  # of which the half in the water is a quarter of its depth

        # The boundary can be drawn as polygons, unless the map has a seam or is warped.
        self.boundary_loops = [] if self.chart.cells is None else self.chart.slice.boundary_loops()
        circles_globe = domain.geographic and not domain.walls[0]
        has_polygons = bool(self.boundary_loops) and not circles_globe
        is_flat = not domain.geographic or size[0] < _NEARLY_ALL_LONGITUDES
        self.setting = setting if has_polygons and is_flat else None

        window = self._window(low[:2], low[:2] + size[:2], focus)
        if self.setting:
            window = _widened(*window, np.array(window))
        elif beyond is not None and has_polygons and is_flat:
            window = _widened(*window, beyond[((beyond < window[0]) | (beyond > window[1])).any(1)])
        flat = Flat(*window, domain.geographic, coordinate_unit(self.flow))
        self.projection = _projection(flat, view)
        self.aspect = float(np.clip(self.projection.aspect, *_ASPECT_RANGE))
        self.y_down = bool(self.flow.reading.y_down)
        self.coast = coastline(self.flow)
        self._resamplers: dict[float | None, Resampler] = {}
        self.has_polygon_boundary = has_polygons and isinstance(self.projection, Flat)

    def _window(
        self, low: np.ndarray, high: np.ndarray, focus: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of the box to show: the given ones, or those round a small focus."""
        if focus is None or self.chart.cells is None:
            return low, high
        x = self.chart.points[focus, :2] if focus.dtype == bool else focus
        if not len(x):
            return low, high
        # The second term gives room to a focus that is a single point.
        margin = _MARGIN * np.ptp(x, axis=0).max() + 0.01 * (high - low)
        near_low, near_high = x.min(axis=0) - margin, x.max(axis=0) + margin
        # It ends with the domain, unless a place lies outside that.
        near_low = np.where(x.min(axis=0) < low, near_low, np.maximum(near_low, low))
        near_high = np.where(x.max(axis=0) > high, near_high, np.minimum(near_high, high))
        if np.prod(near_high - near_low) < _ZOOM_BELOW * np.prod(high - low):
            return near_low, near_high
        return low, high

    @property
    def middle_height(self) -> float | None:
        """The one of `heights` to show if there is room for only one."""
        return self.heights[len(self.heights) // 2]

    # From the flow to the page

    def on_page(self, x: np.ndarray) -> np.ndarray:
        """Return a line's points on the page, with a row of NaN wherever it crosses a seam."""
        domain = self.flow.domain
        periods = coordinate_periods(domain)[:2]
        middle = (np.array(domain.origin[:2]) + np.array(domain.size[:2]) / 2) / domain.unit
        x = middle + shortest_offsets(x[:, :2], middle, periods)
        page = self.projection.forward(x)
        extent = self.projection.high - self.projection.low
        jumps = (np.abs(np.diff(page, axis=0)) > _LONGEST_STEP * extent).any(axis=1)
        if domain.geographic and not isinstance(self.projection, Polar):
            jumps |= np.abs(np.diff(x[:, 0])) > 180
        return np.insert(page, 1 + np.flatnonzero(jumps), np.nan, axis=0)

    def shows(self, page: np.ndarray) -> np.ndarray:
        """Return whether places on the page are on the map, or off it by at most 1% of a side."""
        low, high = self.projection.low, self.projection.high
        return (np.abs(page - (low + high) / 2) <= 0.51 * (high - low)).all(axis=-1)

    def raster(self, x3: float | None, pixels: int | None = None) -> Raster:
        """Return a grid of about so many square pixels, in the plane at this height."""
        counts = np.sqrt(
            (pixels or self._pixels) * np.array([1 / self.aspect, self.aspect])
        ).astype(int)
        across, up = map(np.linspace, self.projection.low, self.projection.high, counts)
        x, is_on_map = self.projection.inverse(np.stack(np.meshgrid(across, up), axis=-1))
        if x3 is not None:
            x = np.dstack([x, np.full(x.shape[:2], x3)])
        return Raster(across, up, x, is_on_map)

    def resampler(self, x3: float | None) -> Resampler:
        """Return the chart's resampler for the `raster` at this height.

        That is a pair: a function from values on the chart to [row, column], and the mask of the
        pixels that lie in the fluid.
        """
        columns = self.chart.columns
        if columns is None:
            if x3 not in self._resamplers:
                self._resamplers[x3] = self.chart.resampler(self.raster(x3).x)
            return self._resamplers[x3]
        # Finding each pixel's triangle is dear, and is the same at every σ.
        if not self._resamplers:
            self._resamplers[None] = columns.plane.resampler(self.raster(None).x)
        resample, is_fluid = self._resamplers[None]
        if x3 is None:
            return lambda values: resample(self.chart.slice.restrict(values)), is_fluid
        [weights] = layer_weights(columns.interfaces, np.array([x3]))
        used = weights != 0  # another layer may be NaN
        return lambda values: resample(
            values.reshape(-1, len(used))[:, used] @ weights[used]
        ), is_fluid

    def pixels(self, values: np.ndarray, x3: float | None) -> np.ndarray:
        """Return values of the chart on the `raster`, with NaN on land."""
        resample, is_fluid = self.resampler(x3)
        return np.where(is_fluid, resample(values), np.nan)

    # The layout of a figure

    @property
    def has_narrow_panels(self) -> bool:
        """Whether three or more panels share a row, so that a title needs two lines."""
        return self.aspect > _ASPECT_FOR_THREE

    def wrapped_date(self, date: str) -> str:
        """Return a panel's title, with the time of day on a line of its own over a tall map."""
        if self.aspect > _ASPECT_FOR_SIX and ":" in date:
            return date.replace(" ", "\n")
        return date

    def title(self, subject: str, x3: float | None) -> str:
        """Return a panel's title. In layers, one of the subject's three panels names it."""
        if not self.chart.columns:
            return subject
        names_subject = x3 == (None if self.has_narrow_panels else self.heights[0])
        height = LAYER_HEIGHTS.get(x3) or f"at σ = {x3:g}"
        return f"{subject}\n{height}" if subject and names_subject else height

    def panels(
        self, subjects: int, width: float | None
    ) -> tuple[Figure, list[tuple[int, float | None, Axes]]]:
        """Return a figure, and the subject's number, the height and the axes of each panel.

        In layers, a subject's wide maps lie one above another, and its tall ones side by side.
        """
        places = [(subject, x3) for subject in range(subjects) for x3 in self.heights]
        columns = None
        if self.chart.columns and self.has_narrow_panels:
            columns = len(self.heights)
        elif self.chart.columns:
            fitting = [count for count in (2, 3) if self.aspect > _ASPECT_FOR_EACH * count]
            columns = max((count for count in fitting if subjects % count == 0), default=1)
            places.sort(key=lambda place: (place[0] // columns, self.heights.index(place[1])))
        figure, grid = self.figure(len(places), width, columns)
        return figure, [(*place, axes) for place, axes in zip(places, grid, strict=True)]

    def figure(
        self, panels: int, width: float | None = None, columns: int | None = None
    ) -> tuple[Figure, list[Axes]]:
        """Return a figure, so many inches wide, and the axes of its panels."""
        columns = columns or self._columns(panels)
        rows = math.ceil(panels / columns)
        # In inches: a map is at most 4.4 high and 5.5 wide. Labels and the colour bar take about
        # 1.5 of the width, each row's titles 0.34 of the height, and labels and the legend 0.85.
        width = width or min(WIDTH, 1.6 + columns * 4.4 / max(self.aspect, 0.8))
        titles = 0.42 if self.chart.columns else 0.34
        height = rows * (self.aspect * (width - 1.5) / columns + titles) + 0.85
        figure = Figure((width, height), layout="compressed")
        grid = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel())
        for axes in grid[panels:]:
            axes.set_visible(False)
        return figure, grid[:panels]

    def _columns(self, panels: int) -> int:
        if self._is_crowded and self.aspect < 1:
            most = 1
        elif self.aspect > _ASPECT_FOR_SIX:
            most = 6
        elif self.has_narrow_panels or self.flow.domain.dimension == 3:
            most = 2 if panels == 4 else 3
        elif self.aspect > _ASPECT_FOR_TWO:
            most = 2
        else:
            most = 1
        return min(most, panels)


def _widened(low: np.ndarray, high: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a box that also holds the places x, with a margin round those."""
    margin = _MARGIN * (high - low)
    return np.vstack([low, x - margin]).min(axis=0), np.vstack([high, x + margin]).max(axis=0)


def _projection(flat: Flat, view: View) -> Projection:
    """Return the projection for this view of the window that `flat` shows."""
    if view is View.NORTH:
        return Polar(hemisphere=1)
    if view is View.SOUTH:
        return Polar(hemisphere=-1)
    (west, south), (east, north) = flat.low, flat.high
    if view is View.PLAIN or not flat.geographic or east - west < _NEARLY_ALL_LONGITUDES:
        return flat
    if east - west == 360 and north - south > _NEARLY_ALL_LATITUDES:
        return Hammer(middle=west + 180)
    if south > _EQUATORIAL_LATITUDE and north > _POLAR_LATITUDE:
        return Polar(hemisphere=1, edge=south)
    if north < -_EQUATORIAL_LATITUDE and south < -_POLAR_LATITUDE:
        return Polar(hemisphere=-1, edge=-north)
    return flat
