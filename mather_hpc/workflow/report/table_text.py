"""Laying a table out in a terminal's columns, whatever the script and the length of its names."""

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mather_hpc.results.tables import Column, Table

_GAP = "  "
_WIDEST_NAME, _WIDEST_HEADING = 28, 16  # wider ones go on in further lines
_HEADING_LINES = 3  # into which a heading is wrapped, if that leaves it no wider than the widest


class _Strip(NamedTuple):
    """One column's lines, of equal width."""

    heading: list[str]
    cells: list[str]

    @property
    def width(self) -> int:
        return width_of(self.heading[0])


def table_lines(table: Table, width: int) -> Iterator[str]:
    """Yield the title, the table and its notes. Columns that do not fit follow in further parts."""
    yield from _wrapped(table.title, width)
    names = [_wrapped(name, _WIDEST_NAME) for name in table.rows]
    margin = max(width_of(line) for name in [[table.row_heading], *names] for line in name)
    for number, strips in enumerate(_parts(list(map(_strip, table.columns)), width - margin)):
        if number:
            yield ""
        height = max(len(strip.heading) for strip in strips)
        headings = [[" " * s.width] * (height - len(s.heading)) + s.heading for s in strips]
        corner = [""] * (height - 1) + [table.row_heading]
        for start, *cells in zip(corner, *headings, strict=True):
            yield _line(start, margin, cells)
        yield _line("-" * margin, margin, ["-" * strip.width for strip in strips])
        for name, *cells in zip(names, *(strip.cells for strip in strips), strict=True):
            yield _line(name[0], margin, cells)
            yield from name[1:]
    if table.notes:
        yield from _wrapped(" ".join(table.notes), width)


def width_of(text: str) -> int:
    """Return the number of a terminal's cells that a text fills."""
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
        if unicodedata.category(letter) not in ("Mn", "Me", "Cf")
    )


def _line(start: str, margin: int, cells: Sequence[str]) -> str:
    return _GAP.join([start + " " * (margin - width_of(start)), *cells]).rstrip()


def _strip(column: Column) -> _Strip:
    """Return a column with its decimal points in line, below its heading and its unit."""
    splits = [text.partition(".") for text in column.texts]
    decimals = max(len(point + tail) for _, point, tail in splits)
    cells = [head + (point + tail).ljust(decimals) for head, point, tail in splits]
    unit = [f"({column.unit})"] if column.unit else []
    least = max(map(width_of, [*cells, *unit, *column.heading.split()]))
    for limit in range(min(least, _WIDEST_HEADING), _WIDEST_HEADING + 1):
        heading = _wrapped(column.heading, limit)
        if len(heading) <= _HEADING_LINES:
            break
    heading += unit
    width = max(map(width_of, [*heading, *cells]))
    return _Strip(*([" " * (width - width_of(t)) + t for t in texts] for texts in (heading, cells)))


def _parts(strips: Sequence[_Strip], room: int) -> list[list[_Strip]]:
    parts: list[list[_Strip]] = []
    for strip in strips:
        if not parts or sum(len(_GAP) + each.width for each in [*parts[-1], strip]) > room:
            parts.append([])
        parts[-1].append(strip)
    return parts


def _wrapped(text: str, width: int) -> list[str]:
    """Return a text in lines of at most this width, without the codes that steer a terminal."""
    plain = "".join(" " if unicodedata.category(letter) == "Cc" else letter for letter in text)
    for letters in range(width, 0, -1):  # some letters fill two cells
        lines = textwrap.wrap(plain, letters)
        if all(width_of(line) <= width for line in lines):
            break
    return lines or [""]
