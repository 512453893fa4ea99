"""Patterns that turn too fast for any of their near-copies to lie in the default window.

Under slow driving, S has too few harmonics to shift them there. The mean flow shows where they are.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mather_hpc.runtime.parallel import Comm
from mather_hpc.spectrum.ordering import ranking
from mather_hpc.spectrum.result import Spectrum, SpreadRows


def out_of_reach(of_mean_flow: Spectrum, harmonics: np.ndarray, window: float) -> np.ndarray:
    """The mean flow's eigenvalues that none of these harmonics shifts into the window."""
    z, alpha = of_mean_flow.eigenvalues, of_mean_flow.flow.alpha
    return z[np.abs(z.imag) > window + 2 * np.pi * np.abs(harmonics @ alpha).max()]


def with_travelling_patterns(
    in_window: Spectrum, nearest: list[Spectrum], window: float, comm: Comm
) -> Spectrum:
    """Collective. The driving may have destroyed a pattern, and then another one is nearest."""
    found = [in_window]
    for each in nearest:
        z, known = each.eigenvalues[0], np.concatenate([one.eigenvalues for one in found])
        if len(each.slowest) and abs(z.imag) > window and np.abs(known - z).min() > 1e-6 * abs(z):
            found.append(each)
    return _merged(found, comm)


def _merged(spectra: list[Spectrum], comm: Comm) -> Spectrum:
    """Rightmost first, of lists that have the same modes, and no neutral eigenvalue."""
    z = np.concatenate([each.eigenvalues for each in spectra])
    order = np.concatenate(ranking(z, -z.real, 1e-6 * -z.real.max()))

    def ranked(part: Callable[[Spectrum], np.ndarray]) -> np.ndarray:
        return np.concatenate([part(each) for each in spectra])[order]

    def local(each: Spectrum) -> np.ndarray:
        assert isinstance(each.vectors, SpreadRows)
        return each.vectors.local

    return replace(
        spectra[0],
        eigenvalues=z[order],
        vectors=SpreadRows(ranked(local), comm),
        residuals=ranked(lambda each: each.residuals),
        slowest=np.arange(len(order)),
        edge_weights=ranked(lambda each: each.edge_weights),
    )
