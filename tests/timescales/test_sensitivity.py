"""Residence times at half and twice the diffusivity, and the slope between them."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from summaries import shown

import mather_hpc as mh
from mather_hpc.timescales import periodic
from mather_hpc.workflow import residence_stage
from mather_hpc.workflow.report import describe


def channel(velocity, diffusivity, regions=None, **flow):
    return {
        "flow": {"velocity": [velocity, "0"], "diffusivity": diffusivity, **flow},
        "domain": {"size": [1, 0.2], "walls": [True, True], "open": ["x1_min", "x1_max"]},
        "regions": regions or {},
    }


def summary_of(case):
    return mh.residence(mh.flow_from_case(case)).summary


def by_diffusivity(summary, folder):
    text = describe(summary, folder / "out.h5")
    row = shown(text, "Mean residence time, by the diffusivity", "the whole domain")
    return [float(cell) for cell in row.values()]


def assert_follows(figures, time, kappa, rel=0.02):
    slope = np.log(time(1.001 * kappa) / time(kappa)) / np.log(1.001)
    assert figures["sensitivity"] == pytest.approx(slope, abs=rel / 2)
    assert figures["at_half_diffusivity"] == pytest.approx(time(kappa / 2), rel=rel)
    assert figures["at_twice_diffusivity"] == pytest.approx(time(2 * kappa), rel=rel)


def test_a_current_through_a_channel_and_its_region(tmp_path):
    """The slope between half and twice κ would be −0.276, where the true one is −0.249."""
    case = channel("1", 0.1, {"reach": "0.4 - x1"})
    summary = mh.run(case, tmp_path / "out.h5", until="residence", quiet=True)
    found = summary["residence"]
    assert_follows(found, lambda kappa: 0.5 / np.tanh(0.5 / kappa) - kappa, 0.1)
    assert_follows(found["regions"]["reach"], lambda kappa: 0.2 / np.tanh(0.2 / kappa) - kappa, 0.1)
    half, _, twice, _ = by_diffusivity(summary, tmp_path)
    assert [half, twice] == pytest.approx([0.45, 0.307], abs=0.01)


@pytest.mark.slow
def test_a_time_that_the_current_sets_is_said_not_to_change(tmp_path):
    case = channel("1", 0.02)
    case["domain"] |= {"open": ["x1_max"], "rivers": ["x1_min"]}
    summary = mh.run(case, tmp_path / "out.h5", until="residence", quiet=True)
    assert_follows(summary["residence"], lambda kappa: 0.5 - kappa**2, 0.02)
    assert by_diffusivity(summary, tmp_path) == pytest.approx([0.5, 0.5, 0.5, 0], abs=0.015)


@pytest.mark.slow
def test_in_still_water_a_diffusivity_that_varies_is_scaled_everywhere():
    found = summary_of(channel("0", "0.01*(1 + 3*x1)^2", {"reach": "0.4 - x1"}))
    assert_follows(found, lambda factor: found["mean"] / factor, 1, rel=1e-3)
    reach = found["regions"]["reach"]
    assert_follows(reach, lambda factor: reach["residence"] / factor, 1, rel=1e-3)


@pytest.mark.slow
def test_a_span():
    def time(kappa):
        rates = kappa * (np.pi * np.arange(1, 2000, 2)) ** 2
        return 8 * kappa / rates @ (-np.expm1(-rates) / rates)

    assert_follows(summary_of(channel("0", 0.1, span=[0, 1])), time, 0.1)


def tidal_time(kappa, cells=200, order=12):
    """Solve ∂τ/∂t + cos(2πt) τ′ + κτ″ = −1 by differences in x and harmonics in t."""
    m, inner = np.arange(-order, order + 1), (cells - 1, cells - 1)
    first = sparse.diags([-0.5, 0.5], [-1, 1], inner) * cells
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], inner) * cells**2
    cosine = sparse.diags([0.5, 0.5], [-1, 1], (len(m), len(m)))
    matrix = sparse.kronsum(kappa * second, sparse.diags(2j * np.pi * m)) + sparse.kron(
        cosine, first
    )
    steady = np.repeat(m == 0, cells - 1)
    return spsolve(matrix.tocsc(), -steady.astype(complex))[steady].real.sum() / cells


def test_a_tide():
    found = summary_of(channel("cos(2*pi*theta1)", 0.03, periods=[1]))
    assert_follows(found, tidal_time, 0.03, rel=0.03)


@pytest.mark.slow
def test_a_failure_at_another_diffusivity_leaves_the_time_itself(monkeypatch, capsys):
    solve = residence_stage.sensitivity

    def with_no_round_of_gmres(*arguments):
        monkeypatch.setattr(periodic, "_ROUNDS", 0)
        return solve(*arguments)

    monkeypatch.setattr(residence_stage, "sensitivity", with_no_round_of_gmres)
    found = summary_of(channel("cos(2*pi*theta1)", 0.1, periods=[1]))
    assert found["verdict"] == "confirmed" and "sensitivity" not in found
    assert "of the domain is untested at other diffusivities" in capsys.readouterr().err


@pytest.mark.slow
def test_finer_meshes_and_regions_keep_a_scaled_diffusivity():
    flow = mh.flow_from_case(channel("0", 0.1, {"reach": "0.4 - x1"})).with_diffusivity_times(4)
    found = mh.residence(flow).summary
    assert found["mean"] == pytest.approx(1 / 12 / 0.4, rel=0.02)
    assert found["regions"]["reach"]["residence"] == pytest.approx(0.4**2 / 12 / 0.4, rel=0.02)
