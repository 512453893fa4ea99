"""The look that all figures share: colour maps, fonts, titles, the colour bar and the legend."""

import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.plots.ticks import plain_ticks

# Colour maps without their darkest ends, on which lines could not be seen
DIVERGING = ListedColormap(matplotlib.colormaps["RdBu_r"](np.linspace(0.13, 0.87, 255)))
SEQUENTIAL = ListedColormap(matplotlib.colormaps["YlGnBu"](np.linspace(0, 0.62, 255)))

WIDTH = 7.2  # inches: two columns of a journal
_LETTER = 0.55 / 72  # inches: the mean width of a letter, for each point of the font's size
_FOR_TITLES = 0.84  # the share of a figure's width that its panels' titles may take
_LONGEST_BAR = 3.6  # inches, of a colour bar
_LEGEND_KEY = 0.65  # inches, for the symbol of a legend's entry and the space round it


def style() -> AbstractContextManager[Any]:
    """Return the context in which figures are drawn and saved."""
    return matplotlib.rc_context(
        {
            "font.size": 9,
            "axes.titlesize": 9,
            "axes.titley": 1.0,  # or each layout measures the axes anew to place the title
            "legend.fontsize": 8,
            "legend.frameon": False,
            "axes.formatter.limits": (-3, 4),
            "axes.formatter.use_mathtext": True,
            "figure.constrained_layout.use": True,
            "figure.constrained_layout.w_pad": 0.07,  # inches, between the ticks of two panels
            "savefig.dpi": 200,
            "savefig.bbox": "tight",
            "pdf.fonttype": 42,  # TrueType, which journals ask for
            "text.usetex": False,
        }
    )


def with_unit(label: str, unit: str | None) -> str:
    """Return an axis's label, with its unit in brackets if it has one."""
    return f"{label} ({unit})" if unit else label


def set_title(axes: Axes, title: str, size: float = 9) -> None:
    """Set a title. A line that is too long for its panel is broken, first at a comma."""
    figure: Any = axes.figure
    cell = axes.get_subplotspec()
    columns = cell.get_gridspec().ncols if cell else 1
    inches = _FOR_TITLES * figure.bbox.width / figure.dpi / columns
    axes.set_title(_wrapped(title, inches, size), fontsize=size)


def _wrapped(text: str, inches: float, size: float) -> str:
    letters = max(int(inches / (_LETTER * size)), 12)
    return "\n".join(
        piece
        for line in text.split("\n")
        for clause in (line.replace(", ", ",\n", 1) if len(line) > letters else line).split("\n")
        for piece in textwrap.wrap(clause, letters, break_long_words=False, break_on_hyphens=False)
    )


def colour_bar(
    figure: Figure, image: AxesImage, grid: list[Axes], label: str, extend: str = "neither"
) -> None:
    """Add one colour bar beside a grid of panels."""
    label = _wrapped(label, figure.get_figheight() - 1, size=9)  # an inch is for the legend
    shrink = min(0.8, _LONGEST_BAR / figure.get_figheight())
    bar = figure.colorbar(image, ax=grid, label=label, extend=extend, shrink=shrink, aspect=25)
    plain_ticks(bar.ax.yaxis)


def legend_below(figure: Figure, legend: Sequence[Artist]) -> None:
    """Put a legend below the panels, in as many columns as fit."""
    widths = sorted(_LEGEND_KEY + 8 * _LETTER * len(str(each.get_label())) for each in legend)
    columns = np.searchsorted(np.cumsum(widths[::-1]), figure.get_figwidth())
    figure.legend(handles=legend, loc="outside lower center", ncols=max(int(columns), 1))


def finish_grid(figure: Figure, grid: list[Axes], legend: Sequence[Artist]) -> None:
    """Leave labels only on the outer axes of a grid of panels, and put one legend below it."""
    for axes in grid:
        axes.label_outer()
    legend_below(figure, legend)
