"""From the user's coordinates to the page, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.ticker import FuncFormatter, MaxNLocator

_LETTER = 0.62  # a digit's width, over the font's size
_GRATICULE: dict[str, Any] = {"color": "0.3", "linewidth": 0.3, "alpha": 0.5, "zorder": 2}
_SMALL_PRINT: dict[str, Any] = {"fontsize": 6, "ha": "center", "va": "center", "zorder": 6}


@dataclass(frozen=True, eq=False)
class Flat:
    """A box as it is; in degrees, with a degree of longitude as long as at the middle latitude."""

    low: np.ndarray
    high: np.ndarray
    geographic: bool
    unit: str | None

    @property
    def aspect(self) -> float:
        width, height = self.high - self.low
        return (
            height
            / width
            / (np.cos(np.radians(self.low[1] + height / 2)) if self.geographic else 1)
        )

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And which points are on the map."""
        return page, np.ones(page.shape[:-1], bool)

    def frame(self, axes: Any) -> Any:
        """Label the axes, and return the patch behind the map."""
        for axis, number, ways in ((axes.xaxis, 1, "WE"), (axes.yaxis, 2, "SN")):
            axis.set_major_locator(_FittingTicks(self.geographic and number == 1))
            if self.geographic:
                axis.set_major_formatter(
                    FuncFormatter(lambda value, _, ways=ways: _degrees(value, ways))
                )
            else:
                thousands = self.unit == "m" and (self.high - self.low).max() > 3000
                axis.set_label_text(
                    f"$x_{number}$"
                    + (f" ({'km' if thousands else self.unit})" if self.unit else "")
                )
                if thousands:
                    axis.set_major_formatter(
                        FuncFormatter(lambda value, _: f"{value / 1000:g}".replace("-", "−"))
                    )
        return axes.patch


@dataclass(frozen=True, eq=False)
class Hammer:
    """The globe, with equal areas."""

    middle: float
    low = -np.sqrt([8, 2]) * 1.01
    high = -low
    aspect = 0.5

    def forward(self, x: np.ndarray) -> np.ndarray:
        half, lat = np.radians(x[..., 0] - self.middle) / 2, np.radians(x[..., 1])
        page = np.stack([8**0.5 * np.cos(lat) * np.sin(half), 2**0.5 * np.sin(lat)], axis=-1)
        return page / np.sqrt(1 + np.cos(lat) * np.cos(half))[..., None]

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b = page[..., 0], page[..., 1]
        z = np.sqrt(np.maximum(1 - a**2 / 16 - b**2 / 4, 0.3))
        lon, lat = 2 * np.arctan2(z * a, 4 * z**2 - 2), np.arcsin(np.clip(z * b, -1, 1))
        return np.degrees(np.stack([lon, lat], axis=-1)) + np.array([self.middle, 0]), z**2 >= 0.5

    def frame(self, axes: Any) -> Any:
        from matplotlib.patches import Ellipse

        axes.set_axis_off()
        line, style = np.linspace(-1, 1, 90), _GRATICULE
        for lon in self.middle + np.arange(-120, 121, 60):
            axes.plot(*self.forward(np.stack([lon + 0 * line, 90 * line], axis=1)).T, **style)
        for lat in (-60, -30, 0, 30, 60):
            page = self.forward(np.stack([self.middle + 180 * line, lat + 0 * line], axis=1))
            axes.plot(*page.T, **style)
            axes.annotate(
                _degrees(lat, "SN"),
                page[0],
                (-2, lat / 20),
                textcoords="offset points",
                ha="right",
                va="center",
                fontsize=6,
            )
        axes.annotate(
            f"centre {_degrees(self.middle, 'WE')}",
            (1, 0),
            xycoords="axes fraction",
            ha="right",
            fontsize=6,
        )
        axes.add_patch(Ellipse((0, 0), 2 * 8**0.5, 2 * 2**0.5, fill=False, linewidth=0.7, zorder=6))
        return axes.add_patch(Ellipse((0, 0), 2 * 8**0.5, 2 * 2**0.5, linewidth=0, zorder=0))


@dataclass(frozen=True, eq=False)
class Polar:
    """From above a pole, with equal areas, and with Greenwich towards the reader."""

    way: int  # 1 for the north, and −1 for the south
    edge: float = 20.0  # degrees from the equator
    aspect = 1.0

    @property
    def _radius(self) -> float:
        return float(2 * np.sin(np.radians(90 - self.edge) / 2))

    @property
    def high(self) -> np.ndarray:
        return np.full(2, 1.01 * self._radius)

    @property
    def low(self) -> np.ndarray:
        return -self.high

    def forward(self, x: np.ndarray) -> np.ndarray:
        lon, radius = np.radians(x[..., 0]), 2 * np.sin(np.radians(90 - self.way * x[..., 1]) / 2)
        return np.stack([self.way * radius * np.sin(lon), -radius * np.cos(lon)], axis=-1)

    def inverse(self, page: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = np.linalg.norm(page, axis=-1)
        lon = np.arctan2(self.way * page[..., 0], -page[..., 1])
        lat = self.way * (np.pi / 2 - 2 * np.arcsin(np.minimum(radius / 2, 1)))
        return np.degrees(np.stack([lon, lat], axis=-1)), radius <= self._radius

    def frame(self, axes: Any) -> Any:
        from matplotlib.patches import Circle

        axes.set_axis_off()
        for lon in range(-120, 181, 60):
            spoke = self.forward(np.array([[lon, self.way * 90], [lon, self.way * self.edge]]))
            axes.plot(*spoke.T, **_GRATICULE)
            axes.text(*0.92 * spoke[1], _degrees(lon, "WE"), **_SMALL_PRINT)
        step = 30 if self.edge < 45 else 10 if self.edge < 75 else 5
        for lat in self.way * np.arange(90 - step, self.edge, -step):
            place = self.forward(np.array([30, lat]))
            axes.add_patch(Circle((0, 0), float(np.linalg.norm(place)), fill=False, **_GRATICULE))
            axes.text(*place, _degrees(lat, "SN"), **_SMALL_PRINT)
        axes.add_patch(Circle((0, 0), self._radius, fill=False, linewidth=0.7, zorder=6))
        return axes.add_patch(Circle((0, 0), self._radius, linewidth=0, zorder=0))


class _FittingTicks(MaxNLocator):
    """As many ticks as the axis has room for. Longitudes are wide, and are measured."""

    def __init__(self, longitudes: bool) -> None:
        steps = [1, 2, 3, 4, 5, 10] if longitudes else [1, 2, 5, 10]
        super().__init__(steps=steps, min_n_ticks=1 if longitudes else 2)
        self._longitudes = longitudes

    def __call__(self) -> Any:
        axis: Any = self.axis
        points = axis.axes.bbox.width * 72 / axis.figure.dpi
        for bins in range(int(np.clip(0.9 * axis.get_tick_space(), 2, 8)), 0, -1):
            self.set_params(nbins=bins)
            ticks = super().__call__()
            if not self._longitudes:
                break
            letters = max(len(_degrees(tick, "WE")) for tick in ticks) + 1
            room = points * (ticks[1] - ticks[0]) / np.ptp(axis.get_view_interval())
            if room > _LETTER * rcParams["font.size"] * letters:
                break
        return ticks


def _degrees(value: float, ways: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°" + ways[int(value > 0)] * (abs(value) not in (0, 180))
