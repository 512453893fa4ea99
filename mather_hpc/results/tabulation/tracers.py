"""The tables of the tracers stage: what each receptor gets, and the tracers themselves."""

import math
from collections.abc import Iterator

from mather_hpc.results.stages import TRACERS
from mather_hpc.results.tabulation.scales import (
    Scales,
    Summary,
    estimate,
    relative_error,
    time_in_tide,
)
from mather_hpc.results.tabulation.table import BELOW, PLAIN, Estimate, Table, column_of, filled
from mather_hpc.results.verdicts import worst_judged

_FAINT = 0.1  # of a receptor's mean: a source's smaller part is right only beside this


def tracer_tables(summary: Summary, scales: Scales) -> Iterator[Table]:
    """Yield the receptors' table of each tracer that has a source, and then that of all tracers."""
    for name, tracer in summary[TRACERS].items():
        if tracer["receptors"] and _has_source(tracer):
            yield _receptors(name, tracer, scales)
    yield _tracers(summary[TRACERS], scales)


def height_text(site: Summary) -> str:
    """Return the words that follow a site's name or place if it has a σ, and else ""."""
    if "sigma" not in site:
        return ""
    return {-1: " at the bed", 0: " at the surface"}.get(
        site["sigma"], f" at σ = {site['sigma']:g}"
    )


def _has_source(tracer: Summary) -> bool:
    return bool(tracer["sources"] or tracer["sea"] or tracer["river"])


def _receptors(name: str, tracer: Summary, scales: Scales) -> Table:
    rows, floor, error = tracer["receptors"].values(), tracer["floor"], relative_error(tracer)
    # Without a load, it is in the unit of the sea's or the river's value, which is not known.
    unit = scales.named("per {length}³") if tracer["sources"] else PLAIN

    def known(value: float, beside: float = 0.0) -> Estimate:
        return Estimate(value, error * max(abs(value), beside, floor), floor)

    peaks = (known(each["peak"]) for each in rows)
    moments = (
        time_in_tide(
            each.get("peak_after_high_water") if each["peak"] >= floor else None, scales.tide
        )
        for each in rows
    )
    columns = [
        column_of("mean", "Mean", unit, (known(each["mean"]) for each in rows)),
        column_of("peak", "Peak", unit, peaks),
        column_of("peak_after_high_water", "Time of peak, after high water", scales.tide, moments),
    ]
    sources = next(iter(rows))["by_source"]
    for source in sources:
        parts = (known(each["by_source"][source], _FAINT * each["mean"]) for each in rows)
        columns.append(column_of(f"from:{source}", f"Mean from {source}", unit, parts))

    notes = [] if tracer["sources"] else ["The unit is that of its value in sea or river water."]
    if any(BELOW in column.bounds for column in columns):
        notes.append("A value with < is known only to be that small.")
    if heights := [
        f"{r}{height_text(at)}" for r, at in tracer["receptors"].items() if "sigma" in at
    ]:
        notes.append(f"Taken at one height: {'; '.join(heights)}.")
    return Table(
        f"receptors:{name}",
        f"Concentration of {name} at the receptors",
        "Receptor",
        tuple(tracer["receptors"]),
        filled(columns),
        tracer["verdict"],
        tuple(notes),
    )


def _tracers(tracers: Summary, scales: Scales) -> Table:
    rows = tracers.values()

    def given(value: float | None) -> Estimate | None:
        return Estimate(value) if value else None

    loads = (given(sum(site["load"] for site in each["sources"].values())) for each in rows)
    t90s = (given(each["decay"] and math.log(10) / each["decay"]) for each in rows)
    speeds = (given(each.get("settling")) for each in rows)
    masses = (
        estimate(each["mass"] if each["sources"] else None, relative_error(each)) for each in rows
    )
    columns = [
        column_of("load", "Total load", scales.named("per {time}"), loads),
        column_of("sea", "In sea water", PLAIN, (given(each["sea"]) for each in rows)),
        column_of("river", "In river water", PLAIN, (given(each["river"]) for each in rows)),
        column_of("t90", "Decays to a tenth in", scales.decay, t90s),
        column_of("settling", "Settles at", scales.named("{length}/{time}"), speeds),
        column_of("mass", "Mean amount present", PLAIN, masses),
    ]
    notes = [
        f"{name} has no source, and so only its receptors' footprints."
        for name, tracer in tracers.items()
        if not _has_source(tracer)
    ]
    if not any(tracer["receptors"] for tracer in rows):
        notes.append("The case names no [receptors], so concentrations are in the maps alone.")
    worst = worst_judged({TRACERS: tracers})
    assert worst
    return Table(
        "tracers",
        "Tracers",
        "Tracer",
        tuple(tracers),
        filled(columns),
        worst["verdict"],
        tuple(notes),
    )
