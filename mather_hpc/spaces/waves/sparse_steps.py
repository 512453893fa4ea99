"""Steps in a flow of few waves: a sparse matrix for each field, and a state in each vector lane.

A crew of ranks shares out the rows. Neighbouring waves are near in their order, so each rank reads
only a band of the others' rows.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_matrix

from mather_hpc.runtime.crew import Crew, meet
from mather_hpc.runtime.jit import bare_helper, kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.runtime.parallel import share
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.fourier import distinct_rows, row_positions

_ROUNDING = 1e-9  # of the largest entry
_ROWS = 4  # of a panel


class SparseSteps:
    largest_crew = np.inf

    def __init__(
        self, labels: np.ndarray, domain: Domain, waves: np.ndarray, fields: np.ndarray, dtype: Any
    ) -> None:
        self.dtype, self.lanes = dtype, 64 // np.dtype(dtype).itemsize
        self.to_waves = basis = _real_basis(labels, domain)
        self.mixing, fields = _sparsest(fields)
        sources = row_positions(labels, (labels[:, None] - waves).reshape(-1, labels.shape[1]))
        rows, shifts = np.divmod(np.flatnonzero(sources >= 0), max(len(waves), 1))
        k, parts = 2 * np.pi * labels[rows] / domain.periods, []
        for field in fields:
            values = -1j * (k * field[:, shifts].T).sum(axis=1)
            advection = csr_matrix((values, (rows, sources[sources >= 0])), (len(labels),) * 2)
            parts.append((basis.conj().T @ advection @ basis).real)
        self._matrix = _in_panels(parts, dtype)

    def seconds(self, batch: int) -> float:
        starts, _, columns, _ = self._matrix
        return -(-batch // self.lanes) * 1e-9 * (2 * columns.size + 10 * _ROWS * len(starts))

    def shared_lines(self, ranks: int) -> int:
        return 4 * _ROWS * (len(self._matrix[0]) - 1)

    def march(
        self,
        states: np.ndarray,
        weights: np.ndarray,
        step: float,
        half_loss: np.ndarray,
        crew: Crew,
    ) -> np.ndarray:
        """`weights` are indexed [half step, state, field]."""
        size, panels = states.shape[1], len(self._matrix[0]) - 1
        lines, own = tuple(crew.lines.reshape(4, -1, self.lanes)), share(panels, crew)
        table = new_lines(len(weights) * weights.shape[2], self.dtype)
        table[:, : len(states)] = step * weights.swapaxes(1, 2).reshape(len(table), -1)
        loss = np.zeros(_ROWS * panels, self.dtype)
        loss[:size] = half_loss
        rows = slice(_ROWS * own.start, min(_ROWS * own.stop, size))
        meet(crew.arrivals, crew.rank)  # the others may still be reading the last result
        lines[0][rows] = 0
        lines[0][rows, : len(states)] = states.T[rows]
        part = crew.arrivals, crew.rank, (own.start, own.stop)
        _stages(self._matrix, table, weights.shape[2], loss, lines, *part)
        return lines[0][:size, : len(states)].T


def _in_panels(parts: list[csr_matrix], dtype: Any) -> tuple:
    """The fields' matrices in slots, each with two entries of one field for every row of a panel.

    It gives each panel's first slot, each slot's field, and the slots' columns and entries.
    """
    size, matrix = parts[0].shape[0], scipy.sparse.hstack(parts, "csr")
    matrix.data[np.abs(matrix.data) < _ROUNDING * np.abs(matrix.data).max(initial=0)] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    found = matrix.tocoo()
    rows, (fields, sources) = found.row.astype(int), np.divmod(found.col, size)
    runs = rows * len(parts) + fields
    places = np.arange(len(runs)) - np.searchsorted(runs, runs)
    slots, slot_of = distinct_rows(np.column_stack([rows // _ROWS, fields, places // 2]))
    columns = np.repeat(_ROWS * slots[:, :1], 2 * _ROWS, axis=1).astype(np.uint32)
    entries, within = np.zeros(columns.shape, dtype), 2 * (rows % _ROWS) + places % 2
    columns[slot_of, within], entries[slot_of, within] = sources, found.data
    starts = np.searchsorted(slots[:, 0], np.arange(-(-size // _ROWS) + 1))
    return starts.astype(np.uint32), slots[:, 1].astype(np.uint32), columns, entries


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
def _pair(matrix: tuple, y: np.ndarray, slot: int, row: int) -> Any:
    _, _, columns, entries = matrix
    one, other = (get_line(y, columns[slot, 2 * row]), get_line(y, columns[slot, 2 * row + 1]))
    return entries[slot, 2 * row] * one + entries[slot, 2 * row + 1] * other


@bare_helper
def _slopes(matrix: tuple, table: np.ndarray, first: int, y: np.ndarray, panel: int) -> tuple:
    """dt · (−v·∇y) in the rows of a panel, whose sums do not wait for each other."""
    starts, fields, _, _ = matrix
    # Not zero: a mode that only decays would end in denormal numbers, which are slow.
    a = b = c = d = 0 * get_line(table, 0) + 1e-25
    for slot in range(starts[panel], starts[panel + 1]):
        weight = get_line(table, first + fields[slot])
        a = a + weight * _pair(matrix, y, slot, 0)
        b = b + weight * _pair(matrix, y, slot, 1)
        c = c + weight * _pair(matrix, y, slot, 2)
        d = d + weight * _pair(matrix, y, slot, 3)
    return a, b, c, d


@bare_helper
def _take_in(stage: int, row: int, k: Any, loss: np.ndarray, lines: tuple) -> None:
    """Half a step's diffusion is x + loss·x, since 1 + loss would round a slow decay away."""
    f, one, other, total = lines
    x = get_line(total if stage == 3 else f, row)
    if stage == 0:
        a, b = x + k * (1 / 6), x + k * 0.5
        put(total, row, a + loss[row] * a)
        put(one, row, b + loss[row] * b)
    elif stage == 1:
        put(total, row, get_line(total, row) + k * (1 / 3))
        put(other, row, x + loss[row] * x + k * 0.5)
    elif stage == 2:
        a = x + loss[row] * x + k
        put(total, row, get_line(total, row) + k * (1 / 3))
        put(one, row, a + loss[row] * a)
    else:
        put(f, row, x + loss[row] * x + k * (1 / 6))


@bare_helper
def _stage(
    stage: int,
    matrix: tuple,
    table: np.ndarray,
    first: int,
    loss: np.ndarray,
    lines: tuple,
    panels: tuple,
) -> None:
    y = lines[0] if stage == 0 else lines[2] if stage == 2 else lines[1]
    for panel in range(panels[0], panels[1]):
        a, b, c, d = _slopes(matrix, table, first, y, panel)
        _take_in(stage, _ROWS * panel, a, loss, lines)
        _take_in(stage, _ROWS * panel + 1, b, loss, lines)
        _take_in(stage, _ROWS * panel + 2, c, loss, lines)
        _take_in(stage, _ROWS * panel + 3, d, loss, lines)


@kernel
def _stages(
    matrix: tuple,
    table: np.ndarray,
    fields: int,
    loss: np.ndarray,
    lines: tuple,
    arrivals: np.ndarray,
    rank: int,
    panels: tuple,
) -> None:
    """Four make a step. `table` has dt times the fields' weights at every half step."""
    meet(arrivals, rank)
    for index in range(2 * len(table) // fields - 2):
        _stage(index % 4, matrix, table, (index + 1) // 2 * fields, loss, lines, panels)
        meet(arrivals, rank)
