import json
import sys

import numpy as np
import pytest
from basins import RATES, basin
from support import SHARED, TAU, cells, execute, launcher, mather, needs_data, sets, wobbling_cells

import mather_hpc as mh

POINTS = np.random.default_rng(0).random((60, 2))


def swaying(theta, x):
    return wobbling_cells([theta[0] + 0.05 * np.sin(TAU * theta[1])], x)


@pytest.mark.parametrize(
    ("velocity", "alpha", "K"),
    [(wobbling_cells, [0.7], 7), (wobbling_cells, [-0.7], 7), (swaying, [0.9, 0.9 * 3**0.5], 4)],
    ids=["periodic", "backward", "two frequencies"],
)
def test_it_agrees_with_the_matrix_at_every_angle(velocity, alpha, K):
    flow = mh.flow_from_function(velocity, alpha=alpha, epsilon=0.15)
    # The narrow window keeps Γ_S from answering with a near-copy on its edge.
    matrix = mh.solve(flow, K=K, r=5, count=1, solver="shift-invert", window=0.5)
    mapped = mh.solve(flow, K=K, r=5, count=1, solver="return-map")
    assert mapped.leading == pytest.approx(matrix.leading, abs=2e-3 * abs(matrix.leading.real))
    thetas = np.random.default_rng(1).random((5, len(alpha)))
    one, other = (
        np.ravel([each.fibre(theta, POINTS) for theta in thetas]) for each in (matrix, mapped)
    )
    assert abs(np.vdot(one, other)) > 0.999 * np.linalg.norm(one) * np.linalg.norm(other)
    assert np.linalg.norm(mapped.vectors[0]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("way", [1, -1])
def test_a_beat_of_two_fast_angles_is_the_flow_of_one_slow_angle(way):
    """Its harmonics (k, −k) are high in the fastest angle, though they turn slowly."""
    slow = mh.flow_from_function(wobbling_cells, alpha=[0.7 * way], epsilon=0.15)
    beat = mh.flow_from_function(
        lambda theta, x: wobbling_cells([theta[0] - theta[1]], x),
        alpha=way * (8**0.5 + np.array([0.7, 0])),
        epsilon=0.15,
    )
    matrix = mh.solve(slow, K=7, r=5, count=1, solver="shift-invert", window=0.5)
    mapped = mh.solve(beat, K=11, r=5, count=1, solver="return-map")
    assert mapped.leading == pytest.approx(matrix.leading, abs=2e-3 * abs(matrix.leading.real))
    thetas = np.random.default_rng(1).random((5, 2))
    one = np.ravel([matrix.fibre([first - second], POINTS) for first, second in thetas])
    other = np.ravel([mapped.fibre(theta, POINTS) for theta in thetas])
    assert abs(np.vdot(one, other)) > 0.999 * np.linalg.norm(one) * np.linalg.norm(other)


def test_a_repeated_eigenvalue_is_found_twice():
    flow = mh.flow_from_function(cells, alpha=[0.7], epsilon=0.15)
    matrix, mapped = (
        mh.solve(flow, K=5, r=6, count=5, solver=name) for name in ("shift-invert", "return-map")
    )
    assert np.isclose(np.diff(matrix.eigenvalues), 0).any()
    assert mapped.eigenvalues.real == pytest.approx(matrix.eigenvalues.real, rel=2e-3)


def test_on_a_mesh():
    spectrum = mh.solve(basin("sloshing", 1 / 64), solver="return-map", count=1)
    assert spectrum.leading == pytest.approx(RATES["sloshing"], rel=0.005)
    # At θ = ¼ the surface is level, and the mode is still odd about the middle, to first order.
    left, right = spectrum.fibre([0.25], [[0, 0.1], [1, 0.1]])
    assert left.imag == pytest.approx(0, abs=1e-6) and (left * right).real < 0


def test_a_mean_current_does_not_carry_the_slowest_mode_out_of_sight():
    flow = {"velocity": ["1 + 0.1*sin(2*pi*theta1)", 0], "alpha": 0.01, "epsilon": 0.1}
    spectrum = mh.solve(mh.flow_from_case({"flow": flow, "domain": {"size": [2, 1]}}))
    assert spectrum.leading == pytest.approx(-0.005 * np.pi**2 + 1j * np.pi, abs=2e-4)


def frozen_rate(amplitude, kappa=0.045, k=np.pi / 2):
    """Of the wave along a shear `amplitude`·sin 2πy, from a tridiagonal matrix."""
    n = np.arange(-12, 13)
    matrix = np.diag(-kappa * (k**2 + (TAU * n) ** 2)) + k * amplitude / 2 * (
        np.eye(25, k=1) - np.eye(25, k=-1)
    )
    return np.linalg.eigvals(matrix).real.max()


@pytest.mark.parametrize("power", [8, 1])
def test_a_slow_driving_is_seen_at_all_its_phases(power):
    flow = {
        "velocity": [f"sin(2*pi*theta1)^{power}*sin(2*pi*x2)", 0],
        "alpha": 1e-4,
        "epsilon": 0.3,
    }
    flow = mh.flow_from_case({"flow": flow, "domain": {"size": [4, 1]}})
    exact = np.mean([frozen_rate(np.sin(TAU * step / 400) ** power) for step in range(400)])
    assert exact == pytest.approx({8: -0.3053, 1: -0.6128}[power], abs=2e-4)
    check = mh.check(mh.solve(flow, K=2, r=2, count=1), functions=2)
    assert abs(check.exponents.lyapunov[0] - exact) < check.exponents.errors[0] < 0.1 * -exact
    assert check.verdict != "confirmed"


@pytest.mark.slow
def test_a_slow_driving_gets_its_rate_by_default(tmp_path):
    flow = {"velocity": ["sin(2*pi*theta1)^8*sin(2*pi*x2)", 0], "alpha": 1e-4, "epsilon": 0.3}
    flow = mh.flow_from_case({"flow": flow, "domain": {"size": [4, 1]}})
    summary = mh.run({}, tmp_path / "o.h5", flow=flow)
    assert summary["leading"][0] == pytest.approx(-0.3053, rel=0.02)
    assert summary["check"]["verdict"] == "confirmed"


@needs_data
@pytest.mark.slow
def test_a_rough_eigenfunction_still_gives_a_good_set(tmp_path):
    summary = mh.run(SHARED / "cases/defaults/shear.toml", tmp_path / "o.h5")
    assert summary["leading"][0] == pytest.approx(-0.162, rel=0.1)
    assert summary["survival"]["cumulative"] > 6.6 and "rough in θ" in summary["warnings"][0]


@needs_data
@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("sine", -0.08828),
        ("rolls", -0.0980),
        ("abc", -0.129),
        *(
            pytest.param(*row, marks=pytest.mark.slow)
            for row in [
                ("double-gyre-quasi", -0.02845),
                ("oscillating-gyres", -0.0746),
                ("bickley", -0.00315),
            ]
        ),
    ],
)
def test_the_default_finds_the_true_rate(name, rate):
    spectrum = mh.solve(mh.flow_from_case(SHARED / f"cases/defaults/{name}.toml"), count=1)
    assert spectrum.leading.real == pytest.approx(rate, rel=0.03)
    check = mh.check(spectrum, functions=2)
    assert (
        check.verdict == "confirmed"
        and check.exponents.radius > spectrum.details["resolution"]["modes.r"]
    )


