"""Dye tests against closed forms, in each kind of flow."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.stats import norm
from spread import SPREAD
from summaries import shown
from support import SHARED, TAU, execute, launcher, needs_data, summary_of

import mather_hpc as mh
from mather_hpc.inputs.case.schema import SpectrumTable
from mather_hpc.runtime.startup import started
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.timescales.dye import steady, stepping
from mather_hpc.timescales.dye.curves import Dye
from mather_hpc.timescales.dye.question import DyeSteps, DyeTests
from mather_hpc.workflow.dye_tests import dyes_of
from mather_hpc.workflow.report import describe
from mather_hpc.workflow.settings import make_context
from mather_hpc.workflow.studies import Studies

LENGTH = 16  # of the channel, whose reach has the length 1


def channel(velocity, kappa, is_open=True, length=LENGTH, **flow):
    ends = {"open": ["x1_min", "x1_max"]} if is_open else {}
    return {
        "flow": {"velocity": [velocity, "0"], "diffusivity": kappa, **flow},
        "domain": {"size": [length, 0.5], "walls": [True, True], **ends},
        "regions": {"reach": f"0.5 - abs(x1 - {length / 2})"},
    }


def found_in(case, **keys):
    found = mh.residence(mh.flow_from_case(case), **keys)
    assert found.summary["verdict"] == "confirmed", found.summary["headline"]
    return found


def dye_alone(case, **keys):
    """Refine the dye test without the stage's other questions, which cost far more."""
    flow, regions = mh.flow_from_case(case).graded, ("reach",)
    with started(None, quiet=True) as (stack, monitor):
        context = make_context(flow, SpectrumTable(**keys), 1, 1.0, stack, monitor)
        studies = Studies("residence", flow, [], TruncationOptions(), context, None)
        question = DyeTests(regions, lambda steps, flow: steps.follow(flow, regions, 0.3))
        studies.add(question, DyeSteps.first(flow, context, {}))
        studies.settle()
    assert not list(studies.failures())
    return dyes_of(studies)["reach"]


def words_of(case, folder):
    summary = mh.run(case, folder / "out.h5", until="residence", quiet=True)
    return summary["residence"], describe(summary, folder / "out.h5")


def share_in_reach(drift, time, kappa):
    """In an endless channel, of a patch that has moved by `drift`."""
    width = np.sqrt(2 * kappa * time)
    ramps = [z * norm.cdf(z / width) + width * norm.pdf(z / width) for z in drift + np.c_[-1:2]]
    return ramps[0] - 2 * ramps[1] + ramps[2]


def assert_follows(dye, drift, kappa, rel=0.03):
    """`drift` gives the water's displacement from a release's θ and the times since."""
    time = np.linspace(0, 2 * dye.time[-1], 40_001)[1:]
    exact = {"t50": [], "t90": []}
    for theta, share in zip(dye.theta, dye.share, strict=True):
        curve = share_in_reach(drift(theta, time), time, kappa)
        assert np.nanmax(np.abs(share - np.interp(dye.time, time, curve))[1:]) < 0.02
        exact["t50"].append(time[curve > 0.5][-1])
        exact["t90"].append(time[curve > 0.1][-1])
    for key, times in exact.items():
        assert dye.summary[key] == pytest.approx(np.mean(times), rel=rel)
    ends = min(exact["t90"]), max(exact["t90"])
    assert dye.summary["t90_range"] == pytest.approx(ends, rel=rel)


def swing(speed, period, angle, time):
    return speed * period / TAU * (np.sin(TAU * (angle + time / period)) - np.sin(TAU * angle))


