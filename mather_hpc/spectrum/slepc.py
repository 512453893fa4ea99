"""The backend on PETSc and SLEPc: AIJ matrices, Krylov–Schur and MUMPS.

Every PETSc object is destroyed on the way out of a `with`. Destruction is collective, and the
garbage collector would get to it at different times on different ranks.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from slepc4py import SLEPc

from mather_hpc.errors import InputError, MatherError, shorten
from mather_hpc.runtime.parallel import Comm
from mather_hpc.runtime.stack import OPTIONS_PREFIX
from mather_hpc.spectrum.backend import Enough, Krylov, Operator, SingularShift
from mather_hpc.spectrum.filter import Product

# MUMPS's controls and status codes
_ORDERING, _WORKSPACE_PERCENT, _MEMORY_CAP_MB = 7, 14, 23
_ORDERINGS = {"amd": 0, "amf": 2, "scotch": 3, "pord": 4, "metis": 5}
_SHORT_OF_WORKSPACE, _SINGULAR = {-8, -9, -11, -14, -15, -17, -20}, {-6, -10}

_ACTIVE_VECTORS = 30  # the unconverged part of the Krylov basis
_RESTARTS = 500


def orderings() -> list[str]:
    linked = {"metis": "metis", "scotch": "ptscotch"}
    return ["amd", "amf", *(name for name in linked if PETSc.Sys.hasExternalPackage(linked[name]))]


@contextmanager
def _owned(item: Any) -> Iterator[Any]:
    try:
        yield item
    finally:
        item.destroy()


@contextmanager
def block_matrix(rows: csr_matrix, team: Comm) -> Iterator["AijBlock"]:
    """This rank's rows as part of an AIJ matrix; their pattern is its exact preallocation."""
    pattern = (index.astype(PETSc.IntType, copy=False) for index in (rows.indptr, rows.indices))
    matrix = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=(*pattern, rows.data), comm=team)
    del rows
    with _owned(matrix), _owned(matrix.createVecRight()) as x, _owned(x.duplicate()) as y:
        yield AijBlock(matrix, x, y)


class AijBlock:
    def __init__(self, matrix: Any, x: Any, y: Any) -> None:
        self._matrix, self._x, self._y = matrix, x, y

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += Γx, on the arrays' own memory."""
        self._x.placeArray(x)
        self._y.placeArray(y)
        self._matrix.multAdd(self._x, self._y, self._y)
        self._x.resetArray()
        self._y.resetArray()

    def times(self, columns: np.ndarray) -> np.ndarray:
        products = np.zeros(columns.shape[::-1], complex)
        for column, product in zip(columns.T, products, strict=True):
            self.add_product(column.copy(), product)
        return products.T

    @contextmanager
    def inverted(self, shift: complex, ordering: str) -> Iterator[Krylov]:
        for percent in (None, 100, 400, 1600):
            with _workspace(percent), _eigensolver(self._matrix) as eps:
                status = _factorise(eps, shift, ordering)
                if status >= 0:
                    yield _KrylovSchur(eps, self._matrix)
                    return
            if status in _SINGULAR:
                raise SingularShift
            if status not in _SHORT_OF_WORKSPACE:
                break
        raise MatherError(
            f"MUMPS could not factorise a block (INFOG(1) = {status}), most likely for want of "
            'memory. Give it more, or set spectrum.solver = "filter", which needs no factors.'
        )

    @contextmanager
    def filtered(self, factor: float, build: Callable[[Product], Operator]) -> Iterator[Krylov]:
        with _owned(self._matrix.copy()) as scaled:
            scaled.scale(factor)
            action = _Action(build(AijBlock(scaled, self._x, self._y).add_product))
            shell = PETSc.Mat().createPython(scaled.getSizes(), action, comm=scaled.comm)
            with _owned(shell.setUp() or shell), _eigensolver(shell) as eps:
                eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
                with _explained():
                    eps.setFromOptions()
                yield _KrylovSchur(eps, shell)

    def analyse(self, ordering: str) -> tuple[float, float]:
        with _owned(PETSc.PC().create(self._matrix.comm)) as pc:
            pc.setOperators(self._matrix)
            factors = _use_mumps(pc, ordering)
            # petsc4py has no call for the analysis alone. With 1 MB MUMPS stops right after it.
            factors.setMumpsIcntl(_MEMORY_CAP_MB, 1)
            with suppress(PETSc.Error):
                pc.setUp()
            with _owned(factors):
                return 1e6 * factors.getMumpsInfog(17), factors.getMumpsRinfog(1) or np.inf


