"""Second-order finite volumes on a Cartesian grid, with central fluxes."""

import numpy as np
from scipy import sparse

from .driving import Driving
from .estimate import extrapolate
from .grid import default_cells, grid_lines
from .growth import steady_exponent, top_exponent
from .implicit import implicit_stepper

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def volume_rate(flow, breaks=((), ()), cells=None, levels=(2, 3, 4, 6, 8, 12), tolerance=2e-3):
    """`breaks` lists, by axis, every edge of an obstacle and any other place to refine.

    The grids have about cells[axis]·level cells along each axis.
    """
    driving, cells = Driving(flow), cells or default_cells(flow.size)

    def solve(level):
        lines = [grid_lines(*axis, level) for axis in zip(flow.size, cells, breaks, strict=True)]
        grid = _Grid(flow, lines)
        operators, volumes, speeds = zip(*map(grid.assemble, driving.snapshots), strict=True)
        diffusive_rate = flow.diffusivity * np.pi**2 / np.prod(flow.size)
        if not flow.alpha:
            mass = sparse.diags(volumes[0], format="csc")
            return steady_exponent(operators[0], mass, not flow.open, diffusive_rate / 100)
        # Only the swing about the mean flow is stepped explicitly, and so limits the step.
        swings = abs(speeds - driving.mean_weights @ speeds) * grid.cells_per_length(cells)
        pace = max(4 * driving.top_frequency, swings.max(), 8 * diffusive_rate)
        random = np.random.default_rng(0)
        start = 1 + sum(
            random.standard_normal() * np.cos(random.normal(0, 5, 2) / flow.size @ grid.centres + j)
            for j in range(20)
        )
        return top_exponent(
            lambda dt: implicit_stepper(operators, volumes, driving, not flow.open, dt),
            start,
            driving,
            1 / (pace * level),
            tolerance,
        )[0]

    return extrapolate(solve, levels, tolerance)


class _Grid:
    def __init__(self, flow, lines):
        self.flow, self.lines = flow, lines
        self.middles = [(line[1:] + line[:-1]) / 2 for line in lines]
        centres = np.array(np.meshgrid(*self.middles, indexing="ij"))
        self.water = flow.is_water(*centres)
        self.centres = centres[:, self.water]
        self.areas = np.outer(*map(np.diff, lines))[self.water]
        self.numbers = np.full(self.water.shape, -1)
        self.numbers[self.water] = np.arange(len(self.areas))
        self.faces = [self._faces(axis) for axis in (0, 1)]

    def cells_per_length(self, cells):
        densities = np.divide(cells, self.flow.size)
        return np.repeat(densities, [len(faces[0]) for faces in self.faces])

    def _faces(self, axis):
        """Each wet face's two cells (−1 beyond an open side), their distance, and its place."""
        numbers = np.moveaxis(self.numbers, axis, 0)
        lines, across = self.lines[axis], self.lines[1 - axis]
        beyond = np.full_like(numbers[:1], -1)
        before, after = np.vstack([beyond, numbers]), np.vstack([numbers, beyond])
        distances = np.diff([lines[0], *self.middles[axis], lines[-1]])
        if self.flow.is_periodic(axis):
            before[0] = numbers[-1]
            distances[0] += distances[-1]
        wet = (before >= 0) & (after >= 0)
        wet[0] |= self.flow.is_open(axis, 0) & (after[0] >= 0)
        wet[-1] |= self.flow.is_open(axis, 1) & (before[-1] >= 0)
        i, j = np.nonzero(wet)
        return before[wet], after[wet], distances[i], lines[i], across[j], np.diff(across)[j]

    def _through(self, axis, theta):
        """The flux through each face across an axis, and the face's wet area."""
        *_, position, low, width = self.faces[axis]

        def at(share):
            point = (position, low + share * width)
            return (*(point[::-1] if axis else point), theta)

        flux = np.zeros(len(width))
        if self.flow.stream:  # differences of ψ conserve volume exactly
            flux += (self.flow.stream(*at(1)) - self.flow.stream(*at(0))) * (1 if axis else -1)
        if self.flow.transport:
            flux += width * sum(self.flow.transport(*at(share))[axis] for share in GAUSS) / 2
        return flux, width * self.flow.column_at(*at(0.5))

    def assemble(self, theta):
        """A and V of V·dc/dt = Ac, and the speed through each face."""
        before, after, distance = (np.concatenate([f[k] for f in self.faces]) for k in range(3))
        flux, area = np.hstack([self._through(axis, theta) for axis in (0, 1)])
        conductance = self.flow.diffusivity * area / distance
        # A face has the mean of its two cells' values; on an open side it has the value beyond.
        carried = flux * np.where((before < 0) | (after < 0), 1, 0.5)
        cell, other = np.concatenate([before, after]), np.concatenate([after, before])
        pull = np.concatenate([conductance - carried, conductance + carried])
        size, inner = len(self.areas), (cell >= 0) & (other >= 0)
        operator = sparse.csc_matrix((pull[inner], (cell[inner], other[inner])), (size, size))
        operator -= sparse.diags(np.bincount(cell[cell >= 0], pull[cell >= 0], size))
        return operator, self.areas * self.flow.column_at(*self.centres, theta), flux / area
