"""Steps in a flow of many waves, with the product v·∇f taken on a grid.

The transforms are dense matrix products, which at the sizes met here beat the FFT. A state is
indexed [plane, row, column], with one plane in 2D. A team of ranks shares out the grid along its
first axis, and adds up its slopes.
"""

from functools import reduce
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mather_hpc.runtime.jit import helper, kernel, subroutine
from mather_hpc.runtime.parallel import Comm, share
from mather_hpc.runtime.products import ROWS, multiply, padded, whole_lines, whole_panels
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.fourier import reach

_SECONDS_PER_PRODUCT = 2e-11  # of two numbers in single precision, with all that goes with it


class _Axis:
    """An orthonormal real basis up to the wave `width`, on a grid that is exact for products."""

    def __init__(self, width: int, flow_reach: int, period: float, wall: bool) -> None:
        waves = np.arange(-width, width + 1)
        own = waves[width:] if wall else waves  # −k stands for the sine
        points = (2 * width + flow_reach) // (2 if wall else 1) + 1
        self.turns = (np.arange(points) + 0.5) / (points * (2 if wall else 1))
        weights = np.where(own > 0, 0.5**0.5, np.where(own < 0, 1j * np.sign(waves[:, None]), 1))
        weights = weights * np.where(own < 0, -(0.5**0.5), 1)
        # Column j holds the coefficients of exp(2πi n x) in basis function j.
        self.to_waves = (np.abs(waves[:, None]) == np.abs(own)) * weights
        exponentials = np.exp(2j * np.pi * np.outer(self.turns, waves))
        self.values = (exponentials @ self.to_waves).real
        self.slopes = (exponentials * (2j * np.pi * waves / period) @ self.to_waves).real


