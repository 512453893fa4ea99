"""What the iterative solver needs from a library. Arrays hold this rank's rows."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from mather_hpc.runtime.parallel import Comm
from mather_hpc.spaces.pencil import Pencil

Operator = Callable[[np.ndarray], np.ndarray]


class Stalled(Exception):
    """GMRES gains too little."""


class Inner(Protocol):
    """What GMRES is given."""

    @property
    def restart(self) -> int: ...

    def precondition(self, b: np.ndarray, product: Operator) -> np.ndarray:
        """`product` is that with Γ − shift·B."""

    def watch(self, step: int, residual: float) -> None:
        """It may raise Stalled or Stopped."""


class Matrices(Protocol):
    """Γ and B. All methods are collective."""

    def times(self, x: np.ndarray) -> np.ndarray: ...

    def mass_times(self, x: np.ndarray) -> np.ndarray: ...

    def solve(self, b: np.ndarray, guess: np.ndarray, tolerance: float, inner: Inner) -> np.ndarray:
        """Γ⁻¹b"""

    def nearest(
        self, shift: complex, count: int, start: np.ndarray, tolerance: float, inner: Inner
    ) -> tuple[np.ndarray, np.ndarray]:
        """At least `count` eigenvalues, nearest first, and their vectors in rows."""


class Backend(Protocol):
    """The modules `slepc` and `arpack`."""

    def matrices(self, pencil: Pencil, comm: Comm) -> AbstractContextManager[Matrices]: ...


def basis_size(count: int, size: int) -> int:
    """Every vector costs an inner solve, and convergence is tested only once the basis is full."""
    return min(2 * count + 1 + (count > 1) * 4, size)
