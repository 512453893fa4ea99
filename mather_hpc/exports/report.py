"""`mather report`: one self-contained HTML file that shows a result to someone without the program.

It has the verdict and the answers, an interactive map, each test with its outcome, the assumptions
and the figures. This module gathers them, and the Jinja template in page/ lays them out.

A `Line` is a label and a text, and an empty label continues the line before. `answer` words the
verdict and the main figures as such lines, and `details` words the named parts of the summary.
`flow.reading` records what was found and assumed in the user's input.
"""

import base64
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from mather_hpc.durations import readable
from mather_hpc.exports.output import PAPER, names_our_generator, read_for_export
from mather_hpc.exports.pages import write_page
from mather_hpc.exports.tracer_report import receptor_tables, supply_lines, tracer_findings
from mather_hpc.exports.viewer import map_data
from mather_hpc.inputs.case.writer import case_text
from mather_hpc.plots.gallery import figures_of
from mather_hpc.plots.style import style
from mather_hpc.results.result import Result
from mather_hpc.spaces.interface import Flow
from mather_hpc.trust.findings import CONFIRMED, REFUTED
from mather_hpc.workflow.report import Line, answer, details

# What each test asks, in the order of the report's table
_QUESTIONS = {
    "exponent": "Does another solution give the same slowest rate?",
    "particles": "Does the pattern decay at that rate under plain particles?",
    "omissions": "Does the discretised flow hold all of the input that matters?",
    "convergence": "Has the solver's iteration converged?",
    "sign": "Is the slowest pattern of one sign, as a concentration is?",
    "reading": "Does the input settle all that its reading had to assume?",
    "data": "Is enough of the flow left after fitting and balancing?",
    "survival": "Do the set's particles leave as that rate requires?",
    "passage": "Does the rate apply before the fluid has passed through?",
    "balancing": "What would the data give without balancing?",
    "residence": "Do a finer resolution and plain particles give the same residence times?",
    "tracers": "Do a finer resolution, the backward solve and particles give these concentrations?",
}
_CAPTIONS = {
    "plume": "A tracer's concentration. Lines mark the powers of ten on a logarithmic scale.",
    "receptors": "What the receptors get, and from which source.",
    "footprint": "What a load of 1 at each place would bring to one receptor, on average.",
    "residence": "How long fluid stays, by the place of its release.",
    "age": "The time since the water came in.",
    "river": "The share of the water that came from a river.",
    "section": "The same in a vertical section along the dashed line, with its heights stretched.",
    "release": "The mean residence time, by the time of release.",
    "dye": (
        "The share of a dye that is in the region which it filled. Unlike the flushing time, it "
        "counts what returns."
    ),
    "spectrum": "The solver's spectrum, beside what the check found.",
    "fibres": "The coherent sets, and the functions that define them.",
    "poles": "The sets from above each pole.",
    "survival": "The share of a set's particles that have never left it.",
    "particles": "Particles that started in the sets: those kept, and those that escaped.",
}


class Test(NamedTuple):
    """A row of the report's table of tests."""

    name: str  # a key of _QUESTIONS
    verdict: str
    finding: str  # what the test found, in sentences; it may be empty

    @property
    def question(self) -> str:
        return _QUESTIONS[self.name]

    @property
    def outcome(self) -> str:
        """The table's word for the verdict: "passed", "failed", "inconclusive" or "noted"."""
        if self.name == "balancing":  # it cannot fail
            return "noted"
        return {CONFIRMED: "passed", REFUTED: "failed"}.get(self.verdict, self.verdict)


def write_report(path: Path, output: Path, force: bool, section: Any = None) -> Path:
    """Write the report of the result file at `path`, and return the output's path."""
    result = read_for_export(path, output, names_our_generator, force)
    summary = result.summary
    (_, verdict), *answers = answer(summary)
    write_page(
        "report.html",
        output,
        title=path.name,
        # The verdict itself, the colon, and its reason
        verdict=verdict.partition(": "),
        answers=answers,
        warnings=summary["warnings"],
        map=map_data(result, section),
        tests=[*_rate_tests(result), *_residence_test(result), *_tracer_tests(result)],
        receptor_tables=list(receptor_tables(result.tracers or {})),
        assumptions=[*_assumptions(result), *details(summary, "flow")],
        # A further region's map is named "residence-REGION", and has the caption of "residence".
        figures=[
            (name, _CAPTIONS[name.partition("-")[0]], _png_in_base64(draw))
            for name, draw in figures_of(result, section=section).items()
        ],
        details=details(summary, "modes", "eigenvalues", "sets", "survival", "check", "seconds"),
        versions=summary["versions"],
        case=case_text(result.case),
        paper=PAPER,
    )
    return output


