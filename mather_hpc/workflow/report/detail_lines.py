"""The lines below a summary's answer: a section on the flow, the solver and each stage.

A section appears if the summary has its key, so the same code serves a run, a dry run and
`mather inspect`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from mather_hpc.durations import fitting_unit, readable
from mather_hpc.errors import counted
from mather_hpc.results.tabulation.tracers import height_text
from mather_hpc.workflow.report.phrases import (
    Line,
    Summary,
    is_span,
    size_text,
    tracked_set_lines,
)

_EIGENVALUES_SHOWN = 10
_LEAST_ESTIMATE = 2  # seconds: starting up takes about that long


def details(summary: Summary, *only: str) -> list[Line]:
    """Return the sections for all of the summary's keys, or for `only` some of them.

    The summary is the JSON of `mather show --json`. The result is one flat list of (label, text),
    in which an empty label continues the line before. `only` names keys of `sections`.
    """
    sections = {
        "flow": _flow_lines,
        "domain": _inspection_lines,
        "modes": _solver_lines,
        "eigenvalues": _spectrum_lines,
        "sets": _set_lines,
        "survival": _survival_lines,
        "check": _check_lines,
        "seconds": _timing_lines,
        "estimated_seconds": _estimate_lines,
    }
    keys = [key for key in only or sections if key in summary]
    return [line for key in keys for line in sections[key](summary)]


def _flow_lines(summary: Summary) -> Iterator[Line]:
    """Yield the flow's size and speed, and what reading it has assumed and changed."""
    flow, units = summary["flow"], summary["units"]
    speed = f"top speed {flow['speed']:.4g}"
    if units:
        speed += f" {units['length']}/{units['time']}"
    if "nodes" in flow:
        boundary = "with open sides" if flow["open"] else "closed"
        spacing = size_text(flow["spacing"], units)  # refinement in places leaves it as it was
        mesh = f"a mesh of {flow['nodes']:,} nodes, up to about {spacing} apart"
        if "layers" in flow:
            mesh = f"{counted(flow['layers'], 'layer')} over {mesh}"
        yield "flow", f"{mesh}, {boundary}; {speed}"
        if "layers" in flow:
            yield "", "the diffusivity κ acts along the layers, and K_z between them"
    else:
        yield "flow", f"{flow['modes']:,} Fourier modes, {speed}"
    if flow.get("unexplained_share"):
        order = flow.get("harmonics")
        fit = f"harmonics up to {order} leave" if order else "the mean leaves"
        yield "", f"{fit} {100 * flow['unexplained_share']:.3g}% (rms) unexplained"
    if flow["projected"]:
        yield "", f"the divergent part, {100 * flow['divergent_share']:.3g}% (rms), was removed"
    for note in flow["notes"]:
        yield "", note


def _inspection_lines(summary: Summary) -> Iterator[Line]:
    """Yield what `mather inspect` adds: the data's grid and times, the box, units and periods."""
    flow, units = summary["flow"], summary["units"]
    if "variables" in flow:
        grid = " × ".join(f"{count:,}" for count in flow["grid"])
        yield (
            "data",
            f"{', '.join(flow['variables'])} at {grid} points, {flow['land_share']:.0%} of them "
            f"land; top speed {flow['data_speed']:.4g}",
        )
    if flow.get("snapshots") == 1:
        yield "", f"1 snapshot, at {flow['record'].partition(' to ')[0]}"
    elif "snapshots" in flow:
        duration = readable(flow["duration"], units)
        yield "", f"{counted(flow['snapshots'], 'snapshot')} over {duration}: {flow['record']}"
    yield "domain", _box_text(summary["domain"])
    if units:
        yield "units", f"{units['length']} and {units['time']}"
    else:
        yield "units", "none are given, so any consistent ones"
    if "span" in flow:
        yield "span", f"{readable(flow['span'], units)} from {flow.get('start', 't = 0')}"
    elif "cycle" in flow:
        start = f" from {flow['epoch']}" if "epoch" in flow else ""
        ends = f"its ends differ by {flow['mismatch']:.1%}"
        yield "cycle", f"{readable(flow['cycle'], units)}{start}, repeated; {ends}"
    else:
        periods = ", ".join(readable(period, units) for period in summary["periods"])
        yield "periods", periods or "none: the flow is steady"
    if "sites" in summary:
        yield from _site_lines(summary)
    if "map" in summary:
        yield "map", summary["map"]
    if "section" in summary:
        yield "section", summary["section"]


