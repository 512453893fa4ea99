"""The section of `mather inspect`: the exchange flow and the vertical mixing, as they were read."""

from collections.abc import Callable

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mather_hpc.plots.sections import BED_ENTRY, SectionPanel, stacked_panels
from mather_hpc.plots.style import DIVERGING, colour_bar, finish_grid, with_unit
from mather_hpc.results.section import Section
from mather_hpc.spaces.harmonics import spread_angles
from mather_hpc.spaces.layer_fields import OfTheta

_PHASES = 101  # a prime, on which no tide aliases
_TOP_QUANTILE = 0.99  # of the speeds, at which the colours end
_ROOM = 1.3  # a factor at each end of K_z's scale, so that a constant does not show its rounding


def _mean(section: Section, field: Callable[[np.ndarray], OfTheta]) -> np.ndarray:
    """Return the mean over time of one of the columns' fields, by sample."""
    driving, at = section.flow.driving, field(section.x[section.is_water])
    mean = np.mean([at(theta) for theta in spread_angles(_PHASES if driving else 1, driving)], 0)
    means = np.full((len(section.x), *mean.shape[1:]), np.nan)
    means[section.is_water] = mean
    return means


def mean_current(section: Section) -> np.ndarray:
    """Return the mean transport along the line over the mean thickness, as [sample, layer]."""
    along = np.einsum("slc,sc->sl", _mean(section, section.columns.transport), section.directions)
    return along / section.depth(None)[:, None]


def flow_section_figure(section: Section) -> Figure:
    """Return sections of the mean current along the line, and of K_z."""
    units, inner = section.flow.units, section.columns.interfaces[1:-1]
    mean = "mean " if section.flow.driving else ""
    figure, grid = stacked_panels(2, width=None)

    panel, current = SectionPanel(section, grid[0], theta=None), mean_current(section)
    top, pixels = np.nanquantile(np.abs(current), _TOP_QUANTILE) or 1, panel.pixels(current)
    image = panel.image(pixels, cmap=DIVERGING, vmin=-top, vmax=top)
    panel.zero_line(pixels, colors="0.2", linewidths=0.5)
    unit = "{length}/{time}".format(**units) if units else None
    colour_bar(figure, image, grid[:1], with_unit("velocity", unit), extend="both")
    grid[0].set_title(f"the {mean}current along the section, positive to the right")

    panel = SectionPanel(section, grid[1], theta=None)
    mixing = _mean(section, section.columns.diffusivity)
    norm = LogNorm(np.nanmin(mixing) / _ROOM, np.nanmax(mixing) * _ROOM)
    image = panel.image(np.exp(panel.pixels(np.log(mixing), inner)), cmap="viridis", norm=norm)
    unit = "{length}²/{time}".format(**units) if units else None
    figure.colorbar(image, label=with_unit("diffusivity", unit), shrink=0.8, aspect=25)
    grid[1].set_title(f"the {mean}vertical diffusivity")
    still = Line2D([], [], color="0.2", linewidth=0.5, label=f"no {mean}current")
    finish_grid(figure, grid, [still, BED_ENTRY])
    return figure