def _rate_tests(result: Result) -> Iterator[Test]:
    """Yield the check's tests, also those that report a finding only when they fail."""
    check, flow = result.check, result.flow
    if check is None:
        return
    findings = {finding.test: finding for finding in check.findings}
    always_made = {"convergence", "reading", "data"}
    if check.input_tests:
        always_made.add("omissions")
        if flow.is_open and not flow.span:
            always_made.add("sign")
    for name in _QUESTIONS:
        if name in findings:
            yield Test(name, findings[name].verdict, " ".join(findings[name].advice))
        elif name in always_made:
            yield Test(name, CONFIRMED, "")


def _residence_test(result: Result) -> Iterator[Test]:
    """Yield the comparison of the residence times with plain particles, if that stage has run.

    In its summary, "direct" is the mean time that plain particles stay, and "residence", or for
    the whole domain "mean", is the solver's. "within" names a region that stands in for the
    domain.
    """
    if result.residence is None:
        return
    summary, units = result.residence.summary, result.flow.units
    regions: dict[str, Any] = dict(summary.get("regions", {}))
    if "direct" in summary and "within" not in summary:
        regions["the domain"] = summary | {"residence": summary["mean"]}
    sentences = [
        f"In {name}, plain particles stay for {readable(region['direct'], units)} ± "
        f"{region['direct_error'] / region['direct']:.0%}, and the solver gives "
        f"{readable(region['residence'], units)}."
        for name, region in regions.items()
    ]
    if summary["verdict"] != CONFIRMED:
        headline = summary["headline"]
        sentences.append(f"{headline[0].upper()}{headline[1:]}.")
    yield Test("residence", summary["verdict"], " ".join(sentences))


def _tracer_tests(result: Result) -> Iterator[Test]:
    for verdict, finding in tracer_findings(result.tracers or {}):
        yield Test("tracers", verdict, finding)


def _assumptions(result: Result) -> Iterator[Line]:
    """Yield what the result rests on: the data, time, diffusivity, depth and open sides."""
    flow, reading = result.flow, result.flow.reading
    if reading.variables:
        reader = f", read as {reading.model}" if reading.model else ""
        yield "data", f"the velocity is {', '.join(reading.variables)}{reader}"
    if reading.record:
        yield "", f"{reading.snapshots:,} snapshots from {reading.record}"
    yield "time", _driving_text(flow)
    unit = " {length}²/{time}".format(**flow.units) if flow.units else ""
    mixing = (
        "unresolved mixing along the layers" if flow.space().chart.columns else "unresolved mixing"
    )
    yield "diffusivity", f"{flow.diffusivity:.3g}{unit}, which stands for all {mixing}"
    table = result.case.get("flow") or {}
    if table.get("depth") is not None:
        terms = [str(table[key]) for key in ("depth", "elevation") if table.get(key)]
        yield "depth", " + ".join(terms)
    if flow.is_open:
        yield "open sides", f"{flow.fluid} that leaves through them does not come back"
    yield from supply_lines(result.tracers or {})


def _driving_text(flow: Flow) -> str:
    if flow.span:
        return f"a span of {readable(flow.span, flow.units)}, and nothing beyond it"
    if flow.reading.cycle:
        return f"a cycle of {readable(flow.reading.cycle, flow.units)}, repeated for ever"
    if not flow.driving:
        return "a steady flow"
    if flow.reading.tides:
        driving = "the tides " + ", ".join(flow.reading.tides)
    else:
        periods = [readable(1 / abs(frequency), flow.units) for frequency in flow.alpha]
        driving = "periods of " + ", ".join(periods)
    return f"{driving} and the mean flow, repeated for ever"


def _png_in_base64(draw: Callable[[], Figure]) -> str:
    png = io.BytesIO()
    with style():
        draw().savefig(png, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()
