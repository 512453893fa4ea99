"""The harmonics of the driving in a record of snapshots, by least squares."""

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.fourier import lattice, phases

DEFAULT_HARMONICS = 3
_WORST_CONDITION = 1e3


class HarmonicFit:
    """v(t) ≈ a₀ + Σ aₘ cos 2πm·αt + bₘ sin 2πm·αt, over half of the m with ‖m‖∞ ≤ harmonics.

    `basis` has orthonormal columns, so projections on it can be summed a slab at a time.
    """

    def __init__(self, times: np.ndarray, alpha: np.ndarray, harmonics: int, source: str) -> None:
        unknowns = (2 * harmonics + 1) ** len(alpha)
        if unknowns > 20_000:
            raise InputError(f"flow.harmonics = {harmonics} gives {unknowns:,} unknowns. Lower it.")
        _require_long_enough(times, alpha, harmonics, source)
        self.m = lattice([harmonics] * len(alpha))[unknowns // 2 :]
        waves = phases(np.multiply.outer(times, alpha), self.m)
        self.basis, self._triangle = np.linalg.qr(np.hstack([waves.real, waves.imag[:, 1:]]))
        if len(times) < unknowns or np.linalg.cond(self._triangle) > _WORST_CONDITION:
            raise InputError(
                f"{source}: its {len(times)} snapshots are too few or too far apart to tell "
                f"{unknowns} harmonics from each other. Supply at least that many, less than "
                f"{0.5 / (harmonics * np.abs(alpha).sum()):.4g} apart, or lower flow.harmonics."
            )

    def weights(self) -> np.ndarray:
        """Row i turns the projections on `basis` into the coefficient of exp(2πi mᵢ·θ)."""
        inverse, count = np.linalg.inv(self._triangle), len(self.m)
        return np.vstack([inverse[:1], (inverse[1:count] - 1j * inverse[count:]) / 2])


def _require_long_enough(times: np.ndarray, alpha: np.ndarray, harmonics: int, source: str) -> None:
    """Two frequencies can be told apart once they have drifted a whole turn from each other."""
    differences = lattice([2 * harmonics] * len(alpha))
    differences = differences[len(differences) // 2 + 1 :]
    if not len(differences):
        return
    beats = np.abs(differences @ alpha)
    closest = differences[beats.argmin()]
    pair = f"m = {(closest - closest // 2).tolist()} and {(-(closest // 2)).tolist()}"
    if beats.min() < 1e-9 * np.abs(alpha).max():
        raise InputError(
            f"the harmonics {pair} have the same frequency, so no record tells them apart. "
            "Give flow.alpha the common fundamental alone."
        )
    length = np.ptp(times) * len(times) / max(len(times) - 1, 1)
    if length * beats.min() < 1 - 1e-6:
        raise InputError(
            f"{source}: the record is too short to tell the harmonics {pair} apart. It is "
            f"{length:.4g} long and must be at least {1 / beats.min():.4g}. Supply a longer one, "
            "or lower flow.harmonics."
        )
