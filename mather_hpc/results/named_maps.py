"""Every map that a result has, each on the mesh that it was solved on, by its name in xarray.

GeoTIFF files and comparisons take their fields from here. Values are found only when asked for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mather_hpc.errors import InputError, nearest, shorten
from mather_hpc.plumes.result import Tracer
from mather_hpc.results.maps import theta_at
from mather_hpc.results.names import plain_names, unused
from mather_hpc.results.result import Result
from mather_hpc.results.tracer_maps import concentration_units
from mather_hpc.spaces.interface import Space
from mather_hpc.spaces.membership import labels_of
from mather_hpc.timescales.fields import Field, all_phases
from mather_hpc.timescales.result import Residence, age_of

_PHASES_AT_ONCE = 16  # for which every node's value is held
_MOST_LISTED = 20  # names of each kind, in a message
_OPTIONAL_WORDS = {"time", "concentration", "of", "in", "to", "water"}
_SYNONYMS = {"sets": "labels", "set": "labels", "eigenfunction": "fibres", "plume": "mean"}


@dataclass(frozen=True, eq=False)
class NamedMap:
    """One field, in the result's units, with NaN on dry ground."""

    kind: str  # its name without those of a region, a tracer or a receptor
    subjects: tuple[str, ...]  # those names, as the user gave them
    name: str
    title: str
    units: str | None  # as UDUNITS writes them
    space: Space
    verdict: str  # of the stage that found it; empty if it has not been tested
    # From a time, or from None for what `when` says, to values on the chart [function, *points]
    values: Callable[[float | None], np.ndarray]
    when: str
    takes_time: bool = True
    # From the functions at any places to the map's bands there
    bands: Callable[[np.ndarray], np.ndarray] = np.asarray

    def sampled(
        self, frames: Sequence[np.ndarray], x: np.ndarray, height: float | None = None
    ) -> np.ndarray:
        """Return the bands of some `values` at places x [..., axis], with NaN on land.

        `height` is an x3 or a σ. Without it, layers give their mean over the depth.
        """
        if height is not None:
            x = np.concatenate([x, np.full_like(x[..., :1], height)], axis=-1)
        resample, is_fluid = self.space.chart.resampler(x)
        bands = [self.bands(np.array([resample(each) for each in frame])) for frame in frames]
        return np.where(is_fluid, np.concatenate(bands), np.nan)


def named_maps(result: Result) -> dict[str, NamedMap]:
    """Return the maps by their names. The first is of the run's main result."""
    stays = list(_time_scales(result.residence)) if result.residence else []
    sets, tracers = list(_sets(result)), list(_tracers(result.tracers or {}))
    ordered = [*sets, *stays, *tracers] if result.flow.span else [*stays, *tracers, *sets]
    return {each.name: each for each in ordered}


def chosen_map(maps: dict[str, NamedMap], name: str | None) -> NamedMap:
    """Return the map of this name, or for None the first. Raise an InputError that lists them all.

    Case and punctuation do not count, nor do words such as "time", if that leaves only one map.
    """
    if name is None:
        return next(iter(maps.values()))
    if name in maps:
        return maps[name]
    wanted = _telling_words(name)
    matches = [
        each
        for each in maps.values()
        if wanted in map(_telling_words, (each.name, " ".join([each.kind, *each.subjects])))
    ]
    if len(matches) == 1:
        return matches[0]
    by_kind: dict[str, list[str]] = {}
    for each in maps.values():
        by_kind.setdefault(each.kind, []).append(each.name)
    raise InputError(
        f"the result has no field '{shorten(name)}'. The nearest is {nearest(name, maps)}. Give "
        f"--field one of: {'; '.join(map(_listed, by_kind.values()))}."
    )


def _telling_words(name: str) -> list[str]:
    words = "".join(letter if letter.isalnum() else " " for letter in name.casefold()).split()
    return [_SYNONYMS.get(word, word) for word in words if word not in _OPTIONAL_WORDS]


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more like them" if more > 0 else "")


