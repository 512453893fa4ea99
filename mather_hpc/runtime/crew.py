"""Ranks of one host that work on the same arrays inside a kernel.

A stage of a box's step may take 20 µs, and a message between ranks takes half as long. Meeting
through shared memory takes well under one.
"""

from dataclasses import dataclass, replace
from typing import Any
from uuid import UUID, uuid4

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function

from mather_hpc.runtime.hosts import mapped_on_host
from mather_hpc.runtime.jit import bare_kernel
from mather_hpc.runtime.lanes import CACHE_LINE, get_run, intrinsic, new_lines
from mather_hpc.runtime.parallel import Comm

_SPINS = 200  # before the core is offered to others, of whom the awaited rank may be one


@dataclass(frozen=True, eq=False)
class Crew:
    rank: int
    arrivals: np.ndarray  # how often each rank has come to `meet`, in a cache line of its own
    lines: np.ndarray  # as from `new_lines`, and the same memory for all
    team: tuple[UUID, int] | None = None  # a name and the size of the one that it was made from

    @property
    def size(self) -> int:
        return len(self.arrivals)

    @classmethod
    def alone(cls, lines: int, dtype: Any) -> "Crew":
        return cls(0, new_lines(1, np.int64), new_lines(lines, dtype))

    @classmethod
    def within(cls, team: Comm, lines: int, dtype: Any, last: "Crew | None") -> "Crew":
        """Collective. A team that spans hosts has a crew on each. The `last` is kept if it fits."""
        names = team.allgather(last and last.team)
        if last and last.team and names == [last.team] * last.team[1]:
            return last
        mapped, holder = mapped_on_host(CACHE_LINE * (lines + team.size), team)
        holders, name = team.allgather(holder), (team.bcast(uuid4()), team.size)
        if mapped is None:
            return replace(cls.alone(lines, dtype), team=name)
        rows, rank = mapped.reshape(-1, CACHE_LINE), holders[: team.rank].count(holder)
        arrivals = rows[lines : lines + holders.count(holder)].view(np.int64)
        return cls(rank, arrivals, rows[:lines].view(dtype), name)


@bare_kernel
def meet(arrivals: np.ndarray, rank: int) -> None:
    """A barrier. What any rank wrote before it, all see after it."""
    count = arrivals[rank, 0] + 1
    _publish(arrivals[rank], count)
    for other in range(len(arrivals)):
        spins = 0
        while _published(arrivals[other]) < count:
            spins += 1
            if spins > _SPINS:
                _give_way()


@bare_kernel
def hand_over(own: np.ndarray, shared: np.ndarray) -> None:
    """Copy whole lines past the caches, for the others to read once they have met.

    A core on another die gets them from memory about twice as soon as from this core's cache.
    """
    for first in range(0, len(own), CACHE_LINE // own.itemsize):
        _put_past_caches(shared, first, get_run(own, first))
    _fence()  # such stores are not ordered by the release in `meet`


@intrinsic
def _put_past_caches(_: Any, flat: Any, first: Any, run: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, values: list) -> None:
        entry = builder.gep(context.make_array(flat)(context, builder, values[0]).data, [values[1]])
        line = builder.bitcast(entry, values[2].type.as_pointer())
        store = builder.store(values[2], line, align=CACHE_LINE)
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.none(flat, types.intp, run), emit


@intrinsic
def _fence(_: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, values: list) -> None:
        builder.fence("seq_cst")

    return types.none(), emit


@intrinsic
def _publish(_: Any, line: Any, value: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, values: list) -> None:
        first = context.make_array(line)(context, builder, values[0]).data
        builder.store_atomic(values[1], first, "release", 8)

    return types.none(line, types.int64), emit


@intrinsic
def _published(_: Any, line: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, values: list) -> Any:
        first = context.make_array(line)(context, builder, values[0]).data
        return builder.load_atomic(first, "acquire", 8)

    return types.int64(line), emit


@intrinsic
def _give_way(_: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, values: list) -> None:
        prototype = ir.FunctionType(ir.IntType(32), [])
        builder.call(get_or_insert_function(builder.module, prototype, "sched_yield"), [])

    return types.none(), emit