def _box_text(domain: Mapping[str, Any]) -> str:
    names = ("longitude", "latitude") if domain["geographic"] else ("x1", "x2", "x3")
    sides = zip(names, domain["origin"], domain["size"], domain["walls"], strict=False)
    return "; ".join(
        f"{name} from {low:.6g} to {low + size:.6g}{'' if has_walls else ', periodic'}"
        for name, low, size, has_walls in sides
    )


def _solver_lines(summary: Summary) -> Iterator[Line]:
    """Yield the solver and its memory, after the sizes of Γ_S if the solver has a matrix."""
    solver = summary["solver"]
    memory = f"memory per rank about {summary['memory_per_rank'] / 1e9:.2f} GB"
    if not summary["nonzeros"] and solver in ("return-map", "block-lanczos"):
        yield "solver", f"{solver}, on {summary['largest_block']:,} unknowns; {memory}"
        return
    yield "matrix", f"{summary['modes']:,} modes, {summary['nonzeros']:,} nonzeros"
    yield (
        "",
        f"{counted(summary['blocks'], 'block')} besides single modes, the largest of "
        f"{summary['largest_block']:,} rows; solved as {summary['sectors']:,} of up to "
        f"{summary['largest_sector']:,}",
    )
    yield "solver", f"{solver}; {memory}"


def _spectrum_lines(summary: Summary) -> Iterator[Line]:
    if is_span(summary):
        yield "σ", ", ".join(f"{value:.4g}" for value in summary["singular_values"])
        return
    yield "eigenvalues", _eigenvalue_list(summary)
    yield "", f"largest residual {max(summary['residuals']):.1e}"
    if "settled_to" in summary:
        yield (
            "",
            f"the run chose {' and '.join(summary.get('refined') or ['the resolution'])}, and puts "
            f"the error that this leaves in λ at {summary['settled_to']:.1%}",
        )
    if summary["leading"]:
        edge = summary["edge_weight"]
        yield "leading", f"z = {_complex_text(summary['leading'])}"
        yield "", f"weight on the edge of S: {edge['m']:.2%} in m, {edge['n']:.2%} in n"


def _eigenvalue_list(summary: Summary) -> str:
    """Return the first few eigenvalues, with each near-copy z + 2πi m·α marked as one."""
    eigenvalues = summary["eigenvalues"]
    originals = summary.get("copy_of", [None] * len(eigenvalues))
    texts = []
    for eigenvalue, original in zip(eigenvalues[:_EIGENVALUES_SHOWN], originals, strict=False):
        mark = "" if original is None else f" (copy of {original + 1})"
        texts.append(_complex_text(eigenvalue) + mark)
    if len(eigenvalues) > _EIGENVALUES_SHOWN:
        texts.append(f"and {len(eigenvalues) - _EIGENVALUES_SHOWN} more")
    return ", ".join(texts)


def _complex_text(pair: list[float]) -> str:
    real, imag = pair
    return f"{real:.9g}{imag:+.9g}i" if imag else f"{real:.9g}"


