"""The compiled steps of `dense_steps`, which lays out their arrays."""

import numpy as np

from mather_hpc.runtime.crew import hand_over, meet
from mather_hpc.runtime.jit import bare_helper, helper, kernel, subroutine
from mather_hpc.runtime.lanes import CACHE_LINE, get_run, put_run
from mather_hpc.runtime.products import ROWS, butterflies, multiply, multiply_interleaved


@kernel
def stages(
    transforms: tuple,
    fields: np.ndarray,
    work: tuple,
    table: np.ndarray,
    step: float,
    state: np.ndarray,
    stage: np.ndarray,
    total: np.ndarray,
    slope: np.ndarray,
    loss: np.ndarray,
    parts: np.ndarray,
    arrivals: np.ndarray,
    rank: int,
) -> None:
    """Four make a step. `table` has the fields' weights at every half step, and fills a panel."""
    velocities, is_alone = work[6], len(arrivals) == 1
    for index in range(2 * (len(table) - ROWS)):
        half_step, found = (index + 1) // 2, parts[index % 2]
        if index == 0 or index % (2 * ROWS) == 2 * ROWS - 1:  # a panel of half steps at a time
            multiply(table[half_step:], fields, velocities, table.shape[1], 0, fields.shape[1])
        v = velocities[half_step % ROWS]
        _slope(transforms, work, v, stage, slope)
        if not is_alone:
            hand_over(slope, found[rank])
            meet(arrivals, rank)
            _add_up(found, rank, slope)
        _runge_kutta(index % 4, step, loss, slope, state, stage, total)


@subroutine
def _add_up(parts: np.ndarray, rank: int, slope: np.ndarray) -> None:
    """This rank's slope becomes the sum of all, taken in the same order on every rank."""
    for first in range(0, len(slope), CACHE_LINE // slope.itemsize):
        own = get_run(slope, first)
        run = own if rank == 0 else get_run(parts, first)
        for part in range(1, len(parts)):
            run = run + (own if part == rank else get_run(parts, part * len(slope) + first))
        put_run(slope, first, run)


@helper
def _slope(transforms: tuple, work: tuple, v: np.ndarray, f: np.ndarray, slope: np.ndarray) -> None:
    planes, rows, columns = transforms
    plain, sloped, products, half, gradient, product, _ = work
    is_solid, size = planes[3] > 0, product.size
    width, points, functions = half.shape[1], 2 * columns[4], 2 * columns[3]
    if is_solid:
        for matrix, target in ((planes[0], plain), (planes[1], sloped)):
            _from_left(matrix, f, target.ravel(), planes[3], plain.shape[1], plain.shape[1])
            _mirror_rows(target)
    for plane in range(2 * planes[4] if is_solid else 1):
        for axis in range(1 - is_solid, 3):
            source = (plain if axis else sloped)[plane] if is_solid else f
            down, across = (
                rows[1] if axis == 1 else rows[0],
                columns[1] if axis == 2 else columns[0],
            )
            _from_left(down, source, half.ravel(), rows[3], width, functions)
            multiply_interleaved(half, across, gradient, columns[3], 0, points)
            speeds = v[(3 * plane + axis if is_solid else axis - 1) * size :]
            _add_term(speeds, gradient, product, axis == 1 - is_solid, axis == 2)
        multiply_interleaved(product, columns[2], half[: len(product)], columns[4], 0, functions)
        target = products[plane] if is_solid else slope
        _from_left(rows[2], half.ravel(), target, rows[4], width, functions)
    if is_solid:
        _mirror_rows(products)
        _from_left(planes[2], products.ravel(), slope, planes[4], plain.shape[1], plain.shape[1])


@helper
def _from_left(
    matrices: np.ndarray, source: np.ndarray, target: np.ndarray, pairs: int, width: int, used: int
) -> None:
    """The even matrix acts on the even rows, and the odd one on the odd. All rows are so wide."""
    b, c = source.reshape(-1, 2 * width), target.reshape(-1, 2 * width)
    multiply(matrices, b, c, pairs, 0, used)
    multiply(matrices[len(c) :], b, c, pairs, width, width + used)


@subroutine
def _mirror_rows(array: np.ndarray) -> None:
    """Each pair of rows (a, b) becomes (a + b, a − b)."""
    for row in range(0, len(array), 2):
        upper, lower = array[row], array[row + 1]
        for first in range(0, len(upper), CACHE_LINE // array.itemsize):
            a, b = get_run(upper, first), get_run(lower, first)
            put_run(upper, first, a + b)
            put_run(lower, first, a - b)


@bare_helper
def _add_term(
    v: np.ndarray, gradient: np.ndarray, product: np.ndarray, is_first: bool, is_last: bool
) -> None:
    """One component of v·∇f. The gradient comes folded, and the finished product leaves folded."""
    width = product.shape[1]
    for row in range(0, len(product), 2):
        for upper in range(row * width, (row + 1) * width, CACHE_LINE // v.itemsize):
            lower = upper + width
            even, odd = butterflies(get_run(gradient, upper)), butterflies(get_run(gradient, lower))
            near, far = get_run(v, upper) * (even + odd), get_run(v, lower) * (even - odd)
            if not is_first:
                near, far = near + get_run(product, upper), far + get_run(product, lower)
            if is_last:
                near, far = butterflies(near + far), butterflies(near - far)
            put_run(product, upper, near)
            put_run(product, lower, far)


@subroutine
def _runge_kutta(
    index: int,
    step: float,
    loss: np.ndarray,
    k: np.ndarray,
    f: np.ndarray,
    y: np.ndarray,
    total: np.ndarray,
) -> None:
    """Take in the slope k of stage `index`, and set y to where the next slope is needed.

    Half a step's diffusion is x + loss·x, since 1 + loss would round a slow decay away.
    """
    real = f.dtype.type
    half, third, sixth, zero = step * real(0.5), step * real(1 / 3), step * real(1 / 6), real(0)
    if index == 0:
        for i in range(len(f)):
            a, b = f[i] + sixth * k[i], f[i] + half * k[i]
            total[i], y[i] = a + loss[i] * a, b + loss[i] * b
    elif index == 1:
        for i in range(len(f)):
            f[i] += loss[i] * f[i]
            total[i] += third * k[i]
            y[i] = f[i] + half * k[i] if loss[i] > -1 else zero
    elif index == 2:
        for i in range(len(f)):
            total[i] += third * k[i]
            a = f[i] + step * k[i]
            y[i] = a + loss[i] * a
    else:
        for i in range(len(f)):
            a = total[i] + loss[i] * total[i] + sixth * k[i]
            # Denormal numbers would slow the products down a hundredfold.
            f[i] = y[i] = a if loss[i] > -1 and abs(a) > np.finfo(f.dtype).tiny * 1e12 else zero
