"""The lines that open a summary: the verdict, and the figures that are in no table.

A summary is the JSON of `mather show --json`, and a `Line` is a label and a text; an empty label
continues the line before. A stage has finished if it is a key of the summary's "seconds". The
summary's "leading" is the leading eigenvalue as [λ, η]. In its "check", "quote" says which rate to
cite, and the failed test "passage" means that the fluid passes through before λ applies.
"""

from collections.abc import Iterator

from mather_hpc.results.stages import RESIDENCE, TRACERS
from mather_hpc.results.verdicts import headline_of, worst_judged
from mather_hpc.workflow.report.phrases import Line, Summary, duration_text, fluid_name, is_span


def verdict_lines(summary: Summary) -> Iterator[Line]:
    """Yield the worst verdict, each stage's own if any has failed, and that a run was cut off."""
    worst = worst_judged(summary)
    if worst:
        yield "verdict", f"{worst['verdict']}: {headline_of(summary)}"
    else:
        *_, last = summary["seconds"]
        yield "verdict", f"none yet: the result goes up to the {last} stage, and the check is later"
    stages = {"the rate": summary.get("check"), "the times": summary.get(RESIDENCE)}
    stages |= {f"the tracer {name}": each for name, each in summary.get(TRACERS, {}).items()}
    judged = {subject: stage for subject, stage in stages.items() if stage}
    if worst and worst["verdict"] != "confirmed" and len(judged) > 1:
        for subject, stage in judged.items():
            is_told = stage["verdict"] == "confirmed" or stage["headline"] == worst["headline"]
            reason = "" if is_told else f": {stage['headline']}"
            yield "", f"for {subject}, {stage['verdict']}{reason}"
    if missing := missing_stages(summary):
        yield (
            "unfinished",
            f"the run stopped, or is still going, before the {missing[0]} stage's end",
        )


def missing_stages(summary: Summary) -> list[str]:
    """Return the stages that the run was asked for, and has not finished."""
    return [stage for stage in summary.get("stages", ()) if stage not in summary["seconds"]]


def pattern_lines(summary: Summary) -> Iterator[Line]:
    """Yield a span's leading singular value, or else the decay rate and the particles' lifetime."""
    if is_span(summary):
        span = duration_text(summary["flow"]["span"], summary["units"])
        yield (
            "survival",
            f"the most lasting pattern keeps {summary['singular_values'][0]:.1%} of its strength "
            f"over {span}{_if_untested(summary)}",
        )
        return
    if summary.get("leading"):
        yield from _rate_lines(summary)
    if summary.get("survival"):
        yield "particles", _lifetime(summary)


def _rate_lines(summary: Summary) -> Iterator[Line]:
    """Yield the decay rate that the check allows to be quoted: λ, the top exponent, or neither."""
    units = summary["units"]
    fluid = fluid_name(summary)
    check = summary.get("check", {"quote": "eigenvalue", "failed": []})  # it may not have run
    if "passage" in check["failed"]:
        passage = duration_text(check["passage_time"], units)
        yield "passage", f"half of the {fluid} has left after {passage}"
        return

    per_time = f" per {units['time']}" if units else ""
    rate = summary["leading"][0]
    if check["quote"] == "neither":
        yield "rate", f"none to quote. The solver's is {rate:.4g}{per_time}"
    else:
        error = ""
        if check["quote"] == "exponent":
            rate = check["lyapunov"][0]
            error = f" ± {check['lyapunov_error'][0]:.2g} (the check's)"
        is_flushed = "flushing_time" in summary
        meaning = f"the {fluid} is flushed" if is_flushed else "the slowest pattern fades"
        meaning += f" by a factor e in {duration_text(-1 / rate, units)}"
        yield "rate", f"{rate:.4g}{per_time}{error}: {meaning}{_if_untested(summary)}"
    unbalanced = check.get("unbalanced_rate", 0)
    if unbalanced < 0:
        time = duration_text(-1 / unbalanced, units)
        yield "", f"without balancing it would be {unbalanced:.3g}{per_time}, or {time}"


def _lifetime(summary: Summary) -> str:
    """Return the clause on C, the mean time for which the sets keep their particles."""
    volumes = summary["sets"]["volumes"]
    if len(volumes) > 1:
        subject = f"{len(volumes)} sets, {sum(volumes):.1%} of the fluid, keep their"
    else:
        subject = f"the {summary['sets']['method']} set, {sum(volumes):.1%} of the fluid, keeps its"
    lifetime = duration_text(summary["survival"]["cumulative"], summary["units"])
    return f"{subject} particles for {lifetime} on average"


def _if_untested(summary: Summary) -> str:
    return "" if "check" in summary else " (not tested, as the check has not run)"
