"""Steps in a flow of many waves, with the product v·∇f taken on a grid.

The transforms are dense matrix products along folded axes, which at the sizes met here beat the
FFT. A state is indexed [plane, row, column], with one plane in 2D. A crew of ranks shares out the
grid along its first axis, and adds up its slopes.
"""

from functools import reduce
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mather_hpc.runtime.crew import Crew
from mather_hpc.runtime.parallel import share
from mather_hpc.runtime.products import ROWS, padded, whole_lines, whole_panels
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.fourier import reach
from mather_hpc.spaces.waves.dense_kernels import stages
from mather_hpc.spaces.waves.folded_axis import FoldedAxis

_SECONDS_PER_PRODUCT = 2.4e-11  # of two numbers in single precision, with all that goes with it
_SECONDS_PER_LINE = 5e-9  # from another core's cache


class _Transform(NamedTuple):
    """Along one axis.

    The last axis's matrices act from the right, with the parities in alternate columns. Those of
    the others act from the left, with the even matrix above the odd one.
    """

    values: np.ndarray
    slopes: np.ndarray
    back: np.ndarray
    function_pairs: int
    point_pairs: int


class _Grid(NamedTuple):
    """A rank's part of it."""

    transforms: tuple  # for planes, rows and columns
    fields: np.ndarray  # [field, (plane, component, row, column)], with the sign of −v·∇f
    work: tuple


