"""What the search needs from an eigensolver library. Arrays hold this rank's rows."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.parallel import Comm

Operator = Callable[[np.ndarray], np.ndarray]


class Room(NamedTuple):
    """The size of a Krylov basis."""

    most: int  # converged vectors
    active: int  # unconverged ones


class Rows(NamedTuple):
    """A rank's rows of a block, split by who holds the entries of the vector that they meet."""

    local: csr_matrix
    add_remote: Callable[[float, np.ndarray, np.ndarray], None] | None = None  # y += a · rest · x
    logged: Callable[[int], AbstractContextManager[None]] = lambda products: nullcontext()


class SingularShift(Exception):
    """The shift lies on an eigenvalue."""


class Progress(Protocol):
    """A Krylov iteration at a restart. Its values are those of the transform, not of Γ."""

    ritz_values: np.ndarray
    errors: np.ndarray  # the relative residual of each
    steps: int

    def basis(self, chosen: np.ndarray) -> np.ndarray:
        """Orthonormal columns that span the Ritz vectors chosen by a mask."""

    def rules_out(self, values: np.ndarray) -> bool:
        """Would an eigenvalue at any of these places have shown itself by now?"""


class Krylov(Protocol):
    """An iteration on one transform of a block."""

    def iterate(
        self, start: np.ndarray, known: np.ndarray, room: Room, done: Callable[[Progress], bool]
    ) -> bool:
        """Work outside the invariant subspace `known` until `done` says so.

        False means that `room.most` eigenvalues converged first.
        """


class BlockMatrix(Protocol):
    """A block, spread by rows over a team of ranks."""

    def times(self, columns: np.ndarray) -> np.ndarray: ...

    def inverted(
        self, shift: complex, target: complex, ordering: str
    ) -> AbstractContextManager[Krylov]:
        """(Γ − shift)⁻¹, with restarts that keep the eigenvalues nearest `target`."""

    def filtered(self, build: Callable[[Rows], Operator]) -> AbstractContextManager[Krylov]:
        """The operator that `build` makes of the rows."""

    def analyse(self, ordering: str) -> tuple[float, float]:
        """The bytes and the operations that the LU factors would take, on all ranks together."""


class Backend(Protocol):
    """The modules `slepc` and `arpack`."""

    def block_matrix(self, rows: csr_matrix, team: Comm) -> AbstractContextManager[BlockMatrix]: ...

    def orderings(self) -> list[str]:
        """The fill-reducing orderings on offer, the default first."""
