import numpy as np
import pytest
from support import TAU, wobbling_cells

import mather_hpc as mh
from mather_hpc.inputs.case.schema import CheckTable, SetsTable
from mather_hpc.runtime import stack
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import SerialComm
from mather_hpc.workflow.check_stage import Checker
from mather_hpc.workflow.sets_stage import build_sets

POINTS = np.random.default_rng(0).random((2000, 2))
QUIET = Monitor(SerialComm(), quiet=True)
PAPERS = {"count": 22_500, "dt": 0.005, "check_every": 0.02}


@pytest.fixture(scope="module")
def travelling_wave():
    """The slowest mode is exp(2πi(x1 − 0.3t)/2), up to its phase."""
    return mh.solve(mh.flow_from_function(lambda theta, x: [0.3, 0], epsilon=0.1, size=[2, 1]))


@pytest.mark.parametrize(
    ("method", "volume"), [("CS1", 0.5), ("CS2", 2 / np.pi * np.arccos(2 / np.pi))]
)
def test_a_set_travels_with_the_flow(travelling_wave, method, volume):
    sets = mh.find_sets(travelling_wave, method=method)
    x = np.stack([np.linspace(0, 2, 1000, endpoint=False), np.zeros(1000)], axis=1)
    assert sets.contains(0, x).mean() == pytest.approx(volume, abs=0.004)
    assert (
        sets.contains(1.7, x + np.array([0.3 * 1.7, 0.4])) != sets.contains(0, x)
    ).mean() < 0.005


def test_empty_and_full_sets_name_the_method_to_try(travelling_wave):
    with pytest.raises(mh.InputError, match=r"CS3 set is empty.*CS1"):
        mh.find_sets(travelling_wave, method="CS3")
    with pytest.raises(mh.InputError, match=r"fills the whole domain.*CS1"):
        mh.find_sets(travelling_wave, method="CS3", q=0.5)


def test_the_other_sign_is_the_complement_and_theta0_is_where_time_starts():
    spectrum = mh.solve(mh.flow_from_function(wobbling_cells, alpha=[0.7], epsilon=0.08), K=3, r=5)
    plus, minus = (mh.find_sets(spectrum, sign=sign, theta0=[0.3]) for sign in (1, -1))
    g = np.exp(2j * spectrum.leading.imag) * spectrum.fibre([0.3 + 2 * 0.7], POINTS)
    assert np.array_equal(plus.contains(2, POINTS), g.real > 0)
    assert np.array_equal(minus.contains(2, POINTS), g.real < 0)


@pytest.fixture(scope="module")
def gyres_cocycle(paper_spectrum):
    """Shared, since verifying the cocycle takes longer than all the rest."""
    return Checker(
        paper_spectrum("oscillating-gyres").flow, CheckTable(), stack.start(SerialComm()), QUIET
    )


@pytest.mark.parametrize(
    ("source", "least"), [("propagated", 6.7), ("approximate", 7.0), ("subspace", 7.0)]
)
@pytest.mark.slow
def test_the_cocycle_improves_on_the_eigenfunction(paper_spectrum, gyres_cocycle, source, least):
    spectrum = paper_spectrum("oscillating-gyres")
    sets, fibres = build_sets(spectrum, SetsTable(source=source), gyres_cocycle, QUIET)
    assert source != "approximate" or fibres.report["residual"] < 0.005
    survival = mh.run_particles(sets, **PAPERS)
    assert survival.cumulative >= least
    slack = 3 * np.sqrt(survival.bound / survival.counts[0])
    assert 0.1 < survival.bound[0] < 1 and (survival.probability >= survival.bound - slack).all()


@pytest.mark.parametrize("method", ["CS1", "CS2", "CS3"])
@pytest.mark.parametrize("source", ["propagated", "approximate", "subspace"])
def test_a_true_eigenfunction_is_left_as_it_is(source, method):
    spectrum = mh.solve(mh.flow_from_case("drifting-gyres", {"flow.epsilon": 0.1}), r=6)
    plain, carried = (
        mh.find_sets(spectrum, method=method, source=each) for each in ("eigenfunction", source)
    )
    for t in (0, 1.5, 0.4):
        assert (plain.contains(t, POINTS) != carried.contains(t, POINTS)).mean() < 0.02


def test_the_bound_of_a_sine_wave(travelling_wave):
    survival = mh.run_particles(
        mh.find_sets(travelling_wave, source="propagated"), count=100, t_max=3
    )
    assert survival.bound == pytest.approx(
        2 / np.pi * np.exp(-0.005 * np.pi**2 * survival.time), rel=0.015
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["eigenfunction", "propagated"])
def test_seba_puts_one_set_on_each_gyre_and_keeps_it_there(paper_spectrum, source):
    spectrum = paper_spectrum("translated-gyres")
    sets = mh.find_sets(spectrum, method="SEBA", count=4, source=source)
    # The cores of v(x + αt) + α, which carries the pattern
    a, b = spectrum.flow.alpha
    s, d = np.arcsin(b - a), np.arcsin(-b - a)
    core = np.array([s - d, s + d]) / 2 / TAU
    centres = np.array([[0, 0], [0.5, 0.5], [0.5, 0], [0, 0.5]]) + np.outer([1, 1, -1, -1], core)
    first, later = (sets.label(t, centres - spectrum.flow.alpha * t) for t in (0, 10))
    assert sorted(first) == [0, 1, 2, 3] and first.tolist() == later.tolist()
    curves = mh.run_particles(sets, count=4900, t_max=10).sets
    assert len(curves) == 4 and all(0.1 < curve.probability[-1] < 0.4 for curve in curves)


def test_seba_says_when_the_eigenpairs_are_too_few(travelling_wave):
    with pytest.raises(mh.InputError, match=r"Raise spectrum\.count"):
        mh.find_sets(travelling_wave, method="SEBA", count=30)
