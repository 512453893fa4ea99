"""How much memory a rank may use."""

import ctypes
import mmap
import os
import resource
import socket
from collections.abc import Iterator
from pathlib import Path
from weakref import WeakSet

import psutil

from mather_hpc.runtime.parallel import Comm

INTERPRETER_BYTES = 250e6  # Python with PETSc, Numba and the rest loaded

_shared: WeakSet[mmap.mmap] = WeakSet()


def cgroup_limit(root: Path = Path("/")) -> float:
    """The tightest limit on this process's cgroup and its ancestors, version 1 or 2."""
    limits = [float("inf")]
    for file in _limit_files(root):
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):  # absent at this level, or "max"
            continue
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield root / "sys/fs/cgroup" / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def memory_per_rank(comm: Comm) -> float:
    """Collective: the bytes that every rank can count on, those it already holds included."""
    host = socket.gethostname()
    neighbours = comm.allgather(host).count(host)
    free = psutil.virtual_memory().available + neighbours * psutil.Process().memory_info().rss
    # SLURM may enforce its limit by polling, with no cgroup. It counts in MiB; 0 means all.
    per_node, per_cpu = (_slurm_number(f"SLURM_MEM_PER_{what}") for what in ("NODE", "CPU"))
    cpus = _slurm_number("SLURM_CPUS_ON_NODE") or neighbours * (
        _slurm_number("SLURM_CPUS_PER_TASK") or 1
    )
    granted = (per_node or per_cpu * cpus) * 2**20 or float("inf")
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    own_limit = float("inf") if own == resource.RLIM_INFINITY else own
    return min(comm.allgather(min(min(free, cgroup_limit(), granted) / neighbours, own_limit)))


def _slurm_number(name: str) -> int:
    return int(text) if (text := os.environ.get(name, "")).isdigit() else 0


def shared_map(path: str, size: int) -> mmap.mmap:
    """Of a file that other ranks map too."""
    with open(path, "r+b") as file:
        _shared.add(mapped := mmap.mmap(file.fileno(), size))
    return mapped


def give_back() -> None:
    """Freed memory, to the system. glibc keeps it, where neither other ranks nor SLURM see it.

    A shared page counts against every rank that has touched it, so those are let go as well. They
    stay in the system's cache, and come back when they are next read.
    """
    for mapped in list(_shared):
        mapped.madvise(mmap.MADV_DONTNEED)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.2f} GB" if count < 1e12 else f"{count / 1e9:,.0f} GB"
