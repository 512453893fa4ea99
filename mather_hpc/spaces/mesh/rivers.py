"""Stretches of the boundary where water comes in and none leaves."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from mather_hpc.errors import InputError
from mather_hpc.runtime.halo import places_in
from mather_hpc.spaces.harmonics import Harmonics
from mather_hpc.spaces.mesh.fields import Fields
from mather_hpc.spaces.mesh.part import Part
from mather_hpc.spaces.mesh.triangles import LAST, NEXT, Mesh
from mather_hpc.spaces.time_terms import TimeTerms


@dataclass(frozen=True, eq=False)
class Rivers:
    sides: np.ndarray  # as 3·triangle + side
    discharge: np.ndarray  # into the water, indexed [term, side]

    def within(self, part: Part) -> "Rivers":
        """Those sides that lie in a rank's part, by its own numbers."""
        triangles, sides = np.divmod(self.sides, 3)
        met = np.isin(triangles, part.triangle_numbers)
        places = places_in(part.triangle_numbers, triangles[met])
        return Rivers(3 * places + sides[met], self.discharge[:, met])

    def on_sides(self, mesh: Mesh, term: int) -> np.ndarray:
        """Indexed [triangle, side]."""
        return np.bincount(self.sides, self.discharge[term], mesh.triangles.size).reshape(-1, 3)

    def on_corners(self, mesh: Mesh, term: int) -> np.ndarray:
        """Indexed [triangle, corner]. Each end of a side has half."""
        sides = self.on_sides(mesh, term)
        return (sides[:, NEXT] + sides[:, LAST]) / 2

    def on_nodes(self, mesh: Mesh) -> np.ndarray:
        ends = np.concatenate([mesh.corners[:, way].ravel()[self.sides] for way in (NEXT, LAST)])
        return np.array([np.bincount(ends, np.tile(q / 2, 2), mesh.size) for q in self.discharge])


def segments(mesh: Mesh, sides: np.ndarray) -> np.ndarray:
    """The two ends of each."""
    return np.stack([mesh.points[mesh.triangles[:, way].ravel()[sides]] for way in (NEXT, LAST)], 1)


def with_mouths(mesh: Mesh, mouths: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """The mesh with those sides that lie on these segments no longer open; and the sides."""
    sides = np.flatnonzero(mesh.across < 0)
    if not len(mouths) or not len(sides):
        return mesh, sides[:0]
    middles = segments(mesh, sides).mean(axis=1)
    nearest = cKDTree(mouths.mean(axis=1)).query(middles, [1, 2, 3])[1] % len(mouths)
    start, end = np.moveaxis(mouths[nearest], 2, 0)
    detour = sum(np.linalg.norm(middles[:, None] - each, axis=2) for each in (start, end))
    is_mouth = (detour < 1.001 * np.linalg.norm(end - start, axis=2)).any(axis=1)
    is_open, still_open = mesh.is_open.copy(), ~is_mouth & mesh.open_sides.ravel()[sides]
    for chosen, value in ((is_mouth, False), (still_open, True)):
        for way in (NEXT, LAST):
            is_open[mesh.corners[:, way].ravel()[sides[chosen]]] = value
    return mesh.with_open(is_open), sides[is_mouth]


def discharge_through(
    mesh: Mesh, sides: np.ndarray, fields: Fields, terms: TimeTerms
) -> np.ndarray:
    """As the input gives it, less any part that would turn it outward."""
    mesh, sides = mesh.part(sides // 3), 3 * np.arange(len(sides)) + sides % 3
    start, end = segments(mesh, sides).swapaxes(0, 1)
    gauss = start + (0.5 + np.array([-1, 1]) / 12**0.5)[:, None, None] * (end - start)
    inward = 2 * mesh.areas[sides // 3, None] * mesh.gradients.reshape(-1, 3)[sides]
    # A little inside, where data on faces has its values
    points = mesh.surface.project(gauss + 1e-3 * (mesh.centres[sides // 3] - gauss))
    discharge = np.einsum("tsa,sa->ts", fields.transport(points), inward)
    if isinstance(terms, Harmonics):
        mean = np.maximum(discharge[0], 0)
        ebb = discharge[0] - np.min([probe.of(discharge) for probe in terms.probes()], axis=0)
        discharge = np.vstack([mean, discharge[1:] * mean / np.maximum(ebb, mean + 1e-300)])
    else:
        discharge = np.maximum(discharge, 0)
    return discharge


def require_through_flow(mesh: Mesh, rivers: Rivers | None) -> None:
    if rivers is None:
        raise InputError("domain.rivers marks no part of the boundary. Correct it, or remove it.")
    if not rivers.discharge.any():
        raise InputError(
            "on average, no water comes in through domain.rivers. Correct it; where water comes "
            "and goes, use domain.open."
        )
    if not mesh.is_open.any():
        raise InputError(
            "water comes in through domain.rivers, but none can leave. Set domain.open."
        )
