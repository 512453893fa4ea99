"""Results' named places, and whether two mean the same water by one name on any meshes and maps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from mather_hpc.exports.georeference import carried, extent_of
from mather_hpc.results.result import Result
from mather_hpc.results.tabulation.scales import WHOLE_DOMAIN
from mather_hpc.spaces.interface import Flow, Space
from mather_hpc.spaces.slices import coordinate_periods, shortest_offsets

_OTHER_AREA = 0.02  # of a region: if more is not in its namesake, that has another outline
_OTHER_EDGE = 0.05  # of a region's size, for the greatest gap between two edges
_EDGE_POINTS = 200  # at which that gap is sought
_OTHER_POINT = 1e-5  # of the domain's size
_GAUSS_POINTS = (1 + 3 * np.eye(3)) / 6  # in a triangle, by their weights on its corners


class Landmark(NamedTuple):
    kind: str  # "region", "source" or "receptor"
    name: str
    points: np.ndarray  # [point, axis]: its place, or the two ends of each piece of a region's edge


def landmarks_of(results: Sequence[Result], frame: Flow) -> list[Landmark]:
    """Return the results' places in the coordinates of `frame`. Each is there once."""
    found: list[Landmark] = []
    for result in results:
        for kind, name, points in _landmarks(result):
            landmark = Landmark(kind, name, carried(points, result.flow, frame))
            if len(points) and not any(_is_same(landmark, each, frame) for each in found):
                found.append(landmark)
    return found


def _landmarks(result: Result) -> Iterator[Landmark]:
    tracers = list((result.tracers or {}).values())
    for tracer in tracers:
        for kind in ("source", "receptor"):
            for name, site in tracer.summary[f"{kind}s"].items():
                if "at" in site:
                    yield Landmark(kind, name, np.array([site["at"][:2]], float))
    if tracers:
        for name, outline in tracers[0].regions.items():
            yield Landmark("region", name, outline.edge.reshape(-1, 2))
    elif result.residence:
        for name in result.residence.plain_names:
            surface = result.residence.times[name].flow.chart.slice
            ends = [loop.repeat(2)[1:-1] for loop in surface.boundary_loops()]
            yield Landmark(
                "region", name, surface.points[np.concatenate([np.zeros(0, int), *ends])]
            )


def _is_same(landmark: Landmark, other: Landmark, frame: Flow) -> bool:
    if landmark[:2] != other[:2]:
        return False
    periods = coordinate_periods(frame.domain)[:2]
    ours, theirs = (
        shortest_offsets(each.points, other.points[0], periods) for each in (landmark, other)
    )
    if landmark.kind != "region":
        size = max(frame.domain.size) / frame.domain.unit
        return bool(np.abs(ours).max() <= _OTHER_POINT * size)
    gap = max(_greatest_gap(ours, theirs), _greatest_gap(theirs, ours))
    return bool(gap <= _OTHER_EDGE * np.ptp(theirs, axis=0).max())


def _greatest_gap(edge: np.ndarray, other: np.ndarray) -> float:
    """Return how far some points of one region's edge lie from another edge, at the most."""
    line = shapely.multilinestrings(shapely.linestrings(other.reshape(-1, 2, 2)))
    return shapely.distance(shapely.points(edge[:: 1 + len(edge) // _EDGE_POINTS]), line).max()


def is_fluid(space: Space, x: np.ndarray) -> np.ndarray:
    """Return whether each of these places [..., axis] lies in the fluid, seen from above."""
    is_known = np.isfinite(x).all(axis=-1)  # a projection has no place for the far side
    x = np.where(is_known[..., None], x, 0)
    if space.chart.cells is None:
        low, high = extent_of(space)
        return is_known & ((low <= x) & (x <= high)).all(axis=-1)
    return is_known & space.chart.resampler(x)[1]


def share_in_water(space: Space, other: Space, without: Space | None = None) -> float:
    """Return the share of a space's area that is the other's fluid, but not that of `without`."""
    surface = space.chart.slice
    corners = surface.corner_positions(surface.triangles)
    areas = np.abs(
        np.linalg.det(surface.isotropic(corners[:, 1:] - corners[:, :1], corners[:, :1]))
    )
    x = carried(_GAUSS_POINTS @ corners, space.flow, other.flow)
    is_shared = is_fluid(other, x)
    if without:
        is_shared &= ~is_fluid(without, x)
    return float(np.average(is_shared.mean(axis=1), weights=areas))


def moved_places(first: Result, other: Result) -> set[str]:
    """Return the names that both have, for regions with other outlines or points elsewhere."""
    moved = {*_moved_regions(first, other), *_moved_receptors(first, other)}
    wholes = first.whole_flow.space(), other.whole_flow.space()
    if min(share_in_water(*wholes), share_in_water(*wholes[::-1])) < 1 - _OTHER_AREA:
        moved.add(WHOLE_DOMAIN)
    return moved


def _moved_regions(first: Result, other: Result) -> Iterator[str]:
    """Yield those that hold water which the other result has too, but outside that region."""
    if not (first.residence and other.residence):
        return
    for name in filter(None, first.residence.times.keys() & other.residence.times.keys()):
        ours, theirs = (each.times[name].flow for each in (first.residence, other.residence))
        lost = share_in_water(ours, other.residence.whole, without=theirs)
        gained = share_in_water(theirs, first.residence.whole, without=ours)
        if max(lost, gained) > _OTHER_AREA:
            yield name


def _moved_receptors(first: Result, other: Result) -> Iterator[str]:
    """Yield the points that lie elsewhere, and the regions too if they have no meshes to tell."""
    if not (first.tracers and other.tracers):
        return
    ours, theirs = (
        {each.name: each for each in landmarks_of([result], first.flow) if each.kind != "source"}
        for result in (first, other)
    )
    sites = [
        next(iter(each.values())).summary["receptors"] for each in (first.tracers, other.tracers)
    ]
    for name in ours.keys() & theirs.keys():
        if ours[name].kind == theirs[name].kind == "region" and first.residence and other.residence:
            continue
        heights = {each.get(name, {}).get("sigma") for each in sites}
        if len(heights) > 1 or not _is_same(theirs[name], ours[name], first.flow):
            yield name
