"""A 2D flow of many waves as a table, so that a particle's step does not grow with their number.

v = Σ w_r(θ) v_r(x) for a few fields. A grid point keeps eight fields' two components in one cache
line, and v is bilinear between grid points. The grid is refined until the error is ERROR of the
top speed (rms); a flow for which that is too expensive keeps its sum.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from mather_hpc.runtime.jit import bare_helper, kernel
from mather_hpc.runtime.lanes import LANES, get_line, lane_sum, new_lines, new_rows
from mather_hpc.runtime.noise import draw_normals
from mather_hpc.spaces.fourier import row_positions, sum_on_grid
from mather_hpc.spaces.waves.omissions import dispersion, shared_among_images, tail_sums
from mather_hpc.spaces.waves.stepper import compressed

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.flow import WaveFlow

ERROR = 2e-4
WAVES_PER_LINE = 250  # whose sum costs as much as one line's look-up, if that is in the cache
_WORTH_A_LINE = 700  # and as it usually is, further off
_MOST_LINES = 2**20  # 64 MB
_FIELDS = 8  # in a line


def _squares(flow: "WaveFlow") -> np.ndarray:
    """Of each wave's speed, about as large as it gets."""
    terms = flow.whole[2]
    return (np.abs(terms) ** 2).sum(axis=1).mean(axis=0) * (1 if flow.span else len(terms))


def felt_waves(flow: "WaveFlow") -> np.ndarray:
    """Of many, all but the faintest, which together are within a table's error."""
    waves, found = flow.whole[1], dispersion(flow)
    if len(waves) < WAVES_PER_LINE:
        return np.ones(len(waves), bool)
    squares = shared_among_images(flow, waves, _squares(flow))
    is_notable = row_positions(found.waves[found.notable], waves) >= 0
    return is_notable | (tail_sums(squares) > (ERROR * flow.speed) ** 2)