class DenseSteps:
    lanes = 1

    def __init__(
        self, labels: np.ndarray, domain: Domain, waves: np.ndarray, fields: np.ndarray, dtype: Any
    ) -> None:
        widths, self.dtype, self.mixing = reach(labels), dtype, np.eye(len(fields))
        axes = [
            FoldedAxis(*side)
            for side in zip(widths, reach(waves), domain.periods, domain.walls, strict=True)
        ]
        box = np.ravel_multi_index((labels + widths).T, tuple(2 * widths + 1))
        whole = reduce(scipy.sparse.kron, (scipy.sparse.csr_matrix(a.to_waves) for a in axes))
        to_waves = whole.tocsr()[box].tocsc()
        to_waves.eliminate_zeros()
        inside = np.flatnonzero(np.diff(to_waves.indptr))
        self.to_waves = to_waves[:, inside]

        order = list(
            min(permutations(range(len(axes))), key=lambda o: self._work([axes[j] for j in o]))
        )
        indices = np.unravel_index(inside, [len(axis.places) for axis in axes])
        places = tuple(axes[j].places[indices[j]] for j in order)
        self._axes, self._waves, self._fields = (
            [axes[j] for j in order],
            waves[:, order],
            fields[:, order],
        )
        self._shape = self._sides([axis.function_pairs for axis in self._axes])
        self._places = np.ravel_multi_index(places, self._shape)
        self._grids: dict[tuple[int, int], _Grid] = {}

    def _sides(self, pairs: list[int]) -> list[int]:
        """Of an array with so many pairs along each axis, as the products need it."""
        return [*(2 * whole_panels(n) for n in pairs[:-1]), whole_lines(2 * pairs[-1], self.dtype)]

    def _work(self, axes: list[FoldedAxis]) -> float:
        """The products of one slope, if the axes are in this order."""
        pairs = [axis.function_pairs for axis in axes]
        grid, state = self._sides([axis.point_pairs for axis in axes]), self._sides(pairs)
        return float(
            sum((j + 3) * n * np.prod(grid[: j + 1] + state[j + 1 :]) for j, n in enumerate(pairs))
        )

    def seconds(self, batch: int) -> float:
        size = np.dtype(self.dtype).itemsize
        return batch * (1e-6 + size * _SECONDS_PER_PRODUCT * self._work(self._axes))

    def _grid(self, crew: Crew) -> _Grid:
        if (crew.rank, crew.size) not in self._grids:
            owned = [share(self._axes[0].point_pairs, crew), *(slice(None) for _ in self._axes[1:])]
            self._grids[crew.rank, crew.size] = self._new_grid(owned)
        return self._grids[crew.rank, crew.size]

    def _new_grid(self, owned: list[slice]) -> _Grid:
        """`owned` has the rank's pairs of points along each axis."""
        dtype, fields = self.dtype, self._on_grid(owned)
        transforms = [self._transform(*each) for each in zip(self._axes, owned, strict=True)]
        if len(transforms) == 2:
            transforms.insert(0, transforms[0]._replace(function_pairs=0, point_pairs=0))
            fields = fields[:, :, None]
        planes, rows, columns = transforms
        height, width = whole_panels(2 * rows.point_pairs), columns.values.shape[1]
        laid = np.zeros((len(fields), fields.shape[2], len(self._axes), height, width), dtype)
        laid[..., : fields.shape[3], : fields.shape[4]] = fields.swapaxes(1, 2)
        solid = (2 * whole_panels(planes.point_pairs), int(np.prod(self._shape[-2:])))
        half = (2 * whole_panels(rows.point_pairs), self._shape[-1])
        shapes = [solid, solid, solid, half, (height, width), (height, width), (ROWS, laid[0].size)]
        work = tuple(padded(np.zeros(shape), dtype) for shape in shapes)
        return _Grid(
            tuple(map(tuple, transforms)), padded(laid.reshape(len(laid), -1), dtype), work
        )

    def _on_grid(self, owned: list[slice]) -> np.ndarray:
        """−v, indexed [field, component, point, ..], with the signs that the folded slopes lack."""
        half_widths = reach(self._waves)
        fields = np.zeros((*self._fields.shape[:2], *(2 * half_widths + 1)), complex)
        fields[:, :, *(self._waves + half_widths).T] = -self._fields
        for index, (axis, width) in enumerate(zip(self._axes, half_widths, strict=True)):
            turns = np.outer(np.arange(-width, width + 1), axis.turns[owned[index]])
            fields = np.tensordot(fields, np.exp(2j * np.pi * turns), (2, 0))
            fields[:, index, ..., 1::2] *= -1
        return fields.real

    def _transform(self, axis: FoldedAxis, own: slice) -> _Transform:
        def laid_out(table: np.ndarray) -> np.ndarray:
            if axis is self._axes[-1]:
                return padded(table.swapaxes(0, 1).reshape(table.shape[1], -1), self.dtype)
            return np.vstack([padded(table[..., parity], self.dtype) for parity in (0, 1)])

        values = axis.values[own]
        back = values.swapaxes(0, 1) / axis.turns.size
        return _Transform(
            laid_out(values), laid_out(axis.slopes[own]), laid_out(back), len(back), len(values)
        )

    @property
    def largest_crew(self) -> float:
        """Each rank reads every other's four slopes, which then takes as long as its own work."""
        return float(np.sqrt(self.seconds(1) / (2 * self.shared_lines(1) * _SECONDS_PER_LINE)))

    def shared_lines(self, ranks: int) -> int:
        """Two slopes for each rank: one is written while the others still read the last."""
        return 2 * ranks * int(np.prod(self._shape)) * np.dtype(self.dtype).itemsize // 64

    def march(
        self,
        states: np.ndarray,
        weights: np.ndarray,
        step: float,
        half_loss: np.ndarray,
        crew: Crew,
    ) -> np.ndarray:
        """Of one state. `weights` are indexed [half step, state, field]."""
        dtype, grid = self.dtype, tuple(self._grid(crew))
        arrays = padded(np.zeros((5, int(np.prod(self._shape)))), dtype)[:5]
        state, stage, _, _, loss = arrays
        loss[:] = -1  # what lies outside the ball is wiped out
        loss[self._places], state[self._places] = half_loss, states[0]
        stage[:], table = state, np.zeros((len(weights) + ROWS - 1, weights.shape[2]), dtype)
        table[: len(weights)] = weights[:, 0]
        parts = crew.lines[: self.shared_lines(crew.size)].reshape(2, crew.size, -1)
        stages(*grid, table, dtype(step), *arrays, parts, crew.arrivals, crew.rank)
        return state[None, self._places]
