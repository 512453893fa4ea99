"""What the search needs from an eigensolver library."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.parallel import Comm
from mather_hpc.spectrum.filter import Product

# Given the converged eigenvalues so far and a way to get their Schur vectors: may we stop?
Enough = Callable[[np.ndarray, Callable[[], np.ndarray]], bool]
Operator = Callable[[np.ndarray], np.ndarray]


class SingularShift(Exception):
    """The shift lies on an eigenvalue."""


class Krylov(Protocol):
    """The dominant eigenvalues of one transform of a block. Arrays hold this rank's rows."""

    def dominant(
        self, start: np.ndarray, known: np.ndarray, most: int, tolerance: float, enough: Enough
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues of the transform outside the invariant subspace `known`, largest first,
        and orthonormal columns that extend `known` by their Schur vectors."""


class BlockMatrix(Protocol):
    """A block, spread by rows over a team of ranks."""

    def times(self, columns: np.ndarray) -> np.ndarray: ...

    def inverted(self, shift: complex, ordering: str) -> AbstractContextManager[Krylov]:
        """(Γ − shift)⁻¹."""

    def filtered(
        self, factor: float, build: Callable[[Product], Operator]
    ) -> AbstractContextManager[Krylov]:
        """The operator that `build` makes of the product with factor · Γ."""

    def analyse(self, ordering: str) -> tuple[float, float]:
        """The bytes and the operations that the LU factors would take, on all ranks together."""


class Backend(Protocol):
    """The modules `slepc` and `arpack`."""

    def block_matrix(self, rows: csr_matrix, team: Comm) -> AbstractContextManager[BlockMatrix]: ...

    def orderings(self) -> list[str]:
        """The fill-reducing orderings on offer, the default first."""
