"""Which figures the tracers have: plumes, receptors' curves, and footprints."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from mather_hpc.errors import InputError, nearest
from mather_hpc.plots.plumes import (
    Subject,
    footprint_canvas,
    footprint_figure,
    plume_at,
    plume_canvas,
    plume_figure,
)
from mather_hpc.plots.receptors import draw_receptor, receptor_sheets, receptors_figure
from mather_hpc.plumes.result import Tracer, by_losses
from mather_hpc.results.names import plain_names
from mather_hpc.results.section import Section, section_through

TRACER_KINDS = ("plume", "peak", "footprint", "receptor")  # that `draw` takes
_MOST_FOOTPRINTS = 6  # for each decay rate. `draw` and the netCDF export have all


def shown_footprints(tracers: Mapping[str, Tracer]) -> Iterator[tuple[str, str]]:
    """Yield the names of a tracer and a receptor, for each footprint that is shown unasked.

    Tracers of one decay rate share their footprints, so the first stands for them. A footprint is
    the effect of a load, and so is not shown for one that only the sea or a river brings, as salt.
    """
    for group in by_losses(tracers):
        loaded = [
            name for name, each in group.items() if each.summary["sources"] or not each.has_source
        ]
        for name in loaded[:1]:
            for receptor in group[name].most_exposed(_MOST_FOOTPRINTS):
                yield name, receptor


def tracer_figures(
    tracers: Mapping[str, Tracer],
    width: float | None,
    times: Sequence[float] | None,
    line: np.ndarray | None,
) -> dict[str, Callable[[], Figure]]:
    """Return a function that draws each figure, by its file's stem. `line` is the sections'."""
    plain = dict(zip(tracers, plain_names(tracers), strict=True))
    figures: dict[str, Callable[[], Figure]] = {}

    def add(stem: str, tracer: Tracer, draw: Callable[..., Figure]) -> None:
        figures[stem] = draw
        if line is not None and (section := Section.along(tracer.flow, line)):
            figures[f"section-{stem}"] = partial(draw, section)

    for name, tracer in tracers.items():
        if tracer.has_source:
            add(
                f"plume-{plain[name]}",
                tracer,
                partial(plume_figure, tracer, name, width, times, line),
            )
        if tracer.has_source and tracer.footprints:
            for stem, sheet in receptor_sheets(tracer, f"receptors-{plain[name]}").items():
                figures[stem] = partial(receptors_figure, tracers, name, sheet, width)
    receptors = next(iter(tracers.values())).footprints  # every tracer has the same
    words = dict(zip(receptors, plain_names(receptors), strict=True))
    for name, receptor in shown_footprints(tracers):
        stem = f"footprint-{plain[name]}-{words[receptor]}"
        add(
            stem,
            tracers[name],
            partial(footprint_figure, tracers[name], name, receptor, width, line),
        )
    return figures


def draw_tracer(
    tracers: Mapping[str, Tracer],
    kind: str,
    axes: Axes,
    time: float | None,
    name: str | None,
    receptor: str | None,
    sigma: float | None,
    line: np.ndarray | None,
) -> AxesImage | None:
    """Draw one of the TRACER_KINDS, and for a map return its image.

    A name of None means the first. A plume without a time is the mean. With a `line` it is a
    section, and else the map at `sigma`.
    """
    name = _known("tracer", name, tracers)
    tracer = tracers[name]
    if kind == "footprint":
        receptor = _known("receptor", receptor, tracer.footprints)
        canvas, subject = (
            footprint_canvas(tracer, receptor),
            Subject("", tracer.footprint_map(receptor)),
        )
    elif not tracer.has_source:
        raise InputError(f'the tracer {name} has no source. Give it one, or draw a "footprint".')
    elif kind == "receptor":
        draw_receptor(tracers, name, _known("receptor", receptor, tracer.footprints), axes)
        return None
    elif kind == "peak":
        canvas, subject = plume_canvas(tracer), Subject("", tracer.peak_map)
    else:
        canvas = plume_canvas(tracer)
        subject = Subject("", tracer.mean_map) if time is None else plume_at(tracer, time, time)
    if line is None:
        return canvas.draw(axes, subject.values, sigma)
    return canvas.draw_section(axes, subject, section_through(tracer.flow, line))


def _known(noun: str, name: str | None, choices: Iterable[str]) -> str:
    """Return the name, or for None the first choice. Raise an InputError if there is no such."""
    names = list(choices)
    if not names:
        raise InputError(f"the result has no {noun}. Add one to [{noun}s], and resume the run.")
    if name is not None and name not in names:
        raise InputError(
            f"there is no {noun} '{name}'. The nearest is {nearest(str(name), names)}."
        )
    return names[0] if name is None else name
