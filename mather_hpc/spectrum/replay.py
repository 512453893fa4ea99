"""Resuming an expensive iteration, by saving each step's result and playing it back."""

import time
from collections.abc import Callable
from types import TracebackType

import numpy as np

from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import SerialComm, concatenate, reduce_array
from mather_hpc.spectrum.journal import Journal

_SAVE_EVERY = 10.0  # seconds
_SAME = 1e-6  # between two runs' vectors, which differ by rounding on another number of ranks


class Replay:
    """A collective map of this rank's entries. The saved steps are whole, so ranks may change."""

    def __init__(
        self,
        apply: Callable[[np.ndarray], np.ndarray],
        monitor: Monitor,
        journal: Journal | None,
        label: str,
    ) -> None:
        self._apply, self._monitor, self._journal = apply, monitor, journal
        self._bar, self.count = monitor.progress(label, None), 0
        self._saved: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._probes: np.ndarray | None = None  # products with them recognise a vector
        self._unsaved: list[tuple[int, np.ndarray, np.ndarray]] = []
        for entry in journal.read(SerialComm()) if journal else ():
            self._saved |= dict(
                zip(
                    entry["steps"].tolist(),
                    zip(entry["marks"], entry["images"], strict=True),
                    strict=True,
                )
            )
        if not all(
            monitor.comm.allgather(len(self._saved) == monitor.comm.bcast(len(self._saved)))
        ):
            self._saved = {}  # the ranks do not see the same files
        if self._saved:
            monitor.note(f"{label}: going on from {len(self._saved)} saved steps")
        self._due = time.monotonic() + _SAVE_EVERY

    def __enter__(self) -> "Replay":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._bar.close()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        comm, step = self._monitor.comm, self.count
        self.count += 1
        first = sum(comm.allgather(len(x))[: comm.rank])
        if self._probes is None:
            self._probes = np.cos(np.outer([1.0, 2**0.5], np.arange(first, first + len(x))))
        mark = reduce_array(self._probes @ x, comm)
        if (saved := self._saved.pop(step, None)) and np.abs(saved[0] - mark).max() < _SAME:
            return saved[1][first : first + len(x)]
        image = self._apply(x)
        self._bar.update()
        stopping = self._monitor.must_stop()
        if self._journal:
            self._unsaved.append((step, mark, image))
            if comm.bcast(stopping or time.monotonic() > self._due):
                self._save(self._journal)
        if stopping:
            self._monitor.stop_if_asked()
        return image

    def _save(self, journal: Journal) -> None:
        steps, marks, parts = map(np.array, zip(*self._unsaved, strict=True))
        images = concatenate(parts.T, self._monitor.comm).T
        if self._monitor.comm.rank == 0:
            journal.add(f"map{steps[0]}", {"steps": steps, "marks": marks, "images": images})
        self._unsaved, self._due = [], time.monotonic() + _SAVE_EVERY