SWAYING = {
    "stream": "sin(2*pi*(x1 + 0.05*sin(2*pi*theta1)))*sin(2*pi*(x2 + 0.04*sin(2*pi*theta2)))/(2*pi)"
}
SWAYING |= {"alpha": [0.5, 0.5 * 2**0.5], "epsilon": 0.08}


@pytest.mark.slow
def test_stopping_and_resuming_and_any_number_of_ranks(tmp_path):
    case, calls = (
        {"flow": SWAYING, "modes": {"K": 3, "r": 8}, "spectrum": {"solver": "return-map"}},
        [],
    )
    whole = mh.run(case, tmp_path / "whole.h5", until="spectrum")
    assert len(whole["eigenvalues"]) == 10
    with pytest.raises(mh.Stopped):
        mh.run(case, tmp_path / "parts.h5", stop=lambda: calls.append(1) or len(calls) > 15)
    script = (
        f"import mather_hpc as mh; mh.run({case}, '{tmp_path}/parts.h5', resume=True, "
        "until='spectrum')"
    )
    assert "going on from" in execute([*launcher(3), sys.executable, "-c", script]).stderr
    assert mh.load(tmp_path / "parts.h5").summary["leading"] == pytest.approx(
        whole["leading"], rel=1e-4
    )


@pytest.mark.slow
def test_an_inconclusive_check_is_saved(tmp_path):
    changes = sets("modes.K=2", "modes.r=4", "check.effort=1e-4", "particles.count=100")
    words = ("run", "translated-gyres", *changes, "-o", tmp_path / "o.h5", "--json")
    for more in ([], ["--resume"]):
        assert json.loads(mather(*words, *more).stdout)["check"]["verdict"] == "inconclusive"


