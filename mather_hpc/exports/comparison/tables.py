"""A comparison's tables, with a column for each scenario and one for each change."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from mather_hpc.exports.comparison.changes import Change, Finding, Quantity
from mather_hpc.exports.comparison.content import Comparison
from mather_hpc.results.tables import AT_LEAST, BELOW, Column, Table

_WITHIN_ERROR, _MOVED = "≈", "†"
# The columns that lead, by the kind of their table. Those of other kinds are all further ones.
_LEADING = {
    "regions": ("residence", "exposure"),
    "dye": ("t90",),
    "river": ("river_share",),
    "receptors": ("mean", "peak"),
    "rate": ("rate", "singular_value", "passage_time"),
}
_SELF_EXPLAINING = ("volume", "residence", "flushing_time", "exposure")
_MEANINGS = {
    _WITHIN_ERROR: "marks a change that is within the results' own error, and so may be none.",
    AT_LEAST: "marks a lower bound.",
    BELOW: "marks a value that is known only to be that small.",
    "?": "is a change that the bounds leave open.",
}


class _Row(NamedTuple):
    label: str
    quantity: Quantity
    name: str  # of the region, the receptor or the like


def tables_of(comparison: Comparison) -> tuple[list[Table], list[Table]]:
    """Return the leading tables, and the further ones."""
    leading: list[Table] = []
    further: list[Table] = []
    for key, group in groupby(comparison.quantities, lambda quantity: quantity.table.key):
        quantities = list(group)
        if key == "connectivity":
            further += _connectivity(comparison, quantities)
            continue
        for table_key, title, heading, rows in _arranged(quantities):
            table = _side_by_side(comparison, table_key, title, heading, rows)
            (leading if any(_leads(row.quantity) for row in rows) else further).append(table)
    return (leading, further) if leading else (further, [])


def _leads(quantity: Quantity) -> bool:
    return quantity.is_shared and quantity.column.key in _LEADING.get(quantity.table.kind, ())


def _arranged(quantities: Sequence[Quantity]) -> Iterator[tuple[str, str, str, list[_Row]]]:
    """Yield the key, title, row heading and rows of a table for each quantity of one source.

    If they are all of one region or the like, they make one table.
    """
    source = quantities[0].table
    name, *others = dict.fromkeys(name for quantity in quantities for name in quantity.cells)
    if not others:
        title = source.title if source.key in ("rate", "sets") else f"{source.title}: {name}"
        rows = [_Row(quantity.column.label, quantity, name) for quantity in quantities]
        yield source.key, title, "", rows
        return
    for quantity in quantities:
        column = quantity.column
        title = f"{source.title}: {column.label[0].lower()}{column.label[1:]}"
        if source.key == "regions" and column.key in _SELF_EXPLAINING:
            title = column.label
        rows = [_Row(name, quantity, name) for name in quantity.cells]
        yield f"{source.key}:{column.key}", title, source.row_heading, rows


def _side_by_side(
    comparison: Comparison, key: str, title: str, heading: str, rows: Sequence[_Row]
) -> Table:
    names, columns = comparison.names, []
    for index, name in enumerate(names):
        cells = (row.quantity.cells[row.name][index] for row in rows)
        columns.append(_column(name, (cell and (cell.bound, cell.number) for cell in cells)))
        changes = [row.quantity.change(row.name, index) for row in rows]
        if index and any(changes):
            columns.append(
                _change_column("Change" if len(names) == 2 else f"Change to {name}", changes)
            )
    notes = list(_legend(columns))
    if not all(all(row.quantity.cells[row.name]) for row in rows):
        notes.append("A scenario has no value where it lacks that name, or that quantity.")
    if rows[0].quantity.has_unmatched_rows:
        notes.append("Each run numbers its sets anew, so a row need not be one set.")
    moved = _moved(comparison, rows[0].quantity, [row.name for row in rows], notes)
    labels = tuple(f"{row.label} {_MOVED}" if row.name in moved else row.label for row in rows)
    return Table(key, title, heading, labels, tuple(columns), rows[0].quantity.verdict, (*notes,))


def _connectivity(comparison: Comparison, quantities: Sequence[Quantity]) -> Iterator[Table]:
    """Yield a matrix of the changes for each scenario after the first."""
    source, verdict = quantities[0].table, quantities[0].verdict
    for index, name in enumerate(comparison.names[1:], 1):
        changes = [{row: each.change(row, index) for row in each.cells} for each in quantities]
        rows = list(dict.fromkeys(row for column in changes for row in column if column[row]))
        columns = tuple(
            _change_column(quantity.column.heading, map(column.get, rows))
            for quantity, column in zip(quantities, changes, strict=True)
            if any(column.values())
        )
        if rows:
            notes = list(_legend(columns))
            moved = _moved(comparison, quantities[0], rows, notes)
            labels = tuple(f"{row} {_MOVED}" if row in moved else row for row in rows)
            title = f"{source.title}; its change to {name}"
            yield Table(source.key, title, source.row_heading, labels, columns, verdict, (*notes,))


def _moved(
    comparison: Comparison, quantity: Quantity, rows: Sequence[str], notes: list[str]
) -> set[str]:
    """Return the rows that are other places in some scenario, and add a note if there are any."""
    by_scenario = [
        comparison.moved_in(index, quantity) & {*rows} for index in range(len(comparison.names))
    ]
    if names := [name for name, moved in zip(comparison.names, by_scenario, strict=True) if moved]:
        notes.append(
            f"{_MOVED} has another outline or place in {', '.join(names)}, so its change is not "
            "of the same water."
        )
    return set().union(*by_scenario)


def _change_column(heading: str, changes: Iterable[Change | None]) -> Column:
    marks = {Finding.WITHIN_ERROR: _WITHIN_ERROR}
    return _column(heading, (each and (marks.get(each.finding, ""), each.text) for each in changes))


def _column(heading: str, cells: Iterable[tuple[str, str] | None]) -> Column:
    """Return a column of texts alone, from each row's mark and number."""
    marks, numbers = zip(*(cell or ("", "") for cell in cells), strict=True)
    return Column(heading, heading, "", (None,) * len(marks), marks, numbers, (0.0,) * len(marks))


def _legend(columns: Sequence[Column]) -> Iterator[str]:
    used = {text for column in columns for text in (*column.bounds, *column.numbers)}
    return (f"{sign} {meaning}" for sign, meaning in _MEANINGS.items() if sign in used)