@pytest.mark.parametrize("is_open", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_disc_in_wide_still_water(is_open, tmp_path):
    radius, kappa = 100, 2
    case = {
        "flow": {"velocity": ["0", "0"], "diffusivity": f"{kappa} m2/s"},
        "domain": {"size": [4000, 4000], "walls": [True, True], "open": is_open},
        "regions": {"disc": f"{radius} - sqrt((x1 - 2010)^2 + (x2 - 1970)^2)"},
    }
    found, words = words_of(case, tmp_path)
    t50, t90 = np.array([0.2236, 2.246]) * radius**2 / kappa
    dye = found["regions"]["disc"]["dye"]
    assert [dye["t50"], dye["t90"], *dye["t90_range"]] == pytest.approx([t50] + 3 * [t90], rel=0.03)
    assert found["verdict"] == "confirmed"
    row = shown(words, "Dye tests", "disc")
    unit, size = ("hours", 3600) if is_open else ("min", 60)  # the domain's own stay is long
    assert float(row[f"Half gone, t50 ({unit})"]) == pytest.approx(t50 / size, rel=0.05)
    assert float(row[f"90% gone, t90 ({unit})"]) == pytest.approx(t90 / size, rel=0.05)
    # ln 10 · a²/κ over the square of the first zero of J₀ is 33.2 min.
    suggested = float(row[f"t90 by the flushing time ({unit})"])
    assert suggested == pytest.approx(33.2 * 60 / size, rel=0.03)


def test_a_current_carries_the_dye_away():
    assert_follows(dye_alone(channel("1", 0.1)), lambda _, time: time, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("driving", [{}, {"periods": [1]}, {"span": [0, 5]}])
def test_a_shear_disperses_the_dye_as_taylor_found(driving):
    """It adds U²h²/120K_z to κ, here as much again."""
    layers = {"layers": 8, "vertical_diffusivity": 3, **driving}
    case = channel("1 + 6*(sigma + 0.5)", 0.1, **layers)
    case["domain"]["spacing"] = 0.1
    assert_follows(dye_alone(case), lambda _, time: time, 0.2)


TIDE = channel("0.15 + 2*cos(2*pi*theta1)", 0.1, periods=[1])


def drift_in_tide(theta, time):
    return 0.15 * time + swing(2, 1, theta[0], time)


def test_a_tide_brings_the_dye_back():
    dye = dye_alone(TIDE)
    assert_follows(dye, drift_in_tide, 0.1)
    assert np.sort(dye.theta[:, 0]) == pytest.approx(np.arange(8) / 8)
    assert np.diff(dye.share[2]).max() > 0.02


@pytest.mark.slow
def test_dye_that_stays_for_hundreds_of_tides_is_not_stepped_through_them(monkeypatch):
    monkeypatch.setattr(stepping, "_MOST_PERIODS", 20)
    dye = dye_alone(channel("0.05 + 8*cos(2*pi*theta1)", 0.1, periods=[0.1]))
    assert dye.summary["t90"] > 200 * 0.1
    assert_follows(dye, lambda theta, time: 0.05 * time + swing(8, 0.1, theta[0], time), 0.1)


@pytest.mark.slow
def test_two_tides():
    velocity = "0.3 + 1.5*cos(2*pi*theta1) + 0.5*cos(2*pi*theta2)"

    def drift(theta, time):
        return 0.3 * time + swing(1.5, 1, theta[0], time) + swing(0.5, 0.93, theta[1], time)

    dye = dye_alone(channel(velocity, 0.15, periods=[1, 0.93]))
    assert len(dye.theta) == 32
    assert_follows(dye, drift, 0.15)


@pytest.mark.slow
def test_a_cycle_of_three_tides_and_a_wind():
    velocity = "0.2 + 2*cos(2*pi*t) + 0.2*cos(2*pi*t/3)"

    def drift(theta, time):
        return 0.2 * time + swing(2, 1, 3 * theta[0], time) + swing(0.2, 3, theta[0], time)

    assert_follows(dye_alone(channel(velocity, 0.1, cycle=[0, 3])), drift, 0.1)


@pytest.mark.slow
def test_a_span():
    dye = dye_alone(channel("0.5 + cos(2*pi*t)", 0.1, span=[0, 6]))
    assert_follows(dye, lambda _, time: 0.5 * time + swing(1, 1, 0, time), 0.1)


@pytest.mark.slow
def test_a_span_that_ends_too_soon_has_no_t90(tmp_path):
    found, words = words_of(channel("0", 0.5, length=8, span=[0, 1.5]), tmp_path)
    left = share_in_reach(np.zeros(1), 1.5, 0.5)[0]
    expected = {"t50": 0.2312 / 0.5, "still_inside": left}
    assert found["regions"]["reach"]["dye"] == pytest.approx(expected, rel=0.03)
    assert shown(words, "Dye tests", "reach")["Inside at the end (%)"] == f"{100 * left:.0f}"
    assert "not seen to stay below a tenth" in " ".join(words.split())


@pytest.mark.slow
@pytest.mark.parametrize("flow", [{}, {"periods": [0.05]}])
def test_a_closed_basin_keeps_more_than_a_tenth(flow, tmp_path):
    case = channel("0", 1, is_open=False, length=3, **flow)
    found, words = words_of(case, tmp_path)
    time, waves = np.linspace(0, 1, 2001), TAU / 3 * np.arange(1, 200)
    share = 1 / 3 + np.exp(-np.outer(time, waves**2)) @ (8 / 3 * (np.sin(waves / 2) / waves) ** 2)
    expected = {"t50": time[share > 0.5][-1], "floor": 1 / 3}
    assert found["regions"]["reach"]["dye"] == pytest.approx(expected, rel=0.03)
    assert found["verdict"] == "confirmed"
    assert shown(words, "Dye tests", "reach")["Stays for ever (%)"] == "33"


@pytest.mark.slow
def test_the_area_under_the_curve_is_the_exposure():
    """That is solved backward, and with no steps. Here the dye is gone soon after t90."""
    case = channel("1 + 0.3*sin(2*pi*theta1)*cos(2*pi*x2)", 0.03, length=4, periods=[0.7])
    found = found_in(case)
    dye, exposure = found.dye("reach"), found.summary["regions"]["reach"]["exposure"]
    assert trapezoid(np.nan_to_num(dye.mean), dye.time) == pytest.approx(exposure, rel=0.03)


@pytest.mark.slow
def test_a_finer_tolerance_gives_finer_times():
    case = channel("1", 0.1, length=8)
    dye = dye_alone(case, tolerance=0.004)
    assert_follows(dye, lambda _, time: time, 0.1, rel=0.006)


def test_dye_that_cannot_be_followed_to_its_end_is_not_confirmed(monkeypatch):
    monkeypatch.setattr(steady, "_MOST_STEPS", 2)
    found = mh.residence(mh.flow_from_case(channel("0", 1, length=3))).summary
    assert found["verdict"] == "inconclusive" and "t90" not in found["regions"]["reach"]["dye"]
    assert "the dye in reach could not be followed" in found["headline"]


@pytest.mark.slow
def test_a_dye_that_was_not_tested_in_time_is_not_confirmed(monkeypatch):
    monkeypatch.setattr(DyeSteps, "seconds", lambda self, flow: 0 if self.parts == 1 else 1e9)
    found = mh.residence(mh.flow_from_case(channel("0", 1, length=3))).summary
    assert found["verdict"] == "inconclusive"
    assert "the dye test was not tested in time" in found["headline"]


def test_t90_is_the_last_fall_of_any_curve():
    rng, time = np.random.default_rng(3), np.linspace(0, 40, 641)
    dense = np.linspace(0, 40, 200_001)
    for stay, depth, phase in rng.uniform([1, 0, 0], [5, 0.9, TAU], (20, 3)):
        coarse, fine = (
            np.exp(-t / stay) * (1 - depth * np.sin(t + phase) ** 2 * (1 - np.exp(-t)))
            for t in (time, dense)
        )
        dye = Dye.of(time, coarse[None], np.zeros((1, 1)), np.ones(1), 0.0, is_finished=True)
        assert dye.summary["t50"] == pytest.approx(dense[fine > 0.5][-1], abs=2e-3)
        assert dye.summary["t90"] == pytest.approx(dense[fine > 0.1][-1], abs=2e-3)


@pytest.mark.slow
def test_three_ranks_give_the_same(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        '[flow]\nvelocity = ["0.05 + 4*cos(2*pi*theta1)", "0"]\nperiods = [0.2]\n'
        "diffusivity = 0.2\n[domain]\nsize = [8, 0.5]\nspacing = 0.1\nwalls = [true, true]\n"
        'open = ["x1_min", "x1_max"]\n'
        '[regions]\nreach = "0.5 - abs(x1 - 4)"\nmouth = "0.15 - abs(x1 - 7)"'
    )
    one = mh.run(case, tmp_path / "1.h5", until="residence", quiet=True)["residence"]["regions"]
    execute([*launcher(3), *SPREAD, "run", case, "--until", "residence", "-o", tmp_path / "3.h5"])
    for name, figures in summary_of(tmp_path / "3.h5")["residence"]["regions"].items():
        for key, value in one[name]["dye"].items():
            assert figures["dye"][key] == pytest.approx(value, rel=2e-3)


@pytest.mark.slow
@needs_data
def test_a_marina_needs_six_times_what_its_flushing_time_suggests():
    """A separate solver gave 38 to 45 hours, on one mesh."""
    marina = found_in(SHARED / "faults/answers/marina.toml").summary["regions"]["marina"]
    assert np.divide(marina["dye"]["t90_range"], 3600) == pytest.approx([38, 45], rel=0.03)
    assert np.log(10) * marina["flushing_time"] / 3600 == pytest.approx(7.2, rel=0.05)
