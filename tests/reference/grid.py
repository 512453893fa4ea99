"""Grid lines that pass through given breaks, and crowd towards them."""

from itertools import pairwise

import numpy as np


def grid_lines(length, cells, breaks, level):
    """About cells·level cells, from one smooth map at every level so that rates extrapolate.

    The distance from a break grows as the cube of the index. That restores second order at the
    tip of a wall, where c ~ √r would otherwise give first order.
    """
    lines = [[0.0]]
    for low, high in pairwise(sorted({0.0, length, *breaks})):
        at_low, at_high = low in breaks, high in breaks
        share = cells * (high - low) / length
        count = max(2, round(1.5 * share) + 1) if at_low or at_high else cells
        s = np.linspace(0, 1, count * level + 1)[1:]
        if at_low and at_high:
            s = s - np.sin(2 * np.pi * s) / (2 * np.pi)
        elif at_low or at_high:
            s = s + (-1 if at_low else 1) * np.sin(np.pi * s) / np.pi
        lines.append(low + (high - low) * s)
    return np.concatenate(lines)


def default_cells(size):
    return [max(2, round(8 * side / np.sqrt(np.prod(size)))) for side in size]
