"""Printing once from a driver, with or without mpirun."""

try:
    from mpi4py.MPI import COMM_WORLD

    _SPEAKS = COMM_WORLD.rank == 0
except ImportError:
    _SPEAKS = True


def say(text: str) -> None:
    if _SPEAKS:
        print(text, flush=True)
