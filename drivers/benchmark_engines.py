"""Our own numerical engines, each beside what it replaces, on the bay's mesh. It prints table rows.

On one rank it times the LU, the implicit steps and the lanes; on more, the halo:

    [mpirun -n 2] python drivers/benchmark_engines.py [SPACING]
"""

import sys
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from benchmark_tasks import WORLD, timed
from benchmark_tools import require, row, table
from petsc4py import PETSc

import mather_hpc as mh
from mather_hpc.runtime.lanes import new_lines
from mather_hpc.spaces.direct.interface import BATCH_SIZE, Factors, SparseLU
from mather_hpc.spaces.direct.multifrontal import MultifrontalLU
from mather_hpc.spaces.direct.petsc import PetscLU
from mather_hpc.spaces.linear.explicit import ExplicitSteps
from mather_hpc.spaces.linear.implicit import GAMMA, WEIGHTS, Elimination, ImplicitSteps
from mather_hpc.spaces.linear.system import LinearSystem

TIDE = 2 * np.pi / 44714  # M2, in radians a second
# Diffusion on a fine mesh would make explicit steps so short that this flow takes implicit ones.
STIFF_GYRE = {
    "flow": {
        "stream": "0.05*sin(pi*(0.25*sin(2*pi*theta1)*(x1^2 - 2*x1) + x1))*sin(pi*x2)",
        "alpha": [0.2],
        "diffusivity": 0.02,
    },
    "domain": {"size": [2, 1], "walls": [True, True], "space": "mesh"},
}


def compare(work: str, rival: str, theirs: float, ours: float) -> None:
    if WORLD.rank == 0:
        row(work, f"{rival}: {1e3 * theirs:.3g} ms", f"{1e3 * ours:.3g} ms", f"{theirs / ours:.1f}")


def sparse_lu(system: LinearSystem) -> None:
    """The blocks A − imωV of four lone harmonics, as the preconditioner solves them."""
    pattern, size = system.pattern, system.own
    matrices = np.tile(system.entries[0].astype(complex), (BATCH_SIZE, 1))
    for m, entries in enumerate(matrices, start=1):
        entries[pattern.diagonal] -= 1j * m * TIDE * system.mean_volumes
    b = np.random.default_rng(0).normal(size=(size, 4 * BATCH_SIZE)).view(complex)
    columns = np.arange(2 * BATCH_SIZE).reshape(-1, 2)

    def measure(lu: SparseLU) -> tuple[float, float, np.ndarray]:
        factorising, factors = timed(lambda: lu.factorise_batch(matrices), 2)
        x = np.empty_like(b)
        solving, _ = timed(lambda: factors.solve(b, columns, x), 3)
        return factorising / BATCH_SIZE, solving / columns.size, x

    ours = measure(MultifrontalLU(pattern))
    for package, name in (("petsc", "PETSc's LU"), ("mumps", "MUMPS")):
        with PetscLU(pattern, package) as lu:
            theirs = measure(lu)
        require(np.abs(ours[2] - theirs[2]).max() < 1e-3 * np.abs(theirs[2]).max(), name)
        compare(f"LU, {size:,} nodes: a factorisation", name, theirs[0], ours[0])
        compare("the same: a right side", name, theirs[1], ours[1])


class MultifrontalSteps:
    """`ImplicitSteps`, with the multifrontal LU in place of its own factorisation."""

    def __init__(self, elimination: Elimination, dtype: type) -> None:
        pattern = elimination.pattern
        self._lu, self._dtype = MultifrontalLU(pattern), dtype
        self._rows = pattern.rows
        self._identity = (pattern.rows == pattern.columns).astype(dtype)
        self.size, self.places = pattern.halo.size, np.arange(pattern.halo.own)
        self.matrix_bytes = 0

    def arrange_entries(self, values: np.ndarray) -> np.ndarray:
        return values.astype(self._dtype)

    arrange_rows = arrange_entries

    def prepare(self, entries: list, scales: list) -> list[Factors]:
        factors = []
        for z, scale in zip(entries, scales, strict=True):
            matrix = self._identity - z * (GAMMA * scale).astype(self._dtype)[self._rows]
            factors.append(self._lu.factorise(matrix.reshape(-1, 1, 1)))
            self.matrix_bytes = factors[-1].values.nbytes
        return factors

    def step(self, factors: Factors, batches: list[np.ndarray], repeats: int) -> None:
        for c in batches * repeats:
            x = np.zeros_like(c[:, None])
            for weight in WEIGHTS[::-1].astype(self._dtype):
                (x,) = self._lu.solve([factors], [x + weight * c[:, None]])
            c[:] = x[:, 0]


