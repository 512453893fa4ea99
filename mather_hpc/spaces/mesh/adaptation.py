"""A mesh of the water that follows thin walls, straits and corners, by local refinement.

The refinement is found on the coarsest mesh, and finer ones bisect all of its triangles. So every
triangle shrinks alike, and the change of a rate from one mesh to the next tells its error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mather_hpc.spaces.mesh import flaws
from mather_hpc.spaces.mesh.cutting import bisected, fitted, halved
from mather_hpc.spaces.mesh.levels import Coast, Level, zeros_as_land
from mather_hpc.spaces.mesh.locate import Locator
from mather_hpc.spaces.mesh.slits import slit, with_nodes_in_walls
from mather_hpc.spaces.mesh.triangles import Mesh

_DEEPEST = 10  # halvings of a triangle: from a thousand nodes, to 3e-5 of the basin
_AT_TIPS = 4  # halvings more. A tip's error is first order, and so falls from 8% to 0.5%
_MOST_ADDED = 30_000  # nodes. Finer meshes double them, and the check needs two of those


@dataclass(frozen=True, eq=False)
class Cutter:
    """Cuts the water out of a family of meshes that cover land and water alike."""

    uncut: Callable[[float], Mesh]  # of the fineness
    coast: Coast | None
    _adapted: dict[float, Mesh | None] = field(default_factory=dict)

    def __call__(self, fineness: float) -> Mesh:
        if self.coast is None:
            return self.uncut(fineness)
        outline, mask = self.coast.outline, self.coast.mask
        if outline is None:
            return fitted(self.uncut(fineness), self.coast)
        steps = int(max(fineness, 0))
        if (first := fineness - steps) not in self._adapted:
            coarsest = self.uncut(first)
            self._adapted[first] = _adapted(coarsest, fitted(coarsest, outline), outline)
        uncut = self.uncut(fineness)
        if (mesh := self._adapted[first]) is not None:
            mesh = bisected(mesh, steps)
        else:
            plain = fitted(uncut, outline)
            if not steps or (mesh := _adapted(uncut, plain, outline)) is None:
                return fitted(uncut, self.coast) if mask else plain
        water = _followed(mesh, zeros_as_land(outline), uncut)[1]
        return fitted(water, mask) if mask else water


def _adapted(uncut: Mesh, plain: Mesh, level: Level) -> Mesh | None:
    """None if the `plain` cut follows the coast."""
    if not len(plain.triangles):
        return None
    level = zeros_as_land(level)
    if not len(_flaws(uncut, plain, level)) and not len(flaws.tips(plain, level)):
        return None
    mesh, water = _followed(uncut, level, uncut)
    for _ in range(_AT_TIPS):
        if (finer := _refined(mesh, flaws.tips(water, level), uncut)) is None:
            break
        mesh, water = finer, slit(with_nodes_in_walls(finer, level), level)
    return mesh


def _followed(mesh: Mesh, level: Level, uncut: Mesh) -> tuple[Mesh, Mesh]:
    """The mesh, refined until its water has no flaws or the limits are reached; and that water."""
    while True:
        walled = with_nodes_in_walls(mesh, level)
        water = slit(walled, level)
        if (finer := _refined(mesh, _flaws(walled, water, level), uncut)) is None:
            return mesh, fitted(mesh, level) if len(flaws.folds(water)) else water
        mesh = finer


def _flaws(uncut: Mesh, water: Mesh, level: Level) -> np.ndarray:
    return np.vstack(
        [
            flaws.leaks(water, level),
            flaws.islets(water, level),
            flaws.folds(water),
            flaws.straits(uncut, level),
        ]
    )


def _refined(mesh: Mesh, points: np.ndarray, uncut: Mesh) -> Mesh | None:
    """With the triangles round these points halved. None if there are none, or it may not be."""
    if not len(points):
        return None
    holding = Locator(mesh)(points)[0]
    holding = holding[mesh.widths[holding] > np.median(uncut.widths) / 2**_DEEPEST]
    if not len(holding):
        return None
    near = np.isin(mesh.corners, mesh.corners[holding]).any(axis=1)
    finer = halved(mesh, mesh.edges[near])
    return finer if finer.size <= uncut.size + _MOST_ADDED else None
