"""A bar of a round length, for a map whose axes do not tell distances."""

import numpy as np
from matplotlib.axes import Axes

from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.labels import HALO
from mather_hpc.plots.projections import Flat, Projection
from mather_hpc.plots.ticks import number

_DEGREE = 111_195.0  # metres, on a great circle
_MOST_LATITUDES = 30  # degrees. A taller map has no one scale
_LONGEST = 0.3  # of the map's width
# Where it may end, as shares of the map's sides; the best first
_CORNERS, BELOW = ((0.96, 0.05), (0.96, 0.94), (0.5, 0.05), (0.5, 0.94)), (1, -0.08)
_SPAN = 0.46  # of the map's width, which it takes at most with its text


def draw_scale_bar(flat: Projection, axes: Axes, end: tuple[float, float] = _CORNERS[0]) -> None:
    """Draw it leftwards from `end`, unless the map is of much of the globe."""
    if not isinstance(flat, Flat):
        return
    (width, height), unit = flat.high - flat.low, flat.unit or ""
    if flat.geographic:
        if height > _MOST_LATITUDES:
            return
        width, unit = width * _DEGREE * np.cos(np.radians(flat.low[1] + height / 2)), "m"
    if unit == "m" and _LONGEST * width >= 1000:
        width, unit = width / 1000, "km"
    decade = 10 ** np.floor(np.log10(_LONGEST * width))
    length = max(decade * digit for digit in (1, 2, 5) if decade * digit <= _LONGEST * width)
    right, up = end
    left = right - length / width
    axes.plot(
        [left, right],
        [up, up],
        transform=axes.transAxes,
        color="black",
        linewidth=1.2,
        solid_capstyle="butt",
        path_effects=HALO,
        zorder=6,
        clip_on=False,
    )
    axes.annotate(
        f"{number(length)} {unit}".strip(),
        (left, up),
        (-3, 0),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right",
        va="center",
        annotation_clip=False,
        fontsize=7,
        path_effects=HALO,
        zorder=6,
        in_layout=False,
    )


def driest_corner(canvas: Canvas) -> tuple[float, float]:
    """Return the end at which a bar hides the least of the map's water."""
    _, is_fluid = canvas.resampler(canvas.middle_height)
    rows, columns = is_fluid.shape

    def water(corner: tuple[float, float]) -> float:
        right, up = corner
        row = int((1 - up if canvas.y_down else up) * rows)
        band = is_fluid[max(row - rows // 20, 0) : row + rows // 20 + 1]
        return round(band[:, int((right - _SPAN) * columns) : int(right * columns)].mean(), 1)

    return min(_CORNERS, key=water)
