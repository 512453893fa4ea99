"""The [regions] of a case, from corners, formulas or GeoJSON."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mather_hpc.errors import InputError, shorten
from mather_hpc.inputs.case.reader import names_file
from mather_hpc.inputs.case.text import read_text
from mather_hpc.inputs.functions import OfPlace
from mather_hpc.spaces.basin import Zone
from mather_hpc.spaces.flow import Flow

_LARGEST_FILE = 2**27  # bytes


@dataclass(frozen=True, eq=False)
class _Inside:
    """1 in a polygon and on its edge, and otherwise −1."""

    polygon: Any
    geographic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        import shapely

        shapely.prepare(self.polygon)
        first, west = x[:, 0], self.polygon.bounds[0]
        if self.geographic:
            first = first - 360 * np.floor((first - west + 1e-9) / 360)
        return np.where(shapely.intersects_xy(self.polygon, first, x[:, 1]), 1.0, -1.0)


def with_regions(
    flow: Flow, regions: Mapping[str, Any], within: str | None, parameters: Mapping[str, float]
) -> Flow:
    if not regions and within is None:
        return flow
    if (basin := flow.basin) is None:
        raise InputError(
            "regions need a mesh, and this flow is in Fourier waves. Make a 2D flow with "
            'domain.space = "mesh".'
        )
    zones = {
        name: _zone(name, given, parameters, flow.domain.geographic)
        for name, given in regions.items()
    }
    return basin.named(zones, within or basin.within)


def _zone(name: str, given: Any, parameters: Mapping[str, float], geographic: bool) -> Zone:
    key = f"regions.{name}"
    if callable(given) or (isinstance(given, str) and not names_file(given)):
        return Zone(name, OfPlace.of(key, given, parameters), np.empty((0, 2)))
    import shapely  # only polygons need it

    if isinstance(given, list):
        if len(set(map(tuple, given))) < 3:
            raise InputError(f"{key} is empty: it has fewer than 3 corners. Give 3 or more.")
        pieces = [shapely.Polygon(given)]
    else:
        pieces = _from_geojson(key, name, given)
    for piece in pieces:
        if not np.isfinite(shapely.get_coordinates(piece)).all():
            raise InputError(f"{key} has a corner that is not a finite number. Correct it.")
        if not piece.convex_hull.area:
            raise InputError(f"{key} is empty: its corners lie on a line. Correct them.")
        if not piece.is_valid:
            where = shapely.is_valid_reason(piece).partition("[")[2].rstrip("]").replace(" ", ", ")
            raise InputError(
                f"{key} crosses itself at ({where}). List its corners in their order round it."
            )
    polygon = shapely.union_all(pieces)
    inner = [part.representative_point() for part in shapely.get_parts(polygon)]
    return Zone(name, _Inside(polygon, geographic), shapely.get_coordinates([polygon, *inner]))


def _from_geojson(key: str, name: str, given: Any) -> list[Any]:
    """All of its polygons; or those of the features that bear the region's name, if any do."""
    import shapely
    from shapely.geometry import shape

    label = f"{key}: {given}" if isinstance(given, str) else key
    text = read_text(Path(given), _LARGEST_FILE) if isinstance(given, str) else None
    try:
        features = list(_features(given if text is None else json.loads(text)))
        own = [each for each in features if name in (each.get("properties") or {}).values()]
        shapes = [shape(each["geometry"]) for each in own or features if each.get("geometry")]
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{label} is not GeoJSON ({shorten(error)}). Export it as GeoJSON, or list its corners."
        ) from None
    parts = shapely.get_parts(shapely.get_parts(shapes)) if shapes else []
    if not (
        polygons := [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]
    ):
        raise InputError(f"{label} holds no polygon. Draw the region as one, not as a line.")
    return polygons


def _features(document: Any) -> Iterator[Mapping[str, Any]]:
    if document["type"] == "FeatureCollection":
        yield from document["features"]
    else:
        yield document if document["type"] == "Feature" else {"geometry": document}
