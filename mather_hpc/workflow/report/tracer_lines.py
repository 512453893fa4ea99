"""The lines on where a tracer's sources and receptors are."""

from collections.abc import Iterator

from mather_hpc.results.tabulation.tracers import height_text
from mather_hpc.workflow.report.phrases import Line, Summary


def site_lines(summary: Summary) -> Iterator[Line]:
    """Yield where `mather inspect` has found each source and receptor."""
    for label, sites in summary["sites"].items():
        for index, site in enumerate(sites):
            where = f"in the region {site['region']}" if "region" in site else ""
            if "at" in site:
                where = "at ({:.7g}, {:.7g})".format(*site["at"]) + height_text(site)
            of_tracer = f" of {site['tracer']}" if "tracer" in site else ""
            yield "" if index else label, f"{site['name']}{of_tracer}, {where}"
