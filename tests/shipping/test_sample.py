"""Every solver, reader and writer once, on 2 ranks: for a stack that the other tests never see."""

import json

import meshio
import model_files
import numpy as np
import pytest
from basins import CASES, RATES
from support import mather, sets, unpacked

from mather_hpc.inputs.case.writer import case_text

pytestmark = pytest.mark.sample

FEW = sets("particles.count=1000", "check.functions=2")


@pytest.fixture
def run(tmp_path):
    def run(case, *words, ranks=2):
        if isinstance(case, dict):
            (tmp_path / "case.toml").write_text(case_text(case))
            case = tmp_path / "case.toml"
        done = mather("run", case, "-o", tmp_path / "o.h5", "--json", *words, ranks=ranks)
        assert "Warning" not in done.stderr
        summary = json.loads(done.stdout)
        assert (summary["backend"], summary["parallel_hdf5"]) == ("slepc", True)
        return summary

    return run


def test_the_stack_is_whole():
    assert mather("doctor", ranks=2).stdout.endswith("All is well.\n")


def test_shift_and_invert_gives_the_papers_eigenvalue_and_resumes(run):
    words = sets("spectrum.count=1", "particles.dt=0.005")
    summary = run("shear", *words, "--until", "spectrum")
    assert summary["solver"] == "shift-invert"
    assert summary["leading"] == pytest.approx([-0.0974309395, 0], abs=1e-8)
    resumed = run("shear", *words, "--until", "survival", "--resume", ranks=1)
    assert resumed["survival"]["cumulative"] == pytest.approx(5.68, abs=0.25)


def test_the_filter(run):
    words = sets("spectrum.solver=filter", "spectrum.count=1")
    summary = run("translated-gyres", *words, "--until", "spectrum")
    assert summary["leading"][0] == pytest.approx(-0.0886114180, abs=1e-8)


def test_the_return_map(run):
    summary = run(CASES["gyre"] | {"domain": {"size": [2, 1], "walls": [True, True]}}, *FEW)
    assert (summary["solver"], summary["check"]["verdict"]) == ("return-map", "confirmed")
    assert summary["leading"][0] == pytest.approx(RATES["gyre"], rel=0.02)


def test_three_dimensions(run):
    """A current across which the slowest pattern lies only diffuses it."""
    flow = {"velocity": ["sin(2*pi*x2)*cos(2*pi*theta1)", 0, 0], "alpha": [1], "diffusivity": 0.01}
    summary = run({"flow": flow, "domain": {"size": [1, 1, 2]}}, "--until", "survival", *FEW)
    assert summary["leading"][0] == pytest.approx(-0.01 * np.pi**2, rel=1e-3)


def test_the_iterative_solver_on_a_spread_mesh(run):
    words = sets("spectrum.solver=iterative", "domain.spacing=0.007", "modes.K=4")
    summary = run(CASES["sloshing"], *words, "--until", "fibres")
    assert summary["nodes"] > 5000
    assert summary["leading"][0] == pytest.approx(RATES["sloshing"], rel=0.01)


def test_a_span_of_a_uniform_current(run):
    flow = {"velocity": ["cos(t)", "0.3"], "span": [0, 2], "diffusivity": 0.01}
    summary = run({"flow": flow}, *FEW)
    assert summary["singular_values"][0] == pytest.approx(np.exp(-0.08 * np.pi**2), rel=1e-3)


def test_cores_and_all_that_is_made_of_a_result(run, tmp_path):
    cores = run("wandering-vortices", "--until", "survival", *FEW, *sets("domain.spacing=0.06"))
    ends = sorted(core["track"][-1] for core in cores["cores"][:2])
    still_points = [[1.3, 1.17], [2.24, 1.17]]  # the extremes of the stream function at t = 10
    assert np.abs(np.subtract(ends, still_points)).max() < 0.13  # a third of a vortex
    for name in ("o.html", "o.nc", "o.geojson", "o.tif"):
        mather("report" if name == "o.html" else "export", tmp_path / "o.h5", "-o", tmp_path / name)
        assert (tmp_path / name).stat().st_size > 10_000


def test_residence_times_on_a_mesh_from_a_file(run, tmp_path):
    x, y = np.meshgrid(np.linspace(0, 2, 41), np.linspace(0, 1, 6))
    k = np.arange(x.size).reshape(x.shape)
    cells = np.stack([k[:-1, :-1], k[:-1, 1:], k[1:, 1:], k[1:, :-1]], axis=-1).reshape(-1, 4)
    points = np.stack([x, y, 0 * x], axis=-1).reshape(-1, 3)
    meshio.write(tmp_path / "strip.vtu", meshio.Mesh(points, [("quad", cells)]))
    domain = {"mesh": "strip.vtu", "open": ["x1_min", "x1_max"]}
    summary = run({"flow": {"velocity": [0, 0], "diffusivity": 0.05}, "domain": domain}, *FEW)
    assert summary["residence"]["mean"] == pytest.approx(2**2 / 12 / 0.05, rel=0.01)


def test_a_models_files_from_new_to_a_figure(run, tmp_path):
    rates = []
    for model in (model_files.adcirc_text, model_files.dflow_partitions, model_files.nemo):
        (folder := tmp_path / model.__name__).mkdir()
        (case := folder / "case.toml").write_text(mather("new", *model(folder)).stdout)
        words = sets("flow.diffusivity=30 m2/s", "modes.K=2", "domain.spacing=500")
        if model is model_files.dflow_partitions:  # the basin's flow is its mean, and NEMO's top
            words = [*words, *sets("flow.layers=false")]
        rates.append(run(case, *words, "--until", "fibres", "--force")["leading"][0])
    assert rates == pytest.approx([rates[0]] * 3, rel=0.03)
    assert "fibres.png" in mather("plot", tmp_path / "o.h5", "-o", tmp_path).stdout


def test_an_old_result_opens(tmp_path):
    assert "verdict" in mather("show", unpacked(tmp_path, "format-1")).stdout
