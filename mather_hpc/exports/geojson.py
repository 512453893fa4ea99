"""A 2D result as GeoJSON for a GIS: sets, cores, their tracks, residence times and tracers.

Features are made in the flow's coordinates. If the flow has a place on the Earth, they are then
put as RFC 7946 asks: in longitude and latitude, and cut at the date line.

`Fibres` has the sets' functions at the stored times (frames), and its report has their tracks,
which are the paths of their centres, and their cores. `flow.reading.crs` is the map projection
of a flat flow's coordinates, if it is known. Polygons are found on the chart's slice, a surface
of triangles, to whose points `restrict` takes the chart's values.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping
from shapely.geometry.base import BaseGeometry
from shapely.geometry.polygon import orient

from mather_hpc.durations import fitting_unit
from mather_hpc.errors import InputError
from mather_hpc.exports.georeference import DEGREES, crs_of, crs_scale
from mather_hpc.exports.output import GENERATOR
from mather_hpc.exports.tracer_features import Feature, tracer_features
from mather_hpc.results.dates import date_of
from mather_hpc.results.result import Result
from mather_hpc.sets.family import Sets
from mather_hpc.sets.fibres import Fibres
from mather_hpc.sets.outlines import polygons_of, positive_region
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.membership import margins_of
from mather_hpc.spaces.slices import coordinate_periods, shortest_offsets
from mather_hpc.timescales.result import Residence
from mather_hpc.workflow.report import verdict_lines

_MOST_BANDS = 8  # of residence time, in each region


def write(result: Result, path: Path) -> None:
    """Write the result as one FeatureCollection.

    A feature's property "kind" is "set" or "core" for a polygon at one stored time, "set track" or
    "core track" for a centre's path, and "residence" for the area in which the residence time
    exceeds its "longer_than". Those areas are nested, and their "region" is None for the whole
    domain. "dye" is a region's water, with its dye test. `tracer_features` has
    the other kinds.
    """
    flow, summary = result.flow, result.summary
    if flow.domain.dimension != 2:
        raise InputError("GeoJSON is flat, and this flow is 3D. Export it to a .nc file.")
    found: list[Feature] = []
    sets = result.sets
    if sets and result.fibres:
        found += _sets(sets, result.fibres)
        found += _set_tracks(flow, result.fibres)
        found += _cores(flow, result.fibres, summary.get("cores", []))
    if result.residence:
        found += _dye_tests(result.residence)
        found += _residence_bands(result.residence)
    found += tracer_features(result.tracers or {})

    is_on_earth = flow.domain.geographic or flow.reading.crs is not None
    features = []
    for geometry, properties in found:
        if is_on_earth and not geometry.is_empty:
            geometry = _cut_at_date_line(in_degrees(geometry, flow))
        if not geometry.is_empty:
            shape = mapping(_anticlockwise(geometry))
            features.append({"type": "Feature", "properties": properties, "geometry": shape})
    # The lines are pairs of a label and a text, and the first is the whole run's.
    _, verdict = next(verdict_lines(summary))
    collection = {
        "type": "FeatureCollection",
        "generator": GENERATOR,
        "verdict": verdict,
        "units": flow.units,
        "positions": "longitude and latitude" if is_on_earth else "the flow's own coordinates",
        "features": features,
    }
    path.write_text(json.dumps(collection, allow_nan=False))


def _time_properties(flow: Flow, time: float) -> dict[str, Any]:
    properties: dict[str, Any] = {"time": float(time)}
    if date := date_of(flow, time):
        properties["date"] = date.isoformat()
    return properties


def _sets(sets: Sets, fibres: Fibres) -> Iterator[Feature]:
    """Yield each set's polygons in each frame."""
    surface = sets.space.chart.slice
    for time, values in zip(fibres.time, fibres.values, strict=True):
        # A set's margin is a function that is positive exactly in that set.
        for index, margin in enumerate(margins_of(values, sets.rule)):
            properties = {"kind": "set", "set": index} | _time_properties(sets.flow, time)
            yield positive_region(surface, surface.restrict(margin)), properties


def _track_geometry(track: list[list[float]], flow: Flow) -> BaseGeometry:
    """Return a line that is unbroken across periodic sides, or a point if nothing moves."""
    x = np.array(track)
    steps = shortest_offsets(x[1:], x[:-1], coordinate_periods(flow.domain))
    x[1:] = x[0] + np.cumsum(steps, axis=0)
    return shapely.LineString(x) if np.ptp(x, axis=0).any() else shapely.Point(x[0])


