"""The colours of regions, sources and sets. However many there are, no two are the same.

Each kind begins with a few chosen colours. Each further one is as far as can be from all before it,
so a colour depends only on its number, which is its place in the case. Regions are dark, as they
are lines and names; sources are pale, as they are areas under a black curve.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from matplotlib.colors import to_hex, to_rgb

# Okabe and Ito's palette, which colour-blind readers can tell apart
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"

DOMAIN = "#000000"  # of the whole domain's curve
# The first colours of each kind. Those of regions and sources are mostly Paul Tol's.
_FIRST = {
    "region": ("#882255", "#332288", "#117733", "#CC6677", "#997700", "#3377DD", "#AA44BB"),
    "source": ("#77AADD", "#EE8866", "#EEDD88", "#44BB99", "#FFAABB", "#BBCC33", "#99DDFF"),
    "set": (BLUE, GREEN, PURPLE, ORANGE, SKY),
}
_LIGHTNESS = {"region": (25, 62), "source": (65, 90), "set": (35, 80)}  # CIE's L*, of 100
_RESERVED = (DOMAIN, RED, GREEN, "#CCCCCC")  # also for the escaped, open sides and "the others"
_SHADES = 32  # of each of red, green and blue, among which further colours are chosen
_XYZ_OF_RGB = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)


def region_colours(names: Iterable[str | None]) -> dict[str | None, str]:
    """Return the colour of each of all the case's regions, and under None that of the domain."""
    regions = [name for name in names if name is not None]
    return {None: DOMAIN, **dict(zip(regions, _colours("region", len(regions)), strict=True))}


def source_colours(names: Iterable[str]) -> dict[str, str]:
    """Return the colour of each of all the tracers' sources. A name may come several times."""
    sources = list(dict.fromkeys(names))
    return dict(zip(sources, _colours("source", len(sources)), strict=True))


def set_colours(count: int) -> Sequence[str]:
    """Return the colours of so many sets."""
    return _colours("set", count)


@cache
def _colours(kind: str, count: int) -> tuple[str, ...]:
    chosen = list(_FIRST[kind][:count])
    if len(chosen) == count:
        return tuple(chosen)
    # Each kind has shades of its own, so that it shares no colour with another.
    shades = (256 // _SHADES * np.arange(_SHADES) + 2 * list(_FIRST).index(kind)) / 255
    candidates = np.stack(np.meshgrid(shades, shades, shades), axis=-1).reshape(-1, 3)
    places, (darkest, palest) = _cielab(candidates), _LIGHTNESS[kind]
    suits = (darkest < places[:, 0]) & (places[:, 0] < palest)
    candidates, places = candidates[suits], places[suits]
    taken = _cielab(np.array([to_rgb(colour) for colour in (*chosen, *_RESERVED)]))
    gaps = np.linalg.norm(places[:, None] - taken, axis=2).min(axis=1)
    while len(chosen) < count:
        best = gaps.argmax()
        chosen.append(to_hex(candidates[best]))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[best], axis=1))
    return tuple(chosen)


def _cielab(rgb: np.ndarray) -> np.ndarray:
    """Return L*, a* and b* for rows of sRGB, with vivid colours drawn closer, as they look."""
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    x, y, z = np.cbrt(linear @ _XYZ_OF_RGB.T / _XYZ_OF_RGB.sum(axis=1)).T
    a, b = 500 * (x - y), 200 * (y - z)
    shrink = 1 / (1 + 0.015 * np.hypot(a, b))
    return np.column_stack([116 * y - 16, shrink * a, shrink * b])