class _Transform(NamedTuple):
    """Along one axis. The last axis's matrices are transposed, as they act from the right."""

    values: np.ndarray
    slopes: np.ndarray
    back: np.ndarray
    functions: int
    points: int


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
        widths, self._dtype, self.mixing = reach(labels), dtype, np.eye(len(fields))
        axes = [
            _Axis(*side)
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
        places = np.array(np.unravel_index(inside, [axis.values.shape[1] for axis in axes]))[order]
        self._axes, self._waves, self._fields = (
            [axes[j] for j in order],
            waves[:, order],
            fields[:, order],
        )
        *outer, last = (axis.values.shape[1] for axis in self._axes)
        self._shape = (*map(whole_panels, outer), whole_lines(last, dtype))
        self._places = np.ravel_multi_index(tuple(places), self._shape)
        self._grids: dict[tuple[int, int], _Grid] = {}

    def _work(self, axes: list[_Axis]) -> float:
        """The products of one slope, if the axes are in this order."""
        points, functions = np.array([axis.values.shape for axis in axes]).T
        sides = [
            [*map(whole_panels, n[:-1]), whole_lines(n[-1], self._dtype)]
            for n in (points, functions)
        ]
        return float(
            sum(
                (j + 3) * functions[j] * np.prod(sides[0][: j + 1] + sides[1][j + 1 :])
                for j in range(len(axes))
            )
        )

    def seconds(self, batch: int) -> float:
        size = np.dtype(self._dtype).itemsize
        return batch * (1e-6 + size * _SECONDS_PER_PRODUCT * self._work(self._axes))

    def _grid(self, team: Comm) -> _Grid:
        if (team.rank, team.size) in self._grids:
            return self._grids[team.rank, team.size]
        dtype, half_widths, transforms = self._dtype, reach(self._waves), []
        fields = np.zeros((*self._fields.shape[:2], *(2 * half_widths + 1)), complex)
        fields[:, :, *(self._waves + half_widths).T] = -self._fields
        for index, (axis, width) in enumerate(zip(self._axes, half_widths, strict=True)):
            own = slice(None) if index else share(len(axis.turns), team)
            turns = np.outer(np.arange(-width, width + 1), axis.turns[own])
            fields = np.tensordot(fields, np.exp(2j * np.pi * turns), (2, 0))
            matrices = axis.values[own], axis.slopes[own], axis.values[own].T / len(axis.turns)
            values, slopes, back = (
                padded(matrix.T if axis is self._axes[-1] else matrix, dtype) for matrix in matrices
            )
            transforms.append(_Transform(values, slopes, back, axis.values.shape[1], len(turns.T)))
        if len(transforms) == 2:
            transforms.insert(0, _Transform(*transforms[0][:3], 0, 1))
            fields = fields[:, :, None]
        planes, rows, columns = transforms
        height, width = len(rows.values), columns.values.shape[1]
        laid = np.zeros((len(fields), planes.points, len(self._axes), height, width), dtype)
        laid[..., : rows.points, : columns.points] = fields.real.swapaxes(1, 2)
        plane = (len(planes.values) if planes.functions else 0, int(np.prod(self._shape[-2:])))
        shapes = [plane] * 3 + [(height, self._shape[-1]), (height, width), (height, width)]
        work = tuple(padded(np.zeros(shape), dtype) for shape in (*shapes, (ROWS, laid[0].size)))
        grid = _Grid(
            tuple(map(tuple, transforms)), padded(laid.reshape(len(laid), -1), dtype), work
        )
        return self._grids.setdefault((team.rank, team.size), grid)

    def march(
        self,
        states: np.ndarray,
        weights: np.ndarray,
        step: float,
        half_loss: np.ndarray,
        team: Comm,
    ) -> np.ndarray:
        """Of one state. `weights` are indexed [half step, state, field]."""
        dtype, grid = self._dtype, tuple(self._grid(team))
        arrays = padded(np.zeros((5, int(np.prod(self._shape)))), dtype)[:5]
        state, stage, total, slope, loss = arrays
        loss[:] = -1  # what lies outside the ball is wiped out
        loss[self._places], state[self._places] = half_loss, states[0]
        stage[:], table = state, np.zeros((len(weights) + 1, weights.shape[2]), dtype)
        table[:-1] = weights[:, 0]
        if team.size == 1:
            _stages(*grid, table, dtype(step), *arrays, 0, 2 * len(weights) - 1)
            return state[None, self._places]
        own = slope.copy()
        for index in range(2 * len(weights) - 1):
            _stages(*grid, table, dtype(step), state, stage, total, slope, loss, index, index + 1)
            own[:] = slope
            team.Allreduce(own, slope)
        return state[None, self._places]


@kernel
def _stages(
    transforms: tuple,
    fields: np.ndarray,
    work: tuple,
    table: np.ndarray,
    step: float,
    state: np.ndarray,
    stage: np.ndarray,
    total: np.ndarray,
    slope: np.ndarray,
    loss: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Each takes in the last one's slope, and then finds its own. Four make a step."""
    velocities = work[6]
    for index in range(first, stop):
        if index:
            _runge_kutta((index - 1) % 4, step, loss, slope, state, stage, total)
        if index // 2 == len(table) - 2:
            return
        if index % 4 == 0:
            multiply(table[index // 2 :], fields, velocities, table.shape[1])
        _slope(transforms, work, velocities[(index % 4 + 1) // 2], stage, slope)


@helper
def _slope(transforms: tuple, work: tuple, v: np.ndarray, f: np.ndarray, slope: np.ndarray) -> None:
    planes, rows, columns = transforms
    plain, sloped, products, half, gradient, product, _ = work
    shape, size = (len(rows[2]), half.shape[1]), product.size
    is_solid = planes[3] > 0
    if is_solid:
        multiply(planes[0], f.reshape(-1, plain.shape[1]), plain, planes[3])
        multiply(planes[1], f.reshape(-1, plain.shape[1]), sloped, planes[3])
    for plane in range(planes[4]):
        for axis in range(1 - is_solid, 3):
            source = (plain if axis else sloped)[plane] if is_solid else f
            multiply(rows[1] if axis == 1 else rows[0], source.reshape(shape), half, rows[3])
            multiply(half, columns[1] if axis == 2 else columns[0], gradient, columns[3])
            first = (3 * plane + axis if is_solid else axis - 1) * size
            speeds, terms, sums = v[first : first + size], gradient.ravel(), product.ravel()
            if axis == 1 - is_solid:
                for i in range(size):
                    sums[i] = speeds[i] * terms[i]
            else:
                for i in range(size):
                    sums[i] += speeds[i] * terms[i]
        multiply(product, columns[2], half, columns[4])
        multiply(rows[2], half, (products[plane] if is_solid else slope).reshape(shape), rows[4])
    if is_solid:
        multiply(planes[2], products, slope.reshape(-1, plain.shape[1]), planes[4])


@subroutine
def _runge_kutta(
    index: int,
    step: float,
    loss: np.ndarray,
    k: np.ndarray,
    f: np.ndarray,
    y: np.ndarray,
    total: np.ndarray,
) -> None:
    """Take in the slope k of stage `index`, and set y to where the next slope is needed.

    Half a step's diffusion is x + loss·x, since 1 + loss would round a slow decay away.
    """
    real = f.dtype.type
    half, third, sixth, zero = step * real(0.5), step * real(1 / 3), step * real(1 / 6), real(0)
    if index == 0:
        for i in range(len(f)):
            a, b = f[i] + sixth * k[i], f[i] + half * k[i]
            total[i], y[i] = a + loss[i] * a, b + loss[i] * b
    elif index == 1:
        for i in range(len(f)):
            f[i] += loss[i] * f[i]
            total[i] += third * k[i]
            y[i] = f[i] + half * k[i] if loss[i] > -1 else zero
    elif index == 2:
        for i in range(len(f)):
            total[i] += third * k[i]
            a = f[i] + step * k[i]
            y[i] = a + loss[i] * a
    else:
        for i in range(len(f)):
            a = total[i] + loss[i] * total[i] + sixth * k[i]
            # Denormal numbers would slow the products down a hundredfold.
            f[i] = y[i] = a if loss[i] > -1 and abs(a) > np.finfo(f.dtype).tiny * 1e12 else zero
