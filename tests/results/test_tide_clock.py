"""High water is where the elevation's own formula has it, and that of the place itself."""

import numpy as np
import pytest
from spread import SPREAD
from summaries import shown
from support import execute, launcher, summary_of

import mather_hpc as mh
from mather_hpc.results.tide_clock import TideClock

M2, S2, HOUR = 44_714, 43_200, 3600


def basin(elevation, **driving):
    flow = {"velocity": [0, 0], "depth": 5, "diffusivity": "10 m2/s", **driving}
    domain = {"size": [1000, 200], "open": ["x1_min"], "rivers": False, "spacing": 100}
    regions = {"mouth": "200 - x1", "head": "x1 - 800"}
    flow |= {"elevation": elevation} if elevation else {}
    return mh.flow_from_case({"flow": flow, "domain": domain, "regions": regions})


def test_each_region_has_its_own_high_water():
    """The tide is 0.3 of a period late at the head's middle, and 0.1 at the mouth's."""
    flow = basin("cos(2*pi*(theta1 - 0.075 - x1/4000))", periods=[M2])
    for name, lag in (("mouth", 0.1), ("head", 0.3)):
        for clock in TideClock.of(flow.in_region(name)), TideClock.of(flow, flow.cover(name)):
            assert clock.one_tide(2) == pytest.approx([lag * M2, (1 + lag) * M2], abs=200)
    assert clock.moment(18.65 * HOUR, 2 * M2) == "2.5 hours after high water"  # less 1.3 × 12.42
    assert clock.moment(0.299 * M2, M2) == "high water"


def test_a_double_high_water_counts_once():
    flow = basin("cos(2*pi*theta1) - 0.4*cos(4*pi*theta1 + 0.2)", periods=[M2])
    turns = np.linspace(0, 1, 10_000)
    level = np.cos(2 * np.pi * turns) - 0.4 * np.cos(4 * np.pi * turns + 0.2)
    assert TideClock.of(flow).one_tide()[0] == pytest.approx(turns[level.argmax()] * M2, abs=100)


def test_water_that_comes_in_pulses_has_the_period_of_its_tide():
    """Here the first overtide moves 1.4 times as much water as the tide itself."""
    flow = basin("cos(2*pi*theta1) + 0.7*cos(4*pi*theta1)", periods=[M2])
    assert TideClock.of(flow).period == pytest.approx(M2)


@pytest.mark.parametrize(
    "driving",
    [
        {"periods": [M2, S2]},
        pytest.param({"span": [0, 4 * M2]}, marks=pytest.mark.slow),
        pytest.param({"cycle": [0, 4 * M2]}, marks=pytest.mark.slow),
    ],
)
def test_where_tides_differ_it_is_the_last_high_water(driving):
    other = S2 if "periods" in driving else 4 * M2 / 3
    first, second = ("theta1", "theta2") if "periods" in driving else (f"t/{M2}", f"t/{other}")
    clock = TideClock.of(basin(f"sin(2*pi*{first}) + 0.4*cos(2*pi*{second})", **driving))
    times = np.arange(0.0, (40 if "periods" in driving else 4) * M2, 20)
    level = np.sin(2 * np.pi * times / M2) + 0.4 * np.cos(2 * np.pi * times / other)
    highs = times[1:-1][(level[1:-1] > level[:-2]) & (level[1:-1] > level[2:])]
    for high in highs[:-1]:
        assert clock.since_high_water(high + 9 * HOUR) == pytest.approx(9 * HOUR, abs=300)
    assert clock.one_tide() is None
    label = clock.moment(highs[2] + 2 * HOUR, 3 * M2)
    assert label == f"t = {highs[2] / HOUR + 2:.3g} hours, 2.0 hours after high water"
    assert (clock.since_high_water(highs[0] / 2) is None) == ("span" in driving)


@pytest.mark.parametrize(
    ("elevation", "period", "label"),
    [(None, M2, "t = 6.21 hours"), ("cos(2*pi*theta1)", 8766 * HOUR, "t = 183 days")],
)
def test_without_a_tide_a_time_is_within_one_period(elevation, period, label):
    clock = TideClock.of(basin(elevation, periods=[period]))
    assert clock.period is None and clock.moment(1.5 * period, 2 * period) == label


@pytest.mark.slow
def test_a_basin_flushes_best_as_its_ebb_begins_and_is_saltiest_at_high_water(tmp_path):
    """Its high water is at θ = 0.3. The times are checked by the fields, at every phase."""
    angle = "2*pi*(theta1 - 0.3)"
    (case := tmp_path / "case.toml").write_text(f"""
        [flow]
        velocity = ["-2*pi/{M2}*sin({angle})*(4000 - x1)/(5 + cos({angle}))", 0]
        depth = 5
        elevation = "cos({angle})"
        periods = [{M2}]
        diffusivity = "20 m2/s"
        [domain]
        size = [4000, 400]
        open = ["x1_min"]
        spacing = 130
        [tracers.salt]
        sea = 35
        t90 = "3 days"
        [receptors]
        jetty = [2000, 200]
    """)
    words = ["run", case, "-o", path := tmp_path / "o.h5", "--until"]
    execute([*launcher(2), *SPREAD, *words, "residence"])
    text = execute([*launcher(2), *SPREAD, *words, "tracers", "--resume"]).stdout
    result, turns = mh.load(path), np.arange(200) / 200
    x = np.column_stack([np.arange(20, 4000, 40), np.full(100, 200)])
    stays = [result.residence.time([0.3 + turn], x).mean() for turn in turns]
    best, worst = summary_of(path)["residence"]["after_high_water"]
    for found, turn in ((best, turns[np.argmin(stays)]), (worst, turns[np.argmax(stays)])):
        assert 0 <= found < M2 and abs((found / M2 - turn + 0.5) % 1 - 0.5) < 0.02
    assert abs(worst / M2 - 0.5) < 0.1 and abs(best / M2 - 0.5) > 0.4
    salt = [result.tracers["salt"].concentration([0.3 + turn], [2000, 200]) for turn in turns]
    hours = shown(text, "Concentration of salt", "jetty")["Time of peak, after high water (hours)"]
    assert abs((float(hours) * HOUR / M2 - turns[np.argmax(salt)] + 0.5) % 1 - 0.5) < 0.02
