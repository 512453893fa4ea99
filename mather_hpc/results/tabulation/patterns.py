"""The tables of the spectrum and the sets: the slowest pattern, and each set or core."""

import math
from collections.abc import Iterator, Sequence

from mather_hpc.results.roundness import ROUND, round_cores
from mather_hpc.results.tabulation.scales import Scales, Summary, estimate, relative_error, share
from mather_hpc.results.tabulation.table import (
    PERCENT,
    PLAIN,
    Column,
    Estimate,
    Table,
    Unit,
    column_of,
    filled,
)

_PLACE_DIGITS = 5  # of a centre's coordinates


def pattern_tables(summary: Summary, scales: Scales) -> Iterator[Table]:
    """Yield the table of the slowest pattern, and then that of the cores or else of the sets."""
    verdict = summary.get("check", {}).get("verdict", "")
    if columns := filled(_slowest(summary, scales)):
        yield Table("rate", "The most lasting pattern", "Pattern", ("slowest",), columns, verdict)
    if cores := summary.get("cores"):
        shown = round_cores(cores)
        notes = ["A core is the round middle of a set. A circle has the roundness 1."]
        if len(shown) < len(cores):
            notes.append(f"Left out: {len(cores) - len(shown)} with a roundness over {ROUND}.")
        rows = tuple(f"core {core['set']}" for core in shown)
        columns = filled(_cores(shown, scales))
        yield Table(
            "cores", "Cores of the coherent sets", "Core", rows, columns, verdict, (*notes,)
        )
    elif sets := summary.get("sets"):
        rows = tuple(f"set {index}" for index in range(len(sets["volumes"])))
        doubtful = [row for row, ok in zip(rows, sets.get("reliable", ()), strict=False) if not ok]
        notes = [f"Not reliable: {', '.join(doubtful)}."] if doubtful else []
        columns = filled(_sets(summary, scales))
        yield Table("sets", "Coherent sets", "Set", rows, columns, verdict, (*notes,))


def _slowest(summary: Summary, scales: Scales) -> list[Column]:
    """Return a span's singular value, or the rate that the check allows to be quoted, if any."""
    if "singular_values" in summary:
        kept = Estimate(summary["singular_values"][0])
        return [column_of("singular_value", "Strength kept over the span", PERCENT, [kept])]
    check = summary.get("check", {"quote": "eigenvalue", "failed": []})  # it may not have run
    if "passage" in check["failed"]:
        passage = estimate(check["passage_time"], relative_error({}))
        return [column_of("passage_time", "Half has left after", scales.pattern, [passage])]
    if not summary.get("leading") or check["quote"] == "neither":
        return []
    rate, error = summary["leading"][0], relative_error(summary)
    if check["quote"] == "exponent":
        rate = check["lyapunov"][0]
        error = max(abs(check["lyapunov_error"][0] / rate), relative_error({}))
    return [
        column_of("rate", "Rate", scales.named("per {time}"), [estimate(rate, error)]),
        column_of("time", "Fades to 37% in", scales.pattern, [estimate(-1 / rate, error)]),
    ]


def _sets(summary: Summary, scales: Scales) -> list[Column]:
    sets, survival = summary["sets"], summary.get("survival")
    volumes = (Estimate(volume, 0.001) for volume in sets["volumes"])
    columns = [column_of("share", "Share of the fluid", PERCENT, volumes)]
    if "tracks" in sets:
        size, name = scales.length
        areas = (Estimate(area) for area in sets["areas"])
        columns.append(column_of("area", "Area", Unit(size**2, name and f"{name}²"), areas))
        columns += _ends(sets["tracks"])
    if survival and "singular_values" in summary:
        columns.append(column_of("kept", "Particles kept", PERCENT, map(share, survival["kept"])))
    elif survival:
        curves = survival.get("sets", [survival])
        lifetimes = (Estimate(each["cumulative"], each["cumulative_error"]) for each in curves)
        rates = (Estimate(each["escape_rate"], each["escape_rate_error"]) for each in curves)
        columns += [
            column_of("cumulative", "Mean stay of particles", scales.pattern, lifetimes),
            column_of("escape_rate", "Escape rate", scales.named("per {time}"), rates),
        ]
    return columns


def _cores(cores: Sequence[Summary], scales: Scales) -> list[Column]:
    radii = (Estimate(math.sqrt(core["area"] / math.pi)) for core in cores)
    return [
        column_of("radius", "Radius", scales.length, radii),
        column_of("roundness", "Roundness", PLAIN, (Estimate(c["roundness"]) for c in cores)),
        *_ends([core["track"] for core in cores]),
        column_of(
            "kept", "Particles that end in it", PERCENT, (share(c.get("kept")) for c in cores)
        ),
    ]


def _ends(tracks: Sequence[Sequence[Sequence[float]]]) -> Iterator[Column]:
    """Yield the coordinates of the first and last centre of each track [time][axis]."""
    for frame, word in ((0, "start"), (-1, "end")):
        for axis in range(len(tracks[0][frame]) if tracks else 0):
            places = (Estimate(track[frame][axis], most_digits=_PLACE_DIGITS) for track in tracks)
            yield column_of(f"{word}_x{axis + 1}", f"x{axis + 1} at the {word}", PLAIN, places)
