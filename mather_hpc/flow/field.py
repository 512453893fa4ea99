"""The Fourier field that every kind of flow input becomes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.flow.domain import Domain
from mather_hpc.fourier import DrivenSeries, distinct_rows, phases, reach, sum_at, sum_on_grid

ROUNDING = 1e-13  # coefficients below this share of the speed are noise of the FFT


@dataclass(frozen=True, eq=False)
class Flow:
    """dx = v(θ₀ + αt, x) dt + ε dw, with v = Σ v̂(m, n) exp(2πi(m·θ + n·(x − origin)/P))."""

    domain: Domain
    alpha: np.ndarray
    epsilon: float
    modes: np.ndarray  # one row (m, n) per coefficient
    coefficients: np.ndarray  # one row v̂ per mode, untruncated
    threshold: float = 1e-4
    report: dict[str, Any] = field(default_factory=dict)  # what reading the input found

    @property
    def driving(self) -> int:
        """The number of driving frequencies."""
        return len(self.alpha)

    @cached_property
    def speed(self) -> float:
        """The largest |v_j| anywhere."""
        return largest_component(self.modes, self.coefficients)

    @cached_property
    def series(self) -> DrivenSeries:
        return DrivenSeries(self.modes, self.coefficients, self.driving)

    @property
    def diffusive_rate(self) -> float:
        """The decay rate of the longest wave without flow. No mode decays more slowly."""
        return 0.5 * (2 * np.pi * self.epsilon / self.domain.periods.max()) ** 2

    def nth_diffusive_rate(self, n: int) -> float:
        """Roughly the n-th slowest decay rate without flow, by Weyl's law."""
        ball = np.pi if self.domain.dimension == 2 else 4 * np.pi / 3
        wave = (n / ball / np.prod(self.domain.size)) ** (1 / self.domain.dimension)
        return float(0.5 * (2 * np.pi * self.epsilon * wave) ** 2)

    @property
    def typical_rate(self) -> float:
        """A first guess at |λ|, from the boundary-layer scaling of cellular flows."""
        turnover = 2 * np.pi * self.speed / self.domain.periods.max()
        return max(self.diffusive_rate, 0.3 * np.sqrt(self.diffusive_rate * turnover))

    @cached_property
    def speed_bound(self) -> float:
        """An upper bound on the length of v, truncated or not."""
        dropped = np.abs(self.coefficients[~self.above(self.threshold)]).sum(axis=0)
        each = np.minimum(np.abs(self.coefficients).sum(axis=0), 1.05 * self.speed + dropped)
        return float(np.linalg.norm(each))

    def above(self, share: float) -> np.ndarray:
        """Which coefficients have a component of at least this share of the speed."""
        return np.abs(self.coefficients).max(axis=1, initial=0) >= share * self.speed

    def finest_wave(self, share: float) -> float:
        """The size of the finest spatial wave among those coefficients."""
        waves = self.modes[self.above(share), self.driving :]
        return float(self.domain.wave_sizes(waves).max(initial=0))

    def theta(self, theta0: np.ndarray, times: np.ndarray) -> np.ndarray:
        """θ₀ + αt mod 1, one row per time."""
        return (theta0 + np.multiply.outer(times, self.alpha)) % 1.0

    def angles(self, theta: Any) -> np.ndarray:
        """A user's θ as a vector, checked."""
        angles = np.atleast_1d(np.asarray(theta, float))
        if angles.shape != (self.driving,):
            raise InputError(
                f"θ has shape {angles.shape}. Give one angle for each of the flow's "
                f"{self.driving} driving frequencies."
            )
        return angles

    def velocity(self, theta: Any, x: Any) -> np.ndarray:
        """v at one θ and at the points x, whose coordinates lie along the last axis."""
        turns = self.domain.to_turns(x)
        fibre = self.series.fibres(self.angles(theta)[None])[0]
        values = sum_at(self.series.n, fibre.T, turns.reshape(-1, self.domain.dimension))
        return values.real.reshape(turns.shape)


def largest_component(modes: np.ndarray, coefficients: np.ndarray) -> float:
    """max |v_j| over θ and x: the best point of a grid, polished by Newton's method."""
    if not len(modes):
        return 0.0
    shape = 4 * reach(modes) + 4
    while np.prod(shape, dtype=float) > 2**18:
        shape[np.argmax(shape)] //= 2
    best = 0.0
    for component in coefficients.T:
        values = np.abs(sum_on_grid(modes, component, tuple(shape)).real)
        point = np.array(np.unravel_index(np.argmax(values), values.shape)) / shape
        for _ in range(6):
            terms = component * phases(point[None], modes)[0]
            best = max(best, abs(terms.sum().real))
            gradient = -2 * np.pi * terms.imag @ modes
            hessian = -4 * np.pi**2 * (modes.T * terms.real) @ modes
            point = point - np.linalg.lstsq(hessian, gradient, rcond=1e-8)[0]
    return float(f"{best:.10g}")  # so that a unit flow has speed 1, and tidy default steps


def made_real(
    modes: np.ndarray, coefficients: np.ndarray, domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest field that is exactly real and exactly its own mirror image in each wall."""
    modes, coefficients = _averaged(modes, coefficients, -modes, coefficients.conj())
    for axis in domain.wall_axes:
        column = axis - domain.dimension
        mirrored_modes, mirrored = modes.copy(), coefficients.copy()
        mirrored_modes[:, column] *= -1
        mirrored[:, axis] *= -1
        modes, coefficients = _averaged(modes, coefficients, mirrored_modes, mirrored)
    return modes, coefficients


def _averaged(
    modes: np.ndarray, coefficients: np.ndarray, other_modes: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    union, position = distinct_rows(np.concatenate([modes, other_modes]))
    mean = np.zeros((len(union), coefficients.shape[1]), complex)
    mean[position[: len(modes)]] = coefficients / 2
    mean[position[len(modes) :]] += other / 2
    return union, mean


def divergent_part(modes: np.ndarray, coefficients: np.ndarray, domain: Domain) -> np.ndarray:
    """The coefficients of the gradient part of the field."""
    waves = modes[:, -domain.dimension :] / domain.periods
    lengths = np.linalg.norm(waves, axis=1, keepdims=True)
    directions = waves / np.where(lengths > 0, lengths, 1)
    return directions * (directions * coefficients).sum(axis=1, keepdims=True)
