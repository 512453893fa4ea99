"""The lines of `mather calibrate`: the verdict, the fitted diffusivity, and how well it fits."""

from collections.abc import Iterator

from mather_hpc.results.tables import diffusivity_text
from mather_hpc.workflow.report.phrases import Line, Summary


def calibration_lines(summary: Summary) -> Iterator[Line]:
    """Yield the lines for the summary of a calibration."""
    units, samples = summary["units"], summary["samples"]
    best, low, high = (
        diffusivity_text(value, units) for value in (summary["diffusivity"], *summary["range"])
    )
    yield "verdict", f"{summary['verdict']}: {summary['headline']}"
    yield "diffusivity", f"{best} fits best; from {low} to {high} is plausible (95%)"
    yield (
        "misfit",
        f"{summary['misfit']:.3g} (rms) in {len(samples)} samples of {summary['tracer']}, from the "
        f'column "{summary["column"]}"',
    )
    worst = max(samples, key=lambda sample: abs(sample["residual"]))
    yield (
        "",
        "the worst is line {line}, with {measured:.4g} for a solved {solved:.4g}".format(**worst),
    )
    if summary["verdict"] != "confirmed":
        return
    if "factor" in summary:
        yield "next", f"multiply flow.diffusivity by {summary['factor']:.3g}, to give it that mean"
    else:
        value = f'"{best.replace("²", "2")}"' if units else best
        yield "next", f"put diffusivity = {value} in the case's [flow]"
