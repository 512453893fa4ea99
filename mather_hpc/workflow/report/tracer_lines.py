"""The lines on where a tracer's sources and receptors are, and on each source's share."""

from collections.abc import Iterator, Mapping
from typing import Any

from mather_hpc.results.tabulation.tracers import height_text
from mather_hpc.workflow.report.phrases import Line, Summary

_WORTH_NAMING = 0.005  # of a receptor's mean: a smaller part is left to the JSON
_MOST_SOURCES = 5  # likewise


def shares_text(figures: Mapping[str, Any], floor: float) -> str:
    """Return the largest sources' shares of a receptor's mean, or "" if that is below the floor."""
    mean = figures["mean"]
    if mean < floor or mean <= 0:
        return ""
    parts = sorted(figures["by_source"].items(), key=lambda item: -item[1])[:_MOST_SOURCES]
    return ", ".join(
        f"{part / mean:.0%} from {source}" for source, part in parts if part >= _WORTH_NAMING * mean
    )


def site_lines(summary: Summary) -> Iterator[Line]:
    """Yield where `mather inspect` has found each source and receptor."""
    for label, sites in summary["sites"].items():
        for index, site in enumerate(sites):
            where = f"in the region {site['region']}" if "region" in site else ""
            if "at" in site:
                where = "at ({:.7g}, {:.7g})".format(*site["at"]) + height_text(site)
            of_tracer = f" of {site['tracer']}" if "tracer" in site else ""
            yield "" if index else label, f"{site['name']}{of_tracer}, {where}"
