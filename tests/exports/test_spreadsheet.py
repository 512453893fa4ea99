"""The CSV export, as pandas reads it and as a spreadsheet would."""

import csv

import pandas
import pytest
from summaries import bay
from support import unpacked

import mather_hpc as mh
from mather_hpc.exports.spreadsheet import as_text, records_of, write_records
from mather_hpc.results.tables import tables_of


def written(summary, path):
    write_records(records_of(summary, tables_of(summary)), path)
    return pandas.read_csv(path, index_col="Name")


def test_one_row_for_each_place_with_units_in_the_headings(tmp_path):
    sheet = written(bay({"Baía, east": 86_400, "bed": 1234}), path := tmp_path / "t.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbfName,")
    assert list(sheet.index) == ["Baía, east", "bed", "coli"]
    bed = sheet.loc["bed"]
    assert bed["Mean residence time (hours)"] == pytest.approx(1234 / 3600, rel=1e-5)
    assert bed["Dye: 90% gone, t90 (hours)"] == pytest.approx(4 * 1234 / 3600, rel=1e-5)
    assert bed["coli: Peak (per m³)"] == 2468 and bed["coli: Mean from Baía, east (per m³)"] == 0
    assert bed["coli: Mean from Baía, east, known only as"] == "< 12"
    assert set(sheet["Verdict"]) == {"confirmed"} and set(sheet["Diffusivity (m²/s)"]) == {10}
    assert all(sheet[heading].dtype.kind in "fi" for heading in sheet if heading.endswith(")"))


@pytest.mark.parametrize(
    "name",
    [
        *("=1+1", "-5 m", "+x", "@x", " =x", "＝x", "#N/A", "TRUE", "NA"),
        *("007", "1-2", "1e3", "3/4", "12:30", "5%", "$5", "(3)", "1 pm", "SEPT1", "2 March"),
    ],
)
def test_a_name_that_a_spreadsheet_would_change_is_marked_as_text(name):
    assert as_text(name) == f"'{name}"


def test_other_names_are_left_alone():
    names = ["bed01", "marina 2", "3 Mile Harbor", "A1", "T2", "May", "a-b", "東京湾", "x; y"]
    assert list(map(as_text, names)) == names
    assert as_text("\t=x") == "'\t'=x"
    assert as_text("a;=1+1\n@x") == "a;'=1+1\n'@x"


def test_no_cell_or_heading_starts_a_formula(tmp_path):
    summary = bay({"=1+1": 600, "-5 m": 700, "007": 800})
    summary["tracers"] = {"@x": summary["tracers"]["coli"]}
    sheet = written(summary, path := tmp_path / "t.csv")
    assert list(sheet.index) == ["'=1+1", "'-5 m", "'007", "'@x"]
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert len(set(map(len, rows))) == 1
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)


@pytest.mark.parametrize("name", ["format-1", "format-2-record", "format-3", "format-4"])
def test_every_number_of_every_table_is_exported(tmp_path, name):
    path = unpacked(tmp_path, name)
    sheet = pandas.read_csv(mh.export(path, tmp_path / "t.csv"), index_col="Name")
    for table in tables_of(mh.load(path).summary):
        for column in table.columns:
            for row, value in zip(table.rows, column.values, strict=True):
                found = sheet.loc[row, [each.endswith(column.label) for each in sheet]]
                assert value is None or pytest.approx(value, rel=1e-5) in list(found)
    assert len(sheet) >= 2 and set(sheet["Verdict"]) == {"confirmed"}


def test_only_our_own_file_is_replaced(tmp_path):
    path, output = unpacked(tmp_path, "format-1"), tmp_path / "t.csv"
    assert mh.export(path, mh.export(path, output)) == output
    for theirs in (b"x,y,Written by\n1,2,Ann\n", b"\xff\xfe" + b"x" * 200_000):
        output.write_bytes(theirs)
        with pytest.raises(mh.InputError, match="--force"):
            mh.export(path, output)
        assert output.read_bytes() == theirs
    assert "Verdict" in pandas.read_csv(mh.export(path, output, force=True))