def _time_scales(residence: Residence) -> Iterator[NamedMap]:
    whole, ages = residence.whole, residence.ages
    time_unit = whole.units["time"] if whole.units else None
    when = "at the record's start" if whole.span else "mean over time" if whole.driving else ""

    def of(kind: str, title: str, field: Field, region: str | None = None) -> NamedMap:
        def values(time: float | None) -> np.ndarray:
            if kind != "river_age":
                return _on_wet_ground(field, time)
            assert ages and ages.river_share
            return age_of(_on_wet_ground(field, time), _on_wet_ground(ages.river_share, time))

        return NamedMap(
            kind=kind,
            subjects=() if region is None else (region,),
            name=kind if region is None else f"{kind}_{residence.plain_names[region]}",
            title=title,
            units="1" if kind == "river_share" else time_unit,
            space=field.flow,
            verdict=residence.summary["verdict"],
            values=values,
            when=when,
        )

    if residence.within in residence.times:
        title = f"residence time in {residence.within or 'the whole domain'}"
        yield of("residence_time", title, residence.times[residence.within])
    for region in residence.plain_names:
        yield of("residence_time", f"residence time in {region}", residence.times[region], region)
    if ages:
        yield of("age", "age", ages.age)
    if ages and ages.river_share and ages.river_content:
        yield of("river_share", "share of river water", ages.river_share)
        yield of("river_age", "age of river water", ages.river_content)
    for region, field in residence.exposures.items():
        yield of("exposure", f"exposure time to {region}", field, region)


def _on_wet_ground(field: Field, time: float | None) -> np.ndarray:
    """Return a time scale at one time; by default at a span's start, or its mean while wet."""
    flow = field.flow
    thetas = all_phases(flow) if time is None and not flow.span else theta_at(flow, time or 0)[None]
    total, wet_count = np.zeros((2, field.values.shape[1]))
    for run in np.array_split(thetas, 1 + len(thetas) // _PHASES_AT_ONCE):
        is_wet = flow.is_wet(run)
        total += (np.maximum(field.functions(run), 0) * is_wet).sum(axis=0)
        wet_count += is_wet.sum(axis=0)
    return flow.chart.values(total[None] / np.where(wet_count, wet_count, np.nan))


def _tracers(tracers: dict[str, Tracer]) -> Iterator[NamedMap]:
    words = dict(zip(tracers, plain_names(tracers), strict=True))
    for name, tracer in tracers.items():
        if tracer.has_source:
            yield from _concentrations(tracer, name, words[name])
    taken: list[str] = []
    for name, tracer in tracers.items():
        units = tracer.flow.units
        for receptor, word in zip(tracer.footprints, plain_names(tracer.footprints), strict=True):
            taken.append(unused(f"footprint_{words[name]}_{word}", taken))
            yield NamedMap(
                kind="footprint",
                subjects=(name, receptor),
                name=taken[-1],
                title=f"mean of {name} at {receptor}, from a load of 1 here",
                units="{time} {length}-3".format(**units) if units else None,
                space=tracer.flow,
                verdict=tracer.summary["verdict"],
                values=partial(_footprint, tracer, receptor),
                when="",
                takes_time=False,
            )


def _footprint(tracer: Tracer, receptor: str, time: float | None) -> np.ndarray:
    return tracer.footprint_map(receptor)[None]


def _concentrations(tracer: Tracer, name: str, word: str) -> Iterator[NamedMap]:
    def at(time: float | None) -> np.ndarray:
        if time is None:
            return tracer.mean_map[None]
        return tracer.maps(theta_at(tracer.flow, time)[None])

    def peak(time: float | None) -> np.ndarray:
        return tracer.peak_map[None]

    for kind in ("mean_concentration", "peak_concentration", "concentration"):
        takes_time = kind == "concentration"
        yield NamedMap(
            kind=kind,
            subjects=(name,),
            name=f"{kind}_{word}",
            title=f"{kind.replace('_', ' ')} of {name}",
            units=concentration_units(tracer),
            space=tracer.flow,
            verdict=tracer.summary["verdict"],
            values=peak if kind == "peak_concentration" else at,
            when="mean over time" if takes_time and tracer.flow.driving else "",
            takes_time=takes_time,
        )


def _sets(result: Result) -> Iterator[NamedMap]:
    sets, fibres, check = result.sets, result.fibres, result.check
    if not (sets and fibres):
        return

    def functions(time: float | None) -> np.ndarray:
        return fibres.at(time or 0.0, sets)

    def labels(values: np.ndarray) -> np.ndarray:
        return labels_of(values, sets.rule)[None]

    of = partial(
        NamedMap,
        subjects=(),
        units="1",
        space=sets.space,
        verdict=check.verdict if check else "",
        values=functions,
        when="at the start" if result.flow.driving else "",
    )
    yield of(kind="fibres", name="fibres", title="the sets' functions, scaled to a level of 1")
    yield of(kind="labels", name="labels", title="the coherent set's number, or -1", bands=labels)
