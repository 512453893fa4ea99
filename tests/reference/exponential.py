"""Cox and Matthews' fourth-order steps for c' = diagonal·c + Σ weightⱼ(t)·matrixⱼ c."""

import numba
import numpy as np
from scipy import sparse


def exponential_stepper(diagonal, matrices, weights, dt):
    stacked = sparse.vstack(matrices, "csr")
    stacked.data[abs(stacked.data) < 1e-10 * abs(stacked.data).max(initial=0)] = 0
    stacked.eliminate_zeros()
    # Means over a circle avoid the cancellation in these quotients near z = 0.
    z = dt * diagonal[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    quotients = [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
        (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
    ]
    factors = (np.exp(dt * diagonal / 2), *(dt * each.mean(axis=1) for each in quotients))
    if np.isrealobj(diagonal):
        factors = tuple(each.real.copy() for each in factors)
    # Unsigned indices spare Numba the test for negative ones.
    matrix = (stacked.indptr.astype(np.uint32), stacked.indices.astype(np.uint32), stacked.data)

    def advance(state, time, steps):
        return _march(state, factors, matrix, weights(time + dt / 2 * np.arange(2 * steps + 1)))

    return advance


@numba.njit(fastmath=True, cache=True)
def _march(state, factors, matrix, weights):
    half, ramp, first, middle, last = factors
    size = len(state)
    state, stage, slopes = state.copy(), state.copy(), np.empty((4, size), state.dtype)
    for now in range(0, len(weights) - 1, 2):
        _apply(matrix, weights[now], state, slopes[0])
        for k in range(2):
            for i in range(size):
                stage[i] = half[i] * state[i] + ramp[i] * slopes[k, i]
            _apply(matrix, weights[now + 1], stage, slopes[k + 1])
        for i in range(size):
            halfway = half[i] * state[i] + ramp[i] * slopes[0, i]
            stage[i] = half[i] * halfway + ramp[i] * (2 * slopes[2, i] - slopes[0, i])
        _apply(matrix, weights[now + 2], stage, slopes[3])
        for i in range(size):
            state[i] = (
                half[i] * half[i] * state[i]
                + first[i] * slopes[0, i]
                + 2 * middle[i] * (slopes[1, i] + slopes[2, i])
                + last[i] * slopes[3, i]
                + 1e-100  # keeps dead waves out of the slow subnormal range
            )
    return state


@numba.njit(fastmath=True, cache=True)
def _apply(matrix, weights, state, out):
    starts, columns, entries = matrix
    for i in range(len(state)):
        out[i] = 0
    for term in range(len(weights)):
        for i in range(len(state)):
            row, total = term * len(state) + i, state.dtype.type(0)
            for entry in range(starts[row], starts[row + 1]):
                total += entries[entry] * state[columns[entry]]
            out[i] += weights[term] * total
