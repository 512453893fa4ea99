"""Sparse eigenbasis approximation (Froyland, Rock and Sakellariou, 2019).

Functions are columns of values on a grid, scaled to mean square 1, so the threshold is 0.99.
"""

import numpy as np

THRESHOLD = 0.99
_RESTARTS = 8


def sparse_columns(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    rotated = basis @ rotation.T
    return np.sign(rotated) * np.maximum(np.abs(rotated) - THRESHOLD, 0)


def settle(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Iterate from `rotation` to a nearby one that makes the orthonormal `basis` sparse."""
    for _ in range(2000):
        sparse = sparse_columns(basis, rotation)
        left, _, right = np.linalg.svd((sparse / np.linalg.norm(sparse, axis=0)).T @ basis)
        previous, rotation = rotation, left @ right
        if np.abs(rotation - previous).max() < 1e-7:
            break
    return rotation


def best_rotation(basis: np.ndarray) -> np.ndarray:
    """From R = I, unless a random start ends clearly sparser: symmetry can trap the iteration."""
    count = basis.shape[1]
    random = np.random.Generator(np.random.PCG64(0)).standard_normal((_RESTARTS, count, count))
    rotations = [settle(basis, start) for start in (np.eye(count), *np.linalg.qr(random)[0])]
    strengths = np.array(
        [np.linalg.norm(sparse_columns(basis, r), axis=0).sum() for r in rotations]
    )
    rotation = rotations[int(np.argmax(strengths > (1 - 1e-4) * strengths.max()))]
    return rotation * np.where(sparse_columns(basis, rotation).sum(axis=0) < 0, -1, 1)[:, None]


def minima(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Of each sparse column scaled to maximum 1. Near 0 means a reliable set."""
    sparse = sparse_columns(basis, rotation)
    return sparse.min(axis=0) / sparse.max(axis=0)
