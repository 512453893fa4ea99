"""Bilinear finite elements on a bent grid, for steady flows round slanted or curved obstacles."""

import numpy as np
import skfem
from skfem.helpers import dot, grad

from .estimate import extrapolate
from .grid import default_cells, grid_lines
from .growth import steady_exponent


def element_rate(flow, bend, breaks=((), ()), cells=None, levels=(4, 6, 8, 12, 16), tolerance=1e-3):
    """`bend` takes the grid's (x1, x2) to the flow's, so that lines at `breaks` follow the coast.

    It must be smooth between breaks. Open sides are those of the grid before it is bent.
    """
    if flow.alpha or flow.is_periodic(0) or flow.is_periodic(1):
        raise ValueError("elements need a steady flow without periodic sides")
    cells = cells or default_cells(flow.size)

    @skfem.BilinearForm
    def storage(c, test, at):
        return flow.column_at(*at.x, ()) * c * test

    @skfem.BilinearForm
    def evolution(c, test, at):
        mixing = flow.diffusivity * flow.column_at(*at.x, ()) * dot(grad(c), grad(test))
        return -mixing - dot(flow.transport_at(*at.x, ()), grad(c)) * test

    def solve(level):
        lines = [grid_lines(*axis, level) for axis in zip(flow.size, cells, breaks, strict=True)]
        straight = skfem.MeshQuad.init_tensor(*lines)
        centres = straight.p[:, straight.t].mean(axis=1)
        straight = straight.restrict(np.flatnonzero(flow.is_water(*bend(*centres))))
        free = np.ones(straight.nvertices, bool)
        for axis, end in np.ndindex(2, 2):
            if flow.is_open(axis, end):
                free &= straight.p[axis] != lines[axis][-end]
        mesh = skfem.MeshQuad(np.array(bend(*straight.p)), straight.t)
        basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=3)
        operator, mass = (form.assemble(basis)[free][:, free] for form in (evolution, storage))
        shift = flow.diffusivity / np.prod(flow.size) / 10
        return steady_exponent(operator.tocsc(), mass.tocsc(), not flow.open, shift)

    return extrapolate(solve, levels, tolerance)
