"""Sparse eigenbasis approximation (Froyland, Rock and Sakellariou, 2019).

Functions are columns of values at weighted points. Their rms is 1, so the threshold is 0.99.
"""

import numpy as np

from mather_hpc.spaces.space import Space

THRESHOLD = 0.99
RELIABLE = -0.2  # a sparse function's minimum, over its maximum
_RESTARTS = 8


def whitened(
    space: Space, functions: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal real functions: as coefficients, at the points, and the points' weights."""
    values, weights = space.quadrature(functions, theta)
    values = values.real
    scales = np.sqrt(values**2 @ weights)[:, None] + 1e-300
    # The symmetric orthogonalisation moves each function least, and so varies smoothly in time.
    sizes, axes = np.linalg.eigh((values / scales * weights) @ (values / scales).T)
    whitening = (axes / np.sqrt(np.maximum(sizes, 1e-14))) @ axes.T / scales.T
    return whitening @ functions, (whitening @ values).T, weights


def sparse_columns(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    rotated = basis @ rotation.T
    return np.sign(rotated) * np.maximum(np.abs(rotated) - THRESHOLD, 0)


def iterate(
    basis: np.ndarray, weights: np.ndarray, rotation: np.ndarray, tolerance: float = 1e-5
) -> np.ndarray:
    """Iterate from `rotation` to a nearby one that makes the orthonormal `basis` sparse."""
    for _ in range(2000):
        sparse = sparse_columns(basis, rotation)
        lengths = np.sqrt(weights @ sparse**2) + 1e-300
        previous, rotation = rotation, _polar((sparse.T * weights) @ basis / lengths[:, None])
        if np.abs(rotation - previous).max() < tolerance:
            break
    return rotation


def _polar(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def best_rotation(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From near R = I, unless a random start ends clearly sparser.

    For a symmetric flow, I itself is a saddle, and rounding errors would pick the way down.
    """
    count = basis.shape[1]
    starts = np.random.Generator(np.random.PCG64(0)).standard_normal((_RESTARTS, count, count))
    starts[0] = np.eye(count) + 0.02 * starts[0]
    rotations = [iterate(basis, weights, _polar(start), 1e-9) for start in starts]
    strengths = np.array(
        [np.sqrt(weights @ sparse_columns(basis, r) ** 2).sum() for r in rotations]
    )
    rotation = rotations[int(np.argmax(strengths > (1 - 1e-4) * strengths.max()))]
    return rotation * np.where(weights @ sparse_columns(basis, rotation) < 0, -1, 1)[:, None]


def minima(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Of each sparse column scaled to maximum 1. Near 0 means a reliable set."""
    sparse = sparse_columns(basis, rotation)
    return sparse.min(axis=0) / sparse.max(axis=0)
