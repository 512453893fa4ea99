"""What a result's numbers rest on, in words. Nothing heavy is imported, for `mather show`."""

from collections.abc import Mapping
from typing import Any

from mather_hpc.durations import readable
from mather_hpc.results.stages import RESIDENCE, TRACERS


def conditions_of(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the "diffusivity" and, if the summary tells it, the "forcing", as (label, text)."""
    diffusivity = diffusivity_text(summary["diffusivity"], summary["units"])
    if "layers" in summary["flow"]:
        diffusivity += " along the layers"
    if summary["flow"].get("diffusivity_varies"):
        diffusivity += " on average; it varies from place to place"
    forcing = forcing_text(summary)
    return [("diffusivity", diffusivity), *([("forcing", forcing)] if forcing else [])]


def diffusivity_text(diffusivity: float, units: Mapping[str, str] | None) -> str:
    """Return a diffusivity to three digits, with its unit if it has one."""
    unit = " {length}²/{time}".format(**units) if units else ""
    return f"{float(f'{diffusivity:.3g}'):g}{unit}"


def forcing_text(summary: Mapping[str, Any]) -> str:
    """Return what drives the flow and what that leaves out, or "" if an old summary hides it."""
    flow, units = summary["flow"], summary["units"]
    nameless = "" if units else " time units"
    if "span" in flow:
        start = f" from {flow['start']}" if "start" in flow else ""
        return (
            f"all that the flow has in a span of {readable(flow['span'], units)}{nameless}{start}"
        )
    if "cycle" in flow:
        return (
            f"all that the flow has in a cycle of {readable(flow['cycle'], units)}{nameless}, "
            f"repeated for ever; its ends differ by {flow['mismatch']:.1%}"
        )
    if tides := flow.get("tides"):
        noun = "tides" if len(tides) > 1 else "tide"
        return f"the {noun} {', '.join(tides)} and the mean current; no wind or other event"
    if "periods" not in summary:
        stages = [summary.get(RESIDENCE), *summary.get(TRACERS, {}).values()]
        return next((stage["forcing"] for stage in stages if stage), "")

    periods = ", ".join(readable(period, units) for period in summary["periods"])
    noun = "periods" if len(summary["periods"]) > 1 else "a period"
    driving = f"{noun} of {periods}{nameless}" if periods else "a steady flow"
    if summary["space"] == "waves":  # a flow in a box stands for no sea or weather
        return driving
    is_air = flow.get("fluid") == "air"
    if not periods:
        return f"{driving}; no {'' if is_air else 'tide, wind or other '}event"
    return f"{driving}, and the mean {'wind' if is_air else 'current'}; no other event"
