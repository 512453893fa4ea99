"""An explicit step of order 4. Rows that neighbours wait for go first, and the rest meanwhile."""

from typing import Any

import numpy as np

from mather_hpc.runtime.jit import kernel
from mather_hpc.runtime.lanes import get_line, new_lines, put
from mather_hpc.spaces.mesh.forms import Pattern


class ExplicitSteps:
    def __init__(self, pattern: Pattern, dtype: Any) -> None:
        self._halo = halo = pattern.halo
        self._pattern = pattern.starts.astype(np.uint32), pattern.columns.astype(np.uint32)
        self._work = new_lines(halo.size, dtype), new_lines(halo.size, dtype)
        is_sent = np.zeros(halo.own, bool)
        for rows in halo.sent.values():
            is_sent[rows] = True
        self._edge, self._inner = (np.flatnonzero(k).astype(np.uint32) for k in (is_sent, ~is_sent))

    def step(self, entries: np.ndarray, scales: np.ndarray, batches: list[np.ndarray]) -> None:
        """Collective: c ← (1 + Z(1 + Z/2 (1 + Z/3 (1 + Z/4)))) c, for Z = scales · entries."""
        halo, (one, other), matrix = self._halo, self._work, (*self._pattern, entries, scales)
        for c in batches:
            halo.finish(halo.begin(c))
            for order, source, target in (
                (4, c, one),
                (3, one, other),
                (2, other, one),
                (1, one, c),
            ):
                if len(self._edge):
                    _stage(*matrix, self._edge, order, c, source, target)
                requests = halo.begin(target) if order > 1 else []
                _stage(*matrix, self._inner, order, c, source, target)
                halo.finish(requests)


@kernel
def _stage(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    order: int,
    c: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    share = scales.dtype.type(1 / order)
    for row in rows:
        total = entries[starts[row]] * get_line(source, columns[starts[row]])
        for entry in range(starts[row] + np.uint32(1), starts[row + np.uint32(1)]):
            total = total + entries[entry] * get_line(source, columns[entry])
        put(target, row, get_line(c, row) + (share * scales[row]) * total)
