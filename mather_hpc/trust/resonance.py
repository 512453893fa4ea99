"""Driving frequencies that are nearly rationally dependent."""

import numpy as np

from mather_hpc.spaces.fourier import lattice


def resonance_warning(alpha: np.ndarray) -> str | None:
    """A small integer relation that holds far better than chance would have it."""
    if len(alpha) < 2:
        return None
    relations = lattice([(8, 5, 2, 1, 1)[len(alpha) - 2]] * len(alpha))
    relations = relations[len(relations) // 2 + 1 :]
    orders = np.abs(relations).sum(axis=1)
    beats = np.abs(relations @ alpha)
    # Relative to the frequencies that take part: a slow driving is not a resonance.
    typical = np.abs(relations * alpha).sum(axis=1) / orders
    close = np.flatnonzero(beats * orders ** (len(alpha) - 1) < 0.025 * typical)
    if not len(close):
        return None
    simplest = close[orders[close].argmin()]
    return (
        f"the driving frequencies are nearly rationally dependent: |m·α| = {beats[simplest]:.2g} "
        f"for m = {relations[simplest].tolist()}. θ then keeps near a closed curve for long, so "
        "results can depend on sets.theta0. If the relation is exact, describe the flow with "
        "fewer frequencies."
    )
