"""Both LUs and the explicit step against dense algebra, on random graphs that are cut anyhow."""

import sys
from pathlib import Path

import pytest
from support import execute, launcher

SCRIPT = """
from math import factorial
import numpy as np
from mpi4py.MPI import COMM_WORLD as comm
from scipy.sparse import csr_matrix
from mather_hpc.runtime.halo import with_ghosts
from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.runtime.lanes import new_lines
from mather_hpc.spaces.direct.multifrontal import MultifrontalLU
from mather_hpc.spaces.direct.petsc import PetscLU
from mather_hpc.spaces.pattern import Pattern
from mather_hpc.spaces.linear.explicit import ExplicitSteps

for seed in range(12):
    random = np.random.default_rng(seed)
    size, width = (8, 60, 900)[seed % 3], 1 + seed % 2
    points = random.random((size, 3)) * [1, 1, 0]
    is_near = np.linalg.norm(points[:, None] - points, axis=2) < 1.5 / size**0.5
    owners = (points[:, 0] * comm.size).astype(int) if seed < 6 else np.arange(size) % comm.size
    if size > 100:
        owners = (points[:, seed % 2] * comm.size).astype(int)
    numbers, halo = with_ghosts(np.flatnonzero(is_near[owners == comm.rank].any(0)), owners, comm)
    own, graph = numbers[: halo.own], csr_matrix(is_near[np.ix_(numbers, numbers)])
    pairs = tuple(numbers[index] for index in graph.nonzero())
    starts, columns = graph.indptr.astype(int), graph.indices.astype(int)

    blocks = random.normal(size=(size, size, width, 2 * width)).view(complex)
    blocks = blocks * is_near[:, :, None, None]
    blocks[range(size), range(size)] += 30 * np.eye(width)
    pattern = Pattern(starts, columns, points[numbers], halo)
    gathered = IndexMap.of_owners(owners, comm).gathered
    with PetscLU(pattern) as reference:
        for lu in (MultifrontalLU(pattern), reference):
            side = random.normal(size=(size, width, 4)).view(complex)
            (found,) = lu.solve([lu.factorise(blocks[pairs])], [side[own]])
            found = gathered(found.T).T
            assert np.abs(np.einsum("ijab,jbc->iac", blocks, found) - side).max() < 1e-10, seed

            matrices = [blocks[:, :, 0, 0] + k * np.eye(size) for k in range(1 + seed % 4)]
            columns_of = random.permutation(8)[: 2 * len(matrices)].reshape(-1, 2)
            side = random.normal(size=(size, 16)).view(complex)
            found = np.zeros((halo.own, 8), complex)
            lu.factorise_batch(each[pairs] for each in matrices).solve(side[own], columns_of, found)
            found = gathered(found.T).T
            for matrix, (plain, other) in zip(matrices, columns_of):
                assert np.abs(matrix @ found[:, plain] - side[:, plain]).max() < 1e-4, seed
                assert np.abs(matrix.conj() @ found[:, other] - side[:, other]).max() < 1e-4, seed

    z, c = 0.01 * blocks[:, :, 0, 0].real, random.normal(size=(size, 8))
    scales = random.uniform(0.5, 1, size)
    steps = ExplicitSteps(pattern, np.float64)
    lines = new_lines(steps.size, np.float64)
    lines[steps.places] = c[own]
    (matrix,) = steps.prepare([(steps.arrange_entries(z[pairs]), scales[own])])
    steps.step(matrix, [lines], 2)
    z *= scales[:, None]
    step = sum(np.linalg.matrix_power(z, k) / factorial(k) for k in range(5))
    exact = step @ step @ c
    assert np.abs(lines[steps.places] - exact[own]).max(initial=0) < 1e-12, seed
"""


@pytest.mark.parametrize("ranks", [1, 3, pytest.param(7, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_solves_and_steps_on_subdomains(ranks):
    execute([*launcher(ranks), sys.executable, "-m", "mpi4py", "-c", SCRIPT])


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_matrix_that_needs_pivots_is_solved_or_refused(ranks):
    script = Path(__file__).with_name("pivots.py")
    execute([*launcher(ranks), sys.executable, "-m", "mpi4py", script])
