"""The serial backend on SciPy's ARPACK and SuperLU, for installations without PETSc."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, identity
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from mather_hpc.errors import MatherError
from mather_hpc.runtime.parallel import Comm
from mather_hpc.spectrum.matrix.backend import Krylov, Operator, Progress, Room, Rows, SingularShift


def orderings() -> list[str]:
    return ["MMD_AT_PLUS_A"]


def block_matrix(rows: csr_matrix, team: Comm) -> AbstractContextManager["SerialBlock"]:
    return nullcontext(SerialBlock(rows))


@dataclass(frozen=True)
class SerialBlock:
    matrix: csr_matrix

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def inverted(
        self, shift: complex, target: complex, ordering: str
    ) -> AbstractContextManager[Krylov]:
        shifted = (self.matrix - shift * identity(self.matrix.shape[0])).tocsc()
        try:
            factors = splu(shifted, ordering, 1e-3, options={"SymmetricMode": True})
        except RuntimeError:
            raise SingularShift from None
        return nullcontext(_Arnoldi(factors.solve))

    def filtered(self, build: Callable[[Rows], Operator]) -> AbstractContextManager[Krylov]:
        return nullcontext(_Arnoldi(build(Rows(self.matrix))))

    def analyse(self, ordering: str) -> tuple[float, float]:
        """SuperLU tells nothing beforehand, so take the envelope of a banded ordering."""
        order = reverse_cuthill_mckee(self.matrix, symmetric_mode=True)
        banded = self.matrix[order][:, order]
        widths = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
        return 40.0 * widths.sum(), float((widths**2.0).sum())


@dataclass
class _Dominant:
    """The eigenvalues of largest magnitude, all converged."""

    ritz_values: np.ndarray
    vectors: np.ndarray
    errors: np.ndarray
    steps: int

    def basis(self, chosen: np.ndarray) -> np.ndarray:
        return np.linalg.qr(self.vectors[:, chosen])[0]

    def rules_out(self, values: np.ndarray) -> bool:
        return bool(np.abs(values).min() > np.abs(self.ritz_values).min())


@dataclass(frozen=True)
class _Arnoldi:
    operator: Operator

    def iterate(
        self, start: np.ndarray, known: np.ndarray, room: Room, done: Callable[[Progress], bool]
    ) -> bool:
        def outside(x: np.ndarray) -> np.ndarray:
            return x - known @ (x.conj() @ known).conj()

        size, count = len(start), 4
        deflated = LinearOperator(
            (size, size), lambda x: outside(self.operator(outside(x))), dtype=complex
        )
        most = max(min(room.most, size - known.shape[1] - 2), 1)
        while True:
            count = min(2 * count, most)
            vectors = min(2 * count + 20, size)
            try:
                values, basis = eigs(deflated, count, v0=outside(start), tol=1e-12, ncv=vectors)
            except ArpackError as error:
                raise MatherError(
                    f"too few eigenpairs converged ({error}). Lower spectrum.count, or move "
                    "spectrum.shift nearer to the eigenvalues."
                ) from None
            finished = done(_Dominant(values, basis, np.zeros(count), 5 * count))
            if finished or count == most:
                return finished
