"""Products of small matrices inside a kernel.

The BLAS repacks its arguments in every call, which at these sizes takes as long as the product.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen

from mather_hpc.runtime.jit import subroutine
from mather_hpc.runtime.lanes import intrinsic, new_lines

ROWS = 4  # of a panel, whose sums stay in registers
_MOST_LINES = 3 if "+avx512f" in codegen.get_host_cpu_features() else 1  # across one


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


def _panel(lines: int) -> Any:
    @intrinsic
    def panel(_: Any, a: Any, b: Any, c: Any, count: Any, row: Any, column: Any) -> tuple:
        return types.none(a, b, c, types.intp, types.intp, types.intp), partial(_emit, lines)

    return panel


def _emit(lines: int, context: Any, builder: Any, signature: Any, values: list) -> None:
    kind, index, (count, row, column) = signature.args[0], ir.IntType(32), values[3:]
    number, width = context.get_value_type(kind.dtype), 512 // kind.dtype.bitwidth
    vector = ir.VectorType(number, width)
    a, b, c = (context.make_array(kind)(context, builder, value) for value in values[:3])
    rows = [builder.add(row, row.type(k)) for k in range(ROWS)]
    columns = [builder.add(column, row.type(k * width)) for k in range(lines)]

    def address(array: Any, i: Any, j: Any, item: Any) -> Any:
        place = builder.add(builder.mul(i, builder.extract_value(array.shape, 1)), j)
        return builder.bitcast(builder.gep(array.data, [place]), item.as_pointer())

    sums = {(i, j): cgutils.alloca_once_value(builder, vector(None)) for i in rows for j in columns}
    with cgutils.for_range(builder, count) as loop:
        rights = {j: builder.load(address(b, loop.index, j, vector), align=1) for j in columns}
        for i in rows:
            left = builder.load(address(a, i, loop.index, number))
            left = builder.insert_element(vector(ir.Undefined), left, index(0))
            left = builder.shuffle_vector(left, left, ir.VectorType(index, width)(None))
            for j, right in rights.items():
                term = builder.fmul(left, right, flags=["contract"])
                total = builder.fadd(builder.load(sums[i, j]), term, flags=["contract"])
                builder.store(total, sums[i, j])
    for (i, j), total in sums.items():
        builder.store(builder.load(total), address(c, i, j, vector), align=1)


_one_line, _two_lines, _three_lines = map(_panel, (1, 2, 3))


@subroutine
def multiply(a: np.ndarray, b: np.ndarray, c: np.ndarray, count: int) -> None:
    """c = a[:, :count] @ b[:count], for C-ordered matrices of which b and c are equally wide."""
    width, column = 64 // c.itemsize, 0
    while column < c.shape[1]:
        left = (c.shape[1] - column) // width
        lines = min(2 if left == 4 else left, _MOST_LINES)
        for row in range(0, len(c), ROWS):
            if lines == 3:
                _three_lines(a, b, c, count, row, column)
            elif lines == 2:
                _two_lines(a, b, c, count, row, column)
            else:
                _one_line(a, b, c, count, row, column)
        column += lines * width
