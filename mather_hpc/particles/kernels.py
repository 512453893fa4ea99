"""The compiled loops over particles. They share one file because Numba's cache watches only one.

Positions are in turns and in double precision, one row per axis. Particles go through in tiles of
LANES, which stay in the first-level cache for many steps. The last tile is padded: a particle gets
the same arithmetic wherever it sits, and so the same path on any number of ranks.

One step's displacement is worked out in single precision, which doubles the speed. Its relative
error, a few times 1e-7, is far below that of the time step. Membership is in double precision.
"""

import math
from typing import Any

import numpy as np

from mather_hpc.particles.lanes import LANES, get, new_rows, put, rint, zero_like
from mather_hpc.runtime.jit import helper, kernel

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
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@helper
def _cos_sin(turns: float, sine: tuple, cosine: tuple) -> tuple[float, float]:
    """Of 2π·turns, from the half angle."""
    r = turns - rint(turns)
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


@helper
def draw_normals(
    seed: int, block: int, ids: np.ndarray, words: np.ndarray, out: np.ndarray
) -> None:
    """Numbers 4·block to 4·block + 3 of each particle's own sequence; its id is in two halves."""
    for i in range(ids.shape[1]):
        words[0, i], words[1, i], words[2, i], words[3, i] = philox(
            block, block >> 32, ids[0, i], ids[1, i], seed, seed >> 32
        )
    for row in range(0, 4, 2):
        for i in range(ids.shape[1]):
            out[row, i], out[row + 1, i] = _box_muller(words[row, i], words[row + 1, i])


@helper
def _new_factors(program: tuple, dtype: np.dtype) -> np.ndarray:
    factors = new_rows(1 + 2 * program[0].sum(), dtype)
    factors[0] = 1
    return factors


@helper
def _fill_factors(
    factors: np.ndarray, program: tuple, x: np.ndarray, sine: tuple, cosine: tuple
) -> None:
    """The rows of `monomials.Program`: cos and sin of each multiple on each axis."""
    orders, row = program[0], 1
    for axis in range(len(orders)):
        if orders[axis]:
            c, s = cos1, sin1 = _cos_sin(get(x, axis), sine, cosine)
            put(factors, row, c)
            put(factors, row + 1, s)
            for _ in range(1, orders[axis]):
                c, s, row = c * cos1 - s * sin1, s * cos1 + c * sin1, row + 2
                put(factors, row, c)
                put(factors, row + 1, s)
            row += 2


@helper
def _function(
    factors: np.ndarray, program: tuple, weights: np.ndarray, time: int, index: int
) -> Any:
    """One function of the program, as lanes."""
    _, inner, outer, group_starts, function_starts = program
    total = zero_like(factors)
    for group in range(function_starts[index], function_starts[index + 1]):
        part = zero_like(factors)
        for term in range(group_starts[group], group_starts[group + _u64(1)]):
            part = part + weights[time, term] * get(factors, inner[term])
        if outer[group, 1]:
            part = part * get(factors, outer[group, 1])
        total = total + part * get(factors, outer[group, 0])
    return total


@helper
def _load_tile(x: np.ndarray, first: int, size: int, position: np.ndarray) -> None:
    """An unsigned index cannot wrap round, which lets the copy be vectorised."""
    for axis in range(len(x)):
        for i in range(size):
            position[axis, i] = x[axis, _u64(first + i)]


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
    dimension = len(x)
    factors, position = _new_factors(program, _f32), new_rows(dimension, np.float64)
    start, stage = new_rows(dimension, _f32), new_rows(dimension, _f32)
    first_slope, kutta = new_rows(dimension, _f32), new_rows(dimension, _f32)
    halves, words, normals = new_rows(2, _u32), new_rows(4, _u32), new_rows(4, _f32)
    for first in range(0, count, LANES):
        size = min(LANES, count - first)
        for i in range(size):
            halves[0, i], halves[1, i] = ids[_u64(first + i)], ids[_u64(first + i)] >> 32
        _load_tile(x, first, size, position)
        for axis in range(dimension):
            put(start, axis, get(position, axis))
        for step in range(len(drift) // 2):
            _fill_factors(factors, program, start, _SINE32, _COSINE32)
            for axis in range(dimension):
                k1 = _function(factors, program, drift, 2 * step, axis)
                put(first_slope, axis, k1)
                put(stage, axis, get(start, axis) + 0.5 * k1)
            _fill_factors(factors, program, stage, _SINE32, _COSINE32)
            for axis in range(dimension):
                k1 = get(first_slope, axis)
                k2 = _function(factors, program, drift, 2 * step + 1, axis)
                put(kutta, axis, k1 + 4 * k2)
                put(stage, axis, get(start, axis) + (k2 + k2 - k1))
            _fill_factors(factors, program, stage, _SINE32, _COSINE32)
            for axis in range(dimension):
                draw = (first_step + step) * dimension + axis
                if draw % 4 == 0 or (step == 0 and axis == 0):
                    draw_normals(seed, draw // 4, halves, words, normals)
                k3 = _function(factors, program, drift, 2 * step + 2, axis)
                noise = spread[axis] * get(normals, draw % 4)
                moved = get(position, axis) + ((get(kutta, axis) + k3) * (1 / 6) + noise)
                moved = moved - rint(moved)
                put(position, axis, moved)
                put(start, axis, moved)
        for axis in range(dimension):
            for i in range(size):
                x[axis, _u64(first + i)] = position[axis, i]


@kernel
def classify(
    x: np.ndarray, count: int, program: tuple, weights: np.ndarray, rule: int, labels: np.ndarray
) -> None:
    """The set that each particle is in, or −1."""
    functions, one_time = len(program[-1]) - 1, weights[None]
    factors, position = _new_factors(program, np.float64), new_rows(len(x), np.float64)
    values = new_rows(functions, np.float64)
    for first in range(0, count, LANES):
        size = min(LANES, count - first)
        _load_tile(x, first, size, position)
        _fill_factors(factors, program, position, _SINE, _COSINE)
        squares = zero_like(factors)
        for index in range(functions):
            value = _function(factors, program, one_time, 0, index)
            put(values, index, value)
            squares = squares + value * value
        if rule == LARGEST:
            for i in range(size):
                best = 0
                for index in range(1, functions):
                    best = index if values[index, i] > values[best, i] else best
                labels[first + i] = best if values[best, i] > 1 else -1
        else:
            put(values, 0, squares - 1 if rule == LARGE else get(values, 0))
            for i in range(size):
                labels[_u64(first + i)] = 0 if values[0, i] > 0 else -1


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
