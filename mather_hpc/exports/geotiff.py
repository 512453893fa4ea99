"""One map of a result as a GeoTIFF: north up, in the flow's own CRS, with NaN for land.

A pixel has the value at its centre, interpolated on the mesh that the field was solved on.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mather_hpc.errors import InputError, shorten
from mather_hpc.exports.georeference import (
    crs_of,
    crs_scale,
    extent_of,
    ground_sides,
    pixel_centres,
)
from mather_hpc.exports.output import GENERATOR, NAME
from mather_hpc.results.dates import moment
from mather_hpc.results.named_maps import NamedMap, chosen_map, named_maps
from mather_hpc.results.result import Result
from mather_hpc.results.tables import conditions_of
from mather_hpc.results.tabulation.tracers import height_text
from mather_hpc.spaces.interface import Space
from mather_hpc.workflow.user_times import times_in

_FEWEST_PIXELS, _MOST_PIXELS = 100_000, 8_000_000
_FINEST_SHARE = 0.01  # of a mesh's points, which may be less than two pixels apart
_PIXELS_AT_ONCE = 250_000
_SIGMAS = {"surface": 0.0, "bed": -1.0, "mean": None}


@dataclass(frozen=True)
class MapChoice:
    """What the user asked for. None stands for the default."""

    field: str | None = None
    times: Sequence[float | str] | None = None
    height: str | float | None = None  # a key of _SIGMAS, a σ, or in a 3D box an x3
    window: Sequence[float] | None = None  # x1 and x2 of the lowest corner, and of the highest


def is_ours(path: Path) -> bool:
    """Return whether we wrote this GeoTIFF."""
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.resolve(), driver="GTiff") as file:
            return str(file.tags().get("TIFFTAG_SOFTWARE")).startswith(NAME)


def drop_caches(path: Path) -> None:
    """Remove the overviews and statistics that a GIS kept of an earlier map, as GDAL does."""
    for suffix in (".ovr", ".aux.xml"):
        path.with_name(path.name + suffix).unlink(missing_ok=True)


def write(result: Result, path: Path, choice: MapChoice) -> None:
    """Write the chosen map, with a band for each time and each of its functions."""
    import rasterio

    flow, field = result.flow, chosen_map(named_maps(result), choice.field)
    height, height_text = _height(field.space, choice.height)
    frames = _frames(field, [] if choice.times is None else times_in(flow, choice.times))
    box = extent_of(field.space) if choice.window is None else _window(choice.window, field.space)
    x = pixel_centres(box, _shape(field.space, box))
    images = _images(field, [values for _, values in frames], x, height)
    if np.isnan(images).all():
        (west, south), (east, north) = extent_of(field.space)
        raise InputError(
            f"{field.name} has no value there. It lies within --window {west:.8g} {south:.8g} "
            f"{east:.8g} {north:.8g}."
        )
    functions = range(len(images) // len(frames))
    descriptions = [
        _joined(field.title, f"function {j}" if len(functions) > 1 else "", when, height_text)
        for when, _ in frames
        for j in functions
    ]

    crs, (count, rows, columns) = crs_of(flow), images.shape
    (west, south), (east, north) = box * crs_scale(flow)
    profile = {
        "driver": "GTiff",
        "dtype": "float32",
        "nodata": np.nan,
        "crs": crs and crs.to_wkt(),
        "transform": rasterio.Affine(
            (east - west) / columns, 0, west, 0, (south - north) / rows, north
        ),
        "tiled": True,
        "compress": "deflate",
        "predictor": 3,  # for floating point
    }
    # In memory, since GDAL only logs a full disk
    with rasterio.MemoryFile() as memory:
        with memory.open(width=columns, height=rows, count=count, **profile) as file:
            file.write(images)
            file.descriptions = descriptions
            file.units = [field.units or ""] * count
            file.update_tags(
                TIFFTAG_SOFTWARE=GENERATOR,
                TIFFTAG_IMAGEDESCRIPTION=field.title,
                field=field.name,
                description=descriptions[0] if count == 1 else field.title,
                units=field.units or "those of the case",
                verdict=field.verdict or "none yet",
                **dict(conditions_of(result.summary)),
            )
        path.write_bytes(memory.read())


def _joined(*parts: str) -> str:
    return "; ".join(filter(None, parts))


def _frames(field: NamedMap, times: Sequence[float]) -> list[tuple[str, np.ndarray]]:
    """Return the words for each time, and the field's values on its chart then."""
    if not times:
        return [(field.when, field.values(None))]
    if not field.takes_time:
        raise InputError(
            f"{field.name} does not change in time. Leave out --times, or choose a concentration_ "
            "field."
        )
    flow, last = field.space.flow, max(times)
    return [(moment(flow, time, last), field.values(time)) for time in times]


