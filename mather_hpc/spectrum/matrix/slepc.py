"""The backend on PETSc and SLEPc: AIJ matrices, and their transforms by MUMPS or the filter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from slepc4py import SLEPc

from mather_hpc.errors import InputError, MatherError
from mather_hpc.runtime.parallel import Comm
from mather_hpc.runtime.stack import OPTIONS_PREFIX
from mather_hpc.spectrum.matrix.backend import Krylov, Operator, Rows, SingularShift
from mather_hpc.spectrum.matrix.krylov_schur import KrylovSchur
from mather_hpc.spectrum.petsc_support import aij, callback, explained, option, owned, unmasked

# MUMPS's controls and status codes
_ORDERING, _WORKSPACE_PERCENT, _MEMORY_CAP_MB = 7, 14, 23
_ORDERINGS = {"amd": 0, "amf": 2, "scotch": 3, "metis": 5, "automatic": 7}
_SHORT_OF_WORKSPACE, _SINGULAR = {-8, -9, -11, -14, -15, -17, -20}, {-6, -10}


def orderings() -> list[str]:
    linked = {"metis": "metis", "scotch": "ptscotch"}
    present = [name for name in linked if PETSc.Sys.hasExternalPackage(linked[name])]
    return ["amd", "amf", *present, "automatic"]


@contextmanager
def block_matrix(rows: csr_matrix, team: Comm) -> Iterator["AijBlock"]:
    matrix = aij(rows, team)
    del rows
    with owned(matrix), owned(matrix.createVecRight()) as x, owned(x.duplicate()) as y:
        yield AijBlock(matrix, x, y)


class AijBlock:
    def __init__(self, matrix: Any, x: Any, y: Any) -> None:
        self._matrix, self._x, self._y = matrix, x, y
        self._scale = 1.0

    def add_product(self, scale: float, x: np.ndarray, y: np.ndarray) -> None:
        """y += scale · Γx, on the arrays' own memory."""
        if scale != self._scale:
            self._matrix.scale(scale / self._scale)
            self._scale = scale
        self._x.placeArray(x)
        self._y.placeArray(y)
        self._matrix.multAdd(self._x, self._y, self._y)
        self._x.resetArray()
        self._y.resetArray()

    def times(self, columns: np.ndarray) -> np.ndarray:
        products = np.zeros(columns.shape[::-1], complex)
        for column, product in zip(columns.T, products, strict=True):
            self.add_product(1.0, column.copy(), product)
        return products.T

    @contextmanager
    def inverted(self, shift: complex, target: complex, ordering: str) -> Iterator[Krylov]:
        for attempt, percent in enumerate((30, 100, 400, 1600)):
            with _eigensolver(self._matrix) as eps:
                with (
                    option(f"st_mat_mumps_icntl_{_ORDERING}", _ORDERINGS[ordering], overrule=False),
                    option(
                        f"st_mat_mumps_icntl_{_WORKSPACE_PERCENT}", percent, overrule=attempt > 0
                    ),
                    explained(),
                ):
                    status = _factorise(eps, shift, target)
                if status >= 0:
                    yield KrylovSchur(eps, self._matrix)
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
    def filtered(self, build: Callable[[Rows], Operator]) -> Iterator[Krylov]:
        matrix, mine = self._matrix, slice(*self._matrix.getOwnershipRange())
        starts, columns, values = matrix.getValuesCSR()
        rest = csr_matrix((values, columns, starts), (mine.stop - mine.start, matrix.getSize()[1]))
        local = rest[:, mine]
        rest.data[(mine.start <= rest.indices) & (rest.indices < mine.stop)] = 0
        rest.eliminate_zeros()

        @contextmanager
        def logged(products: int) -> Iterator[None]:
            with PETSc.Log.Event("FilterProduct"):
                yield
                PETSc.Log.logFlops(8.0 * products * local.nnz)

        # PETSc fetches the other ranks' entries and multiplies by them.
        with block_matrix(rest, matrix.comm) as remote:
            del starts, columns, values, rest
            action = _Action(
                build(Rows(local, remote.add_product if matrix.comm.size > 1 else None, logged))
            )
            shell = PETSc.Mat().createPython(matrix.getSizes(), action, comm=matrix.comm)
            shell.setUp()
            with owned(shell), _eigensolver(shell) as eps:
                eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
                with explained():
                    eps.setFromOptions()
                yield KrylovSchur(eps, shell)

    def analyse(self, ordering: str) -> tuple[float, float]:
        """The ordering goes in as an option, as PETSc 3.18 overwrites one that a call has set."""
        with (
            owned(PETSc.PC().create(self._matrix.comm)) as pc,
            option(f"analysis_mat_mumps_icntl_{_ORDERING}", _ORDERINGS[ordering], overrule=True),
        ):
            pc.setOperators(self._matrix)
            _use_mumps(pc)
            pc.setFactorSetUpSolverType()
            factors = pc.getFactorMatrix()
            factors.setOptionsPrefix(f"{OPTIONS_PREFIX}analysis_")
            # petsc4py has no call for the analysis alone. With 1 MB MUMPS stops right after it.
            factors.setMumpsIcntl(_MEMORY_CAP_MB, 1)
            with suppress(PETSc.Error):
                pc.setUp()
            with owned(factors):
                return 1e6 * factors.getMumpsInfog(17), factors.getMumpsRinfog(1) or np.inf


class _Action:
    """The context of a PETSc shell matrix."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    @callback
    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.setArray(self._operator(x.array_r))


@contextmanager
def _eigensolver(matrix: Any) -> Iterator[Any]:
    with owned(SLEPc.EPS().create(matrix.comm)) as eps:
        eps.setOptionsPrefix(OPTIONS_PREFIX)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        eps.setKrylovSchurRestart(0.7)  # restarts come sooner, and each is a chance to stop
        yield eps


def _use_mumps(pc: Any) -> None:
    pc.setType(PETSc.PC.Type.LU)
    pc.setFactorSolverType(PETSc.Mat.SolverType.MUMPS)


def _factorise(eps: Any, shift: complex, target: complex) -> int:
    """Set up shift-and-invert, and return MUMPS's status."""
    eps.setTarget(target)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    transform = eps.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.setShift(shift)
    transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
    pc = transform.getKSP().getPC()
    _use_mumps(pc)

    def status() -> int:
        return pc.getFactorMatrix().getMumpsInfog(1) if pc.getFactorSolverType() == "mumps" else 0

    eps.setFromOptions()
    if (transform.getType(), transform.getShift(), eps.getTarget()) != ("sinvert", shift, target):
        raise InputError(
            "choose the transform by spectrum.shift and spectrum.solver, not after --."
        )
    try:
        with unmasked():
            eps.setUp()
    except PETSc.Error:
        if status() >= 0:
            raise
    return status()
