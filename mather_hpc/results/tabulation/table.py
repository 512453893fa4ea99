"""A table whose columns have one unit each, and whose numbers have the digits that are known."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

AT_LEAST, BELOW = "≥", "<"
_MOST_DIGITS = 3  # no flow's data are good for more


class Unit(NamedTuple):
    size: float  # in the result's units
    name: str


PLAIN, PERCENT = Unit(1.0, ""), Unit(0.01, "%")


class Estimate(NamedTuple):
    """A value and its absolute error, in the result's units."""

    value: float
    error: float = 0.0
    floor: float = 0.0  # a smaller value is known only to be smaller
    is_lower_bound: bool = False
    most_digits: int = _MOST_DIGITS


@dataclass(frozen=True)
class Column:
    """One quantity for each row of a table. Where a row lacks it, that has None and "" throughout.

    A text is a bound and a number: "5.7", "≥ 12" or "< 0.02".
    """

    key: str
    heading: str
    unit: str  # empty for a pure number, and for a flow without units
    values: tuple[float | None, ...]  # in that unit, and not rounded
    bounds: tuple[str, ...]  # AT_LEAST, BELOW or ""
    numbers: tuple[str, ...]  # the known digits of the value, or of the floor that it is BELOW
    errors: tuple[float, ...]  # in that unit; the floor, for a value that is BELOW it

    @property
    def texts(self) -> tuple[str, ...]:
        pairs = zip(self.bounds, self.numbers, strict=True)
        return tuple(f"{bound} {number}".strip() for bound, number in pairs)

    @property
    def label(self) -> str:
        """The heading with its unit."""
        return f"{self.heading} ({self.unit})" if self.unit else self.heading


@dataclass(frozen=True)
class Table:
    """Keys of tables and columns are the same in every result, so that results can be compared."""

    key: str
    title: str
    row_heading: str
    rows: tuple[str, ...]  # their names
    columns: tuple[Column, ...]
    verdict: str  # of the stage that found these numbers; empty if they have not been tested
    notes: tuple[str, ...] = ()  # whole sentences, which explain the columns

    @property
    def kind(self) -> str:
        """The key without a tracer's name: "receptors" for "receptors:coli"."""
        return self.key.partition(":")[0]

    def column(self, key: str) -> Column | None:
        return next((column for column in self.columns if column.key == key), None)


def column_of(key: str, heading: str, unit: Unit, estimates: Iterable[Estimate | None]) -> Column:
    """Return the column that shows these estimates in one unit."""
    cells = [_cell(estimate, unit.size) for estimate in estimates]
    values, bounds, numbers, errors = zip(*cells, strict=True) if cells else ((), (), (), ())
    return Column(key, heading, unit.name, values, bounds, numbers, errors)


def filled(columns: Sequence[Column]) -> tuple[Column, ...]:
    """Return the columns that have any value."""
    return tuple(column for column in columns if any(column.numbers))


def _cell(estimate: Estimate | None, size: float) -> tuple[float | None, str, str, float]:
    if estimate is None or not math.isfinite(estimate.value):
        return None, "", "", 0.0
    value, error, floor = (number / size for number in estimate[:3])
    if abs(value) < floor:
        return value, BELOW, known_digits(floor, 0, most=2), floor
    bound = AT_LEAST if estimate.is_lower_bound else ""
    return value, bound, known_digits(value, error, estimate.most_digits), error


def known_digits(value: float, error: float = 0.0, most: int = _MOST_DIGITS) -> str:
    """Return a value down to the last digit whose unit is at most twice its error.

    Zeros that are known are kept, as in 4.0, but not those of an exact value. It reads 117,000 or
    0.0123 if that is short, and else 1.17e+09.
    """
    if value == 0 or abs(value) < error / 2:
        return "0"
    digits = most
    if error > 0:
        digits = min(max(_exponent(value) - _exponent(2 * error) + 1, 1), most)
    rounded = float(f"{value:.{digits}g}")
    is_short = 1e-4 <= abs(rounded) < 1e9
    if error == 0:
        return f"{rounded:,.10g}" if is_short else f"{rounded:.{digits}g}"
    if not is_short:
        return f"{rounded:.{digits - 1}e}"
    return f"{rounded:,.{max(digits - 1 - _exponent(rounded), 0)}f}"


def _exponent(number: float) -> int:
    return math.floor(math.log10(abs(number)) + 1e-12)
