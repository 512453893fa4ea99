from functools import cache

import numpy as np
import pytest

import mather_hpc as mh
from mather_hpc.trust.findings import judge
from mather_hpc.trust.lyapunov import Exponents
from mather_hpc.trust.resonance import resonance_warning


@pytest.fixture(scope="module")
def paper_check(paper_spectrum):
    return cache(lambda name: mh.check(paper_spectrum(name)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "top", "tolerance", "verdict"),
    [
        ("translated-gyres", -0.0913, 0.002, "confirmed"),
        pytest.param("oscillating-gyres", -0.075, 0.005, "confirmed", marks=pytest.mark.slow),
        ("shear", -0.161, 0.01, "not confirmed"),
    ],
)
def test_the_papers_examples(paper_check, name, top, tolerance, verdict):
    check = paper_check(name)
    assert check.exponents.lyapunov[0] == pytest.approx(top, abs=tolerance)
    assert check.verdict == verdict
    assert ("raise modes.K" in " ".join(check.advice)) == (verdict != "confirmed")


def test_the_error_bar_holds_the_exact_exponent(paper_check):
    exponents = paper_check("translated-gyres").exponents
    assert abs(exponents.lyapunov[0] + 0.091308) < exponents.errors[0] < 0.002


def test_drifting_gyres():
    check = mh.check(mh.solve(mh.flow_from_case("drifting-gyres"), r=8))
    assert (check.exponents.lyapunov[0], check.verdict) == (
        pytest.approx(-0.0198, abs=0.001),
        "confirmed",
    )


def test_still_fluid_has_the_heat_equations_exponents_and_gap():
    spectrum = mh.solve(mh.flow_from_function(lambda theta, x: [0, 0], epsilon=0.05))
    exponents, slowest = mh.check(spectrum).exponents, -2 * np.pi**2 * 0.05**2
    errors = np.abs(exponents.lyapunov - slowest * np.repeat([1, 2], 4))
    assert errors[0] < 1e-3 * abs(slowest) and (errors <= exponents.errors + 1e-6).all()
    assert exponents.gaps == pytest.approx(slowest * np.array([[2, 1]]), rel=5e-3)


def test_walls_keep_the_absorbed_functions_out():
    flow = mh.flow_from_function(
        lambda theta, x: [0, 0], epsilon=0.05, size=[2, 1.2], walls=[True, True]
    )
    exponents = mh.check(mh.solve(flow), functions=3).exponents.lyapunov
    rates = np.array([1 / 4, 1 / 1.44, 1 / 4 + 1 / 1.44])
    assert exponents == pytest.approx(-0.5 * (0.05 * np.pi) ** 2 * rates, rel=0.02)


def test_a_check_that_cannot_be_afforded_says_so(paper_spectrum):
    check = mh.check(paper_spectrum("translated-gyres"), effort=1e-4)
    assert check.verdict == "inconclusive"
    assert "check.effort" in " ".join(check.advice)


@pytest.mark.parametrize(
    ("rate", "verdict"),
    [
        (-0.91, "confirmed"),
        (-1.09, "confirmed"),
        (-0.86, "inconclusive"),
        (-0.84, "not confirmed"),
        (-1.2, "not confirmed"),
    ],
)
def test_the_verdicts_boundaries(rate, verdict):
    assert (
        judge(
            rate, Exponents(np.array([-1.0]), np.array([0.05]), np.zeros((1, 2)), 1, 8, 0.1, True)
        )
        == verdict
    )


def test_nearly_dependent_frequencies():
    assert "[3, -2]" in resonance_warning(np.array([0.2, 0.3001]))
    assert "[1, 1, -1]" in resonance_warning(np.array([1, 2**0.5, 1 + 2**0.5]))
    for alpha in ([1, 2**0.5], [1, 3**0.5], [1, 2**0.5, 3**0.5], [1, 1e-3], [1]):
        assert resonance_warning(np.array(alpha)) is None
