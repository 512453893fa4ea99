"""The Fokker–Planck equation ∂f/∂t = ½ε²Δf − div(v f) along θ₀ + αt.

Fourier–Galerkin in space, with no aliasing; in time, fourth-order Runge–Kutta with the diffusion
as an exact integrating factor. The equation is real, so a complex function is two real ones.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from mather_hpc.cocycle import kernels
from mather_hpc.flow.domain import RIM
from mather_hpc.flow.field import Flow
from mather_hpc.fourier import DrivenSeries, reach

_STABLE = 2.5  # step × fastest frequency; the method's limit is 2√2
_NEGLIGIBLE = 1e-9  # of the speed
_STEPS_AT_ONCE = 64
CONVOLVED_WAVES = 48  # of v, a dimension: up to here a direct convolution beats the FFT


class Propagator:
    """Functions are rows of coefficients, one for each row of `waves`: ‖n · min P / P‖ ≤ radius."""

    def __init__(self, flow: Flow, radius: float, step: float | None = None) -> None:
        self.flow, self.radius = flow, radius
        periods = flow.domain.periods
        widths = np.floor(radius * RIM / flow.domain.wave_scales).astype(int)
        felt = flow.above(_NEGLIGIBLE) & (np.abs(flow.modes[:, flow.driving :]) <= 2 * widths).all(
            axis=1
        )
        self._velocity = DrivenSeries(flow.modes[felt], flow.coefficients[felt], flow.driving)
        # On a box this wide, what a product wraps round lands outside the ball.
        self._shape = tuple(2 * widths + reach(self._velocity.n) + 1)
        self._by_fft = len(self._velocity.n) > CONVOLVED_WAVES * flow.domain.dimension
        if self._by_fft:
            self._shape = tuple(scipy.fft.next_fast_len(int(side)) for side in self._shape)

        box = np.indices(self._shape).reshape(len(periods), -1).T - np.array(self._shape) // 2
        in_ball = flow.domain.wave_sizes(box) <= radius * RIM
        self._ball, self.waves = np.flatnonzero(in_ball), box[in_ball]
        self._k = np.zeros(box.shape[::-1])  # 2πn/P, and zero outside the ball
        self._k[:, in_ball] = (2 * np.pi * self.waves / periods).T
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
        per_point = (
            14 * self.flow.domain.dimension if self._by_fft else 2 + len(self._velocity.n) / 4
        )
        return 4e-9 * per_point * self._k.shape[1] / self.step

    def admissible(self, functions: np.ndarray) -> np.ndarray:
        """The mean-free part that is even in each wall. The odd part would be absorbed there."""
        return self._even(functions) * self.waves.any(axis=1)

    def _even(self, functions: np.ndarray) -> np.ndarray:
        for mirror in self._mirrors:
            functions = (functions + functions[:, mirror]) / 2
        return functions

    def advance(self, functions: np.ndarray, theta: np.ndarray, duration: float) -> np.ndarray:
        """P_θ^duration applied to each row."""
        steps = int(np.ceil(duration / self.step - 1e-9))
        if steps <= 0:
            return functions
        step = duration / steps
        half_decay = np.exp(-0.25 * step * self.flow.epsilon**2 * (self._k**2).sum(axis=0))
        march = self._march_by_fft if self._by_fft else self._march_by_convolution
        # Rounding seeds odd parts, which may outlive the even ones.
        return self._even(march(functions, self._velocities(theta, step, steps), step, half_decay))

    def _velocities(self, theta: np.ndarray, step: float, steps: int) -> Iterator[np.ndarray]:
        """v̂ at every half step of some steps at a time, both ends included."""
        for first in range(0, steps, _STEPS_AT_ONCE):
            times = step / 2 * np.arange(2 * first, 2 * min(first + _STEPS_AT_ONCE, steps) + 1)
            yield self._velocity.fibres(self.flow.theta(theta, times))

    def _march_by_convolution(
        self,
        functions: np.ndarray,
        velocities: Iterator[np.ndarray],
        step: float,
        half_decay: np.ndarray,
    ) -> np.ndarray:
        upper, margin = self._offsets >= 0, self._offsets.max(initial=0)
        k, half_decay = np.pad(self._k, ((0, 0), (margin, margin))), np.pad(half_decay, margin)
        work, ball = np.zeros((4, 2 * len(functions), len(half_decay))), self._ball + margin
        work[:2, ::2, ball], work[:2, 1::2, ball] = functions.real, functions.imag
        for fibres in velocities:
            fibres = np.ascontiguousarray(fibres[:, :, upper])
            kernels.convolved_steps(fibres, self._offsets[upper], k, step, half_decay, work)
        return work[0][::2, ball] + 1j * work[0][1::2, ball]

    def _march_by_fft(
        self,
        functions: np.ndarray,
        velocities: Iterator[np.ndarray],
        step: float,
        half_decay: np.ndarray,
    ) -> np.ndarray:
        work = np.zeros((4, len(functions), len(half_decay)), complex)
        work[:2, :, self._ball] = functions
        state, stage, slope, _ = work
        half_decay, axes = np.repeat(half_decay, 2), range(-len(self._shape), 0)
        for fibres in velocities:
            grids = (self._on_grid(fibre, self._shape) for fibre in fibres)
            end = next(grids)
            for middle in grids:
                start, end = end, next(grids)
                for index, velocity in enumerate((start, middle, middle, end)):
                    # The box is centred, which only turns f's phase on the grid, and back again.
                    values = scipy.fft.ifftn(stage.reshape(-1, *self._shape), axes=axes)
                    fluxes = scipy.fft.fftn(velocity[:, None] * values, axes=axes, overwrite_x=True)
                    kernels.divergence(fluxes.reshape(len(velocity), *slope.shape), self._k, slope)
                    kernels.runge_kutta(index, step, half_decay, work.view(float))
        return state[:, self._ball]

    def _on_grid(self, fibre: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        spectra = np.zeros((len(fibre), *shape), complex)
        spectra[:, *(self._velocity.n % shape).T] = fibre
        return scipy.fft.ifftn(spectra, axes=range(1, spectra.ndim), norm="forward").real
