"""What the matrix solver needs of a space: the set S, and Γ_S on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.parallel import Comm
from mather_hpc.spaces.pencil import Pencil

if TYPE_CHECKING:
    from mather_hpc.spaces.flow import Flow
    from mather_hpc.spaces.space import Space


@dataclass(frozen=True)
class TruncationOptions:
    """What the user says about the set S. None is left to the program."""

    K: int | None = None
    r: float | None = None
    driving_norm: str | None = None
    physical_norm: str = "euclid"
    follow: np.ndarray | None = None
    listed: np.ndarray | None = None
    generators: np.ndarray | None = None  # the harmonics of which S holds the sums


@dataclass(frozen=True, eq=False)
class Block:
    """One symmetry sector of a set of modes that Γ_S does not leave."""

    members: np.ndarray  # ascending indices into S
    signs: tuple[int, ...]  # of the sector, one for each reflection
    size: int
    least_damping: float  # no decaying eigenvalue lies to the right of −least_damping
    most_damping: float
    rotation: float  # the largest |2π m·α|
    speed_bound: float
    is_real: bool  # its spectrum is its own conjugate
    has_twin: bool  # another block, which is never solved, is its conjugate


class Parts(Protocol):
    """Γ_S in an orthonormal basis, as a direct sum of blocks and of uncoupled modes."""

    flow: "Flow"
    modes: np.ndarray  # rows (m, n)
    blocks: list[Block]
    component_sizes: np.ndarray
    nonzeros: int
    velocity_modes: int
    scale: float  # the size of its entries, against which rounding errors are judged
    typical_rate: float

    def rows(self, block: Block, wanted: slice = ...) -> csr_matrix: ...

    def pieces(self, wanted: slice) -> Iterator[tuple[np.ndarray, csr_matrix]]:
        """Rows of the unsplit matrix, a few megabytes at a time, with their indices."""

    def embedding(self, block: Block, wanted: slice, conjugated: bool) -> Any:
        """The matrix from a vector of the block to its entries at these modes, or at −(m, n)."""

    def single_eigenvalues(self) -> np.ndarray: ...

    def single_vector(self, index: int) -> np.ndarray: ...

    def bumps(self, count: int, wanted: slice) -> np.ndarray:
        """These entries of fixed, generic, real functions."""

    def coefficients(self, vector: np.ndarray) -> np.ndarray:
        """A whole vector in the space's own basis."""

    def outer_shell(self) -> tuple[np.ndarray, np.ndarray]:
        """Which modes lie on the edge of S: in m, and in n."""


class Truncation(Protocol):
    """The set S, before anything is listed or allocated."""

    @property
    def space(self) -> "Space": ...

    @property
    def size(self) -> float:
        """About how many modes it has."""

    @property
    def settings(self) -> dict[str, Any]:
        """The values of the case's keys that give it, by table.key."""

    @property
    def pencil(self) -> Pencil | None:
        """If the flow couples each basis function only to its neighbours."""

    def raised(self, in_harmonics: bool) -> Self:
        """The next larger: in the harmonics, or else in space."""

    def parts(self, comm: Comm, rate: float | None, symmetry: bool, twins: bool) -> Parts:
        """Collective. `rate` is a better guess at |λ| than the flow's own."""
