"""Maps of the coherent sets: their functions and outlines, and the particles that test them.

`Sets` evaluates the sets at any time, and `Fibres` holds them at the stored times (frames).
Their functions are scaled so that a set's edge is at the value 1, or 0 for CS1; `sets.rule` says
how they define the sets. Sets are sequential if they must be followed forward from t = 0. A
track is the path of a set's centre. `x3` is the plane that a panel shows of a 3D flow, one of
`canvas.heights`, and is None in 2D. In layers it is a σ, or None for the mean over the depth.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from mather_hpc.particles.survival import Snapshots
from mather_hpc.plots.canvas import Canvas, View
from mather_hpc.plots.colours import RED, set_colours
from mather_hpc.plots.map_figures import finish_maps
from mather_hpc.plots.moments import tide_of
from mather_hpc.plots.panel import STREAMLINE_ENTRY, Panel
from mather_hpc.plots.sections import SectionPanel, sections_figure
from mather_hpc.plots.style import DIVERGING, SEQUENTIAL, colour_bar, set_title
from mather_hpc.results.dates import moment
from mather_hpc.results.roundness import round_cores
from mather_hpc.results.section import Section
from mather_hpc.results.tide_clock import TideClock
from mather_hpc.results.units import coordinate_unit
from mather_hpc.sets.family import Sets
from mather_hpc.sets.fibres import Fibres
from mather_hpc.spaces.membership import OUTSIDE, margin_of

_MOST_PANELS = 12
_MOST_DOTS = 6000  # chosen at random: a whole regular grid of them would show moiré
_MOST_SETS_IN_LEGEND = 6
# A function gets diverging colours if it dips below 0 by more than this share of its maximum.
_NEGATIVE_ENOUGH = 0.05
_PALE = "0.55"  # a grey, for the sets' edges behind their cores
_CORE: dict[str, Any] = {"color": "black", "linewidth": 1.3}


class SetMaps:
    """Draws one family of sets. A record's round cores, if it has any, take the foreground."""

    def __init__(
        self, sets: Sets, fibres: Fibres, view: View = View.WHOLE, line: np.ndarray | None = None
    ) -> None:
        self._sets = sets
        self._fibres = fibres
        self._method = sets.recipe.method
        # The map may close in on the points that are in a set in some frame.
        self.canvas = Canvas(sets.space, (fibres.labels != OUTSIDE).any(axis=0), view, line)
        self.cores = round_cores(fibres.report.get("cores", []))

    # What is painted

    def functions_at(self, time: float) -> np.ndarray:
        """Return the sets' functions on the chart, as [function, *points]."""
        return self._fibres.at(time, self._sets)

    def combined(self, functions: np.ndarray) -> np.ndarray:
        """Return the one field that stands for the functions: Re g, |g|, or SEBA's largest."""
        if self._method in ("CS1", "CS2"):
            return functions[0]
        # The margin is |g| − 1, or the largest function less 1.
        return margin_of(functions, self._sets.rule) + 1

    @property
    def quantity(self) -> str:
        """The name of the `combined` field."""
        return {"CS3": "|g|", "SEBA": "SEBA"}.get(self._method, "Re g") + ", scaled"

    @property
    def _label(self) -> str:
        """That of the colour bar."""
        edge = 0 if self._method == "CS1" else 1
        return f"strength of the pattern, {self.quantity}\n(no unit; {edge} at a set's edge)"

    @cached_property
    def _tide(self) -> TideClock | None:
        """The flow's clock, if the sets are the same in every tide."""
        sets, tide = self._sets, tide_of(self._sets.flow)
        repeats = not (sets.is_sequential or sets.eigenvalue.imag or np.any(sets.recipe.theta0))
        return tide if tide and tide.has_one_tide and repeats else None

    def _moment(self, time: float, last: float) -> str:
        return self._tide.moment(time, last) if self._tide else moment(self._sets.flow, time, last)

    @cached_property
    def colours(self) -> dict[str, Any]:
        """The colour map and its limits, which are the same at all times."""
        stored = np.array([self.combined(frame) for frame in self._fibres.values])
        top = np.abs(stored).max()
        if stored.min() < -_NEGATIVE_ENOUGH * stored.max() and not self.cores:
            return {"cmap": DIVERGING, "vmin": -top, "vmax": top}
        return {"cmap": SEQUENTIAL, "vmin": 0, "vmax": top}

    def _title(self, panel: Panel, when: str) -> str:
        flow, title = self._sets.flow, self.canvas.wrapped_date(when)
        if flow.domain.dimension == 3:
            return f"{title}, x₃ = {panel.x3:.3g} {coordinate_unit(flow) or ''}".strip()
        return title

    def _edge_entry(self) -> Line2D:
        noun = "sets" if self._sets.count > 1 else "set"
        label = f"edge of the coherent {noun} ({self._method})"
        return Line2D([], [], color="black", linewidth=1.1, label=label)

    # Fibres

    def draw_fibre(self, axes: Axes, time: float, x3: float | None, last: float) -> AxesImage:
        """Draw the sets at one time, and return the image. `last` is the figure's latest time."""
        sets = self._sets
        panel = Panel(self.canvas, axes, x3)
        functions = self.functions_at(time)
        theta = sets.theta(time)
        if self.cores:
            with_cores = functions[[core["set"] for core in self.cores]]
            image = panel.paint(self.combined(with_cores), **self.colours)
            panel.outline(functions, sets.rule, colors=_PALE, linewidths=0.4)
            self._draw_cores(panel, time)
        else:
            image = panel.paint(self.combined(functions), **self.colours)
            # A record's velocity is asked for by its time, and any other flow's by θ.
            panel.streamlines(np.array([time]) if sets.flow.span else theta)
            panel.outline(functions, sets.rule)
            self._draw_tracks(panel, time)
        title = self._title(panel, self._moment(time, last))
        is_plane = sets.flow.domain.dimension == 2
        if len(theta) in (1, 2) and is_plane and not (sets.flow.span or self._tide):
            title += "\n" if self.canvas.has_narrow_panels else ", "
            title += "phase θ = " + ", ".join(f"{angle:.2f}" for angle in theta)
        set_title(axes, self.canvas.title(title, x3))
        return image

    def draw_section(self, axes: Axes, time: float, section: Section) -> AxesImage:
        """Draw a vertical section of the sets at one time, and return the image."""
        panel = SectionPanel(section, axes, self._sets.theta(time))
        functions = self.functions_at(time)
        panel.outline(functions, self._sets.rule)
        return panel.paint(self.combined(functions), **self.colours)

    def section_figure(
        self, section: Section, times: Sequence[float] | None, width: float | None
    ) -> Figure:
        """Return a vertical section for each time."""
        shown = self._default_times() if times is None else sorted(times)
        return sections_figure(
            [self._moment(time, shown[-1]) for time in shown],
            lambda axes, index: self.draw_section(axes, shown[index], section),
            self._label,
            width,
            [self._edge_entry()],
        )

    def _nearest_frame(self, time: float) -> int:
        return int(np.abs(self._fibres.time - time).argmin())

    def _draw_cores(self, panel: Panel, time: float) -> None:
        frame = self._nearest_frame(time)
        for core in self.cores:
            outline = core["outlines"][frame]
            panel.line(np.array([*outline, outline[0]]), **_CORE)
            panel.track(np.array(core["track"]), frame, str(core["set"]), reliable=True)

    def _draw_tracks(self, panel: Panel, time: float) -> None:
        report = self._fibres.report
        for index, track in enumerate(report.get("tracks", ())):
            is_reliable = report["reliable"][index] if "reliable" in report else True
            panel.track(np.array(track), self._nearest_frame(time), str(index), is_reliable)

    def finish_fibres(self, figure: Figure, grid: list[Axes], image: AxesImage) -> None:
        """Add the colour bar and the legend to a figure of fibres."""
        colour_bar(figure, image, grid, self._label)
        legend: list[Artist]
        if self.cores:
            legend = [
                Line2D([], [], label="core", **_CORE),
                Line2D([], [], label="its track", color=RED, linewidth=1.1),
                Line2D([], [], label="edge of a set", color=_PALE, linewidth=0.4),
            ]
        else:
            legend = [self._edge_entry(), STREAMLINE_ENTRY]
            if "tracks" in self._fibres.report:
                label = "track (dotted: not reliable)"
                legend.append(Line2D([], [], label=label, color=RED, linewidth=1.1))
        finish_maps(self.canvas, figure, grid, legend)

    def fibres_figure(self, times: Sequence[float] | None, width: float | None) -> Figure:
        """Return a figure with a panel for each time, and in 3D for each height."""
        times = self._default_times() if times is None else sorted(times)
        figure, panels = self.canvas.panels(len(times), width)
        for index, x3, axes in panels:
            image = self.draw_fibre(axes, times[index], x3, max(times))
        self.finish_fibres(figure, [axes for _, _, axes in panels], image)
        return figure

    def _default_times(self) -> list[float]:
        """Return a record's ends, and its middle if no cores are shown; or else the stored times.

        Under one tide they are its quarters, from high water on.
        In 3D each time takes several panels, so every other stored time is left out. In layers two
        are left.
        """
        stored, span = self._fibres.time.tolist(), self._sets.flow.span
        middle, is_layered = stored[len(stored) // 2], self.canvas.chart.columns is not None
        if self._tide and (tide := self._tide.one_tide(1 + (2 if is_layered else 4))) is not None:
            return tide[:-1].tolist()
        if span:
            return [0, span] if self.cores or is_layered else [0, middle, span]
        if is_layered:
            return sorted({0, middle})
        return stored if len(self.canvas.heights) == 1 else stored[::2]

    # Particles

    def draw_particles(self, panel: Panel, snapshots: Snapshots, frame: int) -> None:
        """Draw one snapshot: escaped particles in red, and kept ones in their set's colour."""
        count = snapshots.kept.shape[1]
        most = _MOST_DOTS
        if self._sets.flow.domain.dimension == 3:  # a plane shows 1/8 of them
            most *= 8
        shown = np.random.default_rng(0).permutation(count)[:most]
        x = snapshots.positions[frame, shown]
        is_kept = snapshots.kept[frame, shown]
        homes = snapshots.homes[shown]  # the set that each started in
        size = float(np.clip(most / max(len(shown), 1), 1.2, 6))  # fewer dots are larger
        panel.dots(x[~is_kept], color=RED, alpha=0.7, s=size)
        colours = set_colours(self._sets.count)
        for home in np.unique(homes):
            panel.dots(x[is_kept & (homes == home)], color=colours[home], s=size)
        time = snapshots.time[frame]
        panel.outline(self.functions_at(time), self._sets.rule)
        kept = snapshots.kept[frame].sum() / max(count, 1)
        when = moment(self._sets.flow, time, snapshots.time[-1])
        title = f"{self._title(panel, when)}: {kept:.0%} kept"
        set_title(panel.axes, self.canvas.title(title, panel.x3))

    def finish_particles(self, figure: Figure, grid: list[Axes]) -> None:
        """Add the legend to a figure of particles."""
        count = self._sets.count
        of_sets = set_colours(count)
        if count == 1:
            colours = {"kept": of_sets[0]}
        elif count <= _MOST_SETS_IN_LEGEND:
            colours = {f"kept in set {index}": of_sets[index] for index in range(count)}
        else:
            colours = {"kept, by set": of_sets[0]}
        colours["escaped"] = RED
        dots = [
            Line2D([], [], marker="o", markersize=4, linestyle="", color=colour, label=label)
            for label, colour in colours.items()
        ]
        finish_maps(self.canvas, figure, grid, [*dots, self._edge_entry()])

    def particles_figure(
        self, snapshots: Snapshots, times: Sequence[float] | None, width: float | None
    ) -> Figure:
        """Return a figure of the snapshots nearest to these times, or of as many as fit."""
        heights = self.canvas.heights
        if times is None:
            frames = np.linspace(0, len(snapshots.time) - 1, _MOST_PANELS // len(heights)).round()
        else:
            frames = np.abs(snapshots.time - np.array(times)[:, None]).argmin(axis=1)
        frames = np.unique(frames).astype(int)
        figure, panels = self.canvas.panels(len(frames), width)
        for index, x3, axes in panels:
            self.draw_particles(Panel(self.canvas, axes, x3), snapshots, frames[index])
        self.finish_particles(figure, [axes for _, _, axes in panels])
        return figure


def poles_figure(sets: Sets, fibres: Fibres, time: float, width: float | None) -> Figure:
    """Return a figure of a global flow's sets from above each pole."""
    views = {"north": SetMaps(sets, fibres, View.NORTH), "south": SetMaps(sets, fibres, View.SOUTH)}
    figure, grid = views["north"].canvas.figure(len(views), width)
    for axes, (name, maps) in zip(grid, views.items(), strict=True):
        image = maps.draw_fibre(axes, time, x3=None, last=time)
        axes.set_title(f"{name}, {moment(sets.flow, time, time)}")
    maps.finish_fibres(figure, grid, image)
    return figure
