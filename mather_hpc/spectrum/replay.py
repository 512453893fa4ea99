"""Resuming an expensive iteration, by saving each step's result and playing it back."""

import time
from collections.abc import Callable
from types import TracebackType

import numpy as np

from mather_hpc.runtime.index_map import Distributed, IndexMap
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spectrum.journal import Journal

_SAVE_EVERY = 10.0  # seconds
_SAME = 1e-4  # between two runs' vectors, which differ by a single's rounding on other ranks


class Replay:
    """A collective map of arrays whose rows are this rank's. Ranks may change between runs."""

    def __init__(
        self,
        apply: Callable[[np.ndarray], np.ndarray],
        rows: IndexMap,
        monitor: Monitor,
        journal: Journal | None,
        label: str,
    ) -> None:
        self._apply, self._rows, self._monitor, self._journal = apply, rows, monitor, journal
        self._bar, self.count = monitor.progress(label, None), 0
        self._probes = np.cos(np.outer([1.0, 2**0.5], rows.own))  # by which a vector is recognised
        self._unsaved: list[tuple[np.ndarray, np.ndarray]] = []
        self._recalled: list[tuple[np.ndarray, np.ndarray]] = []
        # An entry is named by its first step and its last.
        names = journal.names() if journal else []
        self._saved = {int(name.split("-")[0]): name for name in names}
        if names:
            steps = 1 + max(int(name.split("-")[1]) for name in names)
            monitor.note(f"{label}: going on from {steps} saved steps")
        self._due = time.monotonic() + _SAVE_EVERY

    def __enter__(self) -> "Replay":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._bar.close()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        comm, journal, mark = self._monitor.comm, self._journal, self._rows.sum(self._probes @ x)
        if journal and self.count in self._saved:
            entry = journal.recall(self._saved[self.count])
            self._recalled = list(zip(entry["marks"], entry["images"], strict=True))
        self.count += 1
        if self._recalled:
            saved_mark, image = self._recalled.pop(0)
            if comm.bcast(np.abs(saved_mark - mark).max() < _SAME):
                return self._rows.cut(image, axis=0).astype(float)
            self._saved, self._recalled = {}, []
        image = self._apply(x)
        self._bar.update()
        stopping = self._monitor.must_stop()
        if journal:
            self._unsaved.append((mark, image.astype(np.float32)))
            if comm.bcast(stopping or time.monotonic() > self._due):
                self._save(journal)
        if stopping:
            self._monitor.stop_if_asked()
        return image

    def _save(self, journal: Journal) -> None:
        marks, images = map(np.array, zip(*self._unsaved, strict=True))
        name = f"{self.count - len(marks)}-{self.count - 1}"
        journal.write(name, {"marks": marks, "images": Distributed(self._rows, images, axis=1)})
        self._unsaved, self._due = [], time.monotonic() + _SAVE_EVERY
