"""What every public call starts with: ranks, libraries, one BLAS thread, and no hang on failure."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from threadpoolctl import threadpool_limits

from mather_hpc.runtime import stack as stacks
from mather_hpc.runtime.jit import kernel
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import Comm, abort_on_lone_exception, fail_together
from mather_hpc.runtime.stack import Stack

_announced: set[str] = set()  # what this process has said about its libraries


@contextmanager
def started(
    comm: Comm | None, quiet: bool, petsc_options: Sequence[str] = ()
) -> Iterator[tuple[Stack, Monitor]]:
    """Collective. Yield the libraries and a monitor, for work on `comm` or else on all ranks.

    The `Stack` says which libraries are in use, and the `Monitor` prints notes, warnings and
    progress; if `quiet`, only warnings. Within the block, the BLAS has one thread, and an exception
    on only some ranks aborts the job, so that the others do not wait for ever.
    """
    comm = stacks.world() if comm is None else comm
    abort_on_lone_exception(comm)
    with fail_together(comm):
        stack = stacks.start(comm, petsc_options)
        monitor = Monitor(comm, quiet)
        for limitation in _limitations(stack, comm):
            if limitation in _announced:  # it is not printed again, but each result file has it
                monitor.warnings.append(limitation)
            else:
                monitor.warn(limitation)
                _announced.add(limitation)
        # A BLAS must be loaded before its threads can be limited.
        import_module("scipy.linalg")
        import_module("scipy.sparse.linalg")
        if comm.size > 1:
            _start_numba()
        with threadpool_limits(1):
            yield stack, monitor


@kernel
def _start_numba() -> None:
    """Do nothing. The first kernel takes 0.4 s, for which the ranks would else wait in turns."""


def _limitations(stack: Stack, comm: Comm) -> Iterator[str]:
    """Yield a warning for each way in which this installation slows the run."""
    # This is the reason why SLEPc cannot be used, or None if it can.
    if stack.why_not_slepc:
        ranks = (
            "Γ_S is solved serially"
            if comm.size == 1
            else "only the return map and records use all ranks; Γ_S needs one rank, and is solved"
        )
        yield f"{stack.why_not_slepc}: {ranks} on SciPy's ARPACK. See `mather doctor`."
    if comm.size > 1 and not stack.parallel_hdf5:
        yield (
            "h5py is serial, so rank 0 writes for all ranks. See `mather doctor` for parallel HDF5."
        )
