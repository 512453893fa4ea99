"""Third-order steps for V(t)·dc/dt = A(t)c: Ascher, Ruuth and Spiteri's scheme (4, 4, 3).

The mean of V⁻¹A is implicit, so one factorisation serves every step. The rest is not stiff even
under a moving surface, because H cancels from the highest derivative.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

TIMES = np.array([0, 1 / 2, 2 / 3, 1 / 2])
EXPLICIT = ([1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4])
IMPLICIT = ([], [1 / 6], [-1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2])  # and 1/2 on the diagonal


def implicit_stepper(operators, volumes, driving, is_closed, dt):
    volumes, stacked = np.array(volumes), sparse.vstack(operators, "csr")
    volume, size = driving.mean_weights @ volumes, volumes.shape[1]
    mean = sum(w * each for w, each in zip(driving.mean_weights, operators, strict=True))
    mean = (sparse.diags(1 / volume) @ mean).tocsr()
    factors = splu(
        (sparse.identity(size) - dt / 2 * mean).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01
    )

    def advance(state, time, steps):
        times = time + dt * (np.arange(steps)[:, None] + TIMES)
        rest, stiff = np.empty((2, 4, size))
        for weights in driving.weights(times.ravel()).reshape(steps, 4, -1):
            stage = state
            for k, weight in enumerate(weights):
                stiff[k] = mean @ stage
                rest[k] = weight @ (stacked @ stage).reshape(-1, size) / (weight @ volumes)
                rest[k] -= stiff[k]
                change = EXPLICIT[k] @ rest[: k + 1] + IMPLICIT[k] @ stiff[1 : k + 1]
                stage = factors.solve(state + dt * change)
            # Constants map to constants, so removing any of them leaves the other rates alone.
            state = stage - volume @ stage / volume.sum() if is_closed else stage
        return state

    return advance
