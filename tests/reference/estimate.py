"""A rate with its error, and how both come from a sequence of grids."""

from itertools import pairwise
from typing import NamedTuple


class Estimate(NamedTuple):
    rate: float
    error: float  # absolute; it exceeds the tolerance if the solver reached its limit first


def extrapolate(solve, levels, tolerance):
    """Richardson's limit of solve(level), whose error falls as 1/level²."""
    if len(levels) < 3:
        raise ValueError("an error estimate needs three levels")
    coarse, limits = solve(levels[0]), []
    for below, level in pairwise(levels):
        fine = solve(level)
        correction = (fine.rate - coarse.rate) / ((level / below) ** 2 - 1)
        limits.append(fine.rate + correction)
        coarse = fine
        if len(limits) > 1:
            # Two limits can agree by chance, so a share of the correction counts as error too.
            error = max(abs(limits[-1] - limits[-2]), abs(correction) / 10)
            if error < tolerance * abs(limits[-1]):
                break
    return Estimate(limits[-1], error + fine.error)
