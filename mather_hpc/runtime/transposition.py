"""The transposition of a square of cache lines, in vector registers. `lanes` explains lines."""

from typing import Any

from llvmlite import ir
from numba import types

from mather_hpc.runtime.lanes import CACHE_LINE, intrinsic


@intrinsic
def transpose(_: Any, source: Any, sources: Any, target: Any, targets: Any) -> tuple:
    """Set target[first + j][i] to source[first + i][j], for as many lines as one has lanes.

    `sources` and `targets` are each (first, count). With a smaller count, the last source line is
    repeated, and no line beyond the last target is written.
    """
    width = 8 * CACHE_LINE // source.dtype.bitwidth
    half, lanes = width // 2, ir.VectorType(ir.IntType(32), width)
    interleavings = [
        lanes([start + lane // 2 + lane % 2 * width for lane in range(width)])
        for start in (0, half)
    ]

    def emit(context: Any, builder: Any, signature: Any, values: list) -> None:
        line = ir.VectorType(context.get_value_type(source.dtype), width)

        def addresses(kind: Any, array: Any, run: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            first, count = (builder.extract_value(run, k) for k in (0, 1))
            start = builder.gep(builder.bitcast(data, line.as_pointer()), [first])
            last = builder.sub(count, count.type(1))
            offsets = (
                builder.select(builder.icmp_signed("<", count.type(k), count), count.type(k), last)
                for k in range(width)
            )
            return [builder.gep(start, [offset]) for offset in offsets]

        rows = [builder.load(each, align=CACHE_LINE) for each in addresses(source, *values[:2])]
        for _ in range(width.bit_length() - 1):  # so many perfect shuffles make a transposition
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], interleaving)
                for k in range(half)
                for interleaving in interleavings
            ]
        # Downwards, so that the last target is written last with its own line.
        for row, address in reversed(list(zip(rows, addresses(target, *values[2:]), strict=True))):
            builder.store(row, address, align=CACHE_LINE)

    run = types.UniTuple(types.intp, 2)
    return types.none(source, run, target, run), emit
