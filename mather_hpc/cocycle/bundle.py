"""QR iteration: real, orthonormal functions carried along by the cocycle."""

import numpy as np

from mather_hpc.cocycle.propagator import Propagator
from mather_hpc.fourier import phases


class Bundle:
    """Its span tends to that of the slowest functions at θ."""

    def __init__(self, propagator: Propagator, theta: np.ndarray, count: int, seed: int) -> None:
        self._propagator, self.theta = propagator, theta
        # Smooth bumps at random places are the same functions at every resolution.
        waves = propagator.waves
        places = np.random.default_rng(seed).random((count, 3, waves.shape[1]))
        bumps = sum(phases(-places[:, bump], waves) for bump in range(3))
        periods = propagator.flow.domain.periods
        smoothing = (1 + ((waves * periods.max() / periods) ** 2).sum(axis=1)) ** -2.0
        self.functions = _orthonormal(propagator.admissible(bumps * smoothing))[0]

    def advance(self, duration: float) -> np.ndarray:
        """Move on, and return the triangular factor R of the functions' growth."""
        count = len(self.functions)
        packed = self.functions[::2].copy()
        packed[: count // 2] += 1j * self.functions[1::2]
        packed = self._propagator.advance(packed, self.theta, duration)
        opposite = packed[:, ::-1].conj()  # the waves are listed from −n to n
        pairs = np.stack([(packed + opposite) / 2, (packed - opposite) / 2j], axis=1)
        self.functions, growth = _orthonormal(pairs.reshape(-1, packed.shape[1])[:count])
        self.functions = self._propagator.admissible(self.functions)
        self.theta = self._propagator.flow.theta(self.theta, np.array(duration))
        return growth


def _orthonormal(functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With real combinations only, so that real functions stay real."""
    q, r = np.linalg.qr(np.ascontiguousarray(functions).view(float).T)
    return np.ascontiguousarray(q.T).view(complex), r


def sorted_growth(factors: np.ndarray) -> np.ndarray:
    """log Rᵢᵢ at each step, for the starting basis that sorts the functions from slow to fast.

    From a random basis, close exponents take very long to come out in order. Running the stored
    factors backwards finds the right basis at almost no cost.
    """
    basis = np.eye(factors.shape[-1])
    for factor in factors[::-1]:
        basis = np.linalg.qr(factor.T @ basis)[0]
    logs = []
    for factor in factors:
        basis, triangle = np.linalg.qr(factor @ basis)
        logs.append(np.log(np.abs(triangle.diagonal()) + 1e-300))
    return np.array(logs)
