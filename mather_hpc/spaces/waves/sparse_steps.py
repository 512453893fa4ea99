"""Steps in a flow of few waves: a sparse matrix for each field, and a state in each vector lane.

A team of ranks shares out the rows. Neighbouring waves are near in their order, so each rank needs
only a band of the others' rows.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_matrix

from mather_hpc.runtime.jit import bare_helper, kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.runtime.parallel import Comm, concatenate, share
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.fourier import distinct_rows, row_positions

_ROUNDING = 1e-9  # of the largest entry


class SparseSteps:
    def __init__(
        self, labels: np.ndarray, domain: Domain, waves: np.ndarray, fields: np.ndarray, dtype: Any
    ) -> None:
        self._dtype, self.lanes = dtype, 64 // np.dtype(dtype).itemsize
        self.to_waves = basis = _real_basis(labels, domain)
        self.mixing, fields = _sparsest(fields)
        sources = row_positions(labels, (labels[:, None] - waves).reshape(-1, labels.shape[1]))
        rows, shifts = np.divmod(np.flatnonzero(sources >= 0), max(len(waves), 1))
        k, parts = 2 * np.pi * labels[rows] / domain.periods, []
        for field in fields:
            values = -1j * (k * field[:, shifts].T).sum(axis=1)
            advection = csr_matrix((values, (rows, sources[sources >= 0])), (len(labels),) * 2)
            parts.append((basis.conj().T @ advection @ basis).real)
        # One row holds all fields' entries, and a column number says whose an entry is.
        size, matrix = basis.shape[1], scipy.sparse.hstack(parts, "csr")
        matrix.data[np.abs(matrix.data) < _ROUNDING * np.abs(matrix.data).max(initial=0)] = 0
        matrix.eliminate_zeros()
        owners, columns = np.divmod(matrix.indices.astype(np.uint32), np.uint32(size))
        self._matrix = (matrix.indptr.astype(np.uint32), columns, owners, matrix.data.astype(dtype))

    def seconds(self, batch: int) -> float:
        return (
            -(-batch // self.lanes) * 1e-9 * (4 * len(self._matrix[1]) + 24 * len(self._matrix[0]))
        )

    def march(
        self,
        states: np.ndarray,
        weights: np.ndarray,
        step: float,
        half_loss: np.ndarray,
        team: Comm,
    ) -> np.ndarray:
        """`weights` are indexed [half step, state, field]."""
        lines = [new_lines(states.shape[1], self._dtype) for _ in range(4)]
        lines[0][:, : len(states)] = states.T
        table = new_lines(len(weights) * weights.shape[2], self._dtype)
        table[:, : len(states)] = step * weights.swapaxes(1, 2).reshape(len(table), -1)
        own, stages = share(states.shape[1], team), 2 * len(weights) - 2
        arguments = self._matrix, table, weights.shape[2], half_loss.astype(self._dtype), *lines
        if team.size == 1:
            _stages(*arguments, own.start, own.stop, 0, stages)
            return lines[0][:, : len(states)].T
        sent, received = self._bands(own, team)
        for index in range(stages):
            _stages(*arguments, own.start, own.stop, index, index + 1)
            found = lines[(1, 2, 1, 0)[index % 4]]
            requests = [team.Irecv(found[rows], rank) for rank, rows in received]
            for request in requests + [team.Isend(found[rows], rank) for rank, rows in sent]:
                request.Wait()
        return concatenate(lines[0][own, : len(states)], team).T

    def _bands(self, own: slice, team: Comm) -> tuple[list, list]:
        """The runs of rows that go to other ranks, and those that come from them."""
        starts, columns = self._matrix[:2]
        read = columns[starts[own.start] : starts[own.stop]]
        needed = slice(int(read.min(initial=own.start)), int(read.max(initial=0)) + 1)
        sent, received = [], []
        for rank, (theirs, wanted) in enumerate(team.allgather((own, needed))):
            for runs, a, b in ((sent, own, wanted), (received, theirs, needed)):
                rows = slice(max(a.start, b.start), min(a.stop, b.stop))
                runs += [(rank, rows)] * (rank != team.rank and rows.start < rows.stop)
        return sent, received


def _real_basis(labels: np.ndarray, domain: Domain) -> csr_matrix:
    """Columns of coefficients: the cosine and the sine of each wave, made even in the walls."""
    walls = np.array(domain.walls)
    passing = labels * ~walls
    signs = np.sign(passing[np.arange(len(labels)), (passing != 0).argmax(axis=1)])
    family = distinct_rows(np.where(walls, np.abs(labels), passing * signs[:, None]))[1]
    scales, rows = np.bincount(family)[family] ** -0.5, np.arange(len(labels))
    entries = (
        np.append(scales, -1j * signs * scales),
        (np.append(rows, rows), np.append(2 * family, 2 * family + 1)),
    )
    basis = csr_matrix(entries)
    basis.eliminate_zeros()
    return basis[:, np.unique(basis.indices)]


def _sparsest(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same span in echelon form, where a field is often one wave; and the way back."""
    flat = np.ascontiguousarray(fields).reshape(len(fields), -1).view(float)
    if not flat.any():
        return np.eye(len(fields)), fields
    mixing = flat[:, scipy.linalg.qr(flat, mode="r", pivoting=True)[1][: len(fields)]]
    return mixing, np.linalg.solve(mixing, fields.reshape(len(fields), -1)).reshape(fields.shape)


@bare_helper
def _slope(matrix: tuple, table: np.ndarray, first: int, y: np.ndarray, row: int) -> Any:
    """dt · (−v·∇y) in one row."""
    starts, columns, owners, entries = matrix
    # Not zero: a mode that only decays would end in denormal numbers, which are slow.
    total = 0 * get_line(y, row) + 1e-25
    for entry in range(starts[row], starts[row + 1]):
        total = total + entries[entry] * get_line(table, first + owners[entry]) * get_line(
            y, columns[entry]
        )
    return total


@kernel
def _stages(
    matrix: tuple,
    table: np.ndarray,
    fields: int,
    loss: np.ndarray,
    f: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    total: np.ndarray,
    low: int,
    high: int,
    first: int,
    stop: int,
) -> None:
    """Of the rows from low to high. `table` has dt times the fields' weights at every half step.

    Half a step's diffusion is x + loss·x, since 1 + loss would round a slow decay away.
    """
    for index in range(first, stop):
        stage, start = index % 4, (index + 1) // 2 * fields
        for row in range(low, high if stage == 0 else 0):
            k, x = _slope(matrix, table, start, f, row), get_line(f, row)
            a, b = x + k * (1 / 6), x + k * 0.5
            put(total, row, a + loss[row] * a)
            put(one, row, b + loss[row] * b)
        for row in range(low, high if stage == 1 else 0):
            k, x = _slope(matrix, table, start, one, row), get_line(f, row)
            put(total, row, get_line(total, row) + k * (1 / 3))
            put(other, row, x + loss[row] * x + k * 0.5)
        for row in range(low, high if stage == 2 else 0):
            k, x = _slope(matrix, table, start, other, row), get_line(f, row)
            a = x + loss[row] * x + k
            put(total, row, get_line(total, row) + k * (1 / 3))
            put(one, row, a + loss[row] * a)
        for row in range(low, high if stage == 3 else 0):
            k, x = _slope(matrix, table, start, one, row), get_line(total, row)
            put(f, row, x + loss[row] * x + k * (1 / 6))