def _height(space: Space, height: str | float | None) -> tuple[float | None, str]:
    """Return the third coordinate of the map's plane if it has one, and the words for that."""
    domain = space.flow.domain
    if space.chart.columns:
        sigma = _SIGMAS.get(str(height).lower(), height)
        if sigma is None:
            return None, "mean over the depth"
        sigma = _number_within(sigma, -1, 0, "surface, bed, mean or a sigma")
        return sigma, height_text({"sigma": sigma}).strip()
    if domain.dimension == 3:
        low, size = domain.origin[2] / domain.unit, domain.size[2] / domain.unit
        x3 = low + size / 2 if height is None else _number_within(height, low, low + size, "an x3")
        return x3, f"at x3 = {x3:g}"
    if height not in (None, "mean"):
        raise InputError("this flow has no layers. Leave out --height, or run it with flow.layers.")
    return None, ""


def _number_within(height: str | float, low: float, high: float, choices: str) -> float:
    try:
        number = float(height)
    except ValueError:
        number = np.nan
    if not low <= number <= high:
        raise InputError(
            f"there is no height '{shorten(height)}'. Give --height {choices} from {low:g} to "
            f"{high:g}."
        )
    return number


def _window(corners: Sequence[float], space: Space) -> np.ndarray:
    """Return the user's window as a box, which on the globe goes east from the first corner."""
    domain = space.flow.domain
    box = np.resize(np.array(corners, float), (2, 2))
    if domain.geographic and np.isfinite(box).all():
        west, east = box[:, 0]
        box[:, 0] = (west + 180) % 360 - 180 + np.array([0, (east - west) % 360 or east - west])
        box[:, 1] = box[:, 1].clip(-90, 90)
    elif space.chart.cells is None:  # a box has no land to end its values
        box = box.clip(*extent_of(space))
    if np.size(corners) != 4 or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        raise InputError(
            "the window holds none of the map. Give --window the x1 and x2 of its lowest corner, "
            "and then those of its highest."
        )
    return box


def _shape(space: Space, box: np.ndarray) -> tuple[int, int]:
    """Return the rows and columns of square pixels that are half as wide as the finest cells."""
    surface = space.chart.slice
    corners = surface.corner_positions(surface.triangles)
    sides = surface.isotropic(corners - np.roll(corners, 1, axis=1), corners)
    pixel = np.quantile(np.linalg.norm(sides, axis=-1), _FINEST_SHARE) / 2
    size = ground_sides(box, surface.geographic)
    pixel = np.clip(pixel, *np.sqrt(size.prod() / np.array([_MOST_PIXELS, _FEWEST_PIXELS])))
    columns, rows = np.ceil(size / pixel).clip(1, _MOST_PIXELS).astype(int).tolist()
    return rows, columns


def _images(
    field: NamedMap, frames: Sequence[np.ndarray], x: np.ndarray, height: float | None
) -> np.ndarray:
    """Return the bands of all frames at the places x [row, column, axis]."""
    strips = np.array_split(x, min(len(x), 1 + x[..., 0].size // _PIXELS_AT_ONCE))
    return np.hstack([field.sampled(frames, strip, height).astype(np.float32) for strip in strips])
