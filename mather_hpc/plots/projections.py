"""The projections of maps: from the user's coordinates to the page and back, and their frames.

There are only three, so they are written out here, and no map library is needed. The formulas are
those of Hammer's projection and of Lambert's azimuthal equal-area one, on the unit sphere.

The page is the plane in which a map is drawn, with the coordinates `across` and `up`.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Ellipse, Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mather_hpc.plots.style import with_unit

_DIGIT_WIDTH = 0.62  # the width of a digit, as a share of the font's size
_KILOMETRES_FROM = 3000  # metres: the axes of a larger map are labelled in km
_MARGIN = 1.01  # leaves room for the line round a map of the globe
_GRATICULE: dict[str, Any] = {"color": "0.3", "linewidth": 0.3, "alpha": 0.5, "zorder": 2}
_RIM: dict[str, Any] = {"fill": False, "linewidth": 0.7, "zorder": 6}
_SMALL_PRINT: dict[str, Any] = {"fontsize": 6, "ha": "center", "va": "center", "zorder": 6}


class Projection(Protocol):
    """Points have their two coordinates along the last axis. Angles are in degrees."""

    @property
    def low(self) -> np.ndarray:
        """The page's corner with the least coordinates."""

    @property
    def high(self) -> np.ndarray:
        """The opposite corner."""

    @property
    def aspect(self) -> float:
        """The map's height over its width."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return the places on the page of points in the user's coordinates."""

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the user's coordinates of places on the page, and which lie on the map."""

    def draw_frame(self, axes: Axes) -> Patch:
        """Draw the labelled axes or the graticule, and return the patch behind the map."""


@dataclass(frozen=True, eq=False)
class Flat:
    """The coordinates as they are. Degrees are drawn true to scale at the middle latitude."""

    low: np.ndarray
    high: np.ndarray
    geographic: bool
    unit: str | None

    @property
    def aspect(self) -> float:
        width, height = self.high - self.low
        if self.geographic:
            return height / width / np.cos(np.radians(self.low[1] + height / 2))
        return height / width

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return page, np.ones(page.shape[:-1], bool)

    def draw_frame(self, axes: Axes) -> Patch:
        axes.xaxis.set_major_locator(_FittingTicks(longitudes=self.geographic))
        axes.yaxis.set_major_locator(_FittingTicks(longitudes=False))
        if self.geographic:
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: _longitude_text(value)))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _latitude_text(value)))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_label_coords(0, 0)  # or each layout would seek a place for no label
            return axes.patch
        in_km = self.unit == "m" and (self.high - self.low).max() > _KILOMETRES_FROM
        for axis, name in ((axes.xaxis, "x₁"), (axes.yaxis, "x₂")):
            axis.set_label_text(with_unit(name, "km" if in_km else self.unit))
            if in_km:
                axis.set_major_formatter(FuncFormatter(lambda value, _: _kilometre_text(value)))
        return axes.patch


@dataclass(frozen=True, eq=False)
class Hammer:
    """The whole globe with equal areas, as an ellipse with the half-axes √8 and √2."""

    middle: float  # the longitude at the centre
    low = -np.sqrt([8, 2]) * _MARGIN
    high = -low
    aspect = 0.5

    def forward(self, x: np.ndarray) -> np.ndarray:
        half_lon = np.radians(x[..., 0] - self.middle) / 2
        lat = np.radians(x[..., 1])
        page = np.stack([8**0.5 * np.cos(lat) * np.sin(half_lon), 2**0.5 * np.sin(lat)], axis=-1)
        return page / np.sqrt(1 + np.cos(lat) * np.cos(half_lon))[..., None]

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across, up = page[..., 0], page[..., 1]
        # z is the auxiliary variable of Hammer's inverse. z² is ½ on the ellipse, and more inside
        # it. The floor keeps the page's corners, which are off the map, finite.
        z = np.sqrt(np.maximum(1 - across**2 / 16 - up**2 / 4, 0.3))
        lon = 2 * np.arctan2(z * across, 4 * z**2 - 2)
        lat = np.arcsin(np.clip(z * up, -1, 1))
        return np.degrees(np.stack([lon, lat], axis=-1)) + np.array([self.middle, 0]), z**2 >= 0.5

    def draw_frame(self, axes: Axes) -> Patch:
        axes.set_axis_off()
        ramp = np.linspace(-1, 1, 90)
        for lon in self.middle + np.arange(-120, 121, 60):
            meridian = self.forward(np.stack([np.full_like(ramp, lon), 90 * ramp], axis=1))
            axes.plot(*meridian.T, **_GRATICULE)
        for lat in (-60, -30, 0, 30, 60):
            x = np.stack([self.middle + 180 * ramp, np.full_like(ramp, lat)], axis=1)
            parallel = self.forward(x)
            axes.plot(*parallel.T, **_GRATICULE)
            axes.annotate(
                _latitude_text(lat),
                parallel[0],
                # In points: left of the parallel's end, and away from the equator
                (-2, lat / 20),
                textcoords="offset points",
                ha="right",
                va="center",
                fontsize=6,
            )
        centre = f"centre {_longitude_text(self.middle)}"
        axes.annotate(centre, (1, 0), xycoords="axes fraction", ha="right", fontsize=6)
        width, height = 2 * 8**0.5, 2 * 2**0.5
        axes.add_patch(Ellipse((0, 0), width, height, **_RIM))
        return axes.add_patch(Ellipse((0, 0), width, height, linewidth=0, zorder=0))


