"""Consecutive numbers for what a mesh or a part of one uses."""

import numpy as np


def renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, ascending, and each one's place among them."""
    is_used = np.zeros(numbers.max(initial=-1) + 1, bool)
    is_used[numbers] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[numbers]


def numbered_pairs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """0, 1, .. for the distinct unordered pairs."""
    keys = np.minimum(a, b).astype(np.int64) * (np.maximum(a, b).max(initial=0) + 1) + np.maximum(
        a, b
    )
    return np.unique(keys.ravel(), return_inverse=True)[1].reshape(a.shape)
