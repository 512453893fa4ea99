"""The summary's tables, on figures that are made up so that each rule of theirs shows."""

import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from summaries import bay, shown
from support import execute, unpacked

import mather_hpc as mh
from mather_hpc.results.tables import conditions_of, tables_in_common_units, tables_of
from mather_hpc.results.tabulation.table import known_digits
from mather_hpc.store.format import read_summary
from mather_hpc.workflow.report import describe, findings
from mather_hpc.workflow.report.table_text import width_of


def table(summary, key):
    (found,) = (each for each in tables_of(summary) if each.key == key)
    return found


def test_regions_and_receptors_lead_with_what_they_rest_on():
    text = findings(bay({"marina": 86_400, "bed": 1234}))
    lines = text.splitlines()
    assert lines[0].endswith("give the same residence times and concentrations")
    assert lines[1] == "diffusivity  10 m²/s" and "the tide M2 and" in lines[2]
    assert lines[4] == "How long water stays"
    assert text.index("Concentration of coli") < text.index("Dye tests")
    times = [
        shown(text, lines[4], name)["Mean residence time (hours)"] for name in ("marina", "bed")
    ]
    assert times == ["24", "0.34"]
    assert shown(text, "Mean residence time, by the time of release", "marina") == {
        "Shortest mean (hours)": "22",
        "Best release, after high water (hours)": "0",
        "Longest mean (hours)": "26",
        "Worst release, after high water (hours)": "6.2",
    }
    assert shown(text, "Concentration of coli", "bed") == {
        "Mean (per m³)": "1,230",
        "Peak (per m³)": "2,500",
        "Mean from marina (per m³)": "< 12",
        "Mean from bed (per m³)": "1,230",
    }


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (5.7321, 0.1, "5.7"),
        (3.999, 0.08, "4.0"),
        (9.97, 0.2, "10"),
        (116_757, 2000, "117,000"),
        (116_757, 20_000, "120,000"),
        (1.03e7, 1e5, "10,300,000"),
        (3.14159, 1e-9, "3.14"),
        (-0.004, 0.01, "0"),
        (3.753e13, 1e12, "3.8e+13"),
        (35, 0, "35"),
    ],
)
def test_digits(value, error, text):
    assert known_digits(value, error) == text


@given(st.floats(1e-12, 1e12), st.floats(0.005, 0.3), st.floats(1, 1.1))
def test_rounding_stays_within_the_error_and_keeps_the_order(value, share, factor):
    low, high = (
        float(known_digits(x, share * x).replace(",", "")) for x in (value, factor * value)
    )
    assert abs(low - value) <= 1.0001 * share * value and low <= high


def test_a_coarse_result_has_fewer_digits():
    summary = bay({"marina": 12_345 * 3.6})
    assert table(summary, "regions").column("residence").texts == ("12.3",)
    summary["residence"]["settled_to"] = 0.11
    assert table(summary, "regions").column("residence").texts == ("12",)


def test_lower_bounds_are_marked_wherever_they_appear():
    summary = bay({"marina": 36_000, "mouth": 36_000, "creek": 36_000})
    regions = summary["residence"]["regions"]
    regions["mouth"]["exposure_is_lower_bound"] = True
    regions["creek"]["still_there"] = 0.3
    stays = table(summary, "regions")
    assert stays.column("residence").texts == ("10.0", "10.0", "≥ 10.0")
    assert stays.column("exposure").bounds == ("", "≥", "≥")
    assert stays.column("return_coefficient").values == (pytest.approx(50), None, None)
    assert sum("lower bound" in note for note in stays.notes) == 2
    assert table(summary, "connectivity").column("in:mouth").texts[1] == "≥ 20"
    assert table(summary, "dye").column("t90").bounds == ("", "", "")


def test_several_results_share_their_units():
    fast, slow = bay({"marina": 600}), bay({"marina": 3e6})
    assert [table(each, "regions").column("residence").unit for each in (fast, slow)] == [
        "min",
        "days",
    ]
    columns = [tables[0].column("residence") for tables in tables_in_common_units([fast, slow])]
    assert [column.unit for column in columns] == ["hours", "hours"]
    assert [column.values[0] for column in columns] == pytest.approx([600 / 3600, 3e6 / 3600])
    with pytest.raises(mh.InputError, match="different units"):
        tables_in_common_units([fast, slow | {"units": None}])


@pytest.mark.parametrize("count", [3, 13, 100])
def test_any_names_fit_the_terminal_in_straight_columns(count):
    odd = [
        "東京湾の奥にある小さな漁港と、その隣の長い名前の入り江",
        "Bai\u0301a",
        "x" * 90,
        "a\x1b[2J\nb",
    ]
    text = findings(bay({f"{odd[k % 4]} {k}": 4000.0 * (k + 1) for k in range(count)}))
    assert max(map(width_of, text.splitlines())) <= 100 and "\x1b" not in text
    regions = text.split("\n\n")[1].splitlines()
    rule = next(line for line in regions if line.startswith("--"))
    assert sum(width_of(line) == len(rule) and line.endswith(" 50") for line in regions) == count
    assert ("Each source's part is in the report" in text) == (count == 100)
    assert ("spends in each: in the report" in text) == (count == 100)


def test_only_a_run_that_fell_short_of_its_until_says_that_it_stopped(tmp_path):
    path = tmp_path / "o.h5"
    summary = mh.run("drifting-gyres", path, until="spectrum", quiet=True)
    assert read_summary(path)["stages"] == ["spectrum"]
    text = describe(summary, path)
    assert "up to the spectrum stage" in text and "stopped" not in text
    assert "stopped, or is still going" in describe(summary | {"stages": ["check"]}, path)
    # The stages that have ended may have a verdict, which must not pass for the whole run's.
    cut_off = bay({"marina": 600})
    del cut_off["tracers"], cut_off["seconds"]["tracers"]
    assert "before the tracers stage" in findings(cut_off).splitlines()[1]


def test_a_diffusivity_that_varies_is_called_a_mean():
    case = {
        "flow": {"velocity": [0, 0], "diffusivity": "0.1 + 0.2*x1"},
        "domain": {"size": [1, 1], "walls": [True, True], "open": ["x1_min"], "spacing": 0.2},
    }
    conditions = dict(conditions_of(mh.inspect(case)))
    assert conditions["diffusivity"].startswith("0.2 on average")
    assert conditions["forcing"].startswith("a steady flow")


def test_the_tables_of_a_span_and_of_its_cores(tmp_path):
    summary = read_summary(unpacked(tmp_path, "format-2-record"))
    assert shown(findings(summary), "Coherent sets", "set 0")["Particles kept (%)"] == "69"
    track = [[-72.5, 40.123456], [1, 2]]
    summary["cores"] = [
        {"set": 3, "area": 12.566, "roundness": 1.05, "track": track, "kept": 0.9},
        {"set": 1, "area": 1, "roundness": 2, "track": track},
    ]
    text = findings(summary)
    assert [*shown(text, "Cores", "core 3").values()] == [
        "2",
        "1.05",
        "-72.5",
        "40.123",
        "1",
        "2",
        "90",
    ]
    assert "core 1" not in text and "Left out: 1 with" in text


def test_the_terminal_needs_no_numerical_library():
    code = "import sys, mather_hpc.workflow.report; print(*sys.modules)"
    assert "numpy" not in execute([sys.executable, "-c", code]).stdout.split()
