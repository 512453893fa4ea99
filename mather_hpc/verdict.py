"""Whether to believe an eigenvalue, in plain words."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.cocycle.lyapunov import Exponents
from mather_hpc.fourier import lattice
from mather_hpc.particles.survival import Curve
from mather_hpc.spectrum.eigenpairs import Spectrum

AGREEMENT = 0.1  # of the top exponent


@dataclass(frozen=True, eq=False)
class Check:
    """The leading λ held against the top Lyapunov exponent."""

    verdict: str  # "confirmed", "not confirmed" or "inconclusive"
    advice: list[str]
    exponents: Exponents


def judge(rate: float, exponents: Exponents) -> str:
    top = exponents.lyapunov[0]
    excess = abs(rate - top) - AGREEMENT * abs(top)
    if excess > exponents.errors[0]:
        return "not confirmed"
    return "confirmed" if excess <= 0 and exponents.verified else "inconclusive"


def assess(spectrum: Spectrum, exponents: Exponents, survival: Curve | None = None) -> Check:
    rate, top = spectrum.leading.real, exponents.lyapunov[0]
    verdict = judge(rate, exponents)
    measured = f"{top:.4g} ± {exponents.errors[0]:.2g}"
    distance = f"λ = {rate:.4g} is {abs(rate / top - 1):.1%} away from the top Lyapunov exponent"
    advice = {
        "confirmed": [f"{distance}, {measured}. Quote λ as the flow's slowest decay rate."],
        "not confirmed": [
            f"{distance}, so it is not the flow's slowest decay rate. Quote {measured} instead.",
            _what_to_raise(spectrum, too_fast=rate < top),
        ],
        "inconclusive": [
            f"{distance}, but that is known too roughly to tell. Quote {measured}, not λ.",
            "Raise check.effort to sharpen the exponent."
            if exponents.verified
            else "The cocycle could not be verified with the work allowed. Raise check.effort.",
            _what_to_raise(spectrum, too_fast=rate < top),
        ],
    }[verdict]
    if verdict == "confirmed" and spectrum.edge_weights[spectrum.index(0)].max() > 0.5:
        advice.append(
            "Most of the eigenvector lies on the edge of S, so it is a poorly resolved near-copy. "
            "The exponent is the better figure, and a smaller spectrum.window may improve the set."
        )
    if survival is not None:
        advice.insert(1, _whether_it_held(survival.cumulative, -0.5 / top, verdict))
    return Check(verdict, advice, exponents)


def _whether_it_held(cumulative: float, expected: float, verdict: str) -> str:
    figures = f"C = {cumulative:.3g}, where the flow's slowest rate suggests {expected:.3g}"
    if cumulative >= 0.7 * expected:
        return (
            f"The set {'' if verdict == 'confirmed' else 'still '}held its particles well: "
            f"{figures}."
        )
    return (
        f"The set lost its particles early: {figures}. Try another sets.method, or "
        'sets.source = "subspace".'
    )


def _what_to_raise(spectrum: Spectrum, too_fast: bool) -> str:
    in_m, in_n = spectrum.edge_weights[spectrum.index(0)]
    weights = (
        f"The eigenvector has {in_m:.2%} of its weight on the edge of S in m, and {in_n:.2%} in n"
    )
    if not spectrum.flow.driving or in_n > 3 * in_m:
        cure = "raise modes.r"
    else:
        cure = "raise modes.K" if in_m > 3 * in_n else "raise modes.K and modes.r"
    missed = (
        " As λ is too far left, the slowest mode may also lie outside the search: widen "
        "spectrum.window, and remove any spectrum.shift."
    )
    return (
        f"{weights}: {cure}. `mather converge` does that step by step.{missed if too_fast else ''}"
    )


def resonance_warning(alpha: np.ndarray) -> str | None:
    """A small integer relation that holds far better than chance would have it."""
    if len(alpha) < 2:
        return None
    relations = lattice([8 if len(alpha) == 2 else 5] * len(alpha))
    relations = relations[len(relations) // 2 + 1 :]
    orders = np.abs(relations).sum(axis=1)
    beats = np.abs(relations @ alpha)
    # Relative to the frequencies that take part: a slow driving is not a resonance.
    typical = np.abs(relations * alpha).sum(axis=1) / orders
    close = np.flatnonzero(beats * orders ** (len(alpha) - 1) < 0.025 * typical)
    if not len(close):
        return None
    simplest = close[orders[close].argmin()]
    return (
        f"the driving frequencies are nearly rationally dependent: |m·α| = {beats[simplest]:.2g} "
        f"for m = {relations[simplest].tolist()}. θ then keeps near a closed curve for long, so "
        "results can depend on sets.theta0. If the relation is exact, describe the flow with "
        "fewer frequencies."
    )
