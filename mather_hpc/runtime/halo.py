"""Ghost entries: the copies that a rank keeps of its neighbours' values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mather_hpc.runtime.parallel import Comm, SerialComm, first_of

_TAG = 7341


@dataclass(frozen=True, eq=False)
class Halo:
    """Along an array's first axis come a rank's own entries, and then its ghosts, by owner."""

    comm: Comm
    own: int
    ghost_owners: np.ndarray
    sent: dict[int, np.ndarray]  # to each neighbour, of the own entries

    @classmethod
    def none(cls, size: int) -> "Halo":
        return cls(SerialComm(), size, np.empty(0, int), {})

    @classmethod
    def of(cls, comm: Comm, own: np.ndarray, ghosts: np.ndarray, owners: np.ndarray) -> "Halo":
        """Collective. From numbers in the whole: `own` ascends, as do the ghosts' `owners`."""
        asked = comm.alltoall(np.split(ghosts, np.searchsorted(owners, np.arange(1, comm.size))))
        sent = {rank: np.searchsorted(own, each) for rank, each in enumerate(asked) if len(each)}
        return cls(comm, len(own), owners, sent)

    @property
    def size(self) -> int:
        return self.own + len(self.ghost_owners)

    @cached_property
    def owners(self) -> np.ndarray:
        return np.append(np.full(self.own, self.comm.rank), self.ghost_owners)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Collective: each entry's place if the ranks' own follow each other, as PETSc has it."""
        return self.extended(first_of(self.own, self.comm) + np.arange(self.own))

    @cached_property
    def _received(self) -> list[tuple[int, slice]]:
        ranks, firsts = np.unique(self.ghost_owners, return_index=True)
        ends = (self.own + np.append(firsts, len(self.ghost_owners))).tolist()
        return list(zip(ranks.tolist(), map(slice, ends, ends[1:]), strict=True))

    def among(self, kept: np.ndarray) -> "Halo":
        """Of the entries that this mask keeps, on which the ranks agree."""
        places = np.cumsum(kept) - 1
        sent = {rank: places[each[kept[each]]] for rank, each in self.sent.items()}
        return Halo(
            self.comm,
            int(kept[: self.own].sum()),
            self.ghost_owners[kept[self.own :]],
            {rank: each for rank, each in sent.items() if len(each)},
        )

    def begin(self, array: np.ndarray) -> list[Any]:
        """Start to fill in a contiguous array's ghosts. `finish` takes what this returns."""
        comm = self.comm
        requests = [comm.Irecv(array[run], rank, _TAG) for rank, run in self._received]
        for rank, rows in self.sent.items():
            requests.append(comm.Isend(array.take(rows, axis=0), rank, _TAG))
        return requests

    @staticmethod
    def finish(requests: list[Any]) -> None:
        for request in requests:
            request.Wait()

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Collective: the own entries, with the ghosts after them."""
        if self.comm.size == 1:
            return values
        array = np.empty((self.size, *values.shape[1:]), values.dtype)
        array[: self.own] = values[: self.own]
        self.finish(self.begin(array))
        return array


def with_ghosts(needed: np.ndarray, owners: np.ndarray, comm: Comm) -> tuple[np.ndarray, "Halo"]:
    """Collective: a rank's own numbers and the `needed` ghosts after them; and their halo."""
    own, ghosts = np.flatnonzero(owners == comm.rank), needed[owners[needed] != comm.rank]
    ghosts = np.unique(ghosts)
    ghosts = ghosts[np.argsort(owners[ghosts], kind="stable")]
    return np.append(own, ghosts), Halo.of(comm, own, ghosts, owners[ghosts])


def places_in(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the wanted is among these distinct numbers."""
    places = np.empty(numbers.max(initial=0) + 1, np.int32)
    places[numbers] = np.arange(len(numbers))
    return places[wanted].astype(int)
