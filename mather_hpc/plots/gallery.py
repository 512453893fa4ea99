"""Which figures a result has: all of them for `mather plot` and the report, or one for `draw`.

They are: the eigenvalues (spectrum); maps of the sets (fibres), also from above the poles; p(t)
(survival); snapshots of the particles; maps of the residence time, and the regions compared; its
mean against the time of release (release); and the curves of the dye tests (dye). In layers there
are also the age and the river's share, and a vertical section of each map.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.errors import InputError
from mather_hpc.plots.ages import AgeMap, age_fields
from mather_hpc.plots.canvas import is_global
from mather_hpc.plots.curves import draw_spectrum, draw_survival, single_panel
from mather_hpc.plots.dye import draw_dye, dye_figure, dye_sheets
from mather_hpc.plots.files import make_folder, require_free, save
from mather_hpc.plots.film import film_path, write_film
from mather_hpc.plots.maps import SetMaps, poles_figure
from mather_hpc.plots.overview import overview_figure
from mather_hpc.plots.panel import Panel
from mather_hpc.plots.regions import regions_of_residence
from mather_hpc.plots.releases import draw_releases, releases_figure
from mather_hpc.plots.residence import MAPS_ON_A_SHEET, ResidenceMap, small_maps_figure
from mather_hpc.plots.sheets import sheets_of
from mather_hpc.plots.tracer_gallery import TRACER_KINDS, draw_tracer, tracer_figures
from mather_hpc.results.channel import deepest_channel
from mather_hpc.results.result import Result
from mather_hpc.results.section import Section, section_line, section_through
from mather_hpc.spaces.interface import Flow
from mather_hpc.timescales.result import Residence

# The stage that each kind of figure needs
_STAGES = {
    "spectrum": "spectrum",
    "fibres": "fibres",
    "survival": "survival",
    "particles": "survival",
    "residence": "residence",
    "age": "residence",
    "river": "residence",
    "release": "residence",
    "dye": "residence",
    **dict.fromkeys(TRACER_KINDS, "tracers"),
}
_FEW_REGIONS = 4  # more than these share sheets of small maps
_FIELD_KINDS = ("fibres", "residence", "age", "river", "plume", "peak", "footprint")


def draw_all(
    result: Result,
    folder: Path,
    video: bool,
    suffix: str,
    width: float | None = None,
    times: Sequence[float] | None = None,
    force: bool = False,
    section: Any = None,
) -> list[Path]:
    """Write every figure, and with `video` the film, into the folder, and return their paths.

    `suffix` is the figures' format, and `width` is in inches. `times` are those at which sets
    and particles are shown, and `section` is the line of the vertical sections. None gives the
    default of each. `force` allows replacing files that we did not draw.
    """
    make_folder(folder, suffix)
    if width is not None and not 2 <= width <= 50:
        raise InputError(f"a figure cannot be {width:g} inches wide. Give a width from 2 to 50.")
    figures = figures_of(result, width, times, section)
    paths = [folder / f"{name}.{suffix}" for name in figures]
    require_free([*paths, film_path(folder)] if video else paths, result.inputs, force)
    for draw, path in zip(figures.values(), paths, strict=True):
        save(draw, path)
    if video:
        paths.append(write_film(result, folder))
    return paths


def figures_of(
    result: Result,
    width: float | None = None,
    times: Sequence[float] | None = None,
    section: Any = None,
) -> dict[str, Callable[[], Figure]]:
    """Return a function that draws each figure of the finished stages, by its file's stem."""
    line = section_line(result.whole_flow, section)
    figures = tracer_figures(result.tracers, width, times, line) if result.tracers else {}

    def cut(flow: Flow) -> Section | None:
        """Return a flow's section. A region that the channel misses gets its own deepest one."""
        if line is None:
            return None
        found = Section.along(flow, line)
        return found or (Section.along(flow, deepest_channel(flow)) if section is None else None)

    if residence := result.residence:
        figures |= _residence_figures(residence, width, cut)
        for kind, field in age_fields(residence).items() if line is not None else ():
            found = cut(field.flow)
            age_map = AgeMap(residence, kind, found.line if found else None)
            figures[kind] = partial(age_map.figure, times, width)
            if found:
                figures[f"section-{kind}"] = partial(age_map.section_figure, found, times, width)
        if result.flow.driving:
            figures["release"] = partial(releases_figure, residence, width)
        for stem, sheet in dye_sheets(residence).items():
            figures[stem] = partial(dye_figure, residence, sheet, width)
    if result.spectrum:
        figures["spectrum"] = partial(single_panel, partial(draw_spectrum, result), width)
    sets = result.sets
    if sets is None or result.fibres is None:
        return figures
    found = cut(sets.flow)
    maps = SetMaps(sets, result.fibres, line=found.line if found else None)
    figures["fibres"] = partial(maps.fibres_figure, times, width)
    if found:
        figures["section-fibres"] = partial(maps.section_figure, found, times, width)
    if is_global(result.flow.domain):
        first_time = times[0] if times else 0
        figures["poles"] = partial(poles_figure, sets, result.fibres, first_time, width)
    if result.survival:
        figures["survival"] = partial(single_panel, partial(draw_survival, result), width)
        snapshots = result.survival.snapshots
        if len(snapshots.time):
            figures["particles"] = partial(
                _set_maps(result).particles_figure, snapshots, times, width
            )
    return figures


