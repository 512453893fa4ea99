"""The output of each stage as the JSON that scripts read; `Result.summary` joins them.

docs/result-file.md lists the keys. Keys may be added, and none removed.
"""

from typing import Any

from mather_hpc.particles.survival import Curve, Survival
from mather_hpc.sets.family import Recipe
from mather_hpc.sets.fibres import Fibres
from mather_hpc.spaces.interface import Flow
from mather_hpc.spectrum.result import Spectrum
from mather_hpc.trust.input_tests import InputTests
from mather_hpc.trust.verdict import Check


def flow_summary(flow: Flow) -> dict[str, Any]:
    """Return the top-level keys that describe the flow.

    `facts` are its sizes, and `reading` is what was found and assumed in the user's input.
    """
    facts = flow.facts()
    summary: dict[str, Any] = {
        "space": flow.kind,
        "units": flow.units,
        "diffusivity": float(f"{flow.diffusivity:.12g}"),  # without the rounding errors of ε²/2
    }
    if "nodes" in facts:
        summary["nodes"] = facts["nodes"]
    if not flow.span:
        summary["periods"] = (1 / abs(flow.alpha)).tolist()
    summary["flow"] = {"speed": flow.speed, **facts, **flow.reading.as_json()}
    return summary


def _pair(z: complex) -> list[float]:
    return [float(z.real), float(z.imag)]


def spectrum_summary(spectrum: Spectrum) -> dict[str, Any]:
    """Return the top-level keys that describe the solver and its eigenvalues.

    Complex numbers are [real, imaginary]. "leading" is the rightmost eigenvalue that is not
    neutral, or None if all are. "copy_of" gives for each near-copy the index of the eigenvalue
    that it copies. "edge_weight" is the share of the leading |f|² on the edge of S, in the
    harmonics m and in space n. "flushing_time" is an open basin's decay time.
    """
    summary = {
        **spectrum.details,
        "eigenvalues": [_pair(z) for z in spectrum.eigenvalues],
        "residuals": spectrum.residuals.tolist(),
        "leading": None,
    }
    if spectrum.copy_of is not None:
        summary["copy_of"] = [None if index < 0 else index for index in spectrum.copy_of.tolist()]
    # `slowest` lists the eigenpairs that are not neutral, and `index(0)` is the first of them.
    if len(spectrum.slowest):
        in_m, in_n = spectrum.edge_weights[spectrum.index(0)].tolist()
        summary |= {"leading": _pair(spectrum.leading), "edge_weight": {"m": in_m, "n": in_n}}
        if spectrum.flow.is_open and not spectrum.flow.span:
            summary["flushing_time"] = -1 / spectrum.leading.real
    return summary


def sets_summary(recipe: Recipe, fibres: Fibres, eigenvalue: complex) -> dict[str, Any]:
    """Return the value of the key "sets".

    `eigenvalue` is that of the sets' first mode, and "volumes" are the sets' shares of the fluid
    at t = 0. The fibres' report has what else was found, such as the sets' tracks.
    """
    return {
        "method": recipe.method,
        "source": recipe.source,
        "eigenvalue": _pair(eigenvalue),
        "volumes": fibres.volumes.tolist(),
        **{key: value for key, value in fibres.report.items() if key != "cores"},
    }


def _curve_summary(curve: Curve) -> dict[str, Any]:
    """Return one curve p(t). "cumulative" is the mean lifetime C = ∫p dt.

    "extrapolated" says that particles were left at the end, so that C includes a fitted tail.
    """
    return {
        "time": curve.time.tolist(),
        "probability": curve.probability.tolist(),
        "started": int(curve.counts[0]),
        "cumulative": curve.cumulative,
        "cumulative_error": curve.cumulative_error,
        "extrapolated": curve.extrapolated,
        "escape_rate": curve.escape_rate,
        "escape_rate_error": curve.escape_rate_error,
    }


def survival_summary(survival: Survival, rate: float) -> dict[str, Any]:
    """Return the value of the key "survival", with what the paper expects for this λ.

    `rate` is λ, which is negative. The paper expects an escape rate of 2λ, and C = −1/(2λ).
    "kept" is each set's last p, and "bound" is the proven lower bound on p(t).
    """
    summary = _curve_summary(survival) | {
        "counts": survival.counts.tolist(),
        "particles": survival.particles,
        "particle_steps": survival.particle_steps,
        "expected_escape_rate": 2 * rate,
        "expected_cumulative": -0.5 / rate,
    }
    summary["kept"] = [float(curve.probability[-1]) for curve in survival.sets]
    if len(survival.sets) > 1:
        summary["sets"] = [_curve_summary(curve) for curve in survival.sets]
    if survival.bound is not None:
        summary["bound"] = survival.bound.tolist()
    return summary


def check_summary(check: Check) -> dict[str, Any]:
    """Return the value of the key "check".

    "headline" explains the verdict, "failed" names the tests that failed, and "quote" says which
    rate to cite: "eigenvalue", "exponent" or "neither". "segments" are the Sacker–Sell segments,
    and "gaps" lie between them. "radius" and "step" are the check's resolution in space and
    time, and "time" is how long it averaged.
    """
    exponents = check.exponents
    against_input = _input_summary(check.input_tests) if check.input_tests else {}
    return against_input | {
        "verdict": check.verdict,
        "headline": check.headline,
        "failed": list(check.failed),
        "quote": check.quote,
        "advice": check.advice,
        "lyapunov": exponents.lyapunov.tolist(),
        "lyapunov_error": exponents.errors.tolist(),
        "segments": exponents.segments.tolist(),
        "gaps": exponents.gaps.tolist(),
        "radius": exponents.radius,
        "step": exponents.step,
        "time": exponents.time,
        "verified": exponents.verified,
    }


def _input_summary(tests: InputTests) -> dict[str, Any]:
    """Return the keys for the tests against the input itself.

    "omissions" is what even the check's finest space lacks. "direct_*" is the decay rate under
    plain particles, and their medium is the form of the flow that they moved in. "unbalanced_*"
    is that rate in the data before balancing. "passage_time" is the time in which half of the
    water leaves.
    """
    summary: dict[str, Any] = {"omissions": tests.as_json()["unseen"]}
    if direct := tests.direct:
        summary |= {
            "direct_rate": direct.rate,
            "direct_rate_error": direct.error,
            "direct_particles": direct.particles,
            "direct_medium": direct.medium.value,
        }
    if unbalanced := tests.unbalanced:
        summary |= {"unbalanced_rate": unbalanced.rate, "unbalanced_rate_error": unbalanced.error}
    if tests.passage:
        summary["passage_time"] = tests.passage
    return summary
