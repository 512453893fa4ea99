"""Telling patterns from their near-copies.

With (z, f), the generator also has (z − 2πi m·α, e^{2πi m·θ} f), whose fibres are the same up to a
phase. Cutting off the harmonics spoils each copy a little, the more the nearer it is to the edge.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc import tuning
from mather_hpc.runtime.parallel import Comm, reduce_array, share
from mather_hpc.spaces.fourier import distinct_rows, phases
from mather_hpc.spectrum.result import Spectrum, SpreadRows, rearranged

_PHASES = 4  # at which fibres are compared
_DETUNED = 0.25  # of a copy's shift, which the edge may take from it
_SHARED = 0.6  # of a copy's |f|², in the span of the patterns; the edge may have spoilt the rest


def with_copies_marked(spectrum: Spectrum, pattern_first: bool, comm: Comm) -> Spectrum:
    """Collective. Each family is represented by its member with the least weight on the edge."""
    z, vectors, on_edge = spectrum.eigenvalues, spectrum.vectors, spectrum.edge_weights[:, 0]
    copy_of = np.full(len(z), -1)
    if not spectrum.flow.driving or len(z) < 2:
        return replace(spectrum, copy_of=copy_of)
    assert isinstance(vectors, SpreadRows)
    grams, centroids = _overlaps(spectrum, vectors)

    def is_shifted(index: int, pattern: int) -> bool:
        m = np.rint(centroids[index] - centroids[pattern])
        turn, near = 2 * np.pi * m @ spectrum.flow.alpha, tuning.AGREEMENT * abs(z[pattern].real)
        misfit = z[index] + 1j * turn - z[pattern]
        return bool(
            m.any() and abs(misfit.real) <= near and abs(misfit.imag) <= near + _DETUNED * abs(turn)
        )

    patterns: list[int] = []
    for index in np.lexsort((-z.imag, np.abs(z.imag), on_edge.round(3))).tolist():
        shifted = [pattern for pattern in patterns if is_shifted(index, pattern)]
        overlaps = grams[:, shifted, index]
        inverses = np.linalg.pinv(grams[:, shifted][:, :, shifted], 0.05, hermitian=True)
        if np.einsum("ti,tij,tj", overlaps.conj(), inverses, overlaps).real > _SHARED * _PHASES:
            copy_of[index] = shifted[np.linalg.norm(overlaps, axis=0).round(6).argmax()]
        else:
            patterns.append(index)
    copy_of = comm.bcast(copy_of)
    if pattern_first and len(spectrum.slowest):
        leading = spectrum.index(0)
        if (pattern := copy_of[leading]) >= 0 and on_edge[pattern] < on_edge[leading] / 2:
            return _with_first(spectrum, copy_of, pattern)
    return replace(spectrum, copy_of=copy_of)


def _with_first(spectrum: Spectrum, copy_of: np.ndarray, first: int) -> Spectrum:
    """The edge can push a copy to the right of its pattern, which is still the better answer."""
    order = np.argsort(np.arange(len(copy_of)) != first, kind="stable")
    renumbered = np.where(copy_of < 0, -1, np.argsort(order)[copy_of])
    return replace(rearranged([spectrum], order), copy_of=renumbered[order])


def _overlaps(spectrum: Spectrum, vectors: SpreadRows) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrices of the unit fibres at a few θ; and each eigenvector's mean harmonic."""
    local, comm, total = vectors.local, vectors.comm, spectrum.space.index_map.sum
    driving, mine = spectrum.flow.driving, share(len(spectrum.modes), comm)
    labels, places = distinct_rows(spectrum.modes[:, driving:])
    m, grams = spectrum.modes[mine, :driving], []
    harmonics, harmonic_of = distinct_rows(m)
    for theta in np.random.default_rng(0).random((_PHASES, 1, driving)):
        entries = (
            phases(theta, harmonics)[0].astype(local.dtype)[harmonic_of],
            places[mine],
            np.arange(len(m) + 1),
        )
        fibres = reduce_array(local @ csr_matrix(entries, (len(m), len(labels))), comm).astype(
            complex
        )
        fibres /= spectrum.space.index_map.norm(fibres)[:, None] + 1e-300
        grams.append(fibres.conj() @ fibres.T)
    return total(grams), total(reduce_array(np.abs(local) ** 2 @ m, comm))
