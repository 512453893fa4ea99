"""Where a flow's coordinates lie on the Earth, and the box that holds a map of it.

Points have their two coordinates along the last axis.
"""

from typing import TYPE_CHECKING

import numpy as np

from mather_hpc.inputs.units import LENGTH, in_si
from mather_hpc.results.units import coordinate_unit
from mather_hpc.spaces.interface import Flow, Space

if TYPE_CHECKING:
    from pyproj import CRS

DEGREES = "EPSG:4326"
_WIDEST_GAP = 60  # degrees: a mesh with no wider gap between its longitudes circles the globe


def crs_of(flow: Flow) -> "CRS | None":
    """Return the coordinate reference system, or None if the flow has no place on the Earth."""
    import pyproj

    name = DEGREES if flow.domain.geographic else flow.reading.crs
    return None if name is None else pyproj.CRS(name)


def crs_scale(flow: Flow) -> float:
    """Return one unit of the flow's coordinates in the unit of its CRS: 1000 for km on UTM."""
    crs = crs_of(flow)
    if crs is None or flow.domain.geographic:
        return 1.0
    return metres_per_coordinate(flow) / crs.axis_info[0].unit_conversion_factor


def metres_per_coordinate(flow: Flow) -> float:
    """Return the length of one unit of a flat flow's coordinates, or 1 if they have none."""
    return in_si(coordinate_unit(flow) or "m", LENGTH) or 1.0


def carried(x: np.ndarray, origin: Flow, target: Flow) -> np.ndarray:
    """Return the origin's points in the target's coordinates.

    Unless both flows have a CRS, they are taken to share their axes.
    """
    import pyproj

    systems = crs_of(origin), crs_of(target)
    if systems[0] is None or systems[1] is None:
        return x * (metres_per_coordinate(origin) / metres_per_coordinate(target))
    transform = pyproj.Transformer.from_crs(systems[0], systems[1], always_xy=True).transform
    moved = transform(*np.moveaxis(x * crs_scale(origin), -1, 0))
    return np.stack(moved, axis=-1) / crs_scale(target)


def box_round(x: np.ndarray, geographic: bool) -> np.ndarray:
    """Return the lowest and the highest corner of the least box round points [point, axis].

    On the globe its west lies within ±180°, and its east beyond 180° if it crosses the date line.
    """
    box = np.array([x.min(axis=0), x.max(axis=0)])
    if geographic:
        longitudes = np.sort((x[:, 0] + 180) % 360 - 180)
        gaps = np.diff(longitudes, prepend=longitudes[-1] - 360)
        west, gap = longitudes[gaps.argmax()], gaps.max()
        box[:, 0] = (west, west + 360 - gap) if gap > _WIDEST_GAP else (-180, 180)
    return box


def extent_of(space: Space) -> np.ndarray:
    """Return the corners, as `box_round` does, of all the fluid."""
    domain, chart = space.flow.domain, space.chart
    if chart.cells is None:  # a periodic grid lacks its last point
        return np.array([domain.origin, np.add(domain.origin, domain.size)])[:, :2] / domain.unit
    box = box_round(chart.points[:, :2], domain.geographic)
    if domain.geographic:  # a pole may lie within a triangle
        _, has_pole = chart.resampler(np.array([[0.0, -90], [0, 90]]))
        box[:, 1] = np.where(has_pole, [-90, 90], box[:, 1])
    return box


def ground_sides(box: np.ndarray, geographic: bool) -> np.ndarray:
    """Return a box's width and height in one unit, which on the globe is a degree of latitude."""
    return (box[1] - box[0]) * [np.cos(np.radians(box[:, 1].mean())) if geographic else 1, 1]


def pixel_centres(box: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the places [row, column, axis] of an image that fills the box, from its top down."""
    (west, south), (east, north) = box
    down, across = ((np.arange(count) + 0.5) / count for count in shape)
    return np.stack(np.meshgrid(west + across * (east - west), north - down * (north - south)), -1)
