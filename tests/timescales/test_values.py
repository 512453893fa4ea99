"""Closed forms, and the values of a 1D code that are good to 0.1%."""

import numpy as np
import pytest

import mather_hpc as mh
from mather_hpc import tuning
from mather_hpc.timescales.harmonic import Harmonic
from mather_hpc.timescales.particles import Measured
from mather_hpc.workflow.residence_verdict import Stay, _by_age

X = np.array([[0.1, 0.1], [0.5, 0.1], [0.9, 0.1]])


def channel(velocity, diffusivity, domain=None, regions=None, **flow):
    return mh.flow_from_case(
        {
            "flow": {"velocity": [velocity, "0"], "diffusivity": diffusivity, **flow},
            "domain": {"size": [1, 0.2], "walls": [True, True], "open": ["x1_min", "x1_max"]}
            | (domain or {}),
            "regions": regions or {},
        }
    )


def confirmed(flow, **keys):
    found = mh.residence(flow, **keys)
    assert found.summary["verdict"] == "confirmed", found.summary["headline"]
    if "mean_range" in found.summary:
        assert found.summary["mean_age"] == pytest.approx(found.summary["mean"], rel=1e-3)
    return found


def through_time(x, length=1.0):
    """Of u = 1 and κ = 0.1 between two open ends."""
    return length * np.expm1(-10 * x) / np.expm1(-10 * length) - x


def test_a_current_through_a_channel():
    found = confirmed(channel("1", 0.1))
    assert found.summary["mean"] == pytest.approx(0.4000454, rel=0.01)
    assert found.time([], X) == pytest.approx(through_time(X[:, 0]), rel=0.02)
    assert found.age([], X) == pytest.approx(through_time(1 - X[:, 0]), rel=0.02)
    assert np.isnan(found.time([], [0.5, 0.3]))


@pytest.mark.parametrize(("spacing", "needs_finer"), [(0.02, False), (0.06, True)])
def test_a_large_given_mesh_is_tested_by_a_coarser_if_that_agrees(
    spacing, needs_finer, monkeypatch
):
    monkeypatch.setattr(tuning, "COSTLY", 0)  # so that every mesh counts as large
    flow = channel("1", 0.1, {"spacing": spacing})
    sizes, solve = [], Harmonic.solve

    def counted(method, on, *sources, **keys):
        sizes.append(on.index_map.size)
        return solve(method, on, *sources, **keys)

    monkeypatch.setattr(Harmonic, "solve", counted)
    found = confirmed(flow)
    assert found.whole.index_map.size == flow.index_map.size > min(sizes)
    assert (max(sizes) > flow.index_map.size) == needs_finer
    assert found.summary["mean"] == pytest.approx(0.4000454, rel=0.03 if needs_finer else 0.01)


def test_no_water_leaves_by_a_river():
    found = confirmed(channel("1", 0.1, {"open": ["x1_max"], "rivers": ["x1_min"]}))
    x = X[:, 0]
    assert found.summary["mean"] == pytest.approx(0.490005, rel=0.01)
    assert found.time([], X) == pytest.approx(1 - x - (np.exp(-10 * x) - np.exp(-10)) / 10, 0.02)
    # With E = exp 10(x − 1), the river's share is 1 − E, and its age content is this:
    e = np.exp(10 * (x - 1))
    content = x + 0.1 + x * e - (2.1 + 0.1 * np.exp(-10)) * e + 0.1 * np.exp(-10)
    assert found.age([], X, "river") == pytest.approx(content / (1 - e), rel=0.02)
    mixed = (1 - e) * found.age([], X, "river") + e * found.age([], X, "sea")
    assert mixed[1:] == pytest.approx(found.age([], X)[1:], rel=0.02)


@pytest.mark.slow
def test_two_tides_in_a_channel():
    flow = channel("0.6*cos(2*pi*theta1) + 0.3*cos(2*pi*theta2)", 0.02, periods=[1, 1.31])
    assert confirmed(flow).time([0, 0], X) == pytest.approx([1.829, 5.029, 0.505], rel=0.02)


