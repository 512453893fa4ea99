"""The surface that a mesh lies on: from the user's coordinates to points of 3-space, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mather_hpc.errors import InputError

EARTH_RADIUS = 6_371_000.0  # metres: the mean radius


def as_points(x: Any, lengths: tuple[int, ...] = (2,)) -> np.ndarray:
    points = np.asarray(x, float)
    if not points.ndim or points.shape[-1] not in lengths:
        raise InputError(
            f"positions of shape {points.shape} are not points of this domain. Give the 2 "
            "coordinates along the last axis."
        )
    return points


@dataclass(frozen=True)
class Plane:
    axis_names = ("x1", "x2")

    scale: float = 1.0  # of the coordinates' unit, in the results' unit of length
    origin: tuple[float, ...] = (0.0, 0.0)
    periods: tuple[float, ...] = (0.0, 0.0)  # 0 where the axis is not periodic

    def embed(self, x: Any) -> np.ndarray:
        x = as_points(x)
        return np.concatenate([self.scale * x, np.zeros_like(x[..., :1])], axis=-1)

    def wrapped(self, x: Any) -> np.ndarray:
        x, periods = as_points(x), np.array(self.periods)
        if not periods.any():
            return x
        return np.where(
            periods > 0, self.origin + (x - self.origin) % (periods + (periods == 0)), x
        )

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        return points[..., :2] / self.scale

    def project(self, points: np.ndarray) -> np.ndarray:
        return points

    def up(self, points: np.ndarray) -> np.ndarray:
        return np.broadcast_to([0.0, 0.0, 1.0], points.shape)

    def directions(self, points: np.ndarray) -> np.ndarray:
        """The unit vectors of the velocity's components, indexed [*points, component, axis]."""
        return np.broadcast_to(np.eye(3)[:2], (*points.shape[:-1], 2, 3))


@dataclass(frozen=True)
class Sphere:
    """Coordinates are longitude and latitude in degrees."""

    axis_names = ("longitude", "latitude")

    radius: float = EARTH_RADIUS
    middle: float = 0.0  # longitudes are returned within 180° of this

    def embed(self, x: Any) -> np.ndarray:
        x = as_points(x, (2, 3))
        if x.shape[-1] == 3:
            return self.project(x)
        lon, lat = np.moveaxis(np.radians(x), -1, 0)
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return self.radius * np.stack(unit, axis=-1)

    def wrapped(self, x: Any) -> np.ndarray:
        return as_points(x, (2, 3))

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        a, b, c = np.moveaxis(points, -1, 0)
        lon = (np.degrees(np.arctan2(b, a)) - self.middle + 180) % 360 + self.middle - 180
        return np.stack([lon, np.degrees(np.arctan2(c, np.hypot(a, b)))], axis=-1)

    def project(self, points: np.ndarray) -> np.ndarray:
        return self.radius * self.up(points)

    def up(self, points: np.ndarray) -> np.ndarray:
        return points / np.linalg.norm(points, axis=-1, keepdims=True)

    def directions(self, points: np.ndarray) -> np.ndarray:
        """East and north. At a pole they follow the meridian that rounding leaves in the point."""
        lon = np.arctan2(points[..., 1], points[..., 0])
        east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
        return np.stack([east, np.cross(self.up(points), east)], axis=-2)


Surface = Plane | Sphere


def place(surface: Surface, point: np.ndarray) -> str:
    """A point, for a message."""
    return "({:.6g}, {:.6g})".format(*surface.coordinates(point))
