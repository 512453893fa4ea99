"""Products of small matrices inside a kernel.

The BLAS repacks its arguments in every call, which at these sizes takes as long as the product.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mather_hpc.runtime.jit import subroutine
from mather_hpc.runtime.lanes import VECTOR_BYTES, intrinsic, new_lines

ROWS = 4  # of a panel, whose sums stay in registers. It is up to three vectors wide


def padded(array: np.ndarray, dtype: Any) -> np.ndarray:
    """A matrix as `multiply` takes it: in whole panels and whole cache lines."""
    rows, columns = whole_panels(array.shape[0]), whole_lines(array.shape[1], dtype)
    matrix = new_lines(rows * columns * np.dtype(dtype).itemsize // 64, dtype).reshape(
        rows, columns
    )
    matrix[: array.shape[0], : array.shape[1]] = array
    return matrix


def whole_panels(rows: int) -> int:
    return rows + -rows % ROWS


def whole_lines(columns: int, dtype: Any) -> int:
    return columns + -columns % (64 // np.dtype(dtype).itemsize)


def _panel(vectors: int, interleaved: int) -> Any:
    @intrinsic
    def panel(_: Any, a: Any, b: Any, c: Any, count: Any, row: Any, column: Any) -> tuple:
        signature = types.none(a, b, c, types.intp, types.intp, types.intp)
        return signature, partial(_emit, vectors, interleaved)

    return panel


def _emit(
    vectors: int, interleaved: int, context: Any, builder: Any, signature: Any, values: list
) -> None:
    kind, (count, row, column) = signature.args[0], values[3:]
    number, width = context.get_value_type(kind.dtype), 8 * VECTOR_BYTES // kind.dtype.bitwidth
    vector, group = ir.VectorType(number, width), ir.VectorType(number, interleaved)
    repeated = ir.VectorType(ir.IntType(32), width)([k % interleaved for k in range(width)])
    a, b, c = (context.make_array(kind)(context, builder, value) for value in values[:3])
    rows = [builder.add(row, row.type(k)) for k in range(ROWS)]
    columns = [builder.add(column, row.type(k * width)) for k in range(vectors)]

    def address(array: Any, i: Any, j: Any, item: Any) -> Any:
        place = builder.add(builder.mul(i, builder.extract_value(array.shape, 1)), j)
        return builder.bitcast(builder.gep(array.data, [place]), item.as_pointer())

    sums = {(i, j): cgutils.alloca_once_value(builder, vector(None)) for i in rows for j in columns}
    with cgutils.for_range(builder, count) as loop:
        rights = {j: builder.load(address(b, loop.index, j, vector), align=1) for j in columns}
        first = builder.mul(loop.index, row.type(interleaved))
        for i in rows:
            left = builder.load(address(a, i, first, group), align=1)
            left = builder.shuffle_vector(left, left, repeated)
            for j, right in rights.items():
                term = builder.fmul(left, right, flags=["contract"])
                total = builder.fadd(builder.load(sums[i, j]), term, flags=["contract"])
                builder.store(total, sums[i, j])
    for (i, j), total in sums.items():
        builder.store(builder.load(total), address(c, i, j, vector), align=1)


def _product(interleaved: int) -> Any:
    narrow, middling, wide = (_panel(vectors, interleaved) for vectors in (1, 2, 3))

    def product(
        a: np.ndarray, b: np.ndarray, c: np.ndarray, count: int, column: int, stop: int
    ) -> None:
        width = VECTOR_BYTES // c.itemsize
        while column < stop:
            left = (stop - column + width - 1) // width
            vectors = 2 if left == 4 else min(left, 3)
            for row in range(0, len(c), ROWS):
                if vectors == 3:
                    wide(a, b, c, count, row, column)
                elif vectors == 2:
                    middling(a, b, c, count, row, column)
                else:
                    narrow(a, b, c, count, row, column)
            column += vectors * width

    return subroutine(product)


# c[:, column:stop] = a[:, :count] @ b[:count, column:stop], for C-ordered matrices. It goes on to
# the end of the last vector.
multiply = _product(1)
# Two such products at once: of the even columns of a, b and c, and of their odd ones.
multiply_interleaved = _product(2)


@intrinsic
def butterflies(_: Any, x: Any) -> tuple:
    """Each pair of lanes (a, b) becomes (a + b, a − b)."""

    def emit(context: Any, builder: Any, signature: Any, values: list) -> Any:
        order = ir.VectorType(ir.IntType(32), x.width)([lane ^ 1 for lane in range(x.width)])
        signs = values[0].type([1.0, -1.0] * (x.width // 2))
        swapped = builder.shuffle_vector(values[0], values[0], order)
        signed = builder.fmul(values[0], signs, flags=["contract"])
        return builder.fadd(signed, swapped, flags=["contract"])

    return x(x), emit
