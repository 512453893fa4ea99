"""Each number of the results' tables in every scenario, and its change from the first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from mather_hpc.results.tables import AT_LEAST, Column, Table
from mather_hpc.results.tabulation.table import PERCENT, known_digits
from mather_hpc.results.verdicts import worst_of


class Cell(NamedTuple):
    """One scenario's number, in its column's unit."""

    value: float
    error: float
    bound: str
    number: str


class Finding(Enum):
    """What can be said of a change."""

    CLEAR = ""
    WITHIN_ERROR = "within the results' own error"
    ONE_WAY = "only its direction is known"
    UNKNOWN = "not known, since a value is only a bound"


class Change(NamedTuple):
    finding: Finding
    difference: float | None = None  # in the column's unit
    percent: float | None = None  # of the first scenario's value
    text: str = "?"


@dataclass(frozen=True)
class Quantity:
    """One column of one table, in all scenarios."""

    table: Table  # the first that has this column
    column: Column
    verdict: str  # the worst of the scenarios' stages that found it
    cells: Mapping[str, Sequence[Cell | None]]  # [row's name][scenario]

    @property
    def is_shared(self) -> bool:
        """Whether the first scenario has a row that another has too."""
        return any(first and any(others) for first, *others in self.cells.values())

    @property
    def has_changes(self) -> bool:
        """False for times of the tide, for places, and for sets, which each run numbers anew."""
        key = self.column.key
        is_position = key.endswith("after_high_water") or key.startswith(("start_", "end_"))
        return not (is_position or self.has_unmatched_rows)

    @property
    def has_unmatched_rows(self) -> bool:
        return self.table.key == "cores" or (self.table.key == "sets" and len(self.cells) > 1)

    def change(self, row: str, scenario: int) -> Change | None:
        """Return the change from the first scenario, or None if there is none to tell."""
        first, other = self.cells[row][0], self.cells[row][scenario]
        if not (first and other and self.has_changes):
            return None
        difference, error = other.value - first.value, first.error + other.error
        is_clear = abs(difference) > error or not error or not difference
        if AT_LEAST in (first.bound, other.bound):
            return Change(Finding.UNKNOWN)
        if first.bound or other.bound:
            if abs(difference) <= error or first.bound == other.bound:
                return Change(Finding.UNKNOWN)
            return Change(Finding.ONE_WAY, text="up" if difference > 0 else "down")
        percent = 100 * difference / first.value if first.value else None
        if self.column.unit == PERCENT.name:
            text = _signed(difference, 0) + (" point" if abs(round(difference)) == 1 else " points")
        elif self.column.key == "sensitivity":
            text = _signed(difference, 2)
        elif percent is None:
            text = ("+" if difference > 0 else "") + known_digits(difference, error)
        else:
            text = f"{_signed(float(f'{percent:.2g}'), 0)}%"
        return Change(
            Finding.CLEAR if is_clear else Finding.WITHIN_ERROR, difference, percent, text
        )


def _signed(value: float, decimals: int) -> str:
    return f"{value:+,.{decimals}f}" if round(value, decimals) else "0"


def quantities_of(tables: Sequence[Sequence[Table]]) -> list[Quantity]:
    """Return each column that any scenario has, from their tables [scenario][table]."""
    found: dict[str, dict[tuple[str, str], dict[int, tuple[Table, Column]]]] = {}
    for scenario, its_tables in enumerate(tables):
        for table in its_tables:
            columns = found.setdefault(table.key, {})
            for column in table.columns:
                columns.setdefault((column.key, column.unit), {})[scenario] = table, column
    return [_joined(each, len(tables)) for columns in found.values() for each in columns.values()]


def _joined(columns: Mapping[int, tuple[Table, Column]], count: int) -> Quantity:
    cells: dict[str, list[Cell | None]] = {}
    for scenario, (table, column) in columns.items():
        for index, name in enumerate(table.rows):
            if (value := column.values[index]) is not None:
                cell = Cell(
                    value, column.errors[index], column.bounds[index], column.numbers[index]
                )
                cells.setdefault(name, [None] * count)[scenario] = cell
    verdict = worst_of(table.verdict for table, _ in columns.values())
    return Quantity(*next(iter(columns.values())), verdict, cells)