def _set_tracks(flow: Flow, fibres: Fibres) -> Iterator[Feature]:
    for index, track in enumerate(fibres.report.get("tracks", ())):
        yield _track_geometry(track, flow), {"kind": "set track", "set": index}


def _cores(flow: Flow, fibres: Fibres, summaries: list[dict[str, Any]]) -> Iterator[Feature]:
    """Yield each core's track, and its polygon in each frame.

    "rank" is the core's place by roundness, and is 1 for the roundest.
    """
    cores = zip(fibres.report.get("cores", ()), summaries, strict=True)
    for rank, (core, summary) in enumerate(cores, 1):
        facts = {"rank": rank} | {key: value for key, value in summary.items() if key != "track"}
        yield _track_geometry(core["track"], flow), {"kind": "core track"} | facts
        for time, outline in zip(fibres.time, core["outlines"], strict=True):
            properties = {"kind": "core"} | facts | _time_properties(flow, time)
            yield polygons_of(shapely.Polygon(outline)), properties


def _dye_tests(residence: Residence) -> Iterator[Feature]:
    """Yield each region's water, with the summary's figures of its dye test."""
    for name, dye in residence.dyes.items():
        chart = residence.times[name].flow.chart
        water = positive_region(chart.slice, chart.slice.restrict(np.ones(len(chart.points))))
        yield water, {"kind": "dye", "region": name} | dye.summary


def _residence_bands(residence: Residence) -> Iterator[Feature]:
    """Yield where the time exceeds round values: its mean over phases, or from a span's start."""
    from matplotlib.ticker import MaxNLocator  # Matplotlib is slow to import

    for name, field in residence.times.items():
        flow, chart = field.flow, field.flow.space().chart
        function = field.function(np.zeros(1)) if flow.span else field.terms.mean(field.values)
        times = chart.slice.restrict(chart.values(function[None])[0])
        # A unit of which the longest time holds ten or more: its size in the result's, and its name
        scale, unit = fitting_unit(times.max() / 5, flow.units)
        levels = MaxNLocator(_MOST_BANDS, steps=[1, 2, 5, 10]).tick_values(0, times.max() / scale)
        for level in levels[1:]:  # the first is 0
            properties = {
                "kind": "residence",
                "region": name,
                "longer_than": float(level * scale),
                "label": f"over {level:g} {unit}".strip(),
            }
            yield positive_region(chart.slice, times - level * scale), properties


def in_degrees(geometry: BaseGeometry, flow: Flow) -> BaseGeometry:
    """Return the geometry in longitude and latitude, with no jump at the date line."""
    if flow.domain.geographic:
        return geometry
    import pyproj

    to_degrees = pyproj.Transformer.from_crs(crs_of(flow), DEGREES, always_xy=True).transform
    to_crs_unit = crs_scale(flow)

    def transformed(x: np.ndarray) -> np.ndarray:
        lon, lat = to_degrees(*(to_crs_unit * x.T))
        return np.stack([lon - 360 * np.rint((lon - lon[0]) / 360), lat], axis=1)

    return shapely.transform(geometry, transformed)


def _cut_at_date_line(geometry: BaseGeometry) -> BaseGeometry:
    """Return the geometry within longitudes ±180°, in several pieces if it crosses them."""
    is_area = geometry.geom_type == "MultiPolygon"
    if is_area:
        geometry = polygons_of(geometry)
    west, _, east, _ = geometry.bounds
    # The copies of the globe that the geometry reaches; copy 0 has the longitudes ±180°.
    turns = range(int((west + 180) // 360), int((east + 180) // 360) + 1)
    copies = [translate(geometry, -360 * turn) for turn in turns]
    if len(copies) == 1:
        return polygons_of(copies[0]) if is_area else copies[0]
    world = shapely.box(-180, -91, 180, 91)  # beyond the poles, so that only longitudes are cut
    if is_area:
        return polygons_of(shapely.union_all([polygons_of(copy) & world for copy in copies]))
    pieces = shapely.get_parts([shapely.clip_by_rect(copy, *world.bounds) for copy in copies])
    return shapely.MultiLineString([piece for piece in pieces if piece.length])


def _anticlockwise(geometry: BaseGeometry) -> BaseGeometry:
    """Return the geometry with its outer rings anticlockwise, and its holes clockwise."""
    if geometry.geom_type != "MultiPolygon":
        return geometry
    return shapely.MultiPolygon([orient(polygon) for polygon in geometry.geoms])
