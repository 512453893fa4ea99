"""The layers among which the map's reader chooses: tracers, time scales and sets.

`within` names the region that the case is about. A *window* is the box that a layer opens on.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap

from mather_hpc.durations import fitting_unit
from mather_hpc.exports.viewer.moments import MapClock, Moments
from mather_hpc.exports.viewer.places import Places
from mather_hpc.plots.canvas import View
from mather_hpc.plots.maps import SetMaps
from mather_hpc.plots.plumes import concentration_unit, plume_canvas
from mather_hpc.plots.scales import Scale
from mather_hpc.plumes.result import Tracer, by_losses
from mather_hpc.results.result import Result
from mather_hpc.results.tabulation.scales import Scales
from mather_hpc.results.tabulation.table import PERCENT, PLAIN, Unit
from mather_hpc.sets.family import Sets
from mather_hpc.sets.fibres import Fibres
from mather_hpc.spaces.chart import Chart
from mather_hpc.spaces.membership import LARGE, LARGEST, POSITIVE
from mather_hpc.timescales.fields import Field
from mather_hpc.timescales.result import Residence

EXPOSURES = "Exposure times"
_MEAN, _PEAK, _STEADY = "mean over time", "peak at any time", "at all times"
_EXPOSURE_FOCUS = 0.1  # an exposure's window holds where it exceeds this share of its maximum
_SUITS = 0.1, 1000  # the range of a longest time in a unit that suits it
_BELOW_LOG_SCALE = 100  # values are kept to this factor below it, so they interpolate rightly
# For the rules of CS1, of CS2 and CS3, and of SEBA: a place is in a set if its value is below the
# first bound, or above the second. None is no bound.
_SET_BOUNDS = {POSITIVE: [None, 0], LARGE: [-1, 1], LARGEST: [None, 1]}


@dataclass(frozen=True, eq=False)
class Frames:
    """One field's values at a chart's points, with NaN on dry ground."""

    chart: Chart
    stills: dict[str, np.ndarray]  # such as its mean, by their labels
    labels: list[str] = field(default_factory=list)  # of the times
    at_times: Callable[[], np.ndarray] | None = None  # returns [time, *points]
    log_floor: float | None = None  # the least value to keep, if they span decades


@dataclass(frozen=True, eq=False)
class Layer:
    name: str
    group: str
    meaning: str  # a sentence for the reader
    parts: tuple[Frames, ...]  # painted in turn. All have the same labels
    ground: Chart  # of all the water, whose shores are drawn
    window: np.ndarray
    colours: Colormap
    unit: Unit = PLAIN
    limits: tuple[float, float] | None = None  # of the colours; by default those of the values
    extras: dict[str, Any] = field(default_factory=dict)  # JSON that only some layers have


def layers_of(result: Result, places: Places, clock: MapClock) -> list[Layer]:
    """Return all layers, the one that matters most first."""
    tracers, sets, moments = result.tracers or {}, result.sets, clock.of_fields()
    times: list[Layer] = []
    if result.residence:
        times += _time_scales(result.residence, places, moments, Scales.of([result.summary]).stay)
    of_sets = [_sets(sets, result.fibres, places, clock)] if sets and result.fibres else []
    # A record's sets are its main result, unless the case names regions.
    middle = [*of_sets, *times] if result.flow.span and not places.regions else [*times, *of_sets]
    return [*_plumes(tracers, places, moments), *middle, *_footprints(tracers, places)]


def _plumes(tracers: Mapping[str, Tracer], places: Places, moments: Moments) -> Iterator[Layer]:
    """Yield those with loads first, and then those that only the sea or a river brings."""
    for name, tracer in sorted(tracers.items(), key=lambda item: not item[1].summary["sources"]):
        if not tracer.has_source:
            continue
        frames = Frames(tracer.flow.chart, {_STEADY: tracer.mean_map})
        if tracer.flow.driving:
            stills = {_MEAN: tracer.mean_map, _PEAK: tracer.peak_map}
            frames = Frames(
                frames.chart, stills, moments.labels, partial(tracer.maps, moments.thetas)
            )
        drawn = plume_canvas(tracer, View.PLAIN)
        reach = drawn.scale.stands_out(tracer.peak_map) | drawn.scale.stands_out(tracer.least_map)
        shown = np.vstack([frames.chart.points[reach, :2], places.points])
        layer = Layer(
            f"concentration of {name}",
            "Concentrations",
            "What all sources together bring.",
            (frames,),
            frames.chart,
            places.window(shown) if reach.any() else places.bounds,
            drawn.colours,
            Unit(1, concentration_unit(tracer)),
            extras={"tracer": name},
        )
        yield _on_scale(layer, drawn.scale)


def _footprints(tracers: Mapping[str, Tracer], places: Places) -> Iterator[Layer]:
    """Yield those of every receptor. Tracers that decay and settle alike share them."""
    units = places.flow.units
    unit, rate = (f"per {units['length']}³", f" per {units['time']}") if units else ("", "")
    for group in by_losses(tracers):
        name, tracer = next(iter(group.items()))
        for receptor, site in tracer.summary["receptors"].items():
            values, scale = tracer.footprint_map(receptor), Scale.of_footprint(tracer, receptor)
            reach = tracer.flow.chart.points[scale.stands_out(values), :2]
            layer = Layer(
                f"footprint of {receptor}, for {name}",
                f"Footprints for {name}",
                f"The mean concentration at {receptor} that a load of 1{rate} here would bring.",
                (Frames(tracer.flow.chart, {_MEAN: values}),),
                tracer.flow.chart,
                places.window(np.vstack([reach, places.wrapped(tracer.place(site))])),
                colormaps["PuBu"],
                Unit(1, unit),
                extras={"place": receptor},
            )
            yield _on_scale(layer, scale)


def _on_scale(layer: Layer, scale: Scale) -> Layer:
    """Return a tracer's layer on the scale of its figure."""
    floor = scale.low / _BELOW_LOG_SCALE if scale.is_log else None
    parts = (replace(layer.parts[0], log_floor=floor),)
    return replace(layer, parts=parts, limits=(scale.low, scale.high))


