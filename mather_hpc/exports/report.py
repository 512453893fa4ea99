"""`mather report`: one self-contained HTML file that shows a result to someone without the program.

It leads with the verdict and the main tables. Then come an interactive map, the other tables, the
figures, the assumptions, the tests, and last the solver. This module gathers them, and
page/report.html lays them out. A `Line` is a label and a text.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mather_hpc.exports.heat_map import heat_map
from mather_hpc.exports.output import PAPER, names_our_generator, read_for_export
from mather_hpc.exports.pages import write_page
from mather_hpc.exports.report_figures import pictures_of
from mather_hpc.exports.report_tests import particle_table, tests_of
from mather_hpc.exports.tracer_report import supply_lines
from mather_hpc.exports.viewer import map_data
from mather_hpc.inputs.case.writer import case_text
from mather_hpc.results.result import Result
from mather_hpc.results.tables import PATTERN_KEYS, conditions_of, tables_of
from mather_hpc.workflow.report import Line, details
from mather_hpc.workflow.report.answer_lines import pattern_lines, verdict_lines

_LEADING_TABLES = ("regions", "receptors")  # by kind


def write_report(path: Path, output: Path, force: bool, section: Any = None) -> Path:
    """Write the report of the result file at `path`, and return the output's path."""
    result = read_for_export(path, output, names_our_generator, force)
    summary = result.summary
    (_, verdict), *remarks = verdict_lines(summary)
    tables = tables_of(summary)
    placed = (*_LEADING_TABLES, *PATTERN_KEYS, "connectivity")
    # These bear on the run's speed and not on its answer, so they go with the solver's details.
    of_installation = [each for each in summary["warnings"] if "`mather doctor`" in each]
    of_solver = details(summary, "modes", "eigenvalues", "sets", "survival", "check", "seconds")
    write_page(
        "report.html",
        output,
        title_of(result),
        # The verdict itself, the colon, and its reason
        verdict=verdict.partition(": "),
        conditions=[*remarks, *conditions_of(summary)],
        warnings=[each for each in summary["warnings"] if each not in of_installation],
        leads_with_patterns=not (result.residence or result.tracers),
        leading_tables=[table for table in tables if table.kind in _LEADING_TABLES],
        further_tables=[table for table in tables if table.kind not in placed],
        connectivity=[heat_map(table) for table in tables if table.kind == "connectivity"],
        pattern_tables=[table for table in tables if table.kind in ("sets", "cores")],
        pattern_lines=list(pattern_lines(summary)),
        map=map_data(result, section),
        pictures=list(pictures_of(result, section)),
        assumptions=[*_assumptions(result), *details(summary, "flow")],
        tests=list(tests_of(result)),
        particle_table=particle_table(summary),
        details=[*of_solver, *(("", each) for each in of_installation)],
        versions=summary["versions"],
        case=case_text(result.case),
        paper=PAPER,
    )
    return output


def title_of(result: Result) -> str:
    """Return the case's title; without one, the name of its data and what the result is about."""
    if title := (result.case.get("title") or "").strip():
        return title
    topics = {"residence times": result.residence, "concentrations": result.tracers}
    subject = " and ".join(topic for topic, stage in topics.items() if stage) or "coherent sets"
    files = (result.case.get("flow") or {}).get("file") or ""
    stem = Path(files if isinstance(files, str) else files[0]).stem
    # Without a pattern's wildcards, or the number of one file among several
    name = re.sub(r"[_\s]+", " ", re.split(r"[*?\[]", stem)[0]).strip(" .-")
    name = name if isinstance(files, str) or len(files) == 1 else name.rstrip("0123456789 .-")
    title = f"{name}: {subject}" if name else subject
    return title[0].upper() + title[1:]


def _assumptions(result: Result) -> Iterator[Line]:
    """Yield what the result rests on: the data, mixing, depth, open sides and supplies."""
    flow, reading = result.flow, result.flow.reading
    if reading.variables:
        reader = f", read as {reading.model}" if reading.model else ""
        yield "data", f"the velocity is {', '.join(reading.variables)}{reader}"
    if reading.record:
        yield "", f"{reading.snapshots:,} snapshots from {reading.record}"
    along = " along the layers" if flow.space().chart.columns else ""
    yield "mixing", f"the diffusivity stands for all unresolved mixing{along}"
    table = result.case.get("flow") or {}
    if table.get("depth") is not None:
        terms = [str(table[key]) for key in ("depth", "elevation") if table.get(key)]
        yield "depth", " + ".join(terms)
    if flow.is_open:
        yield "open sides", f"{flow.fluid} that leaves through them does not come back"
    yield from supply_lines(result.tracers or {})
