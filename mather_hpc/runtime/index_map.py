"""Which entries of a whole array each rank owns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mather_hpc.runtime import hosts
from mather_hpc.runtime.halo import Halo, places_in, with_ghosts
from mather_hpc.runtime.parallel import Comm, SerialComm, concatenate, exchange, reduce_array, share


@dataclass(frozen=True, eq=False)
class IndexMap:
    """All methods but `cut` are collective. Entries run along the last axis unless one is named."""

    comm: Comm
    own: np.ndarray  # ascending numbers in the whole
    size: int  # of the whole

    @classmethod
    def whole(cls, size: int) -> "IndexMap":
        """Of an array of which every rank has all."""
        return cls(SerialComm(), np.arange(size), size)

    @classmethod
    def in_runs(cls, size: int, comm: Comm) -> "IndexMap":
        return cls(comm, np.arange(*share(size, comm).indices(size)), size)

    @classmethod
    def of_owners(cls, owners: np.ndarray, comm: Comm) -> "IndexMap":
        return cls(comm, np.flatnonzero(owners == comm.rank), len(owners))

    @property
    def is_spread(self) -> bool:
        return bool(self.comm.size > 1)

    @cached_property
    def owners(self) -> np.ndarray:
        return self.shared(np.full(len(self.own), self.comm.rank, np.int32))

    def spare(self, comm: Comm) -> Comm:
        """The ranks that can share out other work: all of them, unless they share the entries."""
        return SerialComm() if self.is_spread else comm

    def sum(self, values: Any) -> Any:
        return reduce_array(np.asarray(values), self.comm)[()]

    def max(self, values: Any) -> Any:
        return reduce_array(np.asarray(values), self.comm, "MAX")[()]

    def norm(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        return np.sqrt(self.sum(np.linalg.norm(values, axis=-1) ** 2))

    def cut(self, whole: np.ndarray, axis: int = -1) -> np.ndarray:
        return whole.take(self.own, axis) if self.is_spread else whole

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """The whole on every rank, for a function or two."""
        if not self.is_spread:
            return values
        whole = np.empty((*values.shape[:-1], self.size), values.dtype)
        whole.T[self._in_rank_order] = concatenate(values.T, self.comm)
        return whole

    @cached_property
    def _in_rank_order(self) -> np.ndarray:
        return concatenate(self.own, self.comm)

    def shared(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """The whole, once on each host."""
        if not self.is_spread:
            return values
        shape = list(values.shape)
        shape[axis] = self.size
        whole = hosts.SharedArray(tuple(shape), values.dtype, self.comm)
        whole.put((slice(None),) * (axis % values.ndim) + (self.own,), values)
        return whole.finished()

    def reaching(self, wanted: np.ndarray) -> tuple[Halo, np.ndarray]:
        """A halo that holds whichever entries each rank wants, and their places in it."""
        if not self.is_spread:
            return Halo.none(self.size), wanted
        numbers, halo = with_ghosts(wanted, self.owners, self.comm)
        return halo, places_in(numbers, wanted)

    def fetched(self, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """whole[..., wanted]"""
        halo, places = self.reaching(wanted)
        return halo.extended(values.T).T[..., places]

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """whole[share(size)], along the first axis: what this rank writes to a file."""
        cuts, counts, places = self._to_shares
        width = int(np.prod(values.shape[1:]))
        received = exchange(np.split(values, cuts), [count * width for count in counts], self.comm)
        ordered = np.empty((len(places), *values.shape[1:]), values.dtype)
        ordered[places] = received.reshape(ordered.shape)
        return ordered

    @cached_property
    def _to_shares(self) -> tuple[np.ndarray, list[int], np.ndarray]:
        comm = self.comm
        cuts = np.searchsorted(self.own, self.size * np.arange(1, comm.size) // comm.size)
        numbers = comm.alltoall(np.split(self.own, cuts))
        return cuts, list(map(len, numbers)), np.concatenate(numbers) - share(self.size, comm).start


class Distributed(NamedTuple):
    """A rank's own entries of an array, for a result file."""

    index_map: IndexMap
    values: np.ndarray
    axis: int = 0  # the first or the second
