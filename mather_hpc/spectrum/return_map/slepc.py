"""SLEPc's Krylov–Schur on a real map, as a shell matrix. It works on real and complex PETSc."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from mather_hpc.errors import Stopped
from mather_hpc.runtime.parallel import Comm, reduce_array
from mather_hpc.runtime.stack import OPTIONS_PREFIX
from mather_hpc.spectrum.petsc_support import callback, dense_copy, explained, owned
from mather_hpc.spectrum.return_map.dominant import Limits, RealMap, Ritz

_FRESH = 12  # vectors between restarts, each of which is a chance to stop
_REAL = 1e-7  # an imaginary part this small is rounding, and not worth a second application


class _Shell:
    def __init__(self, apply: RealMap, comm: Comm) -> None:
        self._apply, self._comm, self.applied = apply, comm, 0
        self.failure: Exception | None = None

    @callback
    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        values, self.applied = x.array_r, self.applied + 1
        if self.failure:
            x.copy(y)
            return
        imaginary = reduce_array(np.array([values.imag @ values.imag]), self._comm)[0] > _REAL**2
        try:
            image = self._apply(values.real.copy())
            y.setArray(image + 1j * self._apply(values.imag.copy()) if imaginary else image)
        except Stopped as request:  # on all ranks. Raised through SLEPc, it would leave locks set
            self.failure = request
            x.copy(y)
        except Exception as error:  # PETSc would hand it on as an error code
            self.failure = error
            raise


def dominant(apply: RealMap, start: np.ndarray, count: int, limits: Limits, comm: Comm) -> Ritz:
    shell, reasons = _Shell(apply, comm), SLEPc.EPS.ConvergedReason
    matrix = PETSc.Mat().createPython(((len(start), None),) * 2, shell, comm=comm)
    matrix.setUp()

    @callback
    def stop(eps: Any, restarts: int, limit: int, converged: int, wanted: int) -> int:
        if converged >= wanted or shell.failure:
            return reasons.CONVERGED_TOL
        if shell.applied >= limits.applications:
            # SLEPc hands out converged pairs only. The caller judges these by their residuals.
            eps.setTolerances(np.finfo(float).max)
        _keep_pairs_whole(eps, converged)
        return reasons.CONVERGED_ITERATING

    with (
        owned(matrix),
        owned(SLEPc.EPS().create(comm)) as eps,
        owned(matrix.createVecRight()) as x,
        owned(x.duplicate()) as y,
    ):
        eps.setOptionsPrefix(OPTIONS_PREFIX)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        _rank(eps, limits)
        size = matrix.getSize()[0]
        eps.setDimensions(
            count := min(count, size - 2),
            min(2 * count + limits.spare, size),
        )
        eps.setTolerances(limits.tolerance, 10**6)
        eps.setStoppingTest(stop)
        x.setArray(start)
        eps.setInitialSpace(x)
        try:
            with explained():
                eps.setFromOptions()
                eps.solve()
        except Exception as error:
            raise shell.failure or error from None
        if shell.failure:
            raise shell.failure
        values, vectors, errors = [], [], []
        for index in range(min(eps.getConverged(), count + 1)):
            values.append(complex(eps.getEigenpair(index, x, y)))
            vectors.append(x.array_r + 1j * y.array_r)
            errors.append(eps.getErrorEstimate(index))
    return Ritz(np.array(values), np.array(vectors), np.array(errors))


def _rank(eps: Any, limits: Limits) -> None:
    which, near = SLEPc.EPS.Which, limits.near
    if near is None:
        eps.setWhichEigenpairs(
            which.LARGEST_REAL if limits.by_real_part else which.LARGEST_MAGNITUDE
        )
        return

    def distance(value: complex) -> float:
        return min(abs(value - near), abs(value.conjugate() - near))

    eps.setEigenvalueComparison(lambda a, b, *_: int(np.sign(distance(a) - distance(b))))


def _keep_pairs_whole(eps: Any, converged: int) -> None:
    """In complex arithmetic, a restart that parts two conjugates makes every later vector complex.

    Each step would then cost two applications.
    """
    if np.dtype(PETSc.ScalarType).kind != "c" or eps.getType() != SLEPc.EPS.Type.KRYLOVSCHUR:
        return
    size = eps.getDS().getDimensions()[0]
    values = dense_copy(eps.getDS(), "A").diagonal()[:size]
    kept = max(size - _FRESH, (size + converged) // 2)
    kept -= bool(abs(values[:kept].imag.sum()) > 1e-6 * abs(values[0]))
    eps.setKrylovSchurRestart(
        float(np.clip((kept - converged + 0.5) / (size - converged), 0.1, 0.9))
    )
