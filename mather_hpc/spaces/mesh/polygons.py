"""Polygons cut into triangles."""

import numpy as np

from mather_hpc.spaces.mesh.triangles import fan

_FLAT = 1e-6  # of a polygon's area


def triangulated(polygons: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `fan`, unless a polygon is concave or has a corner on a straight side."""
    triangles, faces = fan(polygons)
    if polygons.shape[1] == 3:
        return triangles, faces
    areas = _areas(points[triangles])
    normals = np.column_stack([np.bincount(faces, part, len(polygons)) for part in areas.T])
    is_sound = (areas * normals[faces]).sum(axis=1) > _FLAT * (normals[faces] ** 2).sum(axis=1)
    # A triangle may be stored as a quadrilateral with one corner twice.
    is_sound |= (triangles == np.roll(triangles, 1, axis=1)).any(axis=1)
    for face in np.unique(faces[~is_sound]):
        own = slice(*np.searchsorted(faces, [face, face + 1]))
        corners = polygons[face][polygons[face] >= 0].tolist()
        if (cut := _by_ears(corners, points, normals[face])) is not None:
            triangles[own] = cut
    return triangles, faces


def _areas(corners: np.ndarray) -> np.ndarray:
    first = corners[..., 0, :]
    return np.cross(corners[..., 1, :] - first, corners[..., 2, :] - first)


def _by_ears(corners: list[int], points: np.ndarray, normal: np.ndarray) -> list[list[int]] | None:
    """The best-shaped ear first. None if there is none, as the polygon crosses itself."""
    triangles, least = [], _FLAT * normal @ normal
    while len(corners) >= 3:
        ears = np.array([np.roll(corners, shift) for shift in (1, 0, -1)]).T
        x = points[ears]
        areas = _areas(x) @ normal
        # Each corner's side of each ear's three edges: [ear, edge, corner]
        edges, offsets = np.roll(x, -1, axis=1) - x, points[corners] - x[:, :, None]
        is_within = (np.cross(edges[:, :, None], offsets) @ normal >= -least).all(axis=1)
        is_free = is_within.sum(axis=1) == 3
        shapes = np.where(is_free & (areas > least), areas / (edges**2).sum(axis=(1, 2)), 0)
        if not shapes.any():
            return None
        triangles.append(ears[shapes.argmax()].tolist())
        del corners[shapes.argmax()]
    return triangles
