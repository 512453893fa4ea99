"""The map's JSON: its layers, their fields and their meshes, in a size that can be mailed."""

from dataclasses import replace
from typing import Any

import numpy as np

from mather_hpc.exports.viewer.layers import EXPOSURES, Frames, Layer, layers_of
from mather_hpc.exports.viewer.meshes import DrawnMesh
from mather_hpc.exports.viewer.moments import MapClock
from mather_hpc.exports.viewer.packing import packed
from mather_hpc.exports.viewer.places import Places
from mather_hpc.plots.canvas import LAYER_HEIGHTS, Canvas
from mather_hpc.results.result import Result
from mather_hpc.results.section import section_line
from mather_hpc.spaces.chart import Chart

_LEVELS = 4095  # a value's code is from 1 to this, or 0 on dry ground
MOST_VALUES = 5_000_000  # in all fields. Each takes about a byte of the page
_VALUES_FOR_A_POINT = 12  # what its place and its triangles take
_MOST_POINTS, _FEWEST_POINTS = 150_000, 500  # between which a mesh is thinned to meet that


def map_data(
    result: Result, section: Any = None, most_values: int = MOST_VALUES
) -> dict[str, Any] | None:
    """Return the map's JSON, or None if the result has no sets, time scales or tracers.

    Layers name their "parts" and their "ground" by places in "fields" and "meshes". `section` is
    the user's line, if any. To stay within `most_values`, exposure times first lose all but their
    means, and then the largest meshes are thinned.
    """
    if not (result.fibres or result.residence or result.tracers):
        return None
    places, clock, heights = Places(result), MapClock(result), _heights(result)
    layers = layers_of(result, places, clock)
    budget, most_points = most_values / len(heights), _MOST_POINTS
    if _values_in(layers, most_points) > budget:
        layers = [_without_times(each) if each.group == EXPOSURES else each for each in layers]
    while _values_in(layers, most_points) > budget and most_points > _FEWEST_POINTS:
        most_points = int(0.8 * most_points)
    fields, charts = _fields(layers), _charts(layers)
    meshes = {chart: DrawnMesh.of(chart, most_points, places.points) for chart in charts}
    return places.as_json(section_line(places.flow, section)) | {
        "levels": _LEVELS,
        "heights": list(heights.values()),
        "tide_of": clock.place,
        "is_thinned": any(mesh.is_thinned for mesh in meshes.values()),
        "meshes": [_mesh_json(mesh, places) for mesh in meshes.values()],
        "fields": [
            {"mesh": charts.index(each.chart)} | _field_json(each, meshes[each.chart], [*heights])
            for each in fields
        ],
        "layers": [_layer_json(layer, fields, charts) for layer in layers],
    }


def _heights(result: Result) -> dict[float | None, str]:
    """Return the label of each σ or x3 that the map offers. A 2D flow has only None."""
    space = result.flow.space()
    if space.chart.columns:
        return dict(LAYER_HEIGHTS)
    if result.flow.domain.dimension == 3:
        return {x3: f"x3 = {x3:.3g}" for x3 in Canvas(space).heights}
    return {None: ""}


def _fields(layers: list[Layer]) -> list[Frames]:
    return list(dict.fromkeys(part for layer in layers for part in layer.parts))


def _charts(layers: list[Layer]) -> list[Chart]:
    grounds = [layer.ground for layer in layers]
    return list(dict.fromkeys([*grounds, *(frames.chart for frames in _fields(layers))]))


def _values_in(layers: list[Layer], most_points: int) -> int:
    """Return the size of one height's data, if no mesh has more than so many points."""
    points = {chart: min(len(chart.slice.points), most_points) for chart in _charts(layers)}
    in_fields = (points[f.chart] * (len(f.stills) + len(f.labels)) for f in _fields(layers))
    return _VALUES_FOR_A_POINT * sum(points.values()) + sum(in_fields)


def _without_times(layer: Layer) -> Layer:
    [part] = layer.parts
    return replace(layer, parts=(Frames(part.chart, part.stills),)) if part.stills else layer


def _mesh_json(mesh: DrawnMesh, places: Places) -> dict[str, Any]:
    """Return a mesh whose points count in steps from the domain's least corner."""
    x1, x2 = np.rint((mesh.points - places.bounds[0]) / places.step).T
    walls, open_sides = mesh.shores()
    return {
        "x1": packed(x1[None]),
        "x2": packed(x2[None]),
        "corners": packed(mesh.triangles.T),
        "walls": packed(walls.reshape(1, -1)),
        "open_sides": packed(open_sides.reshape(1, -1)),
        "has_land": mesh.chart.cells is not None and len(walls) + len(open_sides) > 0,
    }


def _field_json(frames: Frames, mesh: DrawnMesh, heights: list[float | None]) -> dict[str, Any]:
    """Return the "codes" [frame, point] at each height, and the "range" that they divide evenly.

    The stills come before the times. If the field is "logarithmic", so are its codes.
    """
    on_chart = np.array([*frames.stills.values(), *(frames.at_times() if frames.at_times else ())])
    values = np.array([mesh.sampled(on_chart, height) for height in heights], float)
    if frames.log_floor:
        values = np.log10(np.maximum(values, frames.log_floor))
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    codes = np.nan_to_num(1 + np.rint((values - low) / (high - low or 1) * (_LEVELS - 1)))
    return {
        "range": [low, high],
        "logarithmic": bool(frames.log_floor),
        "has_dry_ground": len(known) < values.size,
        "codes": list(map(packed, codes)),
    }


def _layer_json(layer: Layer, fields: list[Frames], charts: list[Chart]) -> dict[str, Any]:
    return layer.extras | {
        "name": layer.name,
        "group": layer.group,
        "meaning": layer.meaning,
        "parts": [fields.index(part) for part in layer.parts],
        "ground": charts.index(layer.ground),
        "stills": list(layer.parts[0].stills),
        "times": layer.parts[0].labels,
        "window": layer.window.tolist(),
        "colours": layer.colours(np.linspace(0, 1, 256), bytes=True)[:, :3].tobytes().hex(),
        "unit_size": layer.unit.size,
        "unit": layer.unit.name,
        "limits": layer.limits,
    }
