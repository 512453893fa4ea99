"""An L-stable implicit time step of order 3, for meshes with a few very small cells.

For a frozen Z = dt V⁻¹A, the three-stage SDIRK rule is c ← S(a₁ + S(a₂ + a₃S)) c, where
S = (I − γZ)⁻¹. Every step has another matrix on the same pattern. So the order and the fill are
found once, and a run of steps is factorised together by scalar elimination, one step in each vector
lane. In a solve, by `panels`, the lanes hold a batch of functions. docs/performance.md has the gain
over the multifrontal LU. The symmetric part of V(I − γZ) is positive definite, so no pivoting is
needed.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix, identity

from mather_hpc.runtime.jit import kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.spaces.direct.dissection import dissect
from mather_hpc.spaces.direct.separators import SeparatorFront, SeparatorTree
from mather_hpc.spaces.linear.panels import WIDTH, Panels, add_weighted
from mather_hpc.spaces.pattern import Pattern

GAMMA = 0.435866521508459  # the root of γ³ − 3γ² + 3γ/2 − 1/6 that is L-stable (Alexander, 1977)
# a₁, a₂ and a₃, with which Σ a_k (1 − γz)^−k matches exp z
WEIGHTS = np.linalg.solve([[1, 1, 1], [1, 2, 3], [1, 3, 6]], [1, 1 / GAMMA, 0.5 / GAMMA**2])
# A constant source s adds (R(Z) − 1)Z⁻¹s, which is Σ b_k S^k s with these b₁, b₂ and b₃.
_SOURCE_WEIGHTS = GAMMA * np.cumsum(WEIGHTS[::-1])[::-1]
_HORNER = list(zip(WEIGHTS[::-1], _SOURCE_WEIGHTS[::-1], strict=True))
_BATCHES_A_MESSAGE = 4  # on a small mesh, a round of messages takes longer than a batch's sweeps
_ONE = np.uint32(1)  # keeps an index unsigned, which spares Numba its test for negative ones


class StepFactors(NamedTuple):
    """One rank's LU factors of one step's I − γZ."""

    values: np.ndarray  # of L and U, as `panels` stores them
    separator: SeparatorFront | None  # if this rank eliminates one


class _Part(NamedTuple):
    """One of the batches that take a step together."""

    c: np.ndarray
    source: np.ndarray | None
    work: np.ndarray  # in the order of elimination
    boundary: np.ndarray  # a view of its end, as [unknown, 1, field]


class Elimination:
    """The order of a pattern's unknowns, and the pattern of its L + U. Construction is collective.

    A *place* is an unknown's number in that order, and a *slot* an entry's index in the factors. A
    rank's interior comes first, and then the boundary that it shares with other ranks. Before both
    are up to three unused places, which make the interior fill whole panels.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, halo = pattern, pattern.halo
        self.separators = SeparatorTree(pattern)
        interior = self.separators.interior.copy()
        dissect(pattern.starts, pattern.columns, np.ascontiguousarray(pattern.points), interior)
        order = np.append(interior, self.separators.boundary)
        places = np.zeros(halo.size, np.int64)
        unused = -len(interior) % WIDTH
        places[order] = unused + np.arange(len(order))
        self.size, self.interior_size = unused + len(order), unused + len(interior)
        self.own_places = places[: halo.own].astype(np.uint32)
        self.ghost_places = unused + np.flatnonzero(order >= halo.own)

        # The entries that this rank assembles, row by row in the order of elimination
        assembled = np.flatnonzero(self.separators.is_assembled_here)
        self.assembled = assembled[np.argsort(places[pattern.rows[assembled]], kind="stable")]
        self.rows = pattern.rows[self.assembled]
        rows, columns = places[self.rows], places[pattern.columns[self.assembled]]
        self.is_diagonal = rows == columns
        self.matrix_layout = np.searchsorted(rows, np.arange(self.size + 1)), columns
        self._lay_out_factors(np.stack([rows, columns]))

    def _lay_out_factors(self, entries: np.ndarray) -> None:
        """Find the pattern of L + U, from the rows and columns of the matrix's ordered entries."""
        size, cut = self.size, self.interior_size
        boundary_block = cut + np.indices((size - cut, size - cut)).reshape(2, -1)
        rows, columns = np.hstack([entries, boundary_block])
        graph = csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size, size))
        starts, columns = _pattern_of_lower(graph.indptr, graph.indices)
        lower = csr_matrix((np.ones(len(columns), bool), columns, starts), graph.shape)
        # The pattern is symmetric, so transposing it sorts each row, and sooner than a sort would.
        filled = (lower + lower.T + identity(size, bool)).T.tocsr()
        # A row of L ends at its pivot or, on the boundary, where the Schur complement starts.
        upper_starts = filled.indptr[:-1] + np.diff(starts)
        upper_starts[cut:] = filled.indptr[cut + 1 :] - (size - cut)
        self.layout = tuple(
            index.astype(np.uint32) for index in (filled.indptr, upper_starts, filled.indices)
        )
        self.panels, self.slots = Panels.of(self.layout, cut)
        self.fill = self.panels.size + (size - cut) ** 2
        # Where each row of U starts, if U is stored alone
        self.starts_in_upper = np.append(0, np.cumsum(filled.indptr[1:] - upper_starts))


