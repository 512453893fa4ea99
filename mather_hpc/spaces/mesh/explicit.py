"""An explicit step of order 4: c ← (1 + Z(1 + Z/2 (1 + Z/3 (1 + Z/4)))) c.

Each row of a stage is worked out as soon as its neighbours in the last one are known (sparse
tiling: Strout, Carter and Ferrante, 2004). So a tile passes through all four while it is in the
cache, and the bulk of the step goes on while the first ghosts travel.
"""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from mather_hpc.runtime.jit import kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.spaces.mesh.forms import Pattern

_STAGES = 4
_TILE = 2048  # rows, which with their entries take half a megabyte
_USUAL_ROW = 7  # entries


class ExplicitSteps:
    def __init__(self, pattern: Pattern, dtype: Any) -> None:
        self._halo = halo = pattern.halo
        self._pattern = pattern.starts.astype(np.uint32), pattern.columns.astype(np.uint32)
        self._work = new_lines(halo.size, dtype), new_lines(halo.size, dtype)
        # When each row of each stage is due: at −1 if it is sent first, then by tile, and last of
        # all once the ghosts of each stage have come.
        due, tiles = np.empty((_STAGES, halo.size), int), 1 + halo.own // _TILE
        order = cKDTree(pattern.points[: halo.own], _TILE).indices
        due[0, order] = np.arange(halo.own) * 2 ** (tiles - 1).bit_length() // max(halo.own, 1)
        for rows in halo.sent.values():
            due[0, rows] = -1
        arrivals = 2 * tiles + np.arange(_STAGES - 1)
        for stage, arrival in enumerate(arrivals):
            due[stage, halo.own :] = arrival
            due[stage + 1] = np.maximum.reduceat(due[stage, pattern.columns], pattern.starts[:-1])
        keys = (due[:, : halo.own] * _STAGES + np.arange(_STAGES)[:, None]).ravel()
        self._rows = (np.argsort(keys, kind="stable") % max(halo.own, 1)).astype(np.uint32)
        keys, counts = np.unique(keys, return_counts=True)
        runs = np.stack([keys % _STAGES, np.cumsum(counts) - counts, np.cumsum(counts)], axis=1)
        self._phases = np.split(runs, np.searchsorted(keys // _STAGES, [0, *arrivals]))

    def step(self, entries: np.ndarray, scales: np.ndarray, batches: list[np.ndarray]) -> None:
        """Collective. Z is the entries, with their rows scaled."""
        halo, (one, other), (edge, bulk, *last) = self._halo, self._work, self._phases

        def work(runs: np.ndarray) -> None:
            if len(runs):
                _stages(*self._pattern, entries, scales, self._rows, runs, c, one, other)

        for c in batches:
            halo.finish(halo.begin(c))
            work(edge)
            requests = halo.begin(one)
            work(bulk)
            for runs, finished in zip(last, (other, one, None), strict=True):
                halo.finish(requests)
                work(runs)
                requests = [] if finished is None else halo.begin(finished)


@kernel
def _stages(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    runs: np.ndarray,
    c: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
) -> None:
    """A run is a stage, and a range of `rows`."""
    sources, targets = (c, one, other, one), (one, other, one, c)
    for stage, low, high in runs:
        source, target = sources[stage], targets[stage]
        share = scales.dtype.type(1 / (_STAGES - stage))
        for row in rows[low:high]:
            first, stop = np.uint64(starts[row]), np.uint64(starts[row + np.uint32(1)])
            total, rest = entries[first] * get_line(source, columns[first]), first + np.uint64(1)
            if stop - first >= _USUAL_ROW:  # a loop of fixed length is unrolled
                for k in range(1, _USUAL_ROW):
                    entry = first + np.uint64(k)
                    total = total + entries[entry] * get_line(source, columns[entry])
                rest = first + np.uint64(_USUAL_ROW)
            while rest < stop:
                total = total + entries[rest] * get_line(source, columns[rest])
                rest += np.uint64(1)
            put(target, row, get_line(c, row) + (share * scales[row]) * total)
