"""The number of ranks changes nothing."""

import json
import sys

import numpy as np
import pytest
from support import execute, launcher, mather, sets

import mather_hpc as mh

QUICK_CHECK = "check.functions=2"


def assert_same(ours, serial):
    assert np.abs(ours.spectrum.eigenvalues - serial.spectrum.eigenvalues).max() < 1e-9
    assert np.abs(ours.spectrum.vectors - serial.spectrum.vectors).max() < 1e-7
    assert np.abs(ours.fibres.values - serial.fibres.values).max() < 1e-6
    assert np.array_equal(ours.survival.counts_by_set, serial.survival.counts_by_set)
    assert np.array_equal(ours.survival.snapshots.positions, serial.survival.snapshots.positions)
    assert np.array_equal(ours.exponents.lyapunov, serial.exponents.lyapunov)


@pytest.mark.parametrize(
    ("case", "changes", "rank_counts"),
    [
        (None, ["modes.K=7", "modes.r=8"], (2, 3)),  # one block, spread by rows
        (
            "translated-gyres",
            ["particles.count=900", "particles.dt=0.01", "particles.t_max=10", "sets.method=SEBA"],
            (2, 3),
        ),
        (
            None,
            [
                "modes.K=4",
                "modes.r=7",
                "spectrum.solver=filter",
                "sets.source=subspace",
                "sets.method=CS2",
            ],
            (2,),
        ),
        ("abc", ["modes.K=1", "modes.r=3", "particles.count=1000", "check.effort=0.05"], (3,)),
        # More ranks than rows in a block, or than particles
        ("drifting-gyres", ["modes.r=1", "particles.count=2", "spectrum.count=2"], (5,)),
    ],
    ids=["large block", "small blocks", "filter", "3D", "tiny"],
)
@pytest.mark.slow
def test_any_number_of_ranks(tmp_path, lopsided, case, changes, rank_counts):
    results = []
    for ranks in (1, *rank_counts):
        output = tmp_path / f"{ranks}.h5"
        done = mather(
            "run", case or lopsided, "-o", output, *sets(QUICK_CHECK, *changes), ranks=ranks
        )
        assert done.stderr.count("survival: done") == 1
        results.append(mh.load(output))
        assert (results[-1].summary["ranks"], results[-1].summary["parallel_hdf5"]) == (ranks, True)
        assert_same(results[-1], results[0])


@pytest.mark.slow
def test_a_large_block_is_a_distributed_matrix(tmp_path, lopsided):
    done = mather(
        "run", lopsided, "-o", tmp_path / "o.h5", "--until", "spectrum", "--", "-eps_view", ranks=2
    )
    assert "mpiaij" in done.stdout and "seqaij" not in done.stdout


@pytest.mark.slow
def test_the_api_keeps_to_the_communicator_it_is_given():
    script = """
from mpi4py import MPI
import mather_hpc as mh
world = MPI.COMM_WORLD
team = world.Split(world.rank // 2)
flow = mh.flow_from_function(lambda theta, x: [0, 0], epsilon=0.1 * (1 + world.rank // 2))
spectrum = mh.solve(flow, comm=team)
mh.run_particles(mh.find_sets(spectrum, comm=team), count=400, comm=team)
rates = world.gather(spectrum.leading.real)
if rates: print(*rates)
"""
    rates = execute([*launcher(3), sys.executable, "-c", script]).stdout.split()
    assert list(map(float, rates)) == pytest.approx(-2 * np.pi**2 * np.array([0.01, 0.01, 0.04]))


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["", 'open = ["x1_min"]'], ids=["waves", "mesh"])
def test_plain_particles_are_the_same_on_any_ranks(tmp_path, domain):
    (case := tmp_path / "case.toml").write_text(
        '[flow]\nstream = "0.02*sin(pi*x1)*sin(pi*x2)"\ndiffusivity = 0.01\n'
        f"[particles]\ncount = 50\n[domain]\nwalls = [true, true]\n{domain}\n"
    )
    rates = []
    for ranks in (None, 2):
        done = mather("run", case, "-o", tmp_path / f"{ranks}.h5", "--json", ranks=ranks)
        rates.append(json.loads(done.stdout)["check"]["direct_rate"])
    assert rates[1] == pytest.approx(rates[0], rel=1e-5)
