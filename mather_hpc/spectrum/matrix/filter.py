"""A polynomial in Γ that damps everything except the slow modes near the real axis.

    φ(z) = e^{z·delay} · Σⱼ wⱼ e^{jhz} · ((e^{hz} − 1) / hz)²

is ∫w(t) e^{tz} dt for a piecewise linear w that follows a modulated Gaussian. The last factor, the
hat function of the interpolation, removes the false modes that a bare sum admits at η = 2π/h.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mather_hpc.runtime.jit import kernel
from mather_hpc.spectrum.matrix.backend import Rows

_GROWTH = 6.0  # a Chebyshev step may amplify the most damped mode by e to this power


@dataclass(frozen=True)
class Filter:
    step: float  # h
    width: float  # of the Gaussian
    delay: float
    frequency: float  # the η that passes best
    longest_step: float

    @classmethod
    def design(cls, centre: float, low: float, high: float, damping: float) -> "Filter":
        """Weight near time `centre`, passing `low` ≤ η ≤ `high`, for Re z ≥ −`damping`."""
        width = 1 / max(high - low, 3 / centre)
        longest = _GROWTH / damping
        step = 1 / max(1 / longest, 1 / width, -1.5 * low, 1.5 * high)
        return cls(step, width, max(centre - 3 * width, 0.0), (low + high) / 2, longest)

    @cached_property
    def weights(self) -> np.ndarray:
        half = int(np.ceil(3 * self.width / self.step - 1e-9))
        times = np.arange(half, -half - 1, -1) * self.step  # the latest first, for Horner's rule
        weights = np.exp(-0.5 * (times / self.width) ** 2)
        return weights / weights.sum() * np.exp(-1j * self.frequency * times)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        hz = self.step * np.asarray(z, complex)
        hat = (np.expm1(hz) / hz) ** 2
        return np.exp(self.delay * z) * np.polyval(self.weights, np.exp(hz)) * hat


class FilterOperator:
    """φ(Γ) x from products with Γ alone. `radius` bounds |Im| over Γ's numerical range."""

    def __init__(
        self, shape: Filter, rows: Rows, radius: float, cancelled: Callable[[], bool]
    ) -> None:
        self._shape, self._rows, self._cancelled = shape, rows, cancelled
        local = rows.local
        self._local = (local.indptr.astype(np.uint64), local.indices.astype(np.uint32), local.data)
        self._scale = 2 / radius
        self._leaps = int(np.ceil(shape.delay / shape.longest_step))
        self._leap = _exponential(radius * shape.delay / max(self._leaps, 1))
        self._step = _exponential(radius * shape.step)
        # d/dτ J_k = (J_{k−1} − J_{k+1}) / 2 integrates to ∫J_k = 2 (J_{k+1} + J_{k+3} + …).
        tails = [self._step[k + 1 :: 2].sum() for k in range(len(self._step))]
        self._mean = np.array(tails) * np.where(np.arange(len(tails)), 2, 1) / (radius * shape.step)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = self._series(self._mean, self._series(self._mean, x))
        y = self._shape.weights[0] * x
        for weight in self._shape.weights[1:]:
            y = self._series(self._step, y) + weight * x
        for _ in range(self._leaps):
            y = self._series(self._leap, y)
        return y

    def _series(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Σ c_k U_k(Γ/ρ) x, where U_k(s) = iᵏ T_k(−is), so that U_{k+1} = 2s U_k + U_{k−1}."""
        if self._cancelled():
            return x
        older, newer, total = np.zeros_like(x), x.copy(), coefficients[0] * x
        with self._rows.logged(len(coefficients) - 1):
            for k, coefficient in enumerate(coefficients[1:].tolist()):
                scale = self._scale if k else self._scale / 2
                if self._rows.add_remote:
                    self._rows.add_remote(scale, newer, older)
                _chebyshev_step(*self._local, scale, newer, older, coefficient, total)
                older, newer = newer, older
        return total


@kernel
def _chebyshev_step(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scale: float,
    newer: np.ndarray,
    older: np.ndarray,
    coefficient: float,
    total: np.ndarray,
) -> None:
    """older += scale · Γ newer, and total += coefficient · older, in one pass over memory.

    PETSc's own product waits on one chain of complex additions; four real sums do not.
    """
    for row in range(len(older)):
        rr = ii = ri = ir = 0.0
        for entry in range(starts[row], starts[row + 1]):
            a, x = values[entry], newer[columns[entry]]
            rr, ri = rr + a.real * x.real, ri + a.real * x.imag
            ir, ii = ir + a.imag * x.real, ii + a.imag * x.imag
        real, imag = older[row].real + scale * (rr - ii), older[row].imag + scale * (ri + ir)
        older[row] = complex(real, imag)
        total[row] += complex(coefficient * real, coefficient * imag)


def _exponential(tau: float) -> np.ndarray:
    """exp(τs) = J₀(τ) + 2 Σ J_k(τ) U_k(s)."""
    from scipy.special import jv

    terms = jv(np.arange(int(1.5 * tau) + 60), tau)
    terms[1:] *= 2
    return terms[: max(np.flatnonzero(np.abs(terms) > 1e-13)[-1] + 1, 2)]
