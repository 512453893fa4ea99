"""The cells of a text table, as spreadsheets in any locale save them."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from mather_hpc.errors import InputError, shorten

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # could be thousands, or three decimals


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # an overlong cell; it is refused as not a number
        cells = line.split(delimiter)
    return [cell.strip().strip("'") for cell in cells]


def is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #REF! or #N/A in the first cell is a fault in a row, and no comment."""
    return cells[0].startswith("#") and not re.match(r"#[A-Z/0]+[!?]|#N/A|###+$", cells[0])


def number_in(path: Path, line: int, column: str, cell: str) -> float:
    plain = cell.replace(",", ".").lower().replace("d", "e")
    if NUMBER.fullmatch(cell) and math.isfinite(value := float(plain)):
        return value
    raise InputError(
        f'{path}, line {line}: {column} is "{shorten(cell, 30)}". Write a finite number, with no '
        "unit and no thousands separator."
    )


def refuse_ambiguous_marks(path: Path, rows: Mapping[int, Sequence[str]], delimiter: str) -> None:
    points, commas = (
        [(line, cell) for line, cells in rows.items() for cell in cells if mark in cell]
        for mark in ".,"
    )
    if points and commas:
        raise InputError(
            f'{path} is ambiguous: line {points[0][0]} has "{points[0][1]}" and line '
            f'{commas[0][0]} has "{commas[0][1]}", so one mark may group thousands. Use one '
            "decimal mark throughout."
        )
    unusual = points if delimiter == ";" else commas
    if unusual and all(_GROUPED.fullmatch(cell) for _, cell in unusual):
        raise InputError(
            f'{path}, line {unusual[0][0]}: "{unusual[0][1]}" is ambiguous, as its mark may be '
            "decimal or may group thousands. Save with commas between cells and decimal points."
        )
