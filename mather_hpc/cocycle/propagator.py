"""The Fokker–Planck equation ∂f/∂t = ½ε²Δf − div(v f) along θ₀ + αt.

Fourier–Galerkin in space, with no aliasing; in time, fourth-order Runge–Kutta with the diffusion
as an exact integrating factor. The equation is real, so a complex function is two real ones.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from mather_hpc.flow.field import Flow
from mather_hpc.fourier import DrivenSeries, reach
from mather_hpc.runtime.jit import kernel

_STABLE = 2.5  # step × fastest frequency; the method's limit is 2√2
_NEGLIGIBLE = 1e-9  # of the speed
_STEPS_AT_ONCE = 64


class Propagator:
    """Functions are rows of coefficients, one for each row of `waves`: ‖n · min P / P‖ ≤ radius."""

    def __init__(self, flow: Flow, radius: float, step: float | None = None) -> None:
        self.flow, self.radius = flow, radius
        periods = flow.domain.periods
        widths = np.floor(radius * (1 + 1e-5) * periods / periods.min()).astype(int)
        felt = flow.above(_NEGLIGIBLE) & (np.abs(flow.modes[:, flow.driving :]) <= 2 * widths).all(
            axis=1
        )
        self._velocity = DrivenSeries(flow.modes[felt], flow.coefficients[felt], flow.driving)
        # On a box this wide, what a product wraps round lands outside the ball.
        self._shape = tuple(2 * widths + reach(self._velocity.n) + 1)
        self._by_fft = len(self._velocity.n) > 12 * flow.domain.dimension
        if self._by_fft:
            self._shape = tuple(scipy.fft.next_fast_len(int(side)) for side in self._shape)

        box = np.indices(self._shape).reshape(len(periods), -1).T - np.array(self._shape) // 2
        in_ball = np.linalg.norm(box * periods.min() / periods, axis=1) <= radius * (1 + 1e-5)
        self._ball, self.waves = np.flatnonzero(in_ball), box[in_ball]
        self._k = np.zeros((3, len(box)))  # 2πn/P, and zero outside the ball
        self._k[: len(periods), in_ball] = (2 * np.pi * self.waves / periods).T
        self._offsets = self._velocity.n @ np.append(np.cumprod(self._shape[:0:-1])[::-1], 1)
        self._mirrors = [
            np.searchsorted(
                self._ball,
                np.ravel_multi_index(
                    (self.waves * flip + np.array(self._shape) // 2).T, self._shape
                ),
            )
            for flip in (1 - 2 * np.eye(len(periods), dtype=int))[flow.domain.wall_axes]
        ]
        self.step = step or self._stable_step()

    def _stable_step(self) -> float:
        flow = self.flow
        angles = np.random.default_rng(0).random((64 if flow.driving else 1, flow.driving))
        coarse = tuple(np.minimum(4 * reach(self._velocity.n) + 4, 32))
        speed = max(
            np.linalg.norm(self._on_grid(v, coarse), axis=0).max()
            for v in self._velocity.fibres(angles)
        )
        advection = 1.1 * max(speed, flow.speed) * np.abs(self._k).max()
        driving = 2 * np.pi * np.abs(flow.modes[flow.above(0.01), : flow.driving] @ flow.alpha)
        return _STABLE / max(advection, 3 * driving.max(initial=0), 10 * flow.diffusive_rate)

    @property
    def work_per_time(self) -> float:
        """A model of the seconds that one complex function takes per unit of time."""
        per_point = 14 * self.flow.domain.dimension if self._by_fft else 4 + len(self._velocity.n)
        return 4e-9 * per_point * self._k.shape[1] / self.step

    def admissible(self, functions: np.ndarray) -> np.ndarray:
        """The mean-free part that is even in each wall. The odd part would be absorbed there."""
        for mirror in self._mirrors:
            functions = (functions + functions[:, mirror]) / 2
        return functions * self.waves.any(axis=1)

    def advance(self, functions: np.ndarray, theta: np.ndarray, duration: float) -> np.ndarray:
        """P_θ^duration applied to each row."""
        steps = int(np.ceil(duration / self.step - 1e-9))
        if steps <= 0:
            return functions
        step = duration / steps
        state = np.zeros((len(functions), self._k.shape[1]), complex)
        state[:, self._ball] = functions
        half_decay = np.exp(-0.25 * step * self.flow.epsilon**2 * (self._k**2).sum(axis=0))
        stage, slope, total = state.copy(), np.zeros_like(state), np.zeros_like(state)
        velocities = self._velocities(theta, step / 2, 2 * steps + 1)
        start = next(velocities)
        for _ in range(steps):
            middle, end = next(velocities), next(velocities)
            for index, velocity in enumerate((start, middle, middle, end)):
                self._advect(velocity, stage, slope)
                _runge_kutta(index, step, half_decay, slope, state, stage, total)
            start = end
        functions = state[:, self._ball]
        for mirror in self._mirrors:  # rounding seeds odd parts, which may outlive the even ones
            functions = (functions + functions[:, mirror]) / 2
        return functions

    def _velocities(self, theta: np.ndarray, spacing: float, count: int) -> Iterator[np.ndarray]:
        """v at evenly spaced times, in the form that `_advect` takes."""
        for first in range(0, count, _STEPS_AT_ONCE):
            times = spacing * np.arange(first, min(first + _STEPS_AT_ONCE, count))
            for fibre in self._velocity.fibres(self.flow.theta(theta, times)):
                yield self._on_grid(fibre, self._shape) if self._by_fft else -1j * fibre

    def _on_grid(self, fibre: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        spectra = np.zeros((len(fibre), *shape), complex)
        spectra[:, *(self._velocity.n % shape).T] = fibre
        return scipy.fft.ifftn(spectra, axes=range(1, spectra.ndim), norm="forward").real

    def _advect(self, velocity: np.ndarray, functions: np.ndarray, slope: np.ndarray) -> None:
        """slope = −div(v f)."""
        if not self._by_fft:
            _convolve(velocity, self._offsets, self._k, functions, slope)
            return
        # The box is centred, which only turns the phase of f on the grid; the FFT back undoes it.
        axes = range(-len(self._shape), 0)
        values = scipy.fft.ifftn(functions.reshape(-1, *self._shape), axes=axes)
        fluxes = scipy.fft.fftn(velocity[:, None] * values, axes=axes, overwrite_x=True)
        _divergence(fluxes.reshape(len(velocity), *slope.shape), self._k, slope)


@kernel
def _convolve(
    velocity: np.ndarray,
    offsets: np.ndarray,
    k: np.ndarray,
    functions: np.ndarray,
    slope: np.ndarray,
) -> None:
    """For a velocity of few modes, this sum is faster than any FFT."""
    size = functions.shape[1]
    for row in range(len(functions)):
        slope[row] = 0
        for mode, offset in enumerate(offsets):
            low, high = max(offset, 0), min(size + offset, size)
            a, b = velocity[0, mode], velocity[1, mode]
            c = velocity[2, mode] if len(velocity) == 3 else 0j
            target, source = slope[row, low:high], functions[row, low - offset : high - offset]
            k1, k2, k3 = k[0, low:high], k[1, low:high], k[2, low:high]
            for i in range(high - low):
                real = k1[i] * a.real + k2[i] * b.real + k3[i] * c.real
                imag = k1[i] * a.imag + k2[i] * b.imag + k3[i] * c.imag
                target[i] += complex(real, imag) * source[i]


@kernel
def _divergence(fluxes: np.ndarray, k: np.ndarray, slope: np.ndarray) -> None:
    slope[:] = 0
    for axis in range(len(fluxes)):
        for row in range(len(slope)):
            for i in range(slope.shape[1]):
                flux = fluxes[axis, row, i]
                slope[row, i] += complex(k[axis, i] * flux.imag, -k[axis, i] * flux.real)


@kernel
def _runge_kutta(
    index: int,
    step: float,
    half_decay: np.ndarray,
    slope: np.ndarray,
    state: np.ndarray,
    stage: np.ndarray,
    total: np.ndarray,
) -> None:
    """Take in the slope of stage `index`, and set `stage` to where the next slope is needed."""
    for row in range(len(state)):
        f, k, y, s = state[row], slope[row], stage[row], total[row]
        if index == 0:
            for i, e in enumerate(half_decay):
                s[i] = e * (f[i] + step / 6 * k[i])
                y[i] = e * (f[i] + step / 2 * k[i])
        elif index == 1:
            for i, e in enumerate(half_decay):
                s[i] += step / 3 * k[i]
                y[i] = e * f[i] + step / 2 * k[i]
        elif index == 2:
            for i, e in enumerate(half_decay):
                s[i] += step / 3 * k[i]
                y[i] = e * (e * f[i] + step * k[i])
        else:
            for i, e in enumerate(half_decay):
                f[i] = y[i] = e * s[i] + step / 6 * k[i]