@dataclass(frozen=True, eq=False)
class Polar:
    """A cap from above its pole, with equal areas, and with Greenwich towards the reader."""

    hemisphere: int  # 1 for the north, and −1 for the south
    edge: float = 20.0  # of the map, in degrees from the equator
    aspect = 1.0

    @property
    def _radius(self) -> float:
        return float(2 * np.sin(np.radians(90 - self.edge) / 2))

    @property
    def high(self) -> np.ndarray:
        return np.full(2, _MARGIN * self._radius)

    @property
    def low(self) -> np.ndarray:
        return -self.high

    def forward(self, x: np.ndarray) -> np.ndarray:
        lon = np.radians(x[..., 0])
        radius = 2 * np.sin(np.radians(90 - self.hemisphere * x[..., 1]) / 2)
        return np.stack([self.hemisphere * radius * np.sin(lon), -radius * np.cos(lon)], axis=-1)

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = np.linalg.norm(page, axis=-1)
        lon = np.arctan2(self.hemisphere * page[..., 0], -page[..., 1])
        lat = self.hemisphere * (np.pi / 2 - 2 * np.arcsin(np.minimum(radius / 2, 1)))
        return np.degrees(np.stack([lon, lat], axis=-1)), radius <= self._radius

    def draw_frame(self, axes: Axes) -> Patch:
        axes.set_axis_off()
        for lon in range(-120, 181, 60):
            ends = np.array([[lon, self.hemisphere * 90], [lon, self.hemisphere * self.edge]])
            meridian = self.forward(ends)
            axes.plot(*meridian.T, **_GRATICULE)
            across, up = 0.92 * meridian[1]  # just inside the rim
            axes.text(across, up, _longitude_text(lon), **_SMALL_PRINT)
        step = self._degrees_between_parallels()
        for lat in self.hemisphere * np.arange(90 - step, self.edge, -step):
            across, up = self.forward(np.array([30, lat]))  # between two meridians
            axes.add_patch(Circle((0, 0), float(np.hypot(across, up)), fill=False, **_GRATICULE))
            axes.text(across, up, _latitude_text(lat), **_SMALL_PRINT)
        axes.add_patch(Circle((0, 0), self._radius, **_RIM))
        return axes.add_patch(Circle((0, 0), self._radius, linewidth=0, zorder=0))

    def _degrees_between_parallels(self) -> int:
        if self.edge < 45:
            return 30
        return 10 if self.edge < 75 else 5


class _FittingTicks(MaxNLocator):
    """As many ticks as the axis has room for. The labels of longitudes are wide, and measured."""

    def __init__(self, longitudes: bool) -> None:
        if longitudes:
            super().__init__(steps=[1, 2, 3, 4, 5, 10], min_n_ticks=1)
        else:
            super().__init__(steps=[1, 2, 5, 10], min_n_ticks=2)
        self._longitudes = longitudes
        self._found: dict[tuple[float, ...], Any] = {}  # a layout asks hundreds of times

    def __call__(self) -> Any:
        axis: Any = self.axis
        key = (*axis.get_view_interval(), *axis.axes.bbox.size, axis.figure.dpi)
        if key not in self._found:
            self._found[key] = self._fitted()
        return self._found[key]

    def _fitted(self) -> Any:
        axis: Any = self.axis
        # From 2 to 8 intervals. Fewer are then tried until the labels of longitudes fit.
        most = int(np.clip(0.9 * axis.get_tick_space(), 2, 8))
        for bins in range(most, 0, -1):
            self.set_params(nbins=bins)
            ticks = super().__call__()
            if not self._longitudes or ticks[1] - ticks[0] > self._label_width(ticks):
                break
        return self._within_axis(ticks) if self._longitudes else ticks

    def _within_axis(self, ticks: Any) -> Any:
        """Return the ticks whose labels keep clear of those of a map beside this one."""
        axis: Any = self.axis
        low, high = axis.get_view_interval()
        clear = np.minimum(ticks - low, high - ticks) > 0.35 * self._label_width(ticks)
        return ticks[clear] if clear.any() else ticks

    def _label_width(self, ticks: Any) -> float:
        """Return that of the widest label with a space after it, in degrees."""
        axis: Any = self.axis
        axis_points = axis.axes.bbox.width * 72 / axis.figure.dpi  # 72 points are an inch
        letters = max(len(_longitude_text(tick)) for tick in ticks) + 1
        points = _DIGIT_WIDTH * rcParams["font.size"] * letters
        return float(points / axis_points * np.ptp(axis.get_view_interval()))


def _kilometre_text(metres: float) -> str:
    return f"{metres / 1000:g}".replace("-", "−")


def _longitude_text(degrees: float) -> str:
    return _angle_text(degrees, "W", "E")


def _latitude_text(degrees: float) -> str:
    return _angle_text(degrees, "S", "N")


def _angle_text(degrees: float, negative: str, positive: str) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    if abs(degrees) in (0, 180):
        return f"{abs(degrees):g}°"
    return f"{abs(degrees):g}°{positive if degrees > 0 else negative}"