def test_refusals():
    flow = mh.flow_from_case({"flow": SWAYING})
    with pytest.raises(mh.InputError, match=r"Remove spectrum\.solver, or else spectrum\.shift"):
        mh.solve(flow, solver="return-map", shift=1)


@pytest.mark.slow
def test_a_leading_pair_among_equally_large_copies_converges():
    terms = [
        "0.21506*sin(2*pi*(x1 + x2 + 0.9128))",
        "0.19853*sin(2*pi*(x2 + 0.7295))",
        "0.19349*sin(2*pi*(x1 - x2 + theta1 + 0.9351))",
        "0.21527*sin(2*pi*(x1 + theta1 + theta2 + 0.0027))",
        "0.21859*sin(2*pi*(x1 + theta3 + 0.0336))",
    ]
    alpha = (0.322966 * np.sqrt([1, 5, 7])).tolist()
    case = {"flow": {"stream": f"({' + '.join(terms)})/(2*pi)", "alpha": alpha, "epsilon": 0.04}}
    spectrum = mh.solve(mh.flow_from_case(case))
    rate = spectrum.leading.real
    assert spectrum.converged and spectrum.residuals[0] < -0.05 * rate
    assert mh.check(spectrum).direct_rate == pytest.approx(rate, rel=0.06)


@pytest.mark.slow
def test_a_search_among_near_copies_takes_one_path_on_any_number_of_ranks(tmp_path):
    terms = [
        "0.22*sin(2*pi*(x1 + x2 + 0.4))",
        "0.16*sin(2*pi*(x1 + 0.1))",
        "0.19*sin(2*pi*(x1 - x2 + theta1 + 0.7))",
        "0.2*sin(2*pi*(x2 - theta1 + theta2 + 0.3))",
        "0.18*sin(2*pi*(x1 + theta3 + 0.9))",
    ]
    alpha = (0.3 * np.sqrt([1, 5, 7])).tolist()
    case = tmp_path / "case.toml"
    case.write_text(
        f'[flow]\nstream = "({" + ".join(terms)})/(2*pi)"\nalpha = {alpha}\nepsilon = 0.06'
    )
    words = ("run", case, "--until", "spectrum", "--json", "--force", "-o", tmp_path / "o.h5")
    alone, *others = (json.loads(mather(*words, ranks=n).stdout)["leading"] for n in (1, 2, 3))
    assert alone[1] != 0
    for leading in others:
        assert leading[0] == pytest.approx(alone[0], rel=1e-6)
