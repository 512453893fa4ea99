"""The compiled loops over particles. They share one file because Numba's cache watches only one.

Positions are in turns and in double precision, one row per axis. Every inner loop runs over a tile
of particles that stays in the first-level cache, and is free of calls and branches, so LLVM turns
it into vector instructions. Tiles are padded to whole vectors: a particle gets the same arithmetic
wherever it sits, and so the same path on any number of ranks.

One step's displacement is worked out in single precision, which doubles the speed. Its relative
error, a few times 1e-7, is far below that of the time step. Membership is in double precision.
"""

import math

import numpy as np

from mather_hpc.runtime.jit import helper, kernel

TILE = 256
_LANES = 64  # the most that LLVM unrolls a vector loop to
POSITIVE, LARGE, LARGEST = range(3)  # the rules of CS1; CS2 and CS3; SEBA

_u32, _u64, _f32 = np.uint32, np.uint64, np.float32
# Taylor coefficients of sin(πr)/r and cos(πr) in r², highest first, for |r| ≤ ½
_SINE = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1)
)
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(9, -1, -1))


def _economised(taylor: tuple[float, ...], terms: int) -> tuple[np.float32, ...]:
    """A shorter polynomial that is as good in single precision."""
    series = np.polynomial.Polynomial(taylor[::-1]).convert([0, 0.25], np.polynomial.Chebyshev)
    return tuple(
        map(_f32, series.truncate(terms).convert(kind=np.polynomial.Polynomial).coef[::-1])
    )


_SINE32, _COSINE32 = _economised(_SINE, 5), _economised(_COSINE, 5)
_ATANH32 = tuple(_f32(-4 / k) for k in (9, 7, 5, 3, 1))  # −2 log m = s·poly(s²), s = (m−1)/(m+1)


@helper
def _horner(coefficients: tuple, x: float) -> float:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@helper
def _cos_sin(turns: float, sine: tuple, cosine: tuple) -> tuple[float, float]:
    """Of 2π·turns, from the half angle."""
    r = turns - np.rint(turns)
    s, c = r * _horner(sine, r * r), _horner(cosine, r * r)
    return (c - s) * (c + s), (s + s) * c


@helper
def philox(c0: int, c1: int, c2: int, c3: int, k0: int, k1: int) -> tuple:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): 128 random bits from a counter."""
    a, b, c, d, key0, key1 = _u32(c0), _u32(c1), _u32(c2), _u32(c3), _u32(k0), _u32(k1)
    for _ in range(10):
        left, right = _u64(a) * _u64(0xD2511F53), _u64(c) * _u64(0xCD9E8D57)
        a, b = _u32(_u32(right >> _u64(32)) ^ b ^ key0), _u32(right)
        c, d = _u32(_u32(left >> _u64(32)) ^ d ^ key1), _u32(left)
        key0, key1 = _u32(key0 + _u32(0x9E3779B9)), _u32(key1 + _u32(0xBB67AE85))
    return a, b, c, d


@helper
def _box_muller(for_radius: int, for_angle: int) -> tuple[float, float]:
    """Two standard normals from 64 bits. The tails reach 6.8."""
    bits = _f32(_f32(for_radius) + _f32(0.5)).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)  # √½ to √2
    s = (mantissa - _f32(1)) / (mantissa + _f32(1))
    square = s * _horner(_ATANH32, s * s) + _f32(np.int32(32 - exponent)) * _f32(2 * math.log(2))
    radius = np.sqrt(np.abs(square))
    cosine, sine = _cos_sin(_f32(np.int32(for_angle)) * _f32(2.0**-32), _SINE32, _COSINE32)
    return radius * cosine, radius * sine


@kernel
def draw_normals(
    seed: int, block: int, low: np.ndarray, high: np.ndarray, width: int, out: np.ndarray
) -> None:
    """Numbers 4·block to 4·block + 3 of each particle's own sequence; its id is in two halves."""
    words = out.view(np.uint32)
    for i in range(width):
        words[0, i], words[1, i], words[2, i], words[3, i] = philox(
            block, block >> 32, low[i], high[i], seed, seed >> 32
        )
    for row in range(0, 4, 2):
        for i in range(width):
            out[row, i], out[row + 1, i] = _box_muller(words[row, i], words[row + 1, i])


@helper
def _fill_factors(
    x: np.ndarray,
    orders: np.ndarray,
    products: np.ndarray,
    width: int,
    sine: tuple,
    cosine: tuple,
    table: np.ndarray,
) -> None:
    """The rows of `monomials.Program`: 1, then cos and sin of each multiple on each axis."""
    row = 1
    for axis in range(len(orders)):
        first = row
        if orders[axis]:
            cos1, sin1, position = table[first], table[first + 1], x[axis]
            for i in range(width):
                cos1[i], sin1[i] = _cos_sin(position[i], sine, cosine)
            row += 2
        for _ in range(1, orders[axis]):
            cos1, sin1 = table[first], table[first + 1]
            cos_before, sin_before, cos_next, sin_next = (
                table[row - 2],
                table[row - 1],
                table[row],
                table[row + 1],
            )
            for i in range(width):
                c, s = cos_before[i], sin_before[i]
                cos_next[i], sin_next[i] = c * cos1[i] - s * sin1[i], s * cos1[i] + c * sin1[i]
            row += 2
    for index in range(len(products)):
        left, right, target = (
            table[products[index, 0]],
            table[products[index, 1]],
            table[row + index],
        )
        for i in range(width):
            target[i] = left[i] * right[i]


