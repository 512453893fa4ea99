"""Running SLEPc's Krylov–Schur solver for as long as it takes to be sure, and no longer.

The newest basis vector is p(A)v for the random start v and a polynomial p whose zeros are the
present Ritz values and those dropped at restarts. A left eigenvector w of unit length with
eigenvalue θ therefore has |p(θ)|·|wᴴv| ≤ 1. As |wᴴv| is about 1/√N, no eigenvalue can hide
where |p| is far above √N, whether or not A is normal.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg.lapack import ztrsen
from slepc4py import SLEPc

from mather_hpc.errors import InputError, MatherError
from mather_hpc.runtime.stack import OPTIONS_PREFIX
from mather_hpc.spectrum.matrix.backend import Progress, Room
from mather_hpc.spectrum.petsc_support import callback, dense_copy, explained, owned

MISS_PROBABILITY = 1e-6  # that an eigenvalue on the very edge of a searched region goes unseen
_RESTARTS = 1000
_LOCKING_TOLERANCE = 1e-13


class KrylovSchur:
    def __init__(self, eps: Any, matrix: Any) -> None:
        self._eps, self._matrix = eps, matrix
        self._kept = 0  # Ritz vectors, at the last restart
        eps.setMonitor(self._after_restart)

    def _after_restart(self, eps: Any, *_: Any) -> None:
        self._kept = eps.getDS().getDimensions()[0]

    def iterate(
        self, start: np.ndarray, known: np.ndarray, room: Room, done: Callable[[Progress], bool]
    ) -> bool:
        eps, reasons = self._eps, SLEPc.EPS.ConvergedReason
        self._set_limits(room, dimension=self._matrix.getSize()[0] - known.shape[1])
        progress = _Progress(eps, self._matrix)

        @callback
        def stop(eps: Any, restarts: int, limit: int, converged: int, wanted: int) -> int:
            progress.update(self._kept if restarts > 1 else 0)
            if done(progress):
                return reasons.CONVERGED_USER
            if converged >= wanted:
                return reasons.CONVERGED_TOL
            return reasons.DIVERGED_ITS if restarts >= limit else reasons.CONVERGED_ITERATING

        with ExitStack() as stack, explained():
            columns = []
            for values in (start, *known.T):
                columns.append(stack.enter_context(owned(self._matrix.createVecRight())))
                columns[-1].setArray(values)
            eps.setInitialSpace(columns[0])
            if columns[1:]:
                eps.setDeflationSpace(columns[1:])
            eps.setStoppingTest(stop)
            eps.solve()
        if eps.getConvergedReason() < 0:
            raise MatherError(
                f"too few eigenpairs converged: {eps.getConverged()} after "
                f"{eps.getIterationNumber()} restarts. Raise -eps_max_it or -eps_mpd after --, "
                "lower spectrum.count, or move spectrum.shift nearer to the eigenvalues."
            )
        return bool(eps.getConvergedReason() == reasons.CONVERGED_USER)

    def _set_limits(self, room: Room, dimension: int) -> None:
        """Our defaults, unless the user gave the option."""
        if self._eps.getType() != SLEPc.EPS.Type.KRYLOVSCHUR:
            raise InputError("the search reads Krylov–Schur's Schur form. Remove -eps_type.")
        options = PETSc.Options(OPTIONS_PREFIX)
        active = options.getInt("eps_mpd", room.active)
        vectors = min(options.getInt("eps_ncv", room.most + active), dimension)
        most = max(min(room.most, vectors - 1), 1)
        self._eps.setDimensions(most, vectors, max(min(active, vectors), vectors - most))
        tolerance = options.getReal("eps_tol", _LOCKING_TOLERANCE)
        self._eps.setTolerances(tolerance, options.getInt("eps_max_it", _RESTARTS))


class _Progress:
    """The decomposition A(VQ) = (VQ)T + v bᵀ, read from SLEPc at each restart."""

    def __init__(self, eps: Any, matrix: Any) -> None:
        self._eps, self._rows = eps, matrix.getLocalSize()[0]
        self._needed = 0.5 * np.log(matrix.getSize()[0] / MISS_PROBABILITY)
        self.ritz_values = self._dropped = np.empty(0, complex)
        self.errors = np.empty(0)
        self.steps = 0
        self._log_scale = 0.0  # of p's leading coefficient

    def update(self, kept: int) -> None:
        projected = self._eps.getDS()
        size = projected.getDimensions()[0]
        form, self._rotation = (dense_copy(projected, name) for name in ("A", "Q"))
        self._triangle, coupling = np.triu(form[:size]), form[size]
        hessenberg = (
            np.vstack([self._rotation @ self._triangle, coupling]) @ self._rotation.conj().T
        )
        with np.errstate(divide="ignore"):  # a breakdown: the subspace is invariant
            self._log_scale -= np.log(np.abs(hessenberg.diagonal(-1)[kept:])).sum()
        self._dropped = np.append(self._dropped, self.ritz_values[kept:])
        self.steps += size - kept
        self.ritz_values = self._triangle.diagonal()
        vectors = np.linalg.eig(self._triangle)[1]  # in the diagonal's order: T is triangular
        self.errors = np.abs(coupling @ vectors) / np.maximum(np.abs(self.ritz_values), 1e-300)

    def rules_out(self, values: np.ndarray) -> bool:
        distances = np.abs(values[:, None] - np.append(self._dropped, self.ritz_values))
        return bool(np.log(distances + 1e-300).sum(axis=1).min() + self._log_scale > self._needed)

    def basis(self, chosen: np.ndarray) -> np.ndarray:
        rotation = ztrsen(chosen, self._triangle, self._rotation, job="N")[1][:, : chosen.sum()]
        krylov = self._eps.getBV()
        total = np.zeros((rotation.shape[1], self._rows), complex)
        for first in range(0, len(rotation) if chosen.any() else 0, 8):
            columns = []
            for index in range(first, min(first + 8, len(rotation))):
                column = krylov.getColumn(index)
                columns.append(column.array_r.copy())
                krylov.restoreColumn(index, column)
            total += rotation[first : first + 8].T @ np.array(columns)
        return total.T
