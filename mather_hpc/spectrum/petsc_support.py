"""Lifetimes, options and errors of PETSc objects."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from slepc4py import SLEPc

from mather_hpc.errors import InputError, MatherError, shorten
from mather_hpc.runtime.parallel import Comm
from mather_hpc.runtime.stack import OPTIONS_PREFIX


@contextmanager
def owned(item: Any) -> Iterator[Any]:
    """Destruction is collective, so it cannot be left to the garbage collector."""
    try:
        yield item
    finally:
        item.destroy()


def require_indices(nonzeros: int) -> None:
    if nonzeros > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"a rank would hold {nonzeros:,} nonzeros, more than this PETSc's indices can count. "
            "Use more ranks, or a PETSc configured --with-64-bit-indices."
        )


def aij(rows: csr_matrix, comm: Comm) -> Any:
    """This rank's rows as part of a square AIJ matrix; their pattern is its exact preallocation."""
    require_indices(rows.nnz)
    pattern = (index.astype(PETSc.IntType, copy=False) for index in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=(*pattern, rows.data), comm=comm)


@contextmanager
def option(name: str, value: Any, overrule: bool) -> Iterator[None]:
    """Set one of our solver's options for a while. The user's value stands unless overruled."""
    options = PETSc.Options(OPTIONS_PREFIX)
    before = options.getString(name, "")
    if overrule or not before:
        options.setValue(name, value)
    try:
        yield
    finally:
        if before:
            options.setValue(name, before)
            options.hasName(name)  # it had been read, and must not be reported as unused
        else:
            options.delValue(name)


@contextmanager
def unmasked() -> Iterator[None]:
    """slepc4py 3.26 reports PETSc's error as the cause of a SystemError."""
    try:
        yield
    except SystemError as error:
        raise (error.__cause__ or error) from None


@contextmanager
def explained() -> Iterator[None]:
    """PETSc's error without its call stack."""
    try:
        with unmasked():
            yield
    except PETSc.Error as error:
        lines = [
            line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line
        ]
        raise MatherError(
            f"PETSc stopped with error {error.ierr}: {shorten(' '.join(lines), 300)}. Check the "
            "options after --, and `mather doctor`."
        ) from None


def dense_copy(projected: Any, name: str) -> np.ndarray:
    """A matrix of the projected problem, from EPSGetDS."""
    which = getattr(SLEPc.DS.MatType, name)
    matrix = projected.getMat(which)
    values = matrix.getDenseArray().copy()
    projected.restoreMat(which, matrix)
    return values
