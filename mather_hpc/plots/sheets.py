"""Figures with a small panel for each region or receptor. Many of those take several sheets."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mather_hpc.plots.style import WIDTH, legend_below

_MOST_SHEETS = 4
_LEAST_PANEL_WIDTH = 1.6  # inches


class Sheet(NamedTuple):
    names: Sequence[str]
    remark: str  # on what the sheets leave out; it may be empty

    def panels(self, columns: int, height: float, width: float | None) -> tuple[Figure, list[Axes]]:
        """Return a figure and each name's axes, in at most so many columns. Sizes are in inches."""
        width = width or WIDTH
        columns = min(columns, len(self.names), max(int(width / _LEAST_PANEL_WIDTH), 1))
        rows = math.ceil(len(self.names) / columns)
        figure = Figure((width, 0.9 + height * rows), layout="constrained")
        if self.remark:
            figure.suptitle(self.remark, fontsize="medium")
        cells = figure.add_gridspec(rows, columns)
        return figure, [figure.add_subplot(cells[index]) for index in range(len(self.names))]


def sheets_of(stem: str, ranks: Mapping[str, float], size: int, kept: str) -> dict[str, Sheet]:
    """Return sheets of at most `size` names in their order, by the stems "stem", "stem-2"..

    If the names are too many, those of the highest `ranks` are kept. `kept` says which those are,
    as "slowest of {} regions".
    """
    highest = set(sorted(ranks, key=lambda name: -ranks[name])[: _MOST_SHEETS * size])
    names = [name for name in ranks if name in highest]
    remark = f"among the {len(names)} {kept.format(len(ranks))}" if len(names) < len(ranks) else ""
    count = math.ceil(len(names) / size)
    return {
        f"{stem}-{index + 1}" if index else stem: Sheet(
            names[index * len(names) // count : (index + 1) * len(names) // count], remark
        )
        for index in range(count)
    }


def common_legend(figure: Figure, in_grey: Collection[str] = ()) -> None:
    """Put one legend below the panels, with each of their labels once.

    The labels `in_grey` are of what each panel draws in a colour of its own.
    """
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    legend_below(figure, list(entries.values()))
    keys: list[Any] = figure.legends[0].legend_handles
    for label, key in zip(entries, keys, strict=True):
        if label in in_grey:
            key.set(color="0.4", alpha=entries[label].get_alpha())
