"""Rows of Γ_S = D + R + A, and the connected components of its graph.

D = −½ε²(2π|k|)²,  R = −2πi m·α,  A(m, n; m′, n′) = −2πi k·v̂(m − m′, n − n′),  k = n / P
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.jit import helper, kernel
from mather_hpc.runtime.parallel import Comm, reduce_array, share
from mather_hpc.spaces.fourier import distinct_rows
from mather_hpc.spaces.waves.modes import ModeSet

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.flow import WaveFlow

ROUNDING = 1e-12  # entries below this share of the largest are left out
_ENTRIES_AT_ONCE = 2**19


class Generator:
    """Γ_S as a recipe for any of its rows. It stores none of them."""

    def __init__(self, flow: "WaveFlow", modes: ModeSet) -> None:
        self.flow, self.modes = flow, modes
        acts = flow.above(flow.threshold) & (np.abs(flow.modes) <= 2 * modes.reach).all(axis=1)
        self.couplings, self.velocities = flow.modes[acts], flow.coefficients[acts]

        # The zero shift carries the diagonal. Descending shifts give ascending columns.
        shifts, position = np.unique(
            np.append(modes.encode(self.couplings), 0), return_inverse=True
        )
        advection = np.zeros((len(shifts), flow.domain.dimension), complex)
        advection[position[:-1]] = -2j * np.pi * self.velocities / flow.domain.periods
        self._shifts, self._advection = shifts[::-1].copy(), advection[::-1].copy()

        corners = modes.n[np.abs(modes.n).argmax(axis=0)]
        rotation = 2 * np.pi * np.abs(modes.m @ flow.alpha).max()
        damping = self.damping(distinct_rows(modes.n)[0]).max()
        self.scale = max(np.hypot(rotation, damping), np.abs(corners @ advection.T).max())
        self.floor = ROUNDING * self.scale

    def damping(self, n: np.ndarray) -> np.ndarray:
        """−D for these wave numbers."""
        squares = ((n / self.flow.domain.periods) ** 2).sum(axis=1)
        return 0.5 * (2 * np.pi * self.flow.epsilon) ** 2 * squares

    def rotation(self, m: np.ndarray) -> np.ndarray:
        """Im R for these harmonics."""
        return -2 * np.pi * (m @ self.flow.alpha)

    def rows(self, indices: np.ndarray) -> csr_matrix:
        """The rows with these ascending indices, counted first and then filled in."""
        m, n = self.modes.m[indices], self.modes.n[indices]
        diagonal = -self.damping(n) + 1j * self.rotation(m)
        keys = self.modes.keys
        recipe = (keys, keys[indices], n.astype(float, order="C"), diagonal)
        couplings = (self._shifts, self._advection, self.floor)
        starts = np.zeros(len(indices) + 1, np.int64)
        _visit_rows(*recipe, *couplings, starts, np.empty(0, np.int32), np.empty(0, complex))
        columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], complex)
        _visit_rows(*recipe, *couplings, starts, columns, values)
        return csr_matrix((values, columns, starts), shape=(len(indices), len(keys)))

    def pieces(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, csr_matrix]]:
        """The same rows a few megabytes at a time, each piece with its indices."""
        count = 1 + len(indices) * len(self._shifts) // _ENTRIES_AT_ONCE
        for piece in np.array_split(indices, min(count, max(len(indices), 1))):
            yield piece, self.rows(piece)

    def own_rows(self, comm: Comm) -> np.ndarray:
        mine = share(len(self.modes), comm)
        return np.arange(mine.start, mine.stop)

    def components(self, comm: Comm) -> tuple[np.ndarray, int]:
        """Collective: each mode's component, named by its first mode; and the nonzero count."""
        labels = np.arange(len(self.modes), dtype=np.int32)
        nonzeros = 0
        for indices, rows in self.pieces(self.own_rows(comm)):
            nonzeros += rows.nnz
            tails = np.repeat(indices.astype(np.int32), np.diff(rows.indptr))
            _link(labels, tails, rows.indices.astype(np.int32, copy=False))
        everyone = np.arange(len(labels), dtype=np.int32)
        join(labels, everyone[:0], everyone[:0])
        while True:
            lowest = reduce_array(labels, comm, "MIN")
            if not comm.allreduce(int(not np.array_equal(lowest, labels))):
                return labels, comm.allreduce(nonzeros)
            join(labels, everyone, lowest)


def join(labels: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> None:
    """Merge the classes at the two ends of each edge. A class keeps its lowest label."""
    _link(labels, tails, heads)
    while not np.array_equal(parents := labels[labels], labels):
        labels[:] = parents


@helper
def _first_at_least(keys: np.ndarray, target: int, low: int) -> int:
    """Gallop from `low`: consecutive rows look for neighbouring keys."""
    step, high = 1, low
    while high < len(keys) and keys[high] < target:
        low, high, step = high + 1, high + step, 2 * step
    high = min(high, len(keys))
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < target:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _visit_rows(
    keys: np.ndarray,
    row_keys: np.ndarray,
    n: np.ndarray,
    diagonal: np.ndarray,
    shifts: np.ndarray,
    advection: np.ndarray,
    floor: float,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Set `starts`, and fill in `columns` and `values` unless they are empty."""
    cursors = np.zeros(len(shifts), np.int64)
    filled = 0
    for row in range(len(row_keys)):
        for coupling in range(len(shifts)):
            value = diagonal[row] if shifts[coupling] == 0 else 0j
            for axis in range(n.shape[1]):
                value += n[row, axis] * advection[coupling, axis]
            if value.real**2 + value.imag**2 <= floor**2:
                continue
            target = row_keys[row] - shifts[coupling]
            column = _first_at_least(keys, target, cursors[coupling])
            cursors[coupling] = column
            if column < len(keys) and keys[column] == target:
                if len(columns):
                    columns[filled], values[filled] = column, value
                filled += 1
        starts[row + 1] = filled


@helper
def _root(labels: np.ndarray, node: int) -> int:
    while labels[node] != node:
        labels[node] = labels[labels[node]]
        node = labels[node]
    return node


@kernel
def _link(labels: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> None:
    """Union–find. SciPy's connected_components would need all edges at once."""
    for edge in range(len(tails)):
        one, other = _root(labels, tails[edge]), _root(labels, heads[edge])
        labels[max(one, other)] = min(one, other)
