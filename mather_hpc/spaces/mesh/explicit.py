"""An explicit step of order 4: c ← (1 + Z(1 + Z/2 (1 + Z/3 (1 + Z/4)))) c.

The rows are ordered along a band, in panels of four. Each panel of a stage is worked out as soon as
its neighbours in the last one are known (sparse tiling: Strout, Carter and Ferrante, 2004). So it
passes through all four stages while it is in the cache, and the bulk of the step goes on while the
first ghosts travel.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mather_hpc.runtime.jit import bare_helper, bare_kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.spaces.mesh.forms import Pattern

_STAGES, _ROWS = 4, 4
_SHARES = 1 / np.arange(_STAGES, 0, -1)
_TILE = 128  # panels


class ExplicitSteps:
    """Its arrays have `size` rows, of which `places` are those of the own unknowns."""

    def __init__(self, pattern: Pattern, dtype: Any) -> None:
        halo, own = pattern.halo, pattern.halo.own
        padded = own + -own % _ROWS
        self.size, self._dtype = halo.size + padded - own, dtype
        self._order = _banded(pattern)[np.minimum(np.arange(padded), own - 1)]
        self.places = np.argsort(self._order[:own])
        sent = {rank: self.places[rows] for rank, rows in halo.sent.items()}
        self._halo = replace(halo, own=padded, sent=sent)

        # A slot holds one entry of each row of its panel, or else a zero.
        lengths = np.diff(pattern.starts)[self._order].reshape(-1, _ROWS)
        starts = np.append(0, np.cumsum(lengths.max(axis=1)))
        panels = np.repeat(np.arange(len(lengths)), np.diff(starts))
        depths = (np.arange(len(panels)) - starts[panels])[:, None]
        is_entry = depths < lengths[panels]
        firsts = pattern.starts[self._order].reshape(-1, _ROWS)
        self._entries = (firsts[panels] + depths * is_entry).astype(np.int32).ravel()
        self._is_entry = is_entry.ravel()
        places = np.append(self.places, np.arange(padded, self.size)).astype(np.uint32)
        self._slots = starts.astype(np.uint32), places[pattern.columns[self._entries]]
        self._work = new_lines(self.size, dtype), new_lines(self.size, dtype)
        self._phases = self._schedule()

    def _schedule(self) -> list[np.ndarray]:
        """Tasks (stage, panel): the rows to send, the bulk, and what waits for each halo."""
        starts, columns = self._slots
        panels = len(starts) - 1
        due = np.empty((_STAGES, panels + 1), int)  # the last stands for the ghosts
        due[0, :panels] = np.arange(panels) // _TILE
        for rows in self._halo.sent.values():
            due[0, rows // _ROWS] = -1
        arrivals = panels + 1 + np.arange(_STAGES - 1)
        read = np.minimum(columns // _ROWS, panels)
        for stage, arrival in enumerate(arrivals):
            due[stage, panels] = arrival
            due[stage + 1, :panels] = np.maximum.reduceat(due[stage, read], _ROWS * starts[:-1])
        order = np.argsort(due[:, :panels].ravel(), kind="stable")
        tasks = np.stack(np.divmod(order, max(panels, 1)), axis=1).astype(np.uint32)
        return np.split(tasks, np.searchsorted(due[:, :panels].ravel()[order], [0, *arrivals]))

    def in_slots(self, entries: np.ndarray) -> np.ndarray:
        """A matrix on the pattern, as `step` takes it."""
        return (entries[self._entries] * self._is_entry).astype(self._dtype)

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """One for each own unknown, as `step` takes them."""
        return values[self._order].astype(self._dtype)

    def step(
        self, entries: np.ndarray, scales: np.ndarray, batches: list[np.ndarray], repeats: int
    ) -> None:
        """Collective. Z is the entries, with their rows scaled."""
        halo, (one, other), (edge, bulk, *last) = self._halo, self._work, self._phases

        def work(tasks: np.ndarray) -> None:
            if len(tasks):
                _stages(*self._slots, entries, scales, tasks, c, one, other)

        for c, _ in product(batches, range(repeats)):
            halo.finish(halo.begin(c))
            work(edge)
            requests = halo.begin(one)
            work(bulk)
            for tasks, finished in zip(last, (other, one, None), strict=True):
                halo.finish(requests)
                work(tasks)
                requests = [] if finished is None else halo.begin(finished)


def _banded(pattern: Pattern) -> np.ndarray:
    """The own rows, with those of one length together in each tile."""
    own, ones = pattern.halo.own, np.ones(len(pattern.columns), np.int8)
    if not own:
        return np.empty(0, int)
    graph = csr_matrix((ones, pattern.columns, pattern.starts))[:own, :own]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[np.lexsort((np.diff(pattern.starts)[order], np.arange(own) // (_TILE * _ROWS)))]


@bare_helper
def _term(columns: np.ndarray, entries: np.ndarray, source: np.ndarray, slot: int, row: int) -> Any:
    place = np.uint64(_ROWS * slot + row)
    return entries[place] * get_line(source, columns[place])


@bare_kernel
def _stages(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    tasks: np.ndarray,
    c: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
) -> None:
    for task in range(len(tasks)):
        stage, panel = tasks[task, 0], tasks[task, 1]
        source = c if stage == 0 else other if stage == 2 else one
        target = c if stage == 3 else other if stage == 1 else one
        first, row = np.int64(starts[panel]), np.uint64(_ROWS * panel)
        w, x = _term(columns, entries, source, first, 0), _term(columns, entries, source, first, 1)
        y, z = _term(columns, entries, source, first, 2), _term(columns, entries, source, first, 3)
        for slot in range(first + 1, np.int64(starts[panel + np.uint32(1)])):
            w = w + _term(columns, entries, source, slot, 0)
            x = x + _term(columns, entries, source, slot, 1)
            y = y + _term(columns, entries, source, slot, 2)
            z = z + _term(columns, entries, source, slot, 3)
        share = scales.dtype.type(_SHARES[stage])
        for total in (w, x, y, z):
            put(target, row, get_line(c, row) + (share * scales[row]) * total)
            row += np.uint64(1)
