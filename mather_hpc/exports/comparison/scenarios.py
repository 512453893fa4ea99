"""The results that are compared, their names, and whether they can be compared at all."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mather_hpc.errors import InputError, shorten
from mather_hpc.exports.comparison.places import share_in_water
from mather_hpc.exports.georeference import crs_of
from mather_hpc.results.result import Result
from mather_hpc.results.verdicts import headline_of
from mather_hpc.workflow.report.answer_lines import missing_stages

_LEAST_OVERLAP = 0.01  # of either one's fluid


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str  # no other scenario has it
    path: Path  # for messages alone
    result: Result

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @property
    def verdict(self) -> str:
        return str(self.summary["verdict"])

    @property
    def reason(self) -> str:
        """Why it has that verdict."""
        return str(headline_of(self.summary))


def scenarios_of(paths: Sequence[Path], results: Sequence[Result]) -> list[Scenario]:
    """Return the named results, or raise an InputError if one cannot be set beside the first."""
    names = _names(paths, [result.case.get("title") for result in results])
    scenarios = list(map(Scenario, names, paths, results))
    for scenario in scenarios:
        if "verdict" not in scenario.summary or missing_stages(scenario.summary):
            raise InputError(
                f"{scenario.path} is unfinished, and so has no verdict on all its numbers. Go on "
                "with `mather run --resume`."
            )
    for other in scenarios[1:]:
        if fault := _mismatch(scenarios[0].result, other.result):
            raise InputError(f"{paths[0]} and {other.path} cannot be compared: {fault}")
    return scenarios


def _names(paths: Sequence[Path], titles: Sequence[str | None]) -> list[str]:
    """Return each title that no other has, or else the file's stem, if need be with a number."""
    counts = Counter(titles)
    pairs = zip(titles, paths, strict=True)
    names = [shorten(title if title and counts[title] == 1 else path.stem) for title, path in pairs]
    if len(set(names)) == len(names):
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def _mismatch(first: Result, other: Result) -> str | None:
    """Return why two results are not of one place, with the cure."""
    flows = first.flow, other.flow
    if len(dimensions := dict.fromkeys(flow.domain.dimension for flow in flows)) > 1:
        return "one flow is {}D and the other {}D. Compare runs of one domain.".format(*dimensions)
    if first.flow.units != other.flow.units:
        units = ("{length} and {time}".format(**f.units) if f.units else "none" for f in flows)
        return "their units are {}, and {}. Run both cases in the same ones.".format(*units)
    if any(flow.domain.geographic for flow in flows) and not all(map(crs_of, flows)):
        return "one is in degrees, and the other names no projection. Give that as flow.crs."
    spaces = first.whole_flow.space(), other.whole_flow.space()
    if max(share_in_water(*spaces), share_in_water(*spaces[::-1])) < _LEAST_OVERLAP:
        return (
            "they are of different places. If they are one place on two maps, name each map in "
            "flow.crs."
        )
    return None
