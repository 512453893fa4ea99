"""A run has one verdict, and it is "confirmed" only if every figure has been tested."""

import re

import numpy as np
import pytest
from lagoons import DEPTH, KAPPA, KEYS, LENGTH, WIDTH, lagoon, through_head
from summaries import shown

import mather_hpc as mh
from mather_hpc.workflow.report import findings
from mather_hpc.workflow.report.answer_lines import verdict_lines

# Water appears everywhere, so it is no river, and balancing deletes the current that it drives.
SEEPING = {
    "flow": {
        "velocity": [f"-4e-6*({LENGTH} - x1)/{DEPTH} - 0.05*sin(pi*x1/{LENGTH})*cos(pi*x2/{WIDTH})",
                     f"0.05*{WIDTH / LENGTH}*cos(pi*x1/{LENGTH})*sin(pi*x2/{WIDTH})"],
        "depth": DEPTH,
        "diffusivity": KAPPA,
    },
    "domain": {"size": [LENGTH, WIDTH], "open": ["x1_min"]},
}  # fmt: skip
JET = {
    "flow": {"velocity": ["0.1", "0"], "diffusivity": 0.004},
    "domain": {"size": [1, 0.2], "open": ["x1_min", "x1_max"]},
    "regions": {"mouth": "x1 - 0.9"},
}


def lines(summary):
    return findings(summary).splitlines()


@pytest.mark.slow
def test_water_that_balancing_deletes_is_inconclusive_until_the_case_names_its_rivers(tmp_path):
    summary = mh.run(SEEPING, tmp_path / "a.h5", quiet=True)
    assert summary["verdict"] == summary["check"]["verdict"] == "inconclusive"
    found = summary["residence"]
    assert found["verdict"] == "inconclusive"
    assert found["unbalanced"] < 0.8 * found["mean"]
    net = summary["flow"]["imbalance"]["net"]
    assert net == pytest.approx(4e-6 * LENGTH * WIDTH, rel=0.05)
    assert f"in all gains {net:g}" in found["headline"]

    told = {"domain.rivers": False}
    summary = mh.run(SEEPING, tmp_path / "b.h5", overrides=told, until="residence", quiet=True)
    assert (summary["verdict"], summary["diffusivity"]) == ("confirmed", KAPPA)
    row = shown(findings(summary), "How long water stays", "the whole domain")
    assert any(heading.startswith("Mean without balancing") for heading in row)


@pytest.mark.parametrize("worse", ["check", "residence"])
def test_the_first_line_is_the_worst_stage(worse):
    summary = {
        "units": None,
        "flow": {},
        "seconds": {},
        "check": {"verdict": "inconclusive", "headline": "of the check"},
        "residence": {"verdict": "inconclusive", "headline": "of the residence", "forcing": ""},
    }
    summary[worse]["verdict"] = "not confirmed"
    first, *each = verdict_lines(summary)
    assert first == ("verdict", f"not confirmed: of the {worse}")
    assert sum("inconclusive: of the" in text for _, text in each) == 1


def test_a_given_spacing_is_tested_and_a_failure_names_its_figure():
    """Particles bear out both residence times, but what goes upstream is far off."""
    regions = {"regions.upper": "0.1 - abs(x1 - 0.4)", "regions.mouth": "0.1 - abs(x1 - 0.6)"}
    coarse = mh.residence(mh.flow_from_case(JET, regions | {"domain.spacing": 0.1})).summary
    assert coarse["verdict"] == "inconclusive"
    assert re.search(r"(upper|mouth|domain) is \d+% off.*given domain\.spacing", coarse["headline"])
    fine = mh.residence(mh.flow_from_case(JET, regions | {"domain.spacing": 0.015})).summary
    assert fine["verdict"] == "confirmed"


@pytest.mark.slow
def test_given_harmonics_are_tested():
    data = lagoon(through_head(0), amplitude=1.0)
    flow = mh.flow_from_dataset(data, regions={"mouth": "2000 - x1"}, **KEYS)
    found = mh.residence(flow, K=1, effort=0.05).summary
    assert found["verdict"] != "confirmed"
    assert "modes.K" in found["headline"]


def test_a_rate_without_its_check_says_so(tmp_path):
    summary = mh.run(JET, tmp_path / "a.h5", until="spectrum", quiet=True)
    assert "verdict" not in summary
    assert any(line.startswith("rate") and "not tested" in line for line in lines(summary))


def test_a_span_says_which_release_it_times(tmp_path):
    span = {"flow.span": [0, 30], "regions": {}, "check.effort": 0.05}
    summary = mh.run(JET, tmp_path / "a.h5", overrides=span, until="residence", quiet=True)
    assert "first leaves, from the record's start" in findings(summary)


def test_a_fit_with_no_snapshot_to_spare_is_refused_and_never_advised(tmp_path, capsys):
    data = lagoon(through_head(0), amplitude=0.5).isel(time=slice(7))
    data["u"] += 0.01 * np.random.default_rng(0).standard_normal(7)[:, None, None]
    with pytest.raises(mh.InputError, match=r"7 unknowns.*Lower it to 2"):
        mh.flow_from_dataset(data, **KEYS | {"harmonics": 3})
    data.to_netcdf(tmp_path / "few.nc")
    for harmonics, is_advised in ((1, True), (2, False), (None, False)):
        flow = KEYS | {"file": str(tmp_path / "few.nc"), "harmonics": harmonics}
        mh.dry_run({"flow": flow})
        warnings = capsys.readouterr().err
        assert "unexplained" in warnings
        assert ("raise flow.harmonics" in warnings) == is_advised
