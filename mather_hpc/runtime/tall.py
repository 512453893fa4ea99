"""QR factors of a few long rows, whose entries may be spread over ranks."""

import numpy as np
from scipy.linalg import solve_triangular

from mather_hpc.runtime.index_map import IndexMap

_ILL_CONDITIONED = 1e-11  # the ratio of a Gram matrix's eigenvalues, below which it is mostly noise


def orthonormal(rows: np.ndarray, entries: IndexMap) -> tuple[np.ndarray, np.ndarray]:
    """Collective: Q and R of rows = RᵀQ. R's diagonal is positive, so any ranks give the same.

    Cholesky's factors of the Gram matrix, taken twice, are ten times as fast as Householder's.
    """
    triangle = np.eye(len(rows))
    for _ in range(2):
        gram = entries.sum(rows @ rows.T)
        lengths = np.sqrt(gram.diagonal()) + 1e-300
        least = np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0]
        if not entries.comm.bcast(least > _ILL_CONDITIONED):
            rows, factor = _by_reflections(rows, entries)
            return rows, factor @ triangle
        lower = np.linalg.cholesky(gram)
        rows, triangle = (
            solve_triangular(lower, np.eye(len(rows)), lower=True) @ rows,
            lower.T @ triangle,
        )
    return rows, triangle


def _by_reflections(rows: np.ndarray, entries: IndexMap) -> tuple[np.ndarray, np.ndarray]:
    """Each rank's own, and then those of all their triangles (Demmel et al., 2012)."""
    own, triangle = np.linalg.qr(rows.T)
    triangles, rank = entries.comm.allgather(triangle), entries.comm.rank
    turn, triangle = np.linalg.qr(np.concatenate(triangles))
    signs = np.where(triangle.diagonal() < 0, -1, 1)
    first = sum(map(len, triangles[:rank]))
    return (turn[first : first + own.shape[1]] * signs).T @ own.T, signs[:, None] * triangle
