"""A bar of a round length, for a map whose axes do not tell distances."""

import numpy as np
from matplotlib.axes import Axes

from mather_hpc.plots.labels import HALO
from mather_hpc.plots.projections import Flat, Projection
from mather_hpc.plots.ticks import number

_DEGREE = 111_195.0  # metres, on a great circle
_MOST_LATITUDES = 30  # degrees. A taller map has no one scale
_LONGEST = 0.3  # of the map's width
_CORNER, _BELOW = (0.96, 0.05), (1, -0.08)  # where it ends, as shares of the map's sides


def draw_scale_bar(flat: Projection, axes: Axes, is_below: bool = False) -> None:
    """Draw it in the lower right corner or below that, unless the map is of much of the globe."""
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
    right, up = _BELOW if is_below else _CORNER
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
