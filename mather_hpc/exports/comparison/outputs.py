"""A comparison as a page, as a CSV file, or as text for a terminal."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from mather_hpc.errors import InputError
from mather_hpc.exports import spreadsheet
from mather_hpc.exports.comparison.changes import Quantity
from mather_hpc.exports.comparison.content import Comparison
from mather_hpc.exports.comparison.scenarios import scenarios_of
from mather_hpc.exports.comparison.settings import Setting
from mather_hpc.exports.comparison.tables import tables_of
from mather_hpc.exports.output import names_our_generator, read_for_export
from mather_hpc.exports.spreadsheet import Record
from mather_hpc.results.result import Result
from mather_hpc.runtime.files import scratch_for
from mather_hpc.store.layout import read_result
from mather_hpc.workflow.report.phrases import Line
from mather_hpc.workflow.report.terminal import table_text, text_of


def write_comparison(paths: Sequence[Path], output: Path, force: bool) -> Path:
    """Compare the result files, and return the output's path. It replaces what an export may."""
    # For each suffix: the writer, and the test of whether we wrote an existing file
    formats = {
        ".html": (_write_page, names_our_generator),
        ".csv": (_write_csv, spreadsheet.is_ours),
    }
    if output.suffix.lower() not in formats:
        raise InputError(
            f"the suffix of {output} names no format. Use .html for a page with maps, or .csv for "
            "the tables."
        )
    write, is_ours = formats[output.suffix.lower()]
    write(_read(paths, lambda path: read_for_export(path, output, is_ours, force)), output)
    return output


def comparison_text(paths: Sequence[Path]) -> str:
    """Return the verdicts, the settings that differ, and the leading tables."""
    comparison = _read(paths, read_result)
    lines: list[Line] = [
        ("" if index else "verdicts", f"{each.name} is {each.verdict}: {each.reason}")
        for index, each in enumerate(comparison.scenarios)
    ]
    for setting in comparison.conditions:
        lines.append((setting.key, _by_scenario(setting, comparison.names)))
    settings = [
        f"{setting.key}: {_by_scenario(setting, comparison.names)}"
        for setting in comparison.settings
        if not setting.is_of_solver
    ]
    for index, text in enumerate([*settings, comparison.settings_note]):
        lines.append(("" if index else "settings", text))
    leading, _ = tables_of(comparison)
    more = [("next", "-o FILE.html adds maps and all further tables, and -o FILE.csv has those")]
    return "\n\n".join([text_of(lines), *map(table_text, leading), text_of(more)])


def _read(paths: Sequence[Path], read: Callable[[Path], Result]) -> Comparison:
    if len(paths) < 2:
        raise InputError("a comparison needs two or more result files. Name another one.")
    return Comparison.of(scenarios_of(paths, list(map(read, paths))))


def _by_scenario(setting: Setting, names: Sequence[str]) -> str:
    if len(set(setting.texts)) == 1:
        return setting.texts[0]
    return "; ".join(f"{text} in {name}" for text, name in zip(setting.texts, names, strict=True))


def _write_page(comparison: Comparison, output: Path) -> None:
    from mather_hpc.exports.comparison.gallery import galleries_of  # Matplotlib is slow to import
    from mather_hpc.exports.pages import write_page

    leading, further = tables_of(comparison)
    first, *others = comparison.names
    title = f"{first} compared with {', '.join(others)}"
    study, *other_studies = {each.result.case.get("title") for each in comparison.scenarios}
    write_page(
        "comparison.html",
        output,
        f"{study} ({title})" if study and not other_studies else title,
        comparison=comparison,
        leading=leading,
        further=further,
        galleries=list(galleries_of(comparison)),
    )


def _write_csv(comparison: Comparison, output: Path) -> None:
    """Write a row for each verdict, setting and number, with the scenarios side by side."""
    scenarios = comparison.scenarios
    verdicts = [
        Setting("verdict", tuple(each.verdict for each in scenarios)),
        Setting("reason", tuple(each.reason for each in scenarios)),
    ]
    groups = {"Basis": [*verdicts, *comparison.conditions], "Settings": comparison.settings}
    records: list[Record] = [
        {
            "Table": group,
            "Quantity": setting.key,
            "Name": None,
            "Unit": None,
            **{
                f"In {name}": cell
                for name, cell in zip(comparison.names, setting.cells, strict=True)
            },
        }
        for group, settings in groups.items()
        for setting in settings
    ]
    records += [row for each in comparison.quantities for row in _records(comparison, each)]
    with scratch_for(output) as scratch:
        spreadsheet.write_records(records, scratch)


def _records(comparison: Comparison, quantity: Quantity) -> Iterator[Record]:
    names, column = comparison.names, quantity.column
    for row, cells in quantity.cells.items():
        record: Record = {"Table": quantity.table.title, "Quantity": column.heading}
        record |= {"Name": row, "Unit": column.unit}
        notes = []
        for name, cell in zip(names, cells, strict=True):
            record[f"In {name}"] = cell and cell.value
            if cell and cell.bound:
                notes.append(f"in {name} it is known only as {cell.bound} {cell.number}")
        for index, name in enumerate(names[1:], 1):
            change = quantity.change(row, index)
            record[f"Difference to {name}"] = change and change.difference
            record[f"Change to {name} (%)"] = change and change.percent
            if change and change.finding.value:
                notes.append(f"change to {name}: {change.finding.value}")
            if row in comparison.moved_in(index, quantity):
                notes.append(f"in {name} it has another outline or place")
        yield record | {"Note": "; ".join(notes), "Verdict": quantity.verdict}