@helper
def _add_up(
    table: np.ndarray,
    pairs: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    width: int,
    out: np.ndarray,
) -> None:
    """Each function's monomials, two to a pass."""
    start = 0
    for function in range(len(ends)):
        total = out[function]
        for term in range(start, ends[function], 2):
            a, b, c, d = (
                table[pairs[term, 0]],
                table[pairs[term, 1]],
                table[pairs[term + 1, 0]],
                table[pairs[term + 1, 1]],
            )
            u, v = weights[term], weights[term + 1]
            if term == start:
                for i in range(width):
                    total[i] = u * a[i] * b[i] + v * c[i] * d[i]
            else:
                for i in range(width):
                    total[i] += u * a[i] * b[i] + v * c[i] * d[i]
        start = ends[function]


@helper
def _new_table(program: tuple, like: np.ndarray) -> np.ndarray:
    orders, products = program[:2]
    return np.ones((1 + 2 * orders.sum() + len(products), TILE), like.dtype)


@kernel
def move(
    x: np.ndarray,
    ids: np.ndarray,
    count: int,
    first_step: int,
    program: tuple,
    drift: np.ndarray,
    spread: np.ndarray,
    seed: int,
) -> None:
    """Steps of Kutta's third-order rule for the drift, each followed by its noise.

    `drift` holds the weights of dt·v at every half step, and `spread` is ε√dt on each axis.
    """
    orders, products, pairs, ends = program
    dimension = len(x)
    table = _new_table(program, drift)
    position = np.zeros((dimension, TILE))
    work, halves = np.zeros((5, dimension, TILE), np.float32), np.zeros((2, TILE), np.uint32)
    start, stage, k1, k2, k3 = work[0], work[1], work[2], work[3], work[4]
    low, high = halves[0], halves[1]
    normals = np.zeros((4, TILE), np.float32)
    for first in range(0, count, TILE):
        size = min(TILE, count - first)
        width = (size + _LANES - 1) // _LANES * _LANES
        for i in range(size):
            low[i], high[i] = ids[first + i], ids[first + i] >> 32
            for axis in range(dimension):
                position[axis, i] = start[axis, i] = x[axis, first + i]
        for step in range(len(drift) // 2):
            _fill_factors(start, orders, products, width, _SINE32, _COSINE32, table)
            _add_up(table, pairs, ends, drift[2 * step], width, k1)
            for axis in range(dimension):
                for i in range(width):
                    stage[axis, i] = start[axis, i] + _f32(0.5) * k1[axis, i]
            _fill_factors(stage, orders, products, width, _SINE32, _COSINE32, table)
            _add_up(table, pairs, ends, drift[2 * step + 1], width, k2)
            for axis in range(dimension):
                for i in range(width):
                    stage[axis, i] = start[axis, i] + (_f32(2) * k2[axis, i] - k1[axis, i])
            _fill_factors(stage, orders, products, width, _SINE32, _COSINE32, table)
            _add_up(table, pairs, ends, drift[2 * step + 2], width, k3)
            for axis in range(dimension):
                draw = (first_step + step) * dimension + axis
                if draw % 4 == 0 or (step == 0 and axis == 0):
                    draw_normals(seed, draw // 4, low, high, width, normals)
                noise, sigma = normals[draw % 4], spread[axis]
                for i in range(width):
                    kutta = (k1[axis, i] + _f32(4) * k2[axis, i] + k3[axis, i]) * _f32(1 / 6)
                    moved = position[axis, i] + (kutta + sigma * noise[i])
                    position[axis, i] = start[axis, i] = moved - np.rint(moved)
        for axis in range(dimension):
            for i in range(size):
                x[axis, first + i] = position[axis, i]


@kernel
def classify(
    x: np.ndarray, count: int, program: tuple, weights: np.ndarray, rule: int, labels: np.ndarray
) -> None:
    """The set that each particle is in, or −1."""
    orders, products, pairs, ends = program
    table = _new_table(program, weights)
    position, values = np.zeros((len(x), TILE)), np.zeros((len(ends), TILE))
    for first in range(0, count, TILE):
        size = min(TILE, count - first)
        width = (size + _LANES - 1) // _LANES * _LANES
        for axis in range(len(x)):
            for i in range(size):
                position[axis, i] = x[axis, first + i]
        _fill_factors(position, orders, products, width, _SINE, _COSINE, table)
        _add_up(table, pairs, ends, weights, width, values)
        for i in range(size):
            best, squares = 0, 0.0
            for function in range(len(values)):
                squares += values[function, i] ** 2
                if values[function, i] > values[best, i]:
                    best = function
            if rule == LARGEST:
                labels[first + i] = best if values[best, i] > 1 else -1
            else:
                labels[first + i] = (
                    0 if (values[0, i] > 0 if rule == POSITIVE else squares > 1) else -1
                )


@kernel
def drop_escaped(
    x: np.ndarray,
    ids: np.ndarray,
    homes: np.ndarray,
    flags: np.ndarray,
    count: int,
    labels: np.ndarray,
    survivors: np.ndarray,
) -> int:
    """Mark who left its set, count who did not, and drop those that nobody needs any more.

    Bit 0 of a flag says that the particle has never left; bit 1 that a snapshot will show it.
    """
    i = 0
    while i < count:
        if labels[i] != homes[i]:
            flags[i] &= 2
        if flags[i]:
            survivors[homes[i]] += flags[i] & 1
            i += 1
        else:
            count -= 1
            ids[i], homes[i], flags[i], labels[i] = (
                ids[count],
                homes[count],
                flags[count],
                labels[count],
            )
            for axis in range(len(x)):
                x[axis, i] = x[axis, count]
    return count