class Table:
    def __init__(
        self, flow: "WaveFlow", mixing: np.ndarray, fields: np.ndarray, grid: np.ndarray
    ) -> None:
        domain, waves = flow.domain, flow.whole[1]
        self.depth = -(-len(fields) // _FIELDS)
        self.mixing = np.pad(mixing, ((0, 0), (0, self.depth * _FIELDS - len(fields))))
        self._shape = np.where(domain.walls, grid // 2, grid) + 2
        self.lines = new_lines(int(self._shape.prod()) * self.depth, np.float32)
        view = self.lines.reshape(*self._shape, self.depth, 2, _FIELDS)
        rows, columns = (
            np.arange(side) % whole for side, whole in zip(self._shape, grid, strict=True)
        )
        for index, field in enumerate(fields):
            for axis, part in enumerate(field / domain.periods[:, None]):
                values = sum_on_grid(waves, part, tuple(grid)).real
                view[:, :, index // _FIELDS, axis, index % _FIELDS] = values[np.ix_(rows, columns)]
        self._layout = (
            float(grid[0]),
            float(grid[1]),
            int(self._shape[1]),
            self.depth,
            *domain.walls,
        )

    @classmethod
    def of(cls, flow: "WaveFlow") -> "Table | None":
        """If a table is the faster."""
        _, waves, terms = flow.whole
        felt = int(flow.felt_waves.sum())
        if flow.domain.dimension != 2 or felt < _WORTH_A_LINE:
            return None
        mixing, fields = compressed(terms, ERROR / 2)
        depth, grid = -(-len(fields) // _FIELDS), np.array([16, 16])
        shares = np.sqrt(_squares(flow))
        while (
            depth * _WORTH_A_LINE <= felt
            and depth * grid.prod() / 2 ** sum(flow.domain.walls) <= _MOST_LINES
        ):
            # Linear interpolation of a wave is off by (kh)²/√120 (rms), and never by more than all
            # of it.
            errors = np.linalg.norm(
                shares[:, None] * np.minimum((2 * np.pi * waves / grid) ** 2 / 120**0.5, 1), axis=0
            )
            if errors.sum() <= ERROR * flow.speed:
                return cls(flow, mixing, fields, grid)
            grid[errors.argmax()] *= 2
        return None

    def move(
        self,
        x: np.ndarray,
        ids: np.ndarray,
        count: int,
        first: int,
        weights: np.ndarray,
        spread: np.ndarray,
        seed: int,
    ) -> None:
        """`weights` are dt times those of the fields at every half step."""
        masked = new_lines(2 * len(weights) * self.depth, np.float32)
        for axis in (0, 1):
            masked.reshape(-1, 2, 2, _FIELDS)[:, axis, axis] = weights.reshape(-1, _FIELDS)
        _move(x, ids, count, first, self.lines, self._layout, masked, spread, seed)


@bare_helper
def _folded(turns: float, wall: bool) -> tuple[float, float]:
    """The place in the table, and the sign that the mirror gives the component along it."""
    if not wall:
        return turns - np.floor(turns), 1.0
    turns -= np.rint(turns)
    return abs(turns), np.copysign(1.0, turns)


@bare_helper
def _velocity(
    lines: np.ndarray, layout: tuple, weights: np.ndarray, time: int, x: float, y: float
) -> Any:
    rows, columns, stride, depth, wall_x, wall_y = layout
    (x, sign_x), (y, sign_y) = _folded(x, wall_x), _folded(y, wall_y)
    i, j = int(x * rows), int(y * columns)
    s, t, u, v = x * rows - i, y * columns - j, 0.0, 0.0
    for line in range(depth):
        low, high = (i * stride + j) * depth + line, (i * stride + stride + j) * depth + line
        a, b = get_line(lines, low), get_line(lines, high)
        a, b = (
            a + t * (get_line(lines, low + depth) - a),
            b + t * (get_line(lines, high + depth) - b),
        )
        values = a + s * (b - a)
        u += lane_sum(values * get_line(weights, 2 * (time * depth + line)))
        v += lane_sum(values * get_line(weights, 2 * (time * depth + line) + 1))
    return sign_x * u, sign_y * v


@kernel
def _move(
    x: np.ndarray,
    ids: np.ndarray,
    count: int,
    first_step: int,
    lines: np.ndarray,
    layout: tuple,
    weights: np.ndarray,
    spread: np.ndarray,
    seed: int,
) -> None:
    """The steps and noise of `particle_kernels.move`, a stage at a time so loads overlap."""
    halves, words, normals = new_rows(2, np.uint32), new_rows(4, np.uint32), new_rows(4, np.float32)
    k = new_rows(4, np.float64)
    for first in range(0, count, LANES):
        size, a, b = min(LANES, count - first), x[0, first:], x[1, first:]
        for i in range(size):
            halves[0, i], halves[1, i] = ids[first + i], ids[first + i] >> 32
        for step in range(len(weights) // (4 * layout[3])):
            draw = 2 * (first_step + step)
            if draw % 4 == 0 or step == 0:
                draw_normals(seed, draw // 4, halves, words, normals)
            for i in range(size):
                k[0, i], k[1, i] = _velocity(lines, layout, weights, 2 * step, a[i], b[i])
            for i in range(size):
                k[2, i], k[3, i] = _velocity(
                    lines, layout, weights, 2 * step + 1, a[i] + k[0, i] / 2, b[i] + k[1, i] / 2
                )
            for i in range(size):
                u, v = _velocity(
                    lines,
                    layout,
                    weights,
                    2 * step + 2,
                    a[i] + 2 * k[2, i] - k[0, i],
                    b[i] + 2 * k[3, i] - k[1, i],
                )
                u = a[i] + (k[0, i] + 4 * k[2, i] + u) * (1 / 6) + spread[0] * normals[draw % 4, i]
                v = (
                    b[i]
                    + (k[1, i] + 4 * k[3, i] + v) * (1 / 6)
                    + spread[1] * normals[draw % 4 + 1, i]
                )
                a[i], b[i] = u - np.rint(u), v - np.rint(v)