def test_a_tide_that_fills_a_channel():
    surface = "0.4*sin(2*pi*theta1)"
    velocity = f"0.8*pi*cos(2*pi*theta1)*(1 - x1)/(1 + {surface})"
    flow = channel(velocity, 0.05, {"open": ["x1_min"]}, alpha=[1], depth=1, elevation=surface)
    found = confirmed(flow)
    assert found.time([0], X) == pytest.approx([1.042, 3.171, 5.087], rel=0.02)
    low, high = found.summary["mean_range"]
    assert low < found.summary["mean"] < high < found.summary["longest"]


@pytest.mark.slow
def test_a_diffusivity_that_varies():
    flow = channel("0", "0.01*(1 + 3*x1)^2")
    assert confirmed(flow).time([], X) == pytest.approx([1.824, 2.142, 0.450], rel=0.02)
    spectrum = mh.solve(flow)
    assert spectrum.leading.real == pytest.approx(-0.484701, rel=0.01)
    assert mh.check(spectrum).verdict == "confirmed"


def disc(**domain):
    turning = "(1 + cos(2*pi*theta1))*(2 - x1^2 - x2^2)"
    flow = {"velocity": [f"-x2*{turning}", f"x1*{turning}"], "alpha": [0.3], "diffusivity": 0.05}
    box = {"size": [2.2, 2.2], "origin": [-1.1, -1.1], "inside": "1 - x1^2 - x2^2"}
    return mh.flow_from_case({"flow": flow, "domain": box | domain})


def test_an_open_disc_that_turns():
    x = np.array([[0, 0], [0.3, 0.4], [-0.8, 0]])
    found = confirmed(disc(open=True))
    assert found.time([0.3], x) == pytest.approx((1 - (x**2).sum(axis=1)) / 0.2, rel=0.02)


def test_a_region_of_a_closed_disc_has_no_exposure():
    found = confirmed(disc(), regions={"core": "0.36 - x1^2 - x2^2"})
    core = found.summary["regions"]["core"]
    assert core["volume"] == pytest.approx(0.36 * np.pi, rel=0.01)
    assert core["residence"] == pytest.approx(0.36 / 8 / 0.05, rel=0.02)
    assert core["flushing_time"] == pytest.approx(0.36 / 2.404826**2 / 0.05, rel=0.02)
    assert not {"exposure", "return_coefficient"} & set(core)
    assert not {"mean", "connectivity"} & set(found.summary)
    assert found.time([0], [0.8, 0], "core") == 0
    with pytest.raises(mh.InputError, match="endless"):
        found.exposure([0], [0, 0], "core")
    with pytest.raises(mh.InputError, match=r"nothing can leave.*'core'"):
        found.time([0], [0, 0])


def test_exposure_and_connectivity_in_still_water():
    """The time spent at y by water from x is min(x, y)(1 − max(x, y))/κ."""
    a, kappa = 0.37, 0.1
    left = [[0, 0], [a, 0], [a, 0.2], [0, 0.2]]
    found = confirmed(channel("0", kappa, regions={"left": left, "right": f"x1 - {a}"}))
    own, across = a**2 * (1 / 3 - a / 4) / kappa, a**2 * (1 - a) ** 2 / 4 / kappa
    figures, links = found.summary["regions"]["left"], found.summary["connectivity"]
    assert figures["residence"] == pytest.approx(a**2 / 12 / kappa, rel=0.01)
    assert figures["flushing_time"] == pytest.approx(a**2 / np.pi**2 / kappa, rel=0.01)
    assert figures["exposure"] == links["left"]["left"] == pytest.approx(own, rel=0.01)
    assert figures["return_coefficient"] == pytest.approx(1 - a**2 / 12 / kappa / own, abs=0.01)
    assert links["left"]["right"] == pytest.approx(across / a, rel=0.01)
    assert links["right"]["left"] == pytest.approx(across / (1 - a), rel=0.01)
    assert found.exposure([], [0.7, 0.1], "left") == pytest.approx(0.3 * a**2 / 2 / kappa, rel=0.01)


def test_a_regions_edge_is_followed_to_second_order():
    """In steps of a cell, the error would be about the spacing over the radius: 10%."""
    for radius in (0.55, 0.58, 0.61, 0.64):
        regions = {"core": f"{radius}^2 - x1^2 - x2^2"}
        found = mh.residence(disc(spacing=0.06), regions=regions, within="core", K=1)
        assert found.summary["mean"] == pytest.approx(radius**2 / 8 / 0.05, rel=0.015)