def _residence_figures(
    residence: Residence, width: float | None, cut: Callable[[Flow], Section | None]
) -> dict[str, Callable[[], Figure]]:
    """Return the maps of the residence time, and the sections that `cut` finds.

    Of many regions, only the slowest has a figure of its own. A region's plain name has no hyphen,
    so its stem is never that of a figure of them all.
    """
    figures: dict[str, Callable[[], Figure]] = {}
    regions, main = regions_of_residence(residence), _main_region(residence)
    means = {each.name: residence.summary["regions"][each.name]["residence"] for each in regions}
    others = {name: mean for name, mean in means.items() if name != main}
    is_many = len(others) > _FEW_REGIONS
    if len(regions) > 1:
        figures["residence-by-region"] = partial(overview_figure, residence, regions, width)
    for name in [main, *([max(others, key=others.__getitem__)] if is_many else others)]:
        stem = "residence" if name == main else f"residence-{residence.plain_names[str(name)]}"
        found = cut(residence.times[name].flow)
        time_map = ResidenceMap(residence, name, found.line if found else None)
        figures[stem] = partial(time_map.figure, regions, width)
        if found:
            figures[f"section-{stem}"] = partial(time_map.section_figure, found, width)
    if is_many:
        sheets = sheets_of("residence-small-maps", others, MAPS_ON_A_SHEET, "slowest of {} regions")
        for stem, sheet in sheets.items():
            figures[stem] = partial(small_maps_figure, residence, sheet, width)
    return figures


def _main_region(residence: Residence) -> str | None:
    """Return the region that the run is about, or None for the whole domain.

    It is that of the case's `domain.within`, or else the first that has a residence time.
    """
    return residence.within if residence.within in residence.times else next(iter(residence.times))


def draw_one(
    result: Result,
    kind: str,
    axes: Axes,
    time: float | None,
    tracer: str | None,
    receptor: str | None,
    sigma: float | None = None,
    section: Any = None,
) -> AxesImage | None:
    """Draw on the caller's axes. For a map in colours, return the image for a colour bar.

    `time` is that of the sets, of the nearest snapshot, or of the release; the curves ignore it.
    In 3D, a map shows the middle plane. `tracer` and `receptor` choose among the tracers' figures.
    In layers, a map is at `sigma` or else of the mean. `section` is a line or True for the deepest
    channel, and gives a vertical section in place of the map.
    """
    if kind not in _STAGES:
        raise InputError(f"there is no figure '{kind}'. Use one of {', '.join(_STAGES)}.")
    stage = _STAGES[kind]
    if getattr(result, stage) is None:
        raise InputError(f"the result has no {stage} yet. Go on with `mather run --resume`.")
    line = _checked_view(result, kind, sigma, section)
    if kind in TRACER_KINDS:
        assert result.tracers
        return draw_tracer(result.tracers, kind, axes, time, tracer, receptor, sigma, line)
    if kind in ("age", "river"):
        assert result.residence
        ages = AgeMap(result.residence, kind)
        if line is None:
            return ages.draw(axes, time, sigma)
        return ages.draw_section(axes, time, section_through(ages.canvas.flow, line))
    time = 0.0 if time is None else time
    if kind == "residence":
        assert result.residence
        times = ResidenceMap(result.residence, _main_region(result.residence))
        if line is None:
            return times.draw(axes, time, sigma)
        return times.draw_section(axes, time, section_through(times.canvas.flow, line))
    if kind == "fibres":
        maps = _set_maps(result)
        if line is None:
            x3 = maps.canvas.middle_height if sigma is None else sigma
            return maps.draw_fibre(axes, time, x3, last=time)
        return maps.draw_section(axes, time, section_through(maps.canvas.flow, line))
    if kind == "release":
        assert result.residence
        draw_releases(result.residence, axes)
    elif kind == "dye":
        assert result.residence
        draw_dye(result.residence, axes)
    elif kind == "spectrum":
        draw_spectrum(result, axes)
    elif kind == "survival":
        draw_survival(result, axes)
    else:
        _draw_nearest_snapshot(result, axes, time)
    return None


def _checked_view(
    result: Result, kind: str, sigma: float | None, section: Any
) -> np.ndarray | None:
    """Return the line of the section that `draw_one` is asked for, or None for a map."""
    is_section = section is not None and section is not False
    if sigma is None and not is_section:
        return None
    if kind not in _FIELD_KINDS:
        raise InputError(
            f"'{kind}' takes no sigma or section. Use one of {', '.join(_FIELD_KINDS)}."
        )
    if result.flow.space().chart.columns is None:
        raise InputError("sigma and section need layers. Run the case with flow.layers.")
    if sigma is not None and not -1 <= sigma <= 0:
        raise InputError(
            f"sigma cannot be {sigma:g}. Give it from -1 at the bed to 0 at the surface."
        )
    if not is_section:
        return None
    if sigma is not None:
        raise InputError("a section shows every sigma. Give only one of the two.")
    flow = result.whole_flow if kind in TRACER_KINDS else result.flow
    return section_line(flow, None if section is True else section)


def _set_maps(result: Result) -> SetMaps:
    sets = result.sets
    assert sets and result.fibres
    return SetMaps(sets, result.fibres)


def _draw_nearest_snapshot(result: Result, axes: Axes, time: float) -> None:
    assert result.survival
    snapshots = result.survival.snapshots
    if not len(snapshots.time):
        raise InputError(
            "the result has no snapshots. Set particles.snapshots, and resume the run."
        )
    maps = _set_maps(result)
    panel = Panel(maps.canvas, axes, maps.canvas.middle_height)
    maps.draw_particles(panel, snapshots, int(np.abs(snapshots.time - time).argmin()))
