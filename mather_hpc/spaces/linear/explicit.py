"""An explicit time step of order 4: c ← (1 + Z(1 + Z/2 (1 + Z/3 (1 + Z/4)))) c, for Z = dt V⁻¹A.

Each of the four stages is a sparse product with a batch of functions, one in each vector lane.
Memory traffic would limit their speed, so the rows are ordered along a band, in panels of four, and
each panel of a stage is worked out as soon as its neighbours in the stage before are known (sparse
tiling: Strout, Carter and Ferrante, 2004). A panel so passes through all stages while it is in the
cache. A rank repeats its neighbours' work on four layers of ghosts, and needs one message a step.

It solves V dc/dt = A c with V and A frozen. A *batch* is an array [line, lane] with one line for
each row of the band, and then one for each ghost as it arrives. To *arrange* values is to put them
in the band's order and in the steps' precision.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mather_hpc.runtime.jit import bare_helper, bare_kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.spaces.linear.overlap import Overlap
from mather_hpc.spaces.pattern import Pattern

_STAGES = 4
_STAGE_FACTORS = 1 / np.arange(_STAGES, 0, -1)  # on Z, from the innermost bracket outwards
_PANEL = 4  # rows, whose sums are independent and so keep the processor's pipeline full
_TILE = 128  # panels, which start their first stage together


class StepMatrix(NamedTuple):
    """Z = diag(scales) times `entries`, in the layouts of the kernel."""

    entries: np.ndarray
    scales: np.ndarray


class ExplicitSteps:
    """Steps of batches of `size` lines, of which `places` are those of the own unknowns.

    All methods are collective.
    """

    def __init__(self, pattern: Pattern, dtype: DTypeLike) -> None:
        overlap = Overlap.of(pattern, _STAGES)
        self._row_halo, self._entry_halo = overlap.rows, overlap.entries
        self._dtype = dtype
        halo, rows = overlap.rows, overlap.rows.size
        band_size = rows + -rows % _PANEL  # copies of the last row fill the last panel
        self._order = _band_order(overlap)[np.minimum(np.arange(band_size), rows - 1)]
        places = np.argsort(self._order[:rows])
        self.places, self._ghost_places = np.split(places, [halo.own])

        # The ghosts arrive in lines behind the band, and are then copied to their places in it.
        sent = {rank: places[own_rows] for rank, own_rows in halo.sent.items()}
        self._halo = replace(halo, own=band_size, sent=sent)
        self.size = self._halo.size

        starts, self._entries, self._is_entry = _sliced_ellpack(overlap.starts, self._order)
        self._slot_starts = starts.astype(np.uint32)
        self._columns = places.astype(np.uint32)[overlap.columns[self._entries]]
        self._tasks = _schedule(starts, self._columns)
        self._work = new_lines(band_size, dtype), new_lines(band_size, dtype)
        values = len(self._entries) + band_size
        self.matrix_bytes = halo.comm.allreduce(values * np.dtype(dtype).itemsize)

    def new_batch(self, fields: int) -> np.ndarray:
        """Return zeros for as many of these fields as fit."""
        return new_lines(self.size, self._dtype)

    def arrange_entries(self, entries: np.ndarray) -> np.ndarray:
        """Return the entries of a matrix on the pattern, in the layout that `step` takes."""
        entries = self._entry_halo.extended(entries)
        return np.where(self._is_entry, entries[self._entries], 0).astype(self._dtype)

    def arrange_rows(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each line of the band, from one for each own unknown."""
        return self._row_halo.extended(values)[self._order].astype(self._dtype)

    def prepare(self, steps: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[StepMatrix]:
        """Return Z of each step, from its arranged entries of A and dt/V of its unknowns."""
        own = self._row_halo.own
        return [StepMatrix(matrix, self.arrange_rows(scale[:own])) for matrix, scale in steps]

    def step(
        self,
        matrix: StepMatrix,
        batches: list[np.ndarray],
        repeats: int,
        sources: list[np.ndarray] | None = None,
    ) -> None:
        """Advance each batch in place by `repeats` steps of c′ = Zc + its arranged source.

        Time is counted in steps, so a source is what one step adds to c. None means no sources.
        """
        layout = self._slot_starts, self._columns, *matrix, self._tasks, self._ghost_places
        for index, c in enumerate(batches):
            added = None if sources is None else sources[index]
            for _ in range(repeats):
                self._halo.finish(self._halo.begin(c))
                _stages(*layout, c, *self._work, added)


def _band_order(overlap: Overlap) -> np.ndarray:
    """Return the rows in reverse Cuthill–McKee order, but sorted by length within each tile."""
    rows = overlap.rows.size
    if not rows:
        return np.empty(0, int)
    ones = np.ones(len(overlap.columns), np.int8)
    graph = csr_matrix((ones, overlap.columns, overlap.starts), (rows, rows))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    tiles = np.arange(rows) // (_TILE * _PANEL)
    return order[np.lexsort((np.diff(overlap.starts)[order], tiles))]


def _sliced_ellpack(
    row_starts: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay out CSR rows, in this order, in slots that hold one entry of each row of a panel.

    Return the start of each panel's slots; and for each place in each slot, the CSR entry and
    whether it counts. A row that is shorter than its panel is padded with its first entry.
    """
    lengths = np.diff(row_starts)[order].reshape(-1, _PANEL)
    slot_starts = np.append(0, np.cumsum(lengths.max(axis=1)))
    panels = np.repeat(np.arange(len(lengths)), np.diff(slot_starts))
    place_in_row = (np.arange(len(panels)) - slot_starts[panels])[:, None]
    is_entry = place_in_row < lengths[panels]
    first_entries = row_starts[order].reshape(-1, _PANEL)[panels]
    entries = first_entries + np.where(is_entry, place_in_row, 0)
    return slot_starts, entries.astype(np.int32).ravel(), is_entry.ravel()


def _schedule(slot_starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the tasks as rows (stage, panel), each as soon as those that it needs are done."""
    panels = len(slot_starts) - 1
    due = [np.arange(panels) // _TILE]  # for each stage and panel, the last tile that it needs
    for _ in range(1, _STAGES):
        due.append(np.maximum.reduceat(due[-1][columns // _PANEL], _PANEL * slot_starts[:-1]))
    order = np.argsort(np.concatenate(due), kind="stable")
    return np.stack(np.divmod(order, max(panels, 1)), axis=1).astype(np.uint32)


@bare_helper
def _term(columns: np.ndarray, entries: np.ndarray, source: np.ndarray, slot: int, row: int) -> Any:
    """Return a slot's entry for this row of its panel, times the line of the entry's column."""
    place = np.uint64(_PANEL * slot + row)
    return entries[place] * get_line(source, columns[place])


@bare_kernel
def _stages(
    slot_starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    tasks: np.ndarray,
    ghost_places: np.ndarray,
    c: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    added: np.ndarray | None,
) -> None:
    """Advance c by one step. Each stage sets its target to c + factor · (Z · source + added)."""
    for index in range(len(ghost_places)):
        put(c, ghost_places[index], get_line(c, len(one) + index))
    for task in range(len(tasks)):
        stage, panel = tasks[task, 0], tasks[task, 1]
        if stage == 0:
            source, target = c, one
        elif stage == 1:
            source, target = one, other
        elif stage == 2:
            source, target = other, one
        else:
            source, target = one, c
        # The sums of the panel's four rows are named, so that they stay in registers.
        first = np.int64(slot_starts[panel])
        w, x = _term(columns, entries, source, first, 0), _term(columns, entries, source, first, 1)
        y, z = _term(columns, entries, source, first, 2), _term(columns, entries, source, first, 3)
        for slot in range(first + 1, np.int64(slot_starts[panel + np.uint32(1)])):
            w = w + _term(columns, entries, source, slot, 0)
            x = x + _term(columns, entries, source, slot, 1)
            y = y + _term(columns, entries, source, slot, 2)
            z = z + _term(columns, entries, source, slot, 3)
        factor = scales.dtype.type(_STAGE_FACTORS[stage])
        row = np.uint64(_PANEL * panel)
        for total in (w, x, y, z):
            value = get_line(c, row) + (factor * scales[row]) * total
            if added is not None:  # Numba compiles each case apart
                value = value + factor * get_line(added, row)
            put(target, row, value)
            row += np.uint64(1)
