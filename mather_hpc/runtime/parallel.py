"""Patterns on a communicator. Nothing here starts MPI."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from mather_hpc.errors import MatherError, exit_status, explain

Comm = Any  # an mpi4py communicator, or SerialComm
T = TypeVar("T")
R = TypeVar("R")

_WORTH_A_SECOND_MESSAGE = 2**15  # bytes, which pickling would copy three times
PATIENCE_SECONDS = 4.0  # how long a failed rank waits for the others to fail too


class SerialComm:
    """The one-rank communicator of an installation without mpi4py."""

    rank, size = 0, 1

    def bcast(self, value: T, root: int = 0) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]

    def alltoall(self, values: list[T]) -> list[T]:
        return values

    def allreduce(self, value: T) -> T:
        return value

    def barrier(self) -> None:
        return None


def share(total: int, comm: Comm) -> slice:
    """This rank's run of `total` consecutive items."""
    return slice(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)


def first_of(count: int, comm: Comm) -> int:
    """Collective: where this rank's items begin, if each rank's follow the last one's."""
    return sum(comm.allgather(count)[: comm.rank])


def reduce_array(array: np.ndarray, comm: Comm, operation: str = "SUM") -> np.ndarray:
    """The elementwise SUM, MIN or MAX over the ranks."""
    if comm.size == 1:
        return array
    from mpi4py import MPI

    result = np.empty_like(array, order="C")
    comm.Allreduce(np.asarray(array, order="C"), result, op=getattr(MPI, operation))
    return result


def concatenate(part: np.ndarray, comm: Comm) -> np.ndarray:
    """Every rank's part, joined along the first axis in rank order."""
    if comm.size == 1:
        return part
    is_small = part.nbytes < _WORTH_A_SECOND_MESSAGE
    kinds = comm.allgather((part if is_small else None, len(part), part.dtype.str))
    if all(small is not None for small, *_ in kinds):
        return np.concatenate([small for small, *_ in kinds])
    dtype, lengths = np.result_type(*(kind[2] for kind in kinds)), [kind[1] for kind in kinds]
    whole = np.empty((sum(lengths), *part.shape[1:]), dtype)
    counts = [length * whole[0].size for length in lengths]
    comm.Allgatherv(np.ascontiguousarray(part, dtype), [whole, counts])
    return whole


def scatter(whole: np.ndarray | None, own: np.ndarray, root: int, comm: Comm) -> None:
    """Fill each rank's `own` with its run of the root's flat array."""
    if comm.size == 1:
        own[:] = whole
    else:
        sizes = comm.allgather(own.size)
        comm.Scatterv(None if whole is None else [whole, sizes], own, root)


def exchange(parts: Sequence[np.ndarray], sizes: Sequence[int], comm: Comm) -> np.ndarray:
    """Send each rank its part. The flat result has `sizes` entries from each, in rank order."""
    sent = np.concatenate([part.ravel() for part in parts])
    if comm.size == 1:
        return sent
    received = np.empty(sum(sizes), sent.dtype)
    comm.Alltoallv([sent, [part.size for part in parts]], [received, list(sizes)])
    return received


def own_columns(rows: np.ndarray, height: int, comm: Comm) -> np.ndarray:
    """From each rank's `share` of a matrix's rows, to its share of the columns."""
    if comm.size == 1:
        return rows
    edges = _edges(rows.shape[1], comm)
    width = np.diff(edges)[comm.rank]
    sizes = np.diff(_edges(height, comm)) * width
    return exchange(np.hsplit(rows, edges[1:-1]), sizes.tolist(), comm).reshape(height, width)


def own_rows(columns: np.ndarray, width: int, comm: Comm) -> np.ndarray:
    """The way back."""
    if comm.size == 1:
        return columns
    edges, widths = _edges(len(columns), comm), np.diff(_edges(width, comm))
    height = np.diff(edges)[comm.rank]
    received = exchange(np.split(columns, edges[1:-1]), (height * widths).tolist(), comm)
    blocks = np.split(received, np.cumsum(height * widths)[:-1])
    return np.hstack([each.reshape(height, n) for each, n in zip(blocks, widths, strict=True)])


def _edges(count: int, comm: Comm) -> np.ndarray:
    """Of all ranks' shares."""
    return count * np.arange(comm.size + 1) // comm.size


def on_root(comm: Comm, task: Callable[[], R]) -> R:
    """Run `task` on rank 0. Every rank gets its result, or raises its MatherError."""
    outcome: tuple[Any, MatherError | None] = (None, None)
    if comm.rank == 0:
        try:
            outcome = (task(), None)
        except MatherError as error:
            outcome = (None, error)
    result, failure = comm.bcast(outcome)
    if failure is not None:
        raise failure
    return result


def agreed(comm: Comm, task: Callable[[], R]) -> R:
    """Run `task` on every rank. If any raises a MatherError, all raise the first one's."""
    if comm.size == 1:
        return task()
    outcome: tuple[Any, MatherError | None]
    try:
        outcome = (task(), None)
    except MatherError as error:
        outcome = (None, error)
    for failure in filter(None, comm.allgather(outcome[1])):
        raise failure
    return cast(R, outcome[0])


def map_over_ranks(comm: Comm, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """[task(item) for item in items], each computed whole by one rank."""
    parts = comm.allgather([task(item) for item in items[comm.rank :: comm.size]])
    return [parts[index % comm.size][index // comm.size] for index in range(len(items))]


@contextmanager
def split(comm: Comm, colour: int) -> Iterator[Comm]:
    """The sub-communicator of the ranks that name the same colour."""
    if comm.size == 1:
        yield comm
        return
    team = comm.Split(colour, comm.rank)
    yield team
    team.Free()  # collective, so not after an exception


@contextmanager
def fail_together(comm: Comm) -> Iterator[None]:
    """Pass on an exception that every rank raises, and abort the job on any other.

    The ranks that did not fail would otherwise wait in a collective call for ever.
    """
    if comm.size == 1:
        yield
        return
    failed = comm.Dup()
    try:
        yield
    except Exception as error:
        arrival = failed.Ibarrier()
        # Higher ranks wait longer, so that one message is printed and not one from each.
        deadline = time.monotonic() + PATIENCE_SECONDS + 2 * comm.rank / comm.size
        while not arrival.Test():
            if time.monotonic() > deadline:
                print(f"mather: error on rank {comm.rank}: {explain(error)}", file=sys.stderr)
                sys.stderr.flush()
                time.sleep(0.1)  # MPICH's launcher drops what it has not yet passed on
                comm.Abort(exit_status(error))
            time.sleep(0.01)
        failed.Free()
        raise
    failed.Free()


def abort_on_lone_exception(comm: Comm) -> None:
    """From now on, a script that dies on some ranks only ends the job.

    It would otherwise wait in MPI_Finalize, while the others wait in their next call.
    """
    if comm.size == 1 or getattr(sys.excepthook, "aborts", False):
        return
    previous = sys.excepthook

    def hook(*error: Any) -> None:
        previous(*error)
        sys.stderr.flush()
        time.sleep(1)  # the others may be about to print the same
        comm.Abort(1)

    hook.aborts = True  # type: ignore[attr-defined]
    sys.excepthook = hook
