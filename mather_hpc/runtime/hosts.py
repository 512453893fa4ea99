"""Arrays that the ranks of one host hold once between them, in a mapped temporary file.

MPI's shared windows would do the same, but must be freed by all ranks at once. These go when the
last rank lets go of them, and the system pages them out if they are large.
"""

import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mather_hpc.runtime import spill
from mather_hpc.runtime.files import reserve
from mather_hpc.runtime.memory import give_back, shared_map
from mather_hpc.runtime.parallel import Comm, agreed, concatenate

R = TypeVar("R")

_WORTH_SHARING = 2**18  # bytes
_LARGEST_MESSAGE = 2**24
_ALIGNMENT = 64


class SharedArray:
    """All methods are collective. Ranks that cannot map one file get an array each."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, comm: Comm) -> None:
        self._comm, size = comm, int(np.prod(shape)) * np.dtype(dtype).itemsize
        mapped, holder = mapped_on_host(size, comm) if size >= _WORTH_SHARING else (None, comm.rank)
        self._array = (
            spill.zeros(shape, dtype) if mapped is None else mapped.view(dtype).reshape(shape)
        )
        self._holders = np.array(comm.allgather(holder))  # the same for ranks that share

    def put(self, indices: Any, values: np.ndarray) -> None:
        """array[indices] = values, for each rank's own. It may have none."""
        comm, self._array[indices] = self._comm, values
        if not np.ptp(self._holders):
            return
        # One rank of every other host writes them there.
        parcels: list[Any] = [None] * comm.size
        for holder in set(self._holders.tolist()) - {self._holders[comm.rank]}:
            members = np.flatnonzero(self._holders == holder)
            parcels[members[comm.rank % len(members)]] = indices, values
        for indices, values in filter(None, comm.alltoall(parcels)):
            self._array[indices] = values

    def finished(self) -> np.ndarray:
        self._comm.barrier()
        return self._array


def mapped_on_host(size: int, comm: Comm) -> tuple[np.ndarray | None, int]:
    """Collective: zero bytes, if they can be shared; and the lowest rank that has the same."""
    if comm.size == 1:
        return None, 0
    from mpi4py import MPI

    host, name, mapped = comm.Split_type(MPI.COMM_TYPE_SHARED), None, None
    with ExitStack() as stack:
        with suppress(OSError):
            if host.rank == 0 and host.size > 1:
                file = stack.enter_context(tempfile.NamedTemporaryFile(prefix="mather-"))
                reserve(file, size)  # a full disk would otherwise end in a bus error
                name = file.name
        name, holder = host.bcast((name, comm.rank))
        with suppress(OSError):
            if name and os.path.isfile(name):
                mapped = np.frombuffer(shared_map(name, size), np.uint8)
        if not all(host.allgather(mapped is not None)):
            mapped = None
    host.Free()
    return mapped, comm.rank if mapped is None else holder


def in_turns(comm: Comm, task: Callable[[Any], R], items: list) -> Iterator[tuple[Any, R | None]]:
    """Collective: each item goes to one rank. In the last turn some get (None, None)."""
    for first in range(0, len(items), comm.size):
        item = items[first + comm.rank] if first + comm.rank < len(items) else None
        yield item, agreed(comm, (lambda: None) if item is None else partial(task, item))


def stacked(comm: Comm, task: Callable[[slice], np.ndarray], runs: list[slice]) -> np.ndarray:
    """Collective: np.concatenate(map(task, runs)), for runs of rows that follow each other."""
    whole = None
    for run, rows in in_turns(comm, task, runs):
        if whole is None:
            shape, dtype = comm.bcast(None if rows is None else (rows.shape[1:], rows.dtype))
            whole = SharedArray((runs[-1].stop, *shape), dtype, comm)
        whole.put(run or slice(0), np.empty((0, *shape), dtype) if rows is None else rows)
    assert whole is not None
    return whole.finished()


def mapped_rows(
    comm: Comm, task: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """Collective: np.array(list(map(task, rows)))."""
    runs = [slice(k, k + 1) for k in range(len(rows))]
    return stacked(comm, lambda run: task(rows[run.start])[None], runs)


def made_once(comm: Comm, task: Callable[[], R]) -> R:
    """Like `on_root`, but the result's arrays are shared within each host. Do not change them."""
    if comm.size == 1:
        return task()
    buffers: list[pickle.PickleBuffer] = []

    def packed() -> bytes:
        return pickle.dumps(task(), 5, buffer_callback=buffers.append) if comm.rank == 0 else b""

    give_back()  # so that rank 0 needs no more than the others for longer than it must
    outline = comm.bcast(agreed(comm, packed))
    give_back()
    sizes = concatenate(np.array([buffer.raw().nbytes for buffer in buffers], int), comm)
    starts = np.append(0, np.cumsum(sizes + -sizes % _ALIGNMENT))
    memory = SharedArray((int(starts[-1]),), np.uint8, comm)
    for start, size in zip(starts, sizes, strict=False):
        source = np.frombuffer(buffers.pop(0).raw() if buffers else b"", np.uint8)
        for first in range(0, size, _LARGEST_MESSAGE):
            piece = source[first : first + _LARGEST_MESSAGE]
            memory.put(slice(start + first, start + first + len(piece)), piece)
    shared = memory.finished()
    give_back()
    views = (shared[start : start + size] for start, size in zip(starts, sizes, strict=False))
    return pickle.loads(outline, buffers=views)
