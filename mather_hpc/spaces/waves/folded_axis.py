"""One axis of the grid on which a box's products are taken, folded about its middle.

Each basis function is even or odd about the middle. So a transform sums the two kinds apart, at
half of the points: their sum and their difference are the values at a point and at its mirror
image. That halves its work. Functions lie in pairs of an even and an odd one, and points likewise.
"""

import numpy as np


class FoldedAxis:
    """An orthonormal real basis up to the wave `width`, on a grid that is exact for products."""

    def __init__(self, width: int, flow_reach: int, period: float, wall: bool) -> None:
        waves = np.arange(-width, width + 1)
        own = waves[width:] if wall else waves  # −k stands for the sine
        weights = np.where(own > 0, 0.5**0.5, np.where(own < 0, 1j * np.sign(waves[:, None]), 1))
        weights = weights * np.where(own < 0, -(0.5**0.5), 1)
        # Column j holds the coefficients of exp(2πi n x) in basis function j.
        self.to_waves = (np.abs(waves[:, None]) == np.abs(own)) * weights
        self.places = own if wall else 2 * np.abs(own) + (own < 0)  # the even ones at even places
        self.function_pairs = int(self.places.max()) // 2 + 1

        length = 0.5 if wall else 1.0  # in turns
        self.point_pairs = int((2 * width + flow_reach) * length) // 2 + 1
        near = (np.arange(self.point_pairs) + 0.5) * length / (2 * self.point_pairs)
        self.turns = np.column_stack([near, length - near])
        exponentials = np.exp(2j * np.pi * np.outer(near, waves))
        self.values = self._by_parity(exponentials)
        # At the mirror images, these give the slope's negative.
        self.slopes = self._by_parity(exponentials * (2j * np.pi * waves / period))

    def _by_parity(self, of_waves: np.ndarray) -> np.ndarray:
        """Indexed [pair of points, pair of functions, parity]."""
        table = np.zeros((self.point_pairs, 2 * self.function_pairs))
        table[:, self.places] = (of_waves @ self.to_waves).real
        return table.reshape(self.point_pairs, self.function_pairs, 2)
