"""Laying a summary out for a terminal, with labels in a column and the text wrapped beside them."""

import shlex
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from mather_hpc.results.tables import PATTERN_KEYS, Table, conditions_of, tables_of
from mather_hpc.workflow.report.answer_lines import missing_stages, pattern_lines, verdict_lines
from mather_hpc.workflow.report.detail_lines import details
from mather_hpc.workflow.report.phrases import Line, Summary, is_span
from mather_hpc.workflow.report.table_text import table_lines

_LABEL_WIDTH = 13
_LINE_WIDTH = 100
_LEADING = ("regions", "receptors")  # the kinds of table that come first, and with all their rows
_MOST_ROWS, _MOST_COLUMNS = 24, 16  # of what else is shown


def describe(summary: Summary, path: Path | None = None) -> str:
    """Return the text of a summary, which is the JSON of a run, a dry run or an inspection.

    It has the details of each stage, and then the warnings. If `path` names the result file, the
    text opens with the `findings`, and the commands to run next.
    """
    warnings = [("warning", warning) for warning in summary.get("warnings", ())]
    rest = text_of([*details(summary), *warnings])
    if not path:
        return rest
    return f"{findings(summary)}\n{text_of(_next_steps(summary, path))}\n\n{rest}"


def findings(summary: Summary) -> str:
    """Return the verdict and the answers, with the diffusivity and the forcing that they rest on.

    Regions and receptors lead if there are any, and else the slowest pattern and its sets.
    """
    tables = tables_of(summary)
    places = [table for table in tables if table.key not in PATTERN_KEYS]
    places.sort(key=lambda table: table.kind not in _LEADING)
    # The rate and a lifetime read best as sentences, but a span's sets have too many figures.
    sets = [table for table in tables if is_span(summary) and table.key in ("sets", "cores")]
    verdict, conditions = list(verdict_lines(summary)), conditions_of(summary)
    patterns = list(pattern_lines(summary))
    if places:
        blocks = [text_of(verdict + conditions), *map(table_text, places), text_of(patterns)]
    else:
        blocks = [text_of(verdict + patterns + conditions)]
    blocks += map(table_text, sets)
    return "\n\n".join(filter(None, blocks)) + ("\n" if places or sets else "")


def table_text(table: Table) -> str:
    """Return a table as a terminal shows it, or where to find one that is too large."""
    elsewhere = "in the report, and in an export to .csv."
    is_too_wide = len(table.columns) > _MOST_COLUMNS
    if table.kind == "receptors" and is_too_wide:
        columns = tuple(column for column in table.columns if not column.key.startswith("from:"))
        notes = (*table.notes, f"Each source's part is {elsewhere}")
        table = replace(table, columns=columns, notes=notes)
    elif table.kind not in _LEADING and (is_too_wide or len(table.rows) > _MOST_ROWS):
        return textwrap.fill(f"{table.title}: {elsewhere}", _LINE_WIDTH)
    return "\n".join(table_lines(table, _LINE_WIDTH))


def text_of(lines: Iterable[Line]) -> str:
    """Return labelled lines as a terminal shows them."""
    return "\n".join(_wrapped(label, text) for label, text in lines)


def _next_steps(summary: Summary, path: Path) -> Iterator[Line]:
    name = shlex.quote(str(path))
    yield "result", str(path)
    if missing_stages(summary):
        yield "next", f"the same `mather run`, with -o {name} --resume"
    elif "verdict" not in summary:
        yield "next", f"for a verdict, `mather run` with -o {name} --resume, and no --until"
    else:
        yield "next", f"mather plot {name} -o figures"
        yield "", f"mather report {name} -o report.html"
        yield "", f"mather export {name} -o tables.csv"


def _wrapped(label: str, text: str) -> str:
    margin = label.ljust(_LABEL_WIDTH)
    # A script or `head` shows only the first line, and a path or a command is copied whole.
    if label in ("verdict", "result") or text.startswith("mather "):
        return margin + text
    return textwrap.fill(
        text, _LINE_WIDTH, initial_indent=margin, subsequent_indent=" " * _LABEL_WIDTH
    )
