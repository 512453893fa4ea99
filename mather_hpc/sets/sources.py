"""Slow functions g(t, x) along θ₀ + αt: from eigenfunctions, or by the cocycle."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.cocycle.bundle import Bundle
from mather_hpc.cocycle.lyapunov import Exponents
from mather_hpc.cocycle.propagator import Propagator
from mather_hpc.fourier import DrivenSeries, row_positions
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spectrum.eigenpairs import Spectrum

_RESIDUAL_WANTED = 0.04  # of the top exponent
_CLEAR_GAP = 0.2  # of the top exponent


class Eigenfunctions:
    """g = e^{iηt} f(θ₀ + αt), for some of the eigenpairs. Construction may be collective."""

    def __init__(self, spectrum: Spectrum, modes: list[int], theta0: np.ndarray) -> None:
        indices = [spectrum.index(mode) for mode in modes]
        vectors = np.stack([spectrum.vectors[index] for index in indices], axis=1)
        self._series = DrivenSeries(spectrum.modes, vectors, spectrum.flow.driving)
        self._flow, self._theta0 = spectrum.flow, theta0
        self.eigenvalues = spectrum.eigenvalues[indices]
        self.waves = self._series.n

    def at(self, times: np.ndarray) -> np.ndarray:
        """Coefficients indexed [time, function, wave]."""
        turning = np.exp(1j * np.outer(times, self.eigenvalues.imag))
        return self._series.fibres(self._flow.theta(self._theta0, times)) * turning[:, :, None]

    def on(self, propagator: Propagator, times: np.ndarray) -> np.ndarray:
        """The same, on the propagator's waves."""
        position = row_positions(propagator.waves, self.waves)
        functions = np.zeros((len(times), len(self.eigenvalues), len(propagator.waves)), complex)
        functions[:, :, position[position >= 0]] = self.at(times)[:, :, position >= 0]
        return functions


@dataclass
class Propagated:
    """g = Pᵗf₀. It holds one time only, so it is cheapest when times never decrease."""

    propagator: Propagator
    theta0: np.ndarray
    initial: np.ndarray

    def __post_init__(self) -> None:
        self.waves = self.propagator.waves
        self.time, self.functions = 0.0, self.initial

    def at(self, times: np.ndarray) -> np.ndarray:
        history = []
        for time in times:
            if time < self.time:
                self.time, self.functions = 0.0, self.initial
            theta = self.propagator.flow.theta(self.theta0, np.array(self.time))
            self.functions = self.propagator.advance(self.functions, theta, time - self.time)
            self.time = time
            history.append(self.functions)
        return np.array(history)


def approximate_eigenfunction(
    seeds: Eigenfunctions,
    propagator: Propagator,
    theta0: np.ndarray,
    top: float,
    horizon: float | None,
    monitor: Monitor,
) -> tuple[np.ndarray, float, float]:
    """The fibre at θ₀ of F = ∫w(s) e^{−zs} Mˢf ds, with Re z = `top`; its residual; and T.

    With no `horizon`, T grows until the residual is small.
    """
    for length in [horizon] if horizon else 2 / abs(top) * np.array([1, 2, 4]):
        steps = max(int(np.ceil(length / propagator.step)), 16)
        # Row 0 gathers F and row 1 gathers (G − z)F, which has −w′ in the place of w.
        sums = np.zeros((2, len(seeds.eigenvalues), len(propagator.waves)), complex)
        for index in range(steps, 0, -1):
            s, angle = length * index / steps, np.pi * index / steps
            weights = np.array([np.sin(angle) ** 2, -np.pi / length * np.sin(2 * angle)])
            sums += weights[:, None, None] * seeds.on(propagator, np.array([-s]))
            theta = propagator.flow.theta(theta0, np.array(-s))
            moved = propagator.advance(sums.reshape(-1, sums.shape[-1]), theta, length / steps)
            sums = moved.reshape(sums.shape) * np.exp(-top * length / steps)
            if index % 256 == 0:
                monitor.stop_if_asked()
        norms = np.linalg.norm(sums, axis=2)
        residual = float((norms[1] / norms[0]).max())
        if residual < _RESIDUAL_WANTED * abs(top):
            break
    return sums[0] / norms[0][:, None], residual, float(length)


def slowest_dimension(exponents: Exponents, least: int) -> int:
    """How many exponents lie above the first clear gap that leaves `least` of them above it."""
    gaps = -np.diff(exponents.lyapunov)[least - 1 :]
    if not len(gaps):
        return least
    clear = np.flatnonzero(gaps > _CLEAR_GAP * abs(exponents.lyapunov[0]))
    return least + int(clear[0] if len(clear) else gaps.argmax())


def slowest_bundle(
    propagator: Propagator,
    theta0: np.ndarray,
    dimension: int,
    horizon: float,
    rate: float,
    monitor: Monitor,
) -> np.ndarray:
    """An orthonormal basis of U(θ₀), from random functions carried there over `horizon`."""
    bundle = Bundle(
        propagator, propagator.flow.theta(theta0, np.array(-horizon)), dimension, seed=0
    )
    steps = int(np.ceil(2 * horizon * rate))
    for _ in range(steps):
        bundle.advance(horizon / steps)
        monitor.stop_if_asked()
    return bundle.functions
