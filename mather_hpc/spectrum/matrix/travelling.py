"""Patterns that turn too fast for any of their near-copies to lie in the default window.

Under slow driving, S has too few harmonics to shift them there. The mean flow shows where they are.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mather_hpc.runtime.parallel import Comm
from mather_hpc.spectrum.ordering import ranking
from mather_hpc.spectrum.result import Spectrum, SpreadRows


def with_travelling_patterns(
    spectrum: Spectrum,
    window: float,
    of_mean_flow: Callable[[], Spectrum],
    nearest: Callable[[complex], Spectrum],
    comm: Comm,
) -> Spectrum:
    """Collective. They take the place of the list's last members."""
    flow, count = spectrum.flow, len(spectrum.eigenvalues)
    depth = -spectrum.eigenvalues.real.min()
    if window >= depth:
        return spectrum
    reach = window + 2 * np.pi * np.abs(spectrum.modes[:, : flow.driving] @ flow.alpha).max()
    found = [spectrum]
    for z in of_mean_flow().eigenvalues:
        if abs(z.imag) > reach and -z.real < depth:
            found.append(nearest(z))
    return _merged(found, count, comm) if len(found) > 1 else spectrum


def _merged(spectra: list[Spectrum], count: int, comm: Comm) -> Spectrum:
    """The rightmost of lists that have the same modes, and no neutral eigenvalue."""
    z = np.concatenate([each.eigenvalues for each in spectra])
    order = np.concatenate(ranking(z, -z.real, 1e-6 * -z.real.max()))[:count]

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