class _Action:
    """The context of a PETSc shell matrix."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.setArray(self._operator(x.array_r))


@contextmanager
def _eigensolver(matrix: Any) -> Iterator[Any]:
    with _owned(SLEPc.EPS().create(matrix.comm)) as eps:
        eps.setOptionsPrefix(OPTIONS_PREFIX)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        yield eps


def _use_mumps(pc: Any, ordering: str) -> Any:
    pc.setType(PETSc.PC.Type.LU)
    pc.setFactorSolverType(PETSc.Mat.SolverType.MUMPS)
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    factors.setMumpsIcntl(_ORDERING, _ORDERINGS[ordering])
    return factors


def _factorise(eps: Any, shift: complex, ordering: str) -> int:
    """Set up shift-and-invert, and return MUMPS's status."""
    eps.setTarget(shift)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    transform = eps.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.setShift(shift)
    transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
    pc = transform.getKSP().getPC()
    pc.setType(PETSc.PC.Type.LU)
    pc.setFactorSolverType(PETSc.Mat.SolverType.MUMPS)
    with _explained():
        with _default_option(f"st_mat_mumps_icntl_{_ORDERING}", _ORDERINGS[ordering]):
            eps.setFromOptions()
            if transform.getType() != SLEPc.ST.Type.SINVERT or eps.getTarget() != shift:
                raise InputError("set the transform by spectrum.shift and spectrum.solver, not after --.")
            try:
                eps.setUp()
            except PETSc.Error:
                if pc.getFactorSolverType() != "mumps" or pc.getFactorMatrix().getMumpsInfog(1) >= 0:
                    raise
    return pc.getFactorMatrix().getMumpsInfog(1) if pc.getFactorSolverType() == "mumps" else 0


@contextmanager
def _option(name: str, value: Any) -> Iterator[None]:
    options = PETSc.Options(OPTIONS_PREFIX)
    before = options.getString(name, "")
    options.setValue(name, value)
    try:
        yield
    finally:
        if before:
            options.setValue(name, before)
            options.hasName(name)  # it had been read, and must not be reported as unused
        else:
            options.delValue(name)


def _default_option(name: str, value: Any) -> Any:
    return _option(name, PETSc.Options(OPTIONS_PREFIX).getString(name, str(value)))


def _workspace(percent: int | None) -> Any:
    name = f"st_mat_mumps_icntl_{_WORKSPACE_PERCENT}"
    return ExitStack() if percent is None else _option(name, percent)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
        raise MatherError(
            f"PETSc stopped with error {error.ierr}: {shorten(' '.join(lines), 300)}. Check the "
            "options after --, and `mather doctor`."
        ) from None


class _KrylovSchur:
    def __init__(self, eps: Any, matrix: Any) -> None:
        self._eps, self._matrix = eps, matrix

    def dominant(
        self, start: np.ndarray, known: np.ndarray, most: int, tolerance: float, enough: Enough
    ) -> tuple[np.ndarray, np.ndarray]:
        eps, options = self._eps, PETSc.Options(OPTIONS_PREFIX)
        if eps.getType() != SLEPc.EPS.Type.KRYLOVSCHUR:
            raise InputError("the search reads Krylov–Schur's Schur form. Remove -eps_type.")
        room = self._matrix.getSize()[0] - known.shape[1]
        active = min(options.getInt("eps_mpd", _ACTIVE_VECTORS), room)
        vectors = min(options.getInt("eps_ncv", most + active), room)
        most = max(min(most, vectors - 1), 1)
        eps.setDimensions(most, vectors, max(min(active, vectors), vectors - most))
        eps.setTolerances(options.getReal("eps_tol", tolerance), options.getInt("eps_max_it", _RESTARTS))
        found = [np.empty(0, complex), known[:, :0]]

        def stop(eps: Any, restarts: int, limit: int, converged: int, wanted: int) -> int:
            values, rotation = self._schur_form(converged)
            done = enough(values, lambda: self._schur_vectors(rotation)) or converged >= wanted
            if not done and restarts < limit:
                return SLEPc.EPS.ConvergedReason.CONVERGED_ITERATING
            found[:] = values, self._schur_vectors(rotation)
            reasons = SLEPc.EPS.ConvergedReason
            return reasons.CONVERGED_USER if done else reasons.DIVERGED_ITS

        with ExitStack() as stack, _explained():
            columns = [stack.enter_context(_owned(self._matrix.createVecRight())) for _ in range(known.shape[1] + 1)]
            for vector, values in zip(columns, (start, *known.T), strict=True):
                vector.setArray(values)
            eps.setInitialSpace(columns[0])
            if columns[1:]:
                eps.setDeflationSpace(columns[1:])
            eps.setStoppingTest(stop)
            eps.solve()
        if eps.getConvergedReason() < 0:
            raise MatherError(
                f"too few eigenpairs converged: {eps.getConverged()} after {eps.getIterationNumber()} "
                "restarts. Raise -eps_max_it or -eps_mpd after --, lower spectrum.count, or move "
                "spectrum.shift nearer to the eigenvalues."
            )
        return found[0], found[1]

    def _schur_form(self, converged: int) -> tuple[np.ndarray, np.ndarray]:
        """The converged Ritz values, and the combinations of the basis that span their space."""
        projected = self._eps.getDS()
        parts = []
        for which in (SLEPc.DS.MatType.A, SLEPc.DS.MatType.Q):
            matrix = projected.getMat(which)
            parts.append(matrix.getDenseArray().copy())
            projected.restoreMat(which, matrix)
        return parts[0].diagonal()[:converged], parts[1][:, :converged]

    def _schur_vectors(self, rotation: np.ndarray) -> np.ndarray:
        basis = self._eps.getBV()
        total = np.zeros((rotation.shape[1], self._matrix.getLocalSize()[0]), complex)
        for first in range(0, len(rotation), 8):
            rows = []
            for index in range(first, min(first + 8, len(rotation))):
                column = basis.getColumn(index)
                rows.append(column.array_r.copy())
                basis.restoreColumn(index, column)
            total += rotation[first : first + 8].T @ np.array(rows)
        return total.T
