"""Patterns that turn too fast for any of their near-copies to lie in the default window.

Under slow driving, S has too few harmonics to shift them there. The mean flow shows where they are.
"""

import numpy as np

from mather_hpc.spectrum.ordering import ranking
from mather_hpc.spectrum.result import Spectrum, rearranged


def out_of_reach(of_mean_flow: Spectrum, harmonics: np.ndarray, window: float) -> np.ndarray:
    """The mean flow's eigenvalues that none of these harmonics shifts into the window."""
    z, alpha = of_mean_flow.eigenvalues, of_mean_flow.flow.alpha
    return z[np.abs(z.imag) > window + 2 * np.pi * np.abs(harmonics @ alpha).max()]


def with_travelling_patterns(
    in_window: Spectrum, nearest: list[Spectrum], window: float
) -> Spectrum:
    """The driving may have destroyed a pattern, and then another one is nearest."""
    found = [in_window]
    for each in nearest:
        z, known = each.eigenvalues[0], np.concatenate([one.eigenvalues for one in found])
        if len(each.slowest) and abs(z.imag) > window and np.abs(known - z).min() > 1e-6 * abs(z):
            found.append(each)
    if len(found) == 1:
        return in_window
    z = np.concatenate([each.eigenvalues for each in found])
    return rearranged(found, np.concatenate(ranking(z, -z.real, 1e-6 * -z.real.max())))
