"""The figure of the dye tests: the share inside each region, against the time since the release."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mather_hpc.durations import fitting_unit
from mather_hpc.errors import InputError
from mather_hpc.plots.colours import region_colours
from mather_hpc.plots.labels import literal
from mather_hpc.plots.sheets import Sheet, common_legend, sheets_of
from mather_hpc.plots.style import with_unit
from mather_hpc.plots.ticks import quoted
from mather_hpc.timescales.dye.curves import LEVELS
from mather_hpc.timescales.result import NO_DYE, Residence

_PANELS_ON_A_SHEET = 15
_PAST_T90 = 1.4  # the time that is shown, over the latest t90
_BAND, _MEAN, _ONLY = "any release", "mean of releases", "with returns"
_SHARE = "dye still inside (%)"


def dye_sheets(residence: Residence) -> dict[str, Sheet]:
    """Return the regions of each figure, by its file's stem."""
    t90 = {name: dye.summary.get("t90", np.inf) for name, dye in residence.dyes.items()}
    return sheets_of("dye", t90, _PANELS_ON_A_SHEET, "slowest of {} regions")


def dye_figure(residence: Residence, sheet: Sheet, width: float | None) -> Figure:
    """Return a panel for each region, on a time axis of its own."""
    is_few = len(sheet.names) <= 2
    columns = 1 if is_few else 2 if len(sheet.names) <= 6 else 3
    figure, grid = sheet.panels(columns, 1.9 if is_few else 1.5, width)
    for axes, name in zip(grid, sheet.names, strict=True):
        _draw_curves(residence, name, axes)
        cell = axes.get_subplotspec()
        axes.tick_params(labelleft=cell is None or cell.is_first_col())
    figure.supylabel(_SHARE, fontsize="medium")
    common_legend(figure, in_grey=() if len(grid) == 1 else (_BAND, _MEAN, _ONLY))
    return figure


def draw_dye(residence: Residence, axes: Axes) -> None:
    """Draw the test of the region of domain.within, or else of the first, with a legend."""
    if not residence.dyes:
        raise InputError(NO_DYE)
    _draw_curves(residence, residence.within or next(iter(residence.dyes)), axes)
    axes.set_ylabel(_SHARE)
    axes.legend()


def _draw_curves(residence: Residence, name: str, axes: Axes) -> None:
    dye, units = residence.dyes[name], residence.whole.units
    figures, colour = dye.summary, region_colours(residence.times)[name]
    end = min(dye.time[-1], _PAST_T90 * figures.get("t90_range", [np.inf])[-1])
    scale, unit = fitting_unit(end / 2, units)
    time = dye.time / scale

    if len(dye.theta) > 1:
        low, high = dye.band
        axes.fill_between(time, 100 * low, 100 * high, color=colour, alpha=0.25, lw=0, label=_BAND)
    label = _MEAN if len(dye.theta) > 1 else _ONLY
    axes.plot(time, 100 * dye.mean, color=colour, linewidth=1.1, label=label)
    if flushing_time := residence.summary["regions"][name].get("flushing_time"):
        even = np.linspace(0, end, 200)
        suggested = 100 * np.exp(-even / flushing_time)
        axes.plot(even / scale, suggested, "--", color="black", lw=0.7, label="by flushing time")

    times = []
    for key, level in LEVELS.items():
        axes.axhline(100 * level, color="0.6", linewidth=0.6, linestyle=":", zorder=0)
        if key in figures:
            needed = quoted(figures[key] / scale, residence.summary)
            times.append(f"{1 - level:.0%} gone: {needed} {unit}".strip())
            axes.plot(figures[key] / scale, 100 * level, "ko", markersize=3, label="t50 and t90")
    axes.text(
        0.97,
        0.95 if times else 0.3,  # clear of the curve
        "\n".join(times) or "over half stays",
        transform=axes.transAxes,
        ha="right",
        va="top",
        fontsize=8,
        in_layout=False,
    )
    axes.locator_params(axis="x", steps=[1, 2, 5, 10])
    axes.set(
        title=literal(name),
        xlim=(0, end / scale),
        ylim=(0, 102),
        xlabel=with_unit("time since release", unit),
    )