def _time_scales(
    residence: Residence, places: Places, moments: Moments, of_tables: Unit
) -> Iterator[Layer]:
    """Yield residence times, ages and exposure times, in the tables' unit wherever it suits."""
    fluid, ground = residence.whole.fluid, residence.whole.chart

    def layer(name: str, group: str, meaning: str, source: Field, window: np.ndarray) -> Layer:
        frames = _frames_of(source, moments)
        longest, unit = _typical(source).max(), of_tables
        if not _SUITS[0] < longest / unit.size < _SUITS[1]:
            unit = Unit(*fitting_unit(longest / 5, source.flow.units))  # it then holds ten or more
        return Layer(name, group, meaning, (frames,), ground, window, colormaps["viridis"], unit)

    def stay(name: str | None) -> Layer:
        where, window = ("the domain", places.site) if name is None else (name, windows[name])
        meaning = f"How long {fluid} that is released here stays, until it first leaves {where}."
        source = residence.times[name]
        plain = layer(f"residence time in {where}", "Residence times", meaning, source, window)
        return replace(plain, extras={"place": name, "is_local": name is not None})

    windows = {name: region.window for name, region in places.regions.items()}
    names = sorted(filter(None, residence.times), key=lambda name: name != residence.within)
    stays = [stay(name) for name in names]
    if len(stays) > 1:
        stays.insert(1 if residence.within else 0, _all_regions(stays, fluid, places.site))
    yield from stays
    if None in residence.times:
        yield stay(None)
    if ages := residence.ages:
        window = windows[residence.within] if residence.within else places.site
        yield layer("age", "Ages", f"The time since the {fluid} came in.", ages.age, window)
        if ages.river_share:
            meaning = "The share of the water that came from a river."
            share = layer("share of river water", "Ages", meaning, ages.river_share, window)
            yield replace(share, colours=colormaps["YlGnBu"], unit=PERCENT)
    for name in names:
        if exposure := residence.exposures.get(name):
            times = _typical(exposure)
            near = exposure.flow.chart.points[times >= _EXPOSURE_FOCUS * times.max(), :2]
            meaning = f"The time that {fluid} from here will spend in {name}, returns included."
            window = places.window(np.vstack([near, windows[name]]))
            plain = layer(f"exposure time to {name}", EXPOSURES, meaning, exposure, window)
            yield replace(plain, extras={"place": name})


def _all_regions(stays: list[Layer], fluid: str, window: np.ndarray) -> Layer:
    """Return the regions' residence times as one layer, with small regions over large ones."""
    parts = sorted((stay.parts[0] for stay in stays), key=lambda part: -part.chart.areas.sum())
    return replace(
        stays[0],
        name="residence time in each region",
        meaning=f"How long {fluid} that is released here stays, until it first leaves its region.",
        parts=tuple(parts),
        window=window,
        unit=max(stay.unit for stay in stays),
        extras={},
    )


def _typical(source: Field) -> np.ndarray:
    """Return a time scale's mean over time on its chart; in a span, its value at the start."""
    flow = source.flow
    function = source.function(np.zeros(1)) if flow.span else source.terms.mean(source.values)
    return np.maximum(flow.chart.values(function[None])[0], 0).astype(np.float32)


def _frames_of(source: Field, moments: Moments) -> Frames:
    flow, thetas = source.flow, moments.thetas
    if not flow.driving:
        return Frames(flow.chart, {_STEADY: _typical(source)})

    def at_times() -> np.ndarray:
        times = np.maximum(source.functions(thetas), 0)
        return flow.chart.values(np.where(flow.is_wet(thetas), times, np.nan))

    stills = {} if flow.span else {_MEAN: _typical(source)}
    return Frames(flow.chart, stills, moments.labels, at_times)


def _sets(sets: Sets, fibres: Fibres, places: Places, clock: MapClock) -> Layer:
    maps = SetMaps(sets, fibres, View.PLAIN)
    times, _, labels = clock.of_sets(sets.recipe.theta0, sets.is_sequential)

    def at_times() -> np.ndarray:
        return np.array([maps.combined(maps.functions_at(time)) for time in times])

    cores = [
        {
            "name": str(core["set"]),
            "track": places.line(core["track"]),
            "centres": [places.listed(places.wrapped(centre)) for centre in core["track"]],
            "outlines": [places.line([*outline, outline[0]]) for outline in core["outlines"]],
        }
        for core in maps.cores
    ]
    return Layer(
        f"coherent sets ({maps.quantity})",
        "Coherent sets",
        "Thin dark lines bound the sets, which mix the least with their surroundings."
        + (" Thick ones bound their cores, whose tracks are orange." if cores else ""),
        (Frames(sets.space.chart, {}, labels, at_times),),
        places.flow.space().chart if places.regions else sets.space.chart,
        np.array([maps.canvas.projection.low, maps.canvas.projection.high]),
        maps.colours["cmap"],
        limits=(float(maps.colours["vmin"]), float(maps.colours["vmax"])),
        extras={"inside": _SET_BOUNDS[sets.rule], "cores": cores},
    )
