"""The compiled loops of the propagator. Functions lie on a flattened box of waves."""

import numpy as np

from mather_hpc.runtime.jit import helper, kernel


@kernel
def runge_kutta(index: int, step: float, half_decay: np.ndarray, work: np.ndarray) -> None:
    """Take in the slope of stage `index`, and set the stage to where the next slope is needed.

    `work` is real, and holds the state, the stage, the slope and the running total.
    """
    for row in range(work.shape[1]):
        f, y, k, s = work[0, row], work[1, row], work[2, row], work[3, row]
        if index == 0:
            for i in range(len(f)):
                s[i] = half_decay[i] * (f[i] + step / 6 * k[i])
                y[i] = half_decay[i] * (f[i] + step / 2 * k[i])
        elif index == 1:
            for i in range(len(f)):
                s[i] += step / 3 * k[i]
                y[i] = half_decay[i] * f[i] + step / 2 * k[i]
        elif index == 2:
            for i in range(len(f)):
                s[i] += step / 3 * k[i]
                y[i] = half_decay[i] * (half_decay[i] * f[i] + step * k[i])
        else:
            for i in range(len(f)):
                f[i] = y[i] = half_decay[i] * s[i] + step / 6 * k[i]


@helper
def _convolve(
    velocity: np.ndarray, offsets: np.ndarray, k: np.ndarray, factor: np.ndarray, work: np.ndarray
) -> None:
    """slope = −div(v f). v is real, so one pass serves a wave and its opposite."""
    stage, slope, margin = work[1], work[2], offsets[-1] if len(offsets) else 0
    size = k.shape[1] - 2 * margin
    real, imag = factor[0], factor[1]
    slope[:] = 0
    for mode, offset in enumerate(offsets):
        factor[:] = 0
        for axis in range(len(k)):
            v, waves = velocity[axis, mode] * (1 if offset else 0.5), k[axis, margin:]
            for i in range(size):
                real[i] += waves[i] * v.imag
                imag[i] -= waves[i] * v.real
        below, above = margin - offset, margin + offset
        for row in range(0, len(stage), 2):
            a, b = stage[row, below:], stage[row + 1, below:]
            c, d = stage[row, above:], stage[row + 1, above:]
            real_slope, imag_slope = slope[row, margin:], slope[row + 1, margin:]
            for i in range(size):
                real_slope[i] += real[i] * (a[i] - c[i]) - imag[i] * (b[i] + d[i])
                imag_slope[i] += real[i] * (b[i] - d[i]) + imag[i] * (a[i] + c[i])


@kernel
def convolved_steps(
    velocities: np.ndarray,
    offsets: np.ndarray,
    k: np.ndarray,
    step: float,
    half_decay: np.ndarray,
    work: np.ndarray,
) -> None:
    """Whole steps, from v̂ at every half step. Real and imaginary parts are alternate rows.

    Only the waves of v with offsets ≥ 0 are given, ascending; the box is padded by the last.
    """
    factor = np.empty((2, k.shape[1]))
    for time in range(0, len(velocities) - 1, 2):
        for index in range(4):
            _convolve(velocities[time + (index + 1) // 2], offsets, k, factor, work)
            runge_kutta(index, step, half_decay, work)


@kernel
def divergence(fluxes: np.ndarray, k: np.ndarray, slope: np.ndarray) -> None:
    """slope = −div of the fluxes."""
    slope[:] = 0
    for axis in range(len(fluxes)):
        for row in range(len(slope)):
            for i in range(slope.shape[1]):
                flux = fluxes[axis, row, i]
                slope[row, i] += complex(k[axis, i] * flux.imag, -k[axis, i] * flux.real)
