"""Lifetimes, options and errors of PETSc objects."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from slepc4py import SLEPc

from mather_hpc.errors import InputError, MatherError, shorten
from mather_hpc.runtime.parallel import Comm
from mather_hpc.runtime.stack import OPTIONS_PREFIX

_callback_errors: list[Exception] = []


@contextmanager
def owned(item: Any) -> Iterator[Any]:
    """Destruction is collective, so it cannot be left to the garbage collector."""
    try:
        yield item
    except Exception as error:
        if _is_on_all_ranks(error):  # a rank would otherwise wait here alone, for ever
            item.destroy()
        raise
    item.destroy()


def _is_on_all_ranks(error: BaseException) -> bool:
    """Ours and PETSc's are, unless they only pass on another one from a callback."""
    if not type(error).__module__.startswith(("mather_hpc", "petsc4py")):
        return False
    cause = error.__cause__ or error.__context__
    return cause is None or _is_on_all_ranks(cause)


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
    """Newer slepc4py hides PETSc's error in a SystemError, and drops that of a callback."""
    try:
        yield
    except (SystemError, PETSc.Error) as error:
        hidden = error.__cause__ if isinstance(error, SystemError) else None
        raise (_callback_errors[0] if _callback_errors else hidden or error) from None
    finally:
        _callback_errors.clear()


def callback(function: Callable[..., Any]) -> Callable[..., Any]:
    """For whatever PETSc calls, so that `unmasked` can pass its exception on."""

    @wraps(function)
    def called(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            _callback_errors.append(error)
            raise

    return called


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
