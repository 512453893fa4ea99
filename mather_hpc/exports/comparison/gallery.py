"""The maps of a comparison's page: which fields, in which windows, and their captions."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mather_hpc.durations import fitting_unit
from mather_hpc.exports.comparison.content import Comparison
from mather_hpc.exports.comparison.differences import Image, Version, difference, fields_in_common
from mather_hpc.exports.comparison.places import Landmark, landmarks_of
from mather_hpc.exports.comparison.sheet import Sheet
from mather_hpc.plots.plumes import concentration_unit, footprint_unit
from mather_hpc.plots.scales import Scale
from mather_hpc.plots.ticks import number
from mather_hpc.results.tabulation.table import PERCENT, Unit
from mather_hpc.results.tabulation.tracers import height_text

# The kinds of map that lead, beside the first scenario's own; and the headings of the others
_MAIN = (
    "residence_time",
    "age",
    "river_share",
    "river_age",
    "mean_concentration",
    "peak_concentration",
    "labels",
)
_BY_PLACE = {
    "residence_time": "Residence time in each region",
    "exposure": "Exposure time to each region",
    "footprint": "What a load of 1 at each place brings to a receptor",
}
_MAIN_HEADING = "Maps"
_MOST_FIELDS = 24  # of one gallery, so that the page stays small enough to mail
# A map closes in on where its field exceeds this share of its greatest value.
_FOCUS = {
    "exposure": 0.1,
    "footprint": 0.01,
    "mean_concentration": 1e-3,
    "peak_concentration": 1e-3,
}


class Picture(NamedTuple):
    name: str  # of its field
    url: str
    caption: str


class Gallery(NamedTuple):
    heading: str
    pictures: list[Picture]
    note: str = ""


def galleries_of(comparison: Comparison) -> Iterator[Gallery]:
    """Yield the main fields with their differences, and then the differences place by place."""
    results = [each.result for each in comparison.scenarios]
    landmarks = landmarks_of(results, results[0].flow)
    by_heading: dict[str, list[list[Version]]] = {_MAIN_HEADING: []}
    for versions in fields_in_common(comparison.scenarios):
        field = versions[0].map
        if field.kind in _BY_PLACE and field.subjects:
            by_heading.setdefault(_BY_PLACE[field.kind], []).append(versions)
        elif field.kind in _MAIN:
            by_heading[_MAIN_HEADING].append(versions)
    for heading, fields in by_heading.items():
        shown, rest = fields[:_MOST_FIELDS], fields[_MOST_FIELDS:]
        is_main = heading == _MAIN_HEADING
        pictures = [p for versions in shown for p in _pictures(versions, landmarks, is_main)]
        notes = [f"{len(rest)} more are left out; the tables have their numbers."] if rest else []
        places = {name for each in shown for name in each[0].map.subjects[-1:] if not is_main}
        if moved := sorted(places & set().union(*comparison.moved)):
            notes.append(f"Not of one outline or place in all scenarios: {', '.join(moved)}.")
        if pictures:
            yield Gallery(heading, pictures, " ".join(notes))


def _pictures(
    versions: Sequence[Version], landmarks: Sequence[Landmark], is_main: bool
) -> Iterator[Picture]:
    kind = versions[0].map.kind
    sheet = Sheet.round(versions, landmarks, _FOCUS.get(kind))
    if kind == "labels":
        yield from _sets(sheet, versions)
        return
    yield from _differences(sheet, versions, is_main)
    if is_main and kind not in _FOCUS and (close_up := sheet.close_up()):
        yield from _differences(close_up, versions, is_main, ", close up")
    # A mean over the depth would hide a plume that keeps to one of these.
    if kind == "mean_concentration" and all(each.map.space.chart.columns for each in versions):
        for sigma in (0.0, -1.0):
            yield from _differences(sheet, versions, is_main, height_text({"sigma": sigma}), sigma)


def _sets(sheet: Sheet, versions: Sequence[Version]) -> Iterator[Picture]:
    images = [each.at(sheet.x, sheet.flow) for each in versions]
    first = versions[0]
    for other, image in zip(versions[1:], images[1:], strict=True):
        names = first.scenario.name, other.scenario.name
        caption = (
            f"The coherent sets of {names[0]} and {names[1]}{_basis([first, other])}. A "
            "pattern's sign and phase are arbitrary, so its values are not subtracted."
        )
        yield Picture("labels", sheet.sets(images[0].values, image.values, names), caption)


def _differences(
    sheet: Sheet,
    versions: Sequence[Version],
    is_main: bool,
    where: str = "",
    sigma: float | None = None,
) -> Iterator[Picture]:
    """Yield a main field as the first scenario has it, and each difference, on one scale."""
    first, field, unit = versions[0], versions[0].map, _unit(versions)
    images = [each.at(sheet.x, sheet.flow, sigma) for each in versions]
    images = [Image(*(part / unit.size for part in image)) for image in images]
    title = field.title[0].upper() + field.title[1:]
    floor = first.floor / unit.size if _spans_decades(first) else None
    if is_main:
        url = sheet.field(images[0].values, first.scenario.name, unit.name, floor)
        yield Picture(
            field.name, url, f"{title}{where}: {first.scenario.name}{_basis([first], sigma)}."
        )
    words = "points" if unit == PERCENT else unit.name
    changes = [difference(images[0], image) for image in images[1:]]
    top = max(_greatest(np.abs(change.values), change.errors) for change in changes)
    for other, image, change in zip(versions[1:], images[1:], changes, strict=True):
        names = first.scenario.name, other.scenario.name
        url = sheet.difference(images[0].values, image.values, change, names, words, top, floor)
        caption = f"{title}{where}: {names[1]} minus {names[0]}{_basis([first, other], sigma)}."
        yield Picture(field.name, url, f"{caption} {_range_text(change, names[1], words)}")


def _spans_decades(version: Version) -> bool:
    if version.tracer is None:
        return False
    if version.map.kind == "footprint":
        return Scale.of_footprint(version.tracer, version.map.subjects[1]).is_log
    return Scale.of_plume(version.tracer).is_log


def _unit(versions: Sequence[Version]) -> Unit:
    first = versions[0]
    if first.tracer:
        words = footprint_unit if first.map.kind == "footprint" else concentration_unit
        return Unit(1.0, words(first.tracer))
    if first.map.kind == "river_share":
        return PERCENT
    longest = max(np.nanmax(each.values, initial=0) for each in versions)
    # A unit of which the longest time holds ten or more
    return Unit(*fitting_unit(longest / 5, first.map.space.flow.units))


def _basis(versions: Sequence[Version], sigma: float | None = None) -> str:
    """Return the words in brackets for the time and the height of these maps, if any apply."""
    parts = [
        " against ".join(filter(None, dict.fromkeys(each.map.when for each in versions[::-1])))
    ]
    if sigma is None and any(each.map.space.chart.columns for each in versions):
        parts.append("mean over the depth")
    elif versions[0].map.space.flow.domain.dimension == 3:
        parts.append("in the middle plane of x3")
    return f" ({'; '.join(filter(None, parts))})" if any(parts) else ""


def _greatest(values: np.ndarray, errors: np.ndarray) -> float:
    """Return the greatest of the values that exceed their errors, or 0."""
    return float(values.max(initial=0, where=values > errors))


def _range_text(change: Image, name: str, unit: str) -> str:
    if np.isnan(change.values).all():
        return "They have no water in common."
    extremes = {
        "higher": _greatest(change.values, change.errors),
        "lower": _greatest(-change.values, change.errors),
    }
    parts = [
        f"{word} by up to {number(size, 2)} {unit}".strip()
        for word, size in extremes.items()
        if size
    ]
    if not parts:
        return "It is within the results' own error everywhere."
    return f"On this map, {name} is {', and '.join(parts)}."