def _set_lines(summary: Summary) -> Iterator[Line]:
    sets = summary["sets"]
    volumes = ", ".join(f"{volume:.1%}" for volume in sets["volumes"])
    yield "sets", f"{sets['method']}, source {sets['source']}: {volumes} of the domain at t = 0"
    for key in ("residual", "dimension", "overlap", "horizon"):
        if key in sets:
            yield "", f"{key} {sets[key]:.3g}"
    if "minima" in sets:
        yield "", "minima (near 0 is reliable): " + ", ".join(f"{m:.2f}" for m in sets["minima"])
    if summary.get("cores"):  # without cores, the answer has listed the sets already
        yield from tracked_set_lines(summary)


def _survival_lines(summary: Summary) -> Iterator[Line]:
    """Yield the particles' mean lifetime C and escape rate, beside what the paper expects."""
    survival = summary["survival"]
    started = survival["started"]
    if is_span(summary):
        yield "particles", f"{started:,} started inside, and {survival['counts'][-1]:,} never left"
        return

    unit_size, unit = fitting_unit(survival["cumulative"], summary["units"])

    def time_text(time: float, digits: int = 4) -> str:
        return f"{time / unit_size:.{digits}g} {unit}".strip()

    def lifetime_text(curve: Mapping[str, Any]) -> str:
        error = time_text(curve["cumulative_error"], digits=2)
        text = f"C = {curve['cumulative'] / unit_size:.4g} ± {error}"
        if curve["extrapolated"]:
            text += f" (tail extrapolated from t = {time_text(curve['time'][-1])})"
        return text

    yield "survival", f"{started:,} of {survival['particles']:,} particles started inside"
    yield "", f"{lifetime_text(survival)}; −1/(2λ) = {time_text(survival['expected_cumulative'])}"
    bound = survival["expected_escape_rate"]
    clauses = [f"escape rate {survival['escape_rate']:.4g} ± {survival['escape_rate_error']:.2g}"]
    if summary["sets"]["method"] == "CS1":
        clauses.append(f"λ = {bound / 2:.4g}, which it equals for CS1")
    yield "", "; ".join([*clauses, f"the paper's bound is 2λ = {bound:.4g}"])
    for index, curve in enumerate(survival.get("sets", ())):
        yield "", f"set {index}: {lifetime_text(curve)}, escape rate {curve['escape_rate']:.4g}"


def _check_lines(summary: Summary) -> Iterator[Line]:
    check = summary["check"]
    if not is_span(summary):
        exponents = zip(check["lyapunov"], check["lyapunov_error"], strict=True)
        yield "exponents", ", ".join(f"{value:.4g}±{error:.1g}" for value, error in exponents)
        segments = (f"[{low:.3g}, {high:.3g}]" for low, high in check["segments"])
        yield "Sacker–Sell", ", ".join(segments)
    yield "check", check["verdict"]
    for sentence in check["advice"]:
        yield "", sentence


def _timing_lines(summary: Summary) -> Iterator[Line]:
    times = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in summary["seconds"].items())
    hdf5 = "parallel" if summary["parallel_hdf5"] else "serial"
    ranks = counted(summary["ranks"], "rank")
    yield "run", f"{ranks}, {summary['backend']}, {hdf5} HDF5: {times}"


def _estimate_lines(summary: Summary) -> Iterator[Line]:
    """Yield a dry run's time for each stage, to one digit."""
    times = []
    for stage, seconds in summary["estimated_seconds"].items():
        rough = max(float(f"{seconds:.1g}"), _LEAST_ESTIMATE)
        times.append(f"{stage} {readable(rough, {'time': 's'})}")
    yield "time", f"very roughly: {', '.join(times)}"


def _site_lines(summary: Summary) -> Iterator[Line]:
    """Yield where `mather inspect` has found each source and receptor."""
    for label, sites in summary["sites"].items():
        for index, site in enumerate(sites):
            where = f"in the region {site['region']}" if "region" in site else ""
            if "at" in site:
                where = "at ({:.7g}, {:.7g})".format(*site["at"]) + height_text(site)
            of_tracer = f" of {site['tracer']}" if "tracer" in site else ""
            yield "" if index else label, f"{site['name']}{of_tracer}, {where}"