class ImplicitSteps:
    """Steps of batches of `size` lines, of which `places` are those of the own unknowns.

    A rank eliminates its interior, and the ranks their boundaries together. All is collective.
    """

    def __init__(
        self, elimination: Elimination, dtype: DTypeLike, order: np.ndarray | None = None
    ) -> None:
        """`order` has the own unknown in each of a batch's lines, if that is not their own."""
        halo = elimination.pattern.halo
        self.size = halo.size
        self._order = np.arange(halo.own) if order is None else order
        self.places = np.argsort(self._order)
        self._own_places = elimination.own_places[self._order]
        self._elimination, self._dtype = elimination, dtype
        self._work = new_lines(elimination.size, dtype)
        self._scratch = {(0, self._work.shape[1]): self._work}  # by a part's number and width
        self._batches_at_once = 1 if halo.comm.size == 1 else _BATCHES_A_MESSAGE
        self.matrix_bytes = halo.comm.allreduce(elimination.fill * np.dtype(dtype).itemsize)

    @cached_property
    def _upper(self) -> np.ndarray:
        """The lines that hold U of all lanes, while a run of steps is factorised."""
        return new_lines(self._elimination.starts_in_upper[-1], self._dtype)

    def new_batch(self, fields: int) -> np.ndarray:
        """Return zeros for as many of these fields as fit. A lone one has faster sweeps."""
        return (
            np.zeros((self.size, 1), self._dtype)
            if fields == 1
            else new_lines(self.size, self._dtype)
        )

    def release(self) -> None:
        """Free the memory that only `prepare` needs."""
        vars(self).pop("_upper", None)

    def arrange_entries(self, entries: np.ndarray) -> np.ndarray:
        """Return a matrix's entries as `prepare` takes them, in the order of elimination."""
        return entries[self._elimination.assembled].astype(self._dtype)

    def arrange_rows(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each own unknown in the order of a batch's lines."""
        return values.astype(self._dtype).take(self._order, axis=0)

    def prepare(self, steps: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[StepFactors]:
        """Return the factors of each step, from its arranged entries of A and its dt/V."""
        factors, elimination, lanes = [], self._elimination, self._work.shape[1]
        boundary = elimination.size - elimination.interior_size
        each_matrix = (
            np.asarray(
                elimination.is_diagonal - matrix * (GAMMA * scale)[elimination.rows], self._dtype
            )
            for matrix, scale in steps
        )
        while len(matrices := np.array(list(islice(each_matrix, lanes)))):
            by_step = np.full((len(matrices), elimination.fill), 0, self._dtype)  # on huge pages
            _factorise(
                elimination.layout,
                elimination.interior_size,
                elimination.matrix_layout,
                matrices,
                elimination.starts_in_upper,
                self._upper,
                self._work,
                elimination.slots,
                by_step,
            )
            for values in by_step:
                complement = values[elimination.panels.size :].reshape(boundary, boundary)
                factors.append(StepFactors(values, elimination.separators.factorise(complement)))
        return factors

    def step(
        self,
        factors: StepFactors,
        batches: list[np.ndarray],
        repeats: int,
        sources: list[np.ndarray] | None = None,
    ) -> None:
        """Advance each batch in place by `repeats` steps of c′ = Zc + its arranged source.

        A batch may have one column in place of a line. Its sweeps then stay in the nearest cache.
        """
        for first in range(0, len(batches), self._batches_at_once):
            run = slice(first, first + self._batches_at_once)
            added = [None] * len(batches[run]) if sources is None else sources[run]
            parts = list(map(self._part, range(len(added)), batches[run], added))
            for _ in range(repeats):
                self._one_step(factors, parts)

    def _part(self, number: int, c: np.ndarray, source: np.ndarray | None) -> _Part:
        """Return a batch with its own scratch, as the kernels take them."""
        key = number, c.shape[1]
        if key not in self._scratch:
            size, dtype = self._elimination.size, self._dtype
            is_lone = c.shape[1] == 1
            self._scratch[key] = np.zeros((size, 1), dtype) if is_lone else new_lines(size, dtype)
        work = self._scratch[key]
        boundary = work[self._elimination.interior_size :, None]
        if c.shape[1] == 1:
            return _Part(c[:, 0], None if source is None else source[:, 0], work[:, 0], boundary)
        return _Part(c, source, work, boundary)

    def _one_step(self, factors: StepFactors, parts: list[_Part]) -> None:
        """Take three solves, by Horner's rule."""
        elimination = self._elimination
        panels, places = elimination.panels, self._own_places
        for part in parts:
            part.work[:] = 0
        for weight, source_weight in _HORNER:
            for c, source, work, _ in parts:
                work[elimination.ghost_places] = 0  # the last solve's values are their owners'
                add_weighted(places, weight, c, source_weight, source, work)
                panels.forward(factors.values, work)
            elimination.separators.solve_in_place(factors.separator, [p.boundary for p in parts])
            for part in parts:
                panels.backward(factors.values, part.work)
        for c, _, work, _ in parts:
            # In any other mode, NumPy would copy through a buffer.
            work.take(places, axis=0, out=c[: len(places)], mode="clip")


@kernel
def _pattern_of_lower(starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L's CSR starts and columns, from paths up the elimination tree (Liu, 1990)."""
    size = len(starts) - 1
    parent = np.full(size, -1)
    last_reached_by = np.full(size, -1)
    lower_starts = np.zeros(size + 1, np.int64)
    lower_columns = []
    for row in range(size):
        for column in columns[starts[row] : starts[row + 1]]:
            node = np.int64(column)
            while node < row and last_reached_by[node] != row:
                last_reached_by[node] = row
                lower_columns.append(node)
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        lower_starts[row + 1] = len(lower_columns)
    return lower_starts, np.array(lower_columns)


@kernel
def _factorise(
    layout: tuple,
    interior_size: int,
    matrix_layout: tuple,
    matrices: np.ndarray,
    starts_in_upper: np.ndarray,
    upper: np.ndarray,
    work: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out[k] to the factors of matrices[k], by Gaussian elimination row by row.

    `matrix_layout` has the matrices' CSR starts and columns. `upper` and `work` are scratch lines
    for U and for one row, with a matrix a lane. `slots` says where `out` has each entry of L + U.
    """
    starts, upper_starts, columns = layout
    matrix_starts, matrix_columns = matrix_layout
    # Fill between distant nodes would end in denormal numbers, which are slow, if it started at 0.
    almost_zero = np.finfo(work.dtype).eps ** 2
    for row in range(len(upper_starts)):
        work[row] = almost_zero
        empty = get_line(work, row)
        for entry in range(starts[row], starts[row + 1]):
            put(work, columns[entry], empty)
        for entry in range(matrix_starts[row], matrix_starts[row + 1]):
            for lane in range(len(matrices)):
                work[np.uint64(matrix_columns[entry]), lane] += matrices[lane, np.uint64(entry)]
        for entry in range(starts[row], upper_starts[row]):
            above = columns[entry]
            stored = starts_in_upper[above]
            multiplier = get_line(work, above) * get_line(upper, stored)
            put(work, above, multiplier)
            for other in range(upper_starts[above] + _ONE, starts[above + _ONE]):
                column, stored = columns[other], stored + 1
                put(work, column, get_line(work, column) - multiplier * get_line(upper, stored))
        if row < interior_size:
            for lane in range(len(matrices)):
                work[row, lane] = 1 / work[row, lane]
        for k, column in enumerate(columns[upper_starts[row] : starts[row + 1]]):
            put(upper, starts_in_upper[row] + k, get_line(work, column))
        for lane in range(len(out)):
            for entry in range(starts[row], starts[row + 1]):
                out[lane, slots[entry]] = work[columns[entry], lane]
