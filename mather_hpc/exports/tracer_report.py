"""The report's words on tracers: their supplies, and the tests' findings."""

from collections.abc import Iterator, Mapping

from mather_hpc.plumes.result import Tracer, by_losses
from mather_hpc.results.tabulation.table import known_digits
from mather_hpc.results.tabulation.tracers import height_text
from mather_hpc.trust.findings import CONFIRMED
from mather_hpc.workflow.report.phrases import Line

# The words for each of the summary's "tests", whose value is a share
_MEASURED = {
    "budget": "The budget of mass closes to {}.",
    "adjoint": "The forward and backward solves differ by {}.",
    "undershoot": "The fields dip below 0 by {} of their peak.",
    "direct": "Plain particles give {} of the mass.",
}


def supply_lines(tracers: Mapping[str, Tracer]) -> Iterator[Line]:
    """Yield how much of each tracer comes in, and where."""
    lines = [text for name, tracer in tracers.items() for text in _supplies(name, tracer)]
    if sources := [site for each in tracers.values() for site in each.summary["sources"].values()]:
        over = "in their layer" if any("sigma" in site for site in sources) else "over the depth"
        lines.append(f"Loads are constant, and mix at once {over}, with no jet or buoyancy")
    for index, text in enumerate(lines):
        yield "" if index else "supplies", text


def _supplies(name: str, tracer: Tracer) -> Iterator[str]:
    summary, units = tracer.summary, tracer.flow.units
    per_time, length = (
        (f"per {units['time']}", f" {units['length']}") if units else ("per time", "")
    )
    for source, site in summary["sources"].items():
        if "at" in site:
            place = ", ".join(f"{x:.7g}" for x in site["at"])
            where = f"within {known_digits(site['radius'], most=2)}{length} of ({place})"
            where += height_text(site)
        else:
            where = f"over the region {site['region']}"
        yield f"{source} adds {known_digits(site['load'], most=6)} of {name} {per_time}, {where}"
    for water in ("sea", "river"):
        if summary[water]:
            yield f"{water} water comes in with {name} at {known_digits(summary[water], most=6)}"


def tracer_findings(tracers: Mapping[str, Tracer]) -> Iterator[tuple[str, str]]:
    """Yield the verdict and the sentences on what was measured, for each decay rate."""
    for group in by_losses(tracers):
        summary = next(iter(group.values())).summary
        sentences = [f"For {', '.join(group)}."] if len(group) < len(tracers) else []
        if "settled_to" in summary:
            sentences.append(f"Refinement leaves an error of {_share(summary['settled_to'])}.")
        tests = summary["tests"]
        sentences += [
            _MEASURED[key].format(_share(tests[key])) for key in _MEASURED if key in tests
        ]
        if summary["verdict"] != CONFIRMED:
            headline = summary["headline"]
            sentences.append(f"But {headline}.")
        yield summary["verdict"], " ".join(sentences)


def _share(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"
