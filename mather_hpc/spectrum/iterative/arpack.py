"""The serial backend on SciPy's GMRES and ARPACK, for installations without a complex PETSc."""

from contextlib import AbstractContextManager, nullcontext
from inspect import signature
from itertools import count as counter

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from mather_hpc.errors import MatherError
from mather_hpc.runtime.parallel import Comm
from mather_hpc.spaces.pencil import Pencil
from mather_hpc.spectrum.iterative.backend import Inner, Stalled, basis_size

_RELATIVE = "rtol" if "rtol" in signature(gmres).parameters else "tol"  # renamed in SciPy 1.12


def matrices(pencil: Pencil, comm: Comm) -> AbstractContextManager["SerialPencil"]:
    return nullcontext(SerialPencil(pencil))


class SerialPencil:
    def __init__(self, pencil: Pencil) -> None:
        self._gamma, self._mass = pencil.rows(slice(None)), pencil.mass_rows(slice(None))

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._gamma @ x

    def mass_times(self, x: np.ndarray) -> np.ndarray:
        return self._mass @ x

    def solve(
        self, b: np.ndarray, guess: np.ndarray, tolerance: float, inner: Inner, shift: complex = 0
    ) -> np.ndarray:
        def shifted(x: np.ndarray) -> np.ndarray:
            return self.times(x) - shift * self.mass_times(x) if shift else self.times(x)

        # SciPy preconditions from the left, and would watch another residual than the true one.
        operator = LinearOperator(
            self._gamma.shape, lambda y: shifted(inner.precondition(y, shifted)), dtype=complex
        )
        steps = counter(1)
        inner.watch(0, 1.0)
        y, failed = gmres(
            operator,
            b - shifted(guess),
            atol=tolerance * np.linalg.norm(b),
            restart=inner.restart,
            callback=lambda residual: inner.watch(next(steps), residual),
            callback_type="pr_norm",
            **{_RELATIVE: 0.0},
        )
        if failed:
            raise Stalled
        return guess + inner.precondition(y, shifted)

    def nearest(
        self, shift: complex, count: int, start: np.ndarray, tolerance: float, inner: Inner
    ) -> tuple[np.ndarray, np.ndarray]:
        def inverse(x: np.ndarray) -> np.ndarray:
            return self.solve(self.mass_times(x), 0 * x, tolerance, inner, shift)

        operator = LinearOperator(self._gamma.shape, inverse, dtype=complex)
        try:
            values, vectors = eigs(
                operator, count, v0=start, tol=tolerance, ncv=basis_size(count, len(start))
            )
        except ArpackError as error:
            raise MatherError(
                f"too few eigenpairs converged ({error}). Lower spectrum.count."
            ) from None
        order = np.argsort(-np.abs(values))
        return shift + 1 / values[order], vectors.T[order]
