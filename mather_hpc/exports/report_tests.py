"""The report's account of the tests behind the verdict: what each asks, and what it found."""

from collections.abc import Iterator
from typing import NamedTuple

from mather_hpc.exports.tracer_report import tracer_findings
from mather_hpc.results.result import Result
from mather_hpc.results.stages import RESIDENCE
from mather_hpc.results.tables import Column, Table
from mather_hpc.results.tabulation.scales import Scales, Summary, estimate, stays_of
from mather_hpc.results.tabulation.table import PERCENT, Estimate, column_of
from mather_hpc.trust.findings import CONFIRMED, REFUTED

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


def tests_of(result: Result) -> Iterator[Test]:
    """Yield the tests of the residence times, of the tracers, and of the slowest rate."""
    if result.residence:
        summary = result.residence.summary
        sentences = []
        if "settled_to" in summary:
            sentences.append(f"Refinement leaves an error of {summary['settled_to']:.1%}.")
        if summary["verdict"] != CONFIRMED:
            headline = summary["headline"]
            sentences.append(f"{headline[0].upper()}{headline[1:]}.")
        yield Test("residence", summary["verdict"], " ".join(sentences))
    for verdict, finding in tracer_findings(result.tracers or {}):
        yield Test("tracers", verdict, finding)
    yield from _rate_tests(result)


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


def particle_table(summary: Summary) -> Table | None:
    """Return the residence times beside the "direct" ones of plain particles, if there are any."""
    stays = stays_of(summary) if summary.get(RESIDENCE) else {}
    stays = {name: stay for name, stay in stays.items() if "direct" in stay}
    if not stays:
        return None
    unit, rows = Scales.of([summary]).stay, stays.values()
    errors = (Estimate(row["direct_error"] / row["direct"], 0.001) for row in rows)

    def times(key: str, heading: str) -> Column:
        """With three digits, so that the two methods can be told apart."""
        return column_of(key, heading, unit, (estimate(row[key], 0.001) for row in rows))

    columns = (
        times("residence", "Solver"),
        times("direct", "Plain particles"),
        column_of("direct_error", "Their standard error", PERCENT, errors),
    )
    return Table(
        "particles", "Mean residence time, by two methods", "Region", (*stays,), columns, ""
    )