def test_a_region_that_is_smaller_than_a_cell():
    side = 0.004
    square = 0.1 + side * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    found = mh.residence(channel("0", 0.1, {"spacing": 0.02}), regions={"dock": square})
    flushing = found.summary["regions"]["dock"]["flushing_time"]
    assert flushing == pytest.approx(side**2 / 2 / np.pi**2 / 0.1, rel=0.03)


@pytest.mark.parametrize("span", [0.3, 6])
def test_a_span_gives_a_lower_bound_and_the_share_still_there(span):
    found = confirmed(channel("0", 0.1, span=[0, span]))
    rates = 0.1 * (np.pi * np.arange(1, 2000, 2)) ** 2
    shares = 0.8 / rates
    assert found.summary["mean"] == pytest.approx(shares @ (-np.expm1(-rates * span) / rates), 0.02)
    assert found.summary["still_there"] == pytest.approx(shares @ np.exp(-rates * span), abs=0.01)
    assert found.time(span, X) == pytest.approx(0, abs=1e-9)
    assert found.age(span, X) == pytest.approx(found.time(0, X), rel=0.01)


@pytest.mark.slow
def test_a_span_with_a_moving_surface_and_a_river_agrees_with_its_cycle():
    def flow(angle, **driving):
        surface = f"0.3*sin(2*pi*{angle})"
        velocity = f"(1 - 0.6*pi*cos(2*pi*{angle})*x1)/(1 + {surface})"
        domain = {"open": ["x1_max"], "rivers": ["x1_min"]}
        return channel(velocity, 0.1, domain, depth=1, elevation=surface, **driving)

    cycle, span = confirmed(flow("theta1", alpha=[1])), confirmed(flow("t", span=[0, 5]))
    assert span.time(0.25, X) == pytest.approx(cycle.time([0.25], X), rel=0.03)
    assert span.age(4.5, X, "river") == pytest.approx(cycle.age([0.5], X, "river"), rel=0.03)


@pytest.mark.slow
def test_particles_refute_a_time_from_too_few_harmonics():
    flow = channel("4*cos(2*pi*theta1)", 0.01, {"spacing": 0.02}, periods=[1])
    found = mh.residence(flow, K=1).summary
    assert found["verdict"] == "not confirmed" and "remove modes.K" in found["headline"]
    assert found["direct"] == pytest.approx(mh.residence(flow, K=24).summary["mean"], rel=0.1)


def test_the_forward_and_the_backward_solve_give_one_mean():
    found = confirmed(channel("cos(2*pi*theta1)", 0.05, periods=[1]))
    phases = np.arange(101)[:, None] / 101
    assert found.ages.age.mean(phases) == pytest.approx(found.summary["mean"], rel=1e-3)

    time = found.summary["mean"]
    stays = {None: Stay(time, Measured(time, 0), None, forward=1.07 * time)}
    (finding,) = _by_age(found.whole, stays)
    assert finding.verdict == "inconclusive" and "mean age" in finding.headline


def test_a_time_that_has_not_converged_is_inconclusive():
    flow = channel("cos(2*pi*theta1)", 0.05, periods=[1])
    found = mh.residence(flow, effort=1e-3).summary
    assert found["verdict"] == "inconclusive" and "Raise check.effort" in found["headline"]


def test_a_current_that_passes_straight_through_has_no_flushing_time():
    found = confirmed(channel("1", 0.002, {"spacing": 0.01}, {"reach": "x1 - 0.3"}))
    assert found.summary["regions"]["reach"]["residence"] == pytest.approx(0.35 - 0.002, rel=0.02)
    assert "flushing_time" not in found.summary["regions"]["reach"]


@pytest.mark.slow
def test_a_slow_beat_does_not_pass_for_the_flushing_time():
    """Of the two tides, 2α₂ − α₁ is small beside the rate, and S's edge has false copies there."""
    velocity = "0.6*cos(2*pi*theta1) + 0.3*cos(2*pi*theta2) - 0.02"
    domain = {"spacing": 0.02, "within": "mouth"}
    flow = channel(velocity, 0.01, domain, {"mouth": "0.35 - x1"}, periods=[1, 1.98])
    stepped = mh.check(mh.solve(flow, K=1, count=1), functions=2).exponents
    flushing = mh.residence(flow, K=3).summary["flushing_time"]
    assert stepped.time > 0 and flushing == pytest.approx(-1 / stepped.lyapunov[0], rel=0.03)
