"""Real Fourier sums in the kernels' form: sums of products of one cosine or sine per axis."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.fourier import distinct_rows


class Program(NamedTuple):
    """How to evaluate some functions from a table of factors.

    Row 0 of the table is 1. Then, for each axis, come cos and sin of 1, 2, .. `orders[axis]` times
    its angle. In three dimensions, the `products` of two earlier rows follow.
    """

    orders: np.ndarray
    products: np.ndarray
    pairs: np.ndarray  # the two rows whose product is each monomial
    ends: np.ndarray  # where each function's monomials end; their number is even


class Monomials:
    def __init__(self, waves: np.ndarray) -> None:
        # On one axis, factor 0 is 1, factor 2k − 1 is cos kφ and factor 2k is sin kφ.
        factors, weights = [], []
        for sines in map(np.array, product((0, 1), repeat=waves.shape[1])):
            factors.append(np.maximum(2 * np.abs(waves) - 1 + sines, 0))
            weights.append(np.where(sines, 1j * np.sign(waves), 1).prod(axis=1))
        self._factors, column = distinct_rows(np.concatenate(factors))
        row = np.tile(np.arange(len(waves)), len(factors))
        self._expansion = csr_matrix(
            (np.concatenate(weights), (row, column)), (len(waves), len(self._factors))
        )

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """From waves to monomials along the last axis. The real parts are the weights."""
        rows = coefficients.reshape(int(np.prod(coefficients.shape[:-1])), coefficients.shape[-1])
        return (rows @ self._expansion).reshape(*coefficients.shape[:-1], len(self._factors))

    def compile(self, weights: np.ndarray, negligible: float) -> tuple[Program, np.ndarray]:
        """A program and its weights as rows, from weights indexed [row, function, monomial]."""
        needed = np.abs(weights).max(axis=0, initial=0) > negligible
        counts = needed.sum(axis=1)
        padded = np.maximum(counts + counts % 2, 2)
        ends = np.cumsum(padded)
        functions, monomials = np.nonzero(needed)
        slots = np.arange(len(functions)) + np.repeat(
            (ends - padded) - (np.cumsum(counts) - counts), counts
        )
        packed = np.zeros((len(weights), ends[-1]), weights.dtype)
        packed[:, slots] = weights[:, functions, monomials]

        factors = np.zeros((ends[-1], self._factors.shape[1]), np.int64)
        factors[slots] = self._factors[monomials]
        orders = (factors.max(axis=0) + 1) // 2
        rows = np.where(factors > 0, factors + 2 * (np.cumsum(orders) - orders), 0)
        products = np.empty((0, 2), np.int64)
        if rows.shape[1] == 3:
            products, position = distinct_rows(rows[:, :2])
            rows = np.stack([1 + 2 * orders.sum() + position, rows[:, 2]], axis=1)
        return Program(
            orders, np.ascontiguousarray(products), np.ascontiguousarray(rows), ends
        ), packed
