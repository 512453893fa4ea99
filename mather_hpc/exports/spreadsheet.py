"""A result's tables as one CSV file, which a spreadsheet, pandas or a GIS opens as it is.

The tables are joined side by side, so the file has one line of headings and then one row for each
region, receptor, tracer or set. Every row also has the verdict and what its numbers rest on, and so
may be sorted or copied alone.
"""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from mather_hpc.exports.output import GENERATOR, NAME
from mather_hpc.results.result import Result
from mather_hpc.results.tables import AT_LEAST, BELOW, Table, conditions_of, tables_of
from mather_hpc.results.tabulation.scales import Summary
from mather_hpc.results.verdicts import headline_of

Record = dict[str, str | float | None]  # one row, by the headings

_WRITTEN_BY = "Written by"  # the last heading, by which we know our files
_ENCODING = "utf-8-sig"  # without its mark, Excel would not read UTF-8
# What a heading needs before it, once it has lost its table's title
_TOPICS = {
    "releases": "Residence by release",
    "dye": "Dye",
    "sensitivity": "Residence by diffusivity",
    "river": "River water",
    "connectivity": "Connectivity",
}
_PLACES = ("Region", "From", "Receptor")  # a region is a receptor too, and has one row as both

# A cell also starts after a semicolon or a new line, where a spreadsheet expects no commas.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@＝＋－＠])""")
_WORDS_IN_NUMBERS = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?|[ap]m?|e|t",
    re.IGNORECASE,
)
_CONSTANTS = {"true", "false", "na", "n/a", "nan", "null", "none", "inf", "infinity"}


def write(result: Result, path: Path) -> None:
    """Write all of a result's tables."""
    summary = result.summary
    write_records(records_of(summary, tables_of(summary)), path)


def records_of(summary: Summary, tables: Iterable[Table]) -> list[Record]:
    """Return the rows of a summary's tables.

    Numbers are not rounded. Where one is only a bound, a column beside it says so.
    """
    records: dict[tuple[str, str], Record] = {}
    verdict = summary.get("verdict", "not tested")
    for table in tables:
        kind = "Region" if table.row_heading == "From" else table.row_heading
        group = "place" if table.row_heading in _PLACES else kind
        for row, name in enumerate(table.rows):
            start: Record = {"Name": name, "Kind": kind.lower(), "Verdict": verdict}
            record = records.setdefault((group, name), start)
            record |= _cells(table, row)
    return [record | _basis(summary) for record in records.values()]


def _cells(table: Table, row: int) -> Record:
    _, _, tracer = table.key.partition(":")
    topic = tracer or _TOPICS.get(table.key)
    lead = f"{topic}: " if topic else ""
    cells: Record = {}
    for column in table.columns:
        cells[lead + column.label] = column.values[row]
        if any(column.bounds):
            bound = column.texts[row] if column.bounds[row] else None
            cells[f"{lead}{column.heading}, known only as"] = bound
    return cells


def _basis(summary: Summary) -> Record:
    unit = " ({length}²/{time})".format(**summary["units"]) if summary["units"] else ""
    return {
        "Reason for the verdict": headline_of(dict(summary)),
        f"Diffusivity{unit}": summary["diffusivity"],
        "Forcing": dict(conditions_of(summary)).get("forcing"),
    }


def write_records(records: Sequence[Mapping[str, str | float | None]], path: Path) -> None:
    """Write rows under the headings of them all. Texts stay texts, and numbers get six digits."""
    headings = _merged_headings(records)
    with path.open("w", encoding=_ENCODING, errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*map(as_text, headings), _WRITTEN_BY])
        for record in records:
            writer.writerow([*(_field(record.get(heading)) for heading in headings), GENERATOR])


def _merged_headings(records: Iterable[Iterable[str]]) -> list[str]:
    """Return every heading once. A new one goes before the next known one of its own row."""
    headings: list[str] = []
    for record in dict.fromkeys(map(tuple, records)):
        place = len(headings)
        for heading in reversed(record):
            if heading in headings:
                place = headings.index(heading)
            else:
                headings.insert(place, heading)
    return headings


def _field(cell: str | float | None) -> str:
    if cell is None:
        return ""
    return as_text(cell) if isinstance(cell, str) else f"{cell:.6g}"


def as_text(text: str) -> str:
    """Return a text, after an apostrophe if it would be taken for a formula, a number or a date."""
    guarded = _FORMULA.sub("'", text)
    words = re.findall(r"[^\W\d_]+", text)
    is_number = re.search(r"\d", text) and all(map(_WORDS_IN_NUMBERS.fullmatch, words))
    is_code = re.fullmatch(r"[^\W\d_]{1,2}[ -]?\d+", text)  # such as A1 or T2, which is no time
    is_bound = text.startswith((AT_LEAST, BELOW))
    is_constant = text.strip().casefold() in _CONSTANTS or text.startswith("#")
    is_misread = (is_number and not is_code and not is_bound) or is_constant
    return f"'{guarded}" if is_misread and not guarded.startswith("'") else guarded


def is_ours(path: Path) -> bool:
    """Return whether a CSV file's first two rows end as those do that we write."""
    with path.open(encoding=_ENCODING, errors="replace", newline="") as file:
        try:
            rows = csv.reader(file)
            headings, first = next(rows, []), next(rows, [])
        except csv.Error:
            return False
    return headings[-1:] == [_WRITTEN_BY] and bool(first) and first[-1].startswith(f"{NAME} ")
