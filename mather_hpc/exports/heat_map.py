"""A table of times whose cells are coloured by their values, on one logarithmic scale."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from mather_hpc.results.tables import BELOW, Table
from mather_hpc.results.tabulation.table import known_digits

_COLOURS = colormaps["YlGnBu"]
_MOST_DECADES = 3
_STEPS = (1, 2, 5)  # in each decade
_DARK_FROM = 0.55  # on the colour map: its text is then white


class HeatMap(NamedTuple):
    """Styles are CSS."""

    table: Table
    styles: list[list[str]]  # [column][row]
    key: list[tuple[str, str]]  # each class of values, in words, with its style


def heat_map(table: Table) -> HeatMap:
    """Return the colours of a table whose columns all have one unit."""
    values = np.array([column.values for column in table.columns], float)
    is_known = (values > 0) & np.array([np.array(c.bounds) != BELOW for c in table.columns])
    edges = _edges_between(values[is_known]) if is_known.any() else []
    styles = [_style(share) for share in np.linspace(0.03, 0.9, len(edges) + 1)]
    # By the digits that are shown, so that a cell's text and its colour agree
    shown = [[float(n.replace(",", "") or 0) for n in column.numbers] for column in table.columns]
    classes = np.where(is_known, np.searchsorted(edges, shown, side="right"), 0)
    texts = list(map(known_digits, edges))
    words = [f"under {texts[0]}", *(f"{text}+" for text in texts)] if edges else []
    cells = [[styles[each] for each in column] for column in classes]
    return HeatMap(table, cells, list(zip(words, styles, strict=False)))


def _edges_between(values: np.ndarray) -> list[float]:
    """Return round values within the range of positive ones, in rising order."""
    high = values.max()
    low = max(values.min(), high / 10**_MOST_DECADES)
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    edges = (float(f"{step}e{decade}") for decade in decades for step in _STEPS)
    return [edge for edge in edges if low < edge <= high]


def _style(share: float) -> str:
    text = "; color: white" if share > _DARK_FROM else ""
    return f"background: {to_hex(_COLOURS(share))}{text}"
