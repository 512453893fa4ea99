"""A run's overall verdict, which is the worst of its stages'.

It imports nothing heavy, so that `mather show` starts at once.
"""

from collections.abc import Iterable
from typing import Any

from mather_hpc.results.stages import RESIDENCE, TRACERS

_FROM_WORST = ("not confirmed", "inconclusive", "confirmed")


def worst_judged(summary: dict[str, Any]) -> dict[str, Any] | None:
    """Return the part of a summary that has the worst "verdict", or None if none has one yet."""
    judged = [summary[stage] for stage in ("check", RESIDENCE) if stage in summary]
    judged += summary.get(TRACERS, {}).values()
    return min(judged, key=lambda part: _FROM_WORST.index(part["verdict"]), default=None)


def worst_of(verdicts: Iterable[str]) -> str:
    """Return the worst of some verdicts, or "" if all of them are."""
    return min(filter(None, verdicts), key=_FROM_WORST.index, default="")


def headline_of(summary: dict[str, Any]) -> str | None:
    """Return the reason for the run's verdict, or None if it has none yet."""
    worst = worst_judged(summary)
    if worst is None:
        return None
    subjects = {RESIDENCE: "residence times", TRACERS: "concentrations", "check": "slowest rate"}
    *others, last = (subject for stage, subject in subjects.items() if summary.get(stage))
    if worst["verdict"] == "confirmed" and others:  # no one stage's reason speaks for all
        return f"independent tests give the same {', '.join(others)} and {last}"
    return str(worst["headline"])
