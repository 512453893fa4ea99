"""One solve on one block, by a team of ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mather_hpc.blocks import Block, Decomposition
from mather_hpc.errors import MatherError
from mather_hpc.runtime.parallel import Comm, reduce_array, share
from mather_hpc.spectrum.backend import Backend, BlockMatrix, Krylov, SingularShift
from mather_hpc.spectrum.filter import Filter, FilterOperator
from mather_hpc.spectrum.patches import EVERYWHERE, Disc, Passband, Patch
from mather_hpc.spectrum.survey import Finding

_MARGIN = 1e-6  # a patch ends this far inside the last eigenvalue found, so that none is on its rim
_FAINTEST = 1e-5  # the filter cannot resolve what it damps more than this
_ROUGH = 1e-4  # the tolerance that tells whether anything was missed


@dataclass(frozen=True)
class Goal:
    """When a solve may end."""

    most: int  # eigenvalues, at the latest
    reached: Callable[[Finding], bool]
    matters: Callable[[Finding], bool]  # does it hold a wanted eigenvalue?
    cancelled: Callable[[], bool]  # collective over the team


Solution = tuple[Finding, np.ndarray]  # and this rank's rows of the eigenvectors


def solve_dense(parts: Decomposition, block: Block, team: Comm) -> Solution:
    values, vectors = np.linalg.eig(parts.rows(block).toarray())
    return Finding(EVERYWHERE, values), vectors[share(block.size, team)]


class Probe:
    """Krylov solves that go on until the goal is reached, and then look for what they missed."""

    def __init__(self, parts: Decomposition, block: Block, backend: Backend, team: Comm, goal: Goal) -> None:
        self._parts, self._block, self._backend = parts, block, backend
        self._team, self._goal = team, goal
        self._rows = share(block.size, team)

    def shift_invert(self, shift: complex, ordering: str) -> Solution:
        rate = self._parts.generator.flow.typical_rate
        with self._backend.block_matrix(self._parts.rows(self._block, self._rows), self._team) as matrix:
            for nudge in (0, 0.01, 0.0271, 0.0738):
                try:
                    return self._around(matrix, shift + nudge * rate, ordering, 1e-4 * rate)
                except SingularShift:
                    continue
        raise MatherError(f"the matrix is singular all around the shift {shift}. Change spectrum.shift.")

    def _around(self, matrix: BlockMatrix, shift: complex, ordering: str, closest: float) -> Solution:
        def patch(level: float) -> Patch:
            return Disc(shift, 1 / level)

        def eigenvalues(inverses: np.ndarray, basis: Callable[[], np.ndarray]) -> np.ndarray:
            return shift + 1 / inverses

        # An eigenvalue next to the shift would swamp the others in rounding errors.
        with matrix.inverted(shift, ordering) as krylov:
            return self._solve(matrix, krylov, patch, eigenvalues, 1e-12, largest=1 / closest)

    def filter(self, shape: Filter) -> Solution:
        rows = self._parts.rows(self._block, self._rows)
        # Both bound the skew-Hermitian part: the row sums, and rotation plus advection.
        flow, block = self._parts.generator.flow, self._block
        row_sums = np.add.reduceat(np.abs(rows.data), rows.indptr[:-1]) if rows.nnz else [0.0]
        advection = flow.speed_bound * np.sqrt(2 * block.most_damping) / flow.epsilon
        radius = min(max(self._team.allgather(max(row_sums))), block.rotation + advection)
        radius = max(radius, 2 * block.most_damping)

        def patch(level: float) -> Patch:
            return Passband(shape, max(level, _FAINTEST))

        def eigenvalues(gains: np.ndarray, basis: Callable[[], np.ndarray]) -> np.ndarray:
            return self._rayleigh_ritz(matrix, basis()[:, np.abs(gains) > _FAINTEST / 2])[0]

        with self._backend.block_matrix(rows, self._team) as matrix:
            del rows
            with matrix.filtered(
                2 / radius, lambda product: FilterOperator(shape, product, radius, self._goal.cancelled)
            ) as krylov:
                return self._solve(matrix, krylov, patch, eigenvalues, 1e-11, smallest=_FAINTEST / 2)

    def _solve(
        self,
        matrix: BlockMatrix,
        krylov: Krylov,
        patch: Callable[[float], Patch],
        eigenvalues: Callable[[np.ndarray, Callable[[], np.ndarray]], np.ndarray],
        tolerance: float,
        smallest: float = 0.0,
        largest: float = np.inf,
    ) -> Solution:
        """`patch(level)` is where the transform's magnitude exceeds `level`."""
        goal = self._goal

        def level_of(found: np.ndarray) -> float:
            return max(np.abs(found).min() * (1 + _MARGIN), smallest)

        def finding(region: Patch, values: np.ndarray) -> Finding:
            return Finding(region, values[region.contains(values)])

        def enough(found: np.ndarray, basis: Callable[[], np.ndarray]) -> bool:
            if goal.cancelled():
                return True
            if not len(found):
                return False
            if np.abs(found).max() > largest or level_of(found) <= smallest:
                return True
            return goal.reached(finding(patch(level_of(found)), eigenvalues(found, basis)))

        def past_level(found: np.ndarray, basis: Callable[[], np.ndarray]) -> bool:
            return goal.cancelled() or bool((np.abs(found) < level).any())

        nothing = np.empty((self._rows.stop - self._rows.start, 0), complex)
        found, basis = krylov.dominant(self._start(0), nothing, goal.most, tolerance, enough)
        if goal.cancelled():
            return Finding(Disc(0j, 0.0), found[:0]), nothing
        if np.abs(found).max() > largest:
            raise SingularShift
        level, basis = level_of(found), basis[:, np.abs(found) > smallest]
        region = patch(level)
        values, rotation = self._rayleigh_ritz(matrix, basis)

        # One Krylov sequence sees one copy of a repeated eigenvalue, so start others beside it.
        while goal.matters(finding(region, values)) and basis.shape[1] < self._block.size - 2:
            start = self._start(basis.shape[1])
            found, _ = krylov.dominant(start, basis, 1, _ROUGH, past_level)
            if goal.cancelled() or np.abs(found).max() < level * (1 + _ROUGH):
                break
            found, more = krylov.dominant(start, basis, goal.most, tolerance, past_level)
            if not (np.abs(found) > level).any():
                break
            basis = np.hstack([basis, more[:, np.abs(found) > smallest]])
            values, rotation = self._rayleigh_ritz(matrix, basis)
        inside = region.contains(values)
        return Finding(region, values[inside]), basis @ rotation[:, inside]

    def _rayleigh_ritz(self, matrix: BlockMatrix, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenpairs of the block within an invariant subspace."""
        projected = reduce_array(basis.conj().T @ matrix.times(basis), self._team)
        values, rotation = np.linalg.eig(projected)
        return values, rotation

    def _start(self, seed: int) -> np.ndarray:
        """This rank's part of a random vector that is the same for any team size."""
        source = np.random.PCG64(seed)
        source.advance(2 * self._rows.start)
        count = self._rows.stop - self._rows.start
        return (np.random.Generator(source).random(2 * count) - 0.5).view(complex)
