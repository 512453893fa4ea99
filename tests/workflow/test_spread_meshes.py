"""A mesh that is spread over ranks gives what one rank gives with all of it."""

import sys

import datasets
import model_files
import numpy as np
import pytest
from spread import BRIEF, CASES, SPREAD, assert_alike, write_case
from support import execute, launcher, mather, the_message


def run_spread(ranks, *words, **keys):
    return execute([*launcher(ranks), *SPREAD, "run", *words], **keys)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_stage_resumes_on_other_ranks(tmp_path, name):
    case, output = write_case(tmp_path, name), tmp_path / "spread.h5"
    mather("run", case, "-o", tmp_path / "whole.h5")
    run_spread(3, case, "-o", output, "--until", "fibres")
    assert "keeping spectrum, fibres" in run_spread(4, case, "-o", output, "--resume").stderr
    assert_alike(output, tmp_path / "whole.h5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "keys"),
    [("ugrid", 'tides = ["M2"]'), ("curvilinear", 'span = "all"\ndirections = "east-north"')],
)
def test_ranks_take_turns_at_reading_data(tmp_path, form, keys):
    getattr(datasets, form)().to_netcdf(tmp_path / "data.nc")
    (case := tmp_path / "case.toml").write_text(
        f'[flow]\nfile = "data.nc"\ndiffusivity = "30 m2/s"\n{keys}\n'
        f'[domain]\nspacing = 500\n[sets]\nmethod = "CS1"\n{BRIEF}'
    )
    mather("run", case, "-o", tmp_path / "whole.h5")
    small_slabs = f"from mather_hpc.inputs.data import record; record.SLAB_VALUES = 1; {SPREAD[2]}"
    execute([*launcher(5), *SPREAD[:2], small_slabs, "run", case, "-o", tmp_path / "spread.h5"])
    assert_alike(tmp_path / "spread.h5", tmp_path / "whole.h5")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dflow_partitions", "adcirc_text", "nemo"])
def test_ranks_read_a_models_files(tmp_path, model):
    (case := tmp_path / "case.toml").write_text(
        f"[flow]\nfile = {getattr(model_files, model)(tmp_path)}\n"
        f'tides = ["M2"]\ndiffusivity = "30 m2/s"\n[modes]\nK = 2\n[domain]\nspacing = 500\n{BRIEF}'
    )
    mather("run", case, "-o", tmp_path / "whole.h5")
    small_slabs = f"from mather_hpc.inputs.data import record; record.SLAB_VALUES = 1; {SPREAD[2]}"
    execute([*launcher(3), *SPREAD[:2], small_slabs, "run", case, "-o", tmp_path / "spread.h5"])
    assert_alike(tmp_path / "spread.h5", tmp_path / "whole.h5")


@pytest.mark.slow
def test_a_fault_in_one_part_gives_one_message(tmp_path):
    case = write_case(tmp_path, "estuary")
    change = 'flow.diffusivity="(x1 - 0.9)^2 + (x2 - 0.4)^2 - 0.001"'
    done = run_spread(3, case, "--set", change, "-o", tmp_path / "o.h5", status=2)
    assert "error: flow.diffusivity is not positive and finite at (0." in the_message(done)


@pytest.mark.slow
def test_what_the_api_returns_is_whole_on_each_rank(tmp_path):
    script = """
import sys
from mpi4py import MPI
import mather_hpc as mh
from mather_hpc import tuning
tuning.FEWEST_SPREAD_NODES = 0
flow, x = mh.flow_from_case(sys.argv[1]), [[0.1, 0.1], [0.9, 0.4], [0.3, 0.45]]
spectrum = mh.solve(flow, K=2, count=1, solver="iterative")
sets, times = mh.find_sets(spectrum), mh.residence(flow, K=2)
life, check = mh.run_particles(sets, count=300).cumulative, mh.check(spectrum, effort=0.3)
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    print(*spectrum.fibre([0.2], x).real, *sets.label(0.3, x), *times.time([0.2], x), life)
    print(*times.age([0.2], x, "river"), *spectrum.flow.velocity([0.2], x)[:, 0], check.direct_rate)
"""
    command = [sys.executable, "-c", script, write_case(tmp_path, "estuary")]
    whole, spread = (
        np.array(execute([*launcher(ranks), *command]).stdout.split(), float) for ranks in (1, 3)
    )
    assert len(whole) == 17 and spread == pytest.approx(whole, rel=2e-3)