def implicit_steps() -> None:
    """The whole check of a periodic flow, with its search for a resolution."""
    flow = mh.flow_from_case(STIFF_GYRE, {"domain.spacing": 0.025})
    spectrum = mh.solve(flow, count=1)

    def measure(scheme: type) -> tuple[float, float]:
        with patch("mather_hpc.spaces.nodal.stepper.ImplicitSteps", scheme):
            seconds, found = timed(lambda: mh.check(spectrum), 2)
        return seconds, found.exponents.lyapunov[0]

    ours, theirs = measure(ImplicitSteps), measure(MultifrontalSteps)
    require(abs(ours[1] / theirs[1] - 1) < 0.01, "the top exponent")
    work = f"implicit steps: a whole check, from {flow.mesh.size:,} nodes"
    compare(work, "the multifrontal LU", theirs[0], ours[0])


def lanes(system: LinearSystem) -> None:
    """One explicit step of 16 functions in single precision."""
    scales = 1 / (system.spectral_radius * system.mean_volumes)
    start = np.random.default_rng(0).random((system.own, 16), np.float32)
    z = system.pattern.matrix(np.float32(system.entries[0] * scales[system.pattern.rows]))
    theirs, exact = timed(
        lambda: start + z @ (start + z @ (start + z @ (start + z @ start / 4) / 3) / 2), 5
    )
    steps = ExplicitSteps(system.pattern, np.float32)
    frozen = steps.prepare([(steps.arrange_entries(system.entries[0]), scales)])
    lines = new_lines(steps.size, np.float32)
    lines[steps.places] = start
    steps.step(*frozen, [lines], 1)
    require(np.allclose(lines[steps.places], exact, atol=1e-5), "an explicit step")
    ours, _ = timed(lambda: steps.step(*frozen, [lines], 1), 5)
    compare("lanes: an explicit step of 16 functions", "SciPy's CSR", theirs, ours)


def halo_exchange(system: LinearSystem) -> None:
    """A cache line for each ghost, as an explicit step sends."""
    halo, width, repeats = system.pattern.halo, 4, 1000
    values = np.zeros((halo.size, width), PETSc.ScalarType)
    values[: halo.own] = halo.numbers[: halo.own, None]
    ghosts = halo.numbers[halo.own :].astype(PETSc.IntType)
    vector = PETSc.Vec().createGhost(ghosts, (width * halo.own, None), width, WORLD)
    vector.array[:] = values[: halo.own].ravel()

    def seconds(exchange: Callable[[], None]) -> float:
        return timed(lambda: [exchange() for _ in range(repeats)], 3)[0] / repeats

    theirs, ours = seconds(vector.ghostUpdate), seconds(lambda: halo.finish(halo.begin(values)))
    with vector.localForm() as local:
        require(np.array_equal(local.array_r, values.ravel()), "the ghosts")
    vector.destroy()
    compare(f"halo: {len(ghosts)} ghosts, {WORLD.size} ranks", "PETSc's VecGhost", theirs, ours)


if __name__ == "__main__":
    spacing = float(sys.argv[1]) if len(sys.argv) > 1 else 55
    bay = mh.flow_from_case("tidal-bay", {"domain.spacing": spacing})
    if WORLD.size > 1:
        halo_exchange(bay.spread(WORLD).space().system)
    else:
        table("engine", "in its place", "ours", "ratio")
        sparse_lu(bay.space().system)
        lanes(bay.space().system)
        implicit_steps()
