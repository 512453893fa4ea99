"""The order of a list of eigenvalues."""

import numpy as np


def ranking(z: np.ndarray, score: np.ndarray, tie: float) -> list[np.ndarray]:
    """Indices from best to worst, with those of a repeated eigenvalue together.

    Among equal scores the smallest |Im z| comes first, and +Im z before −Im z.
    """
    groups = [np.arange(len(z))]
    for key in (score, np.abs(z.imag), -z.imag, -z.real):
        ordered = (group[np.argsort(key[group], kind="stable")] for group in groups)
        groups = [
            part
            for group in ordered
            for part in np.split(group, np.flatnonzero(np.diff(key[group]) > tie) + 1)
        ]
    return [group for group in groups if len(group)]
