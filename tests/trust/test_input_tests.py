"""The two tests that hold a result against the input: what was left out, and plain particles."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import TAU

import mather_hpc as mh

KAPPA = 0.01
BOX = {"size": [2, 1], "walls": [True, True]}
SLOWEST = -KAPPA * (np.pi / 2) ** 2  # of still water in that box


def flow_of(domain, velocity=("0", "0"), **keys):
    table = {"velocity": list(velocity), "diffusivity": KAPPA} | keys
    return mh.flow_from_case({"flow": table, "domain": domain})


def checked(flow, effort=1.0, **keys):
    spectrum = mh.solve(flow, count=1, **keys)
    return spectrum, mh.check(spectrum, effort=effort)


def effects(flow):
    return sum(item.effect for item in flow.space().omissions)


def test_jets_within_triangles_add_taylors_diffusivity():
    flow = flow_of({"spacing": 0.1}, ["2*sin(2*pi*25*x2)", "0"])
    assert effects(flow) == pytest.approx(2**2 / 2 / (TAU * 25 * KAPPA) ** 2, rel=0.25)


def test_a_current_across_jets_sweeps_their_effect_away():
    flow = flow_of({"spacing": 0.1}, ["2*sin(2*pi*25*x2)", "40"])
    assert effects(flow) < 0.02


def test_ridges_within_triangles_conduct_as_their_harmonic_mean():
    flow = flow_of(BOX | {"spacing": 0.1}, depth="1 + 0.8*sin(2*pi*50*x2)")
    assert effects(flow) == pytest.approx(1 / np.sqrt(1 - 0.8**2) - 1, rel=0.1)


def test_harmonics_below_the_threshold_are_an_omission():
    velocity = ["(1 + 0.3*sin(2*pi*theta1))*sin(2*pi*x2)", "0"]
    flow = flow_of({"spacing": 0.1}, velocity, alpha=1, threshold=0.5)
    worst = max(flow.space().omissions)
    assert worst.effect > 0.1 and "flow.threshold" in worst.cure and not worst.refinement_helps


def test_a_wall_that_the_mesh_crosses_is_an_omission():
    """The mesh is that of open water, and the input has a wall with a gap of a tenth."""
    walled = flow_of({"walls": [True, True], "inside": "max(abs(x1 - 0.385) - 0.002, x2 - 0.9)"})
    blind = replace(flow_of({"walls": [True, True], "space": "mesh"}), source=walled.source)
    assert effects(walled) < 0.01
    assert effects(blind) > 2 and "thinner" in max(blind.space().omissions).description


@pytest.mark.parametrize(
    ("space", "current"),
    [
        ("mesh", "0.5*(1 + 0.4*sin(2*pi*theta1))*cos(pi*x1/2)"),
        ("waves", "0.5*(1 + 0.4*sin(2*pi*101*theta1))*cos(pi*x1/2)"),
    ],
)
def test_what_was_left_out_fires_alone(space, current):
    """A current along x2 leaves the pattern along x1 as it is, so all three rates agree."""
    domain = {"size": [2, 1], "walls": [True, False], "space": space}
    _, check = checked(flow_of(domain, ["0", current], alpha=0.1, threshold=0.9))
    assert (check.verdict, check.failed, check.quote) == ("inconclusive", ("omissions",), "neither")
    assert "flow.threshold" in check.headline


def test_what_no_affordable_mesh_holds_is_named_first():
    flow = flow_of(BOX | {"spacing": 0.1}, depth="1 + 0.8*sin(2*pi*97.3*x2)")
    _, check = checked(flow, effort=0.001)
    assert check.exponents.lyapunov[0] == pytest.approx(SLOWEST, rel=0.03)
    assert (check.verdict, check.failed[0]) == ("inconclusive", "omissions")
    assert "ridges" in check.headline and "lower domain.spacing" in check.headline


def test_particles_fire_alone_on_a_wrong_pattern():
    spectrum = mh.solve(flow_of(BOX), count=2)
    check = mh.check(replace(spectrum, vectors=spectrum.vectors[::-1]))
    assert (check.verdict, check.failed) == ("not confirmed", ("particles",))
    assert check.direct_rate < 2 * SLOWEST


def test_particles_fire_alone_where_balancing_removed_what_matters():
    """The data drives all water to x1 = 1. Balancing leaves only its current along x2."""
    t, x1, x2 = np.meshgrid(*(np.linspace(0, end, 17) for end in (30, 2, 1)), indexing="ij")
    axes = {"time": t[:, 0, 0], "x1": x1[0, :, 0], "x2": x2[0, 0]}
    keys = {"diffusivity": KAPPA, "span": [0, 30], "walls": [True, False], "project": True}
    flow = mh.flow_from_arrays([0.03 * np.sin(np.pi * x1), 0 * t + 0.03], axes, **keys)
    spectrum, check = checked(flow)
    assert spectrum.leading.real == pytest.approx(SLOWEST, rel=0.03)
    assert (check.verdict, check.failed) == ("not confirmed", ("particles",))
    assert "balancing may have changed the flow" in check.headline


@pytest.mark.parametrize(
    ("domain", "keys", "rate"),
    [
        (BOX, {}, SLOWEST),
        (BOX | {"open": ["x1_min"]}, {}, SLOWEST / 4),
        (
            BOX | {"open": ["x1_min", "x1_max"]},
            {"velocity": ["0.03", "0"]},
            SLOWEST - 0.03**2 / 4 / KAPPA,
        ),
        (BOX | {"space": "mesh"}, {"depth": "exp(1.5*x1)"}, SLOWEST - KAPPA * 1.5**2 / 4),
        (
            {"size": [2, 2], "origin": [-1, -1], "inside": "1 - x1^2 - x2^2"},
            {"velocity": ["-0.1*x2", "0.1*x1"]},
            -KAPPA * 1.841184**2,
        ),
    ],
    ids=["walls", "an open side", "a current through", "a sloping bed", "a turning disc"],
)
def test_particles_meet_closed_forms(domain, keys, rate):
    _, check = checked(flow_of(domain, **keys))
    assert check.verdict == "confirmed"
    assert check.direct_rate_error < 0.035 * -rate
    assert abs(check.direct_rate - rate) < 3 * check.direct_rate_error


def test_particles_say_what_they_moved_in():
    speed = 0.1
    flow = mh.flow_from_function(
        lambda theta, x: [speed * np.sin(TAU * x[1]), 0 * x[0]], diffusivity=KAPPA
    )

    def medium(flow):
        return checked(flow)[1].input_tests.direct.medium

    assert medium(flow) == "formulas"
    assert medium(pickle.loads(pickle.dumps(flow))) == "stored"
    speed = 5.0  # the function is no longer the one that was solved
    assert medium(flow) == "stored"
