"""Whether to believe an eigenvalue, in plain words."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.fourier import lattice
from mather_hpc.spectrum.matrix.eigenpairs import Spectrum
from mather_hpc.trust.lyapunov import Exponents

AGREEMENT = 0.1  # of the top exponent
# Shares of the flow (rms) that were removed or left unexplained
_WORTH_SAYING, _ANOTHER_FLOW = 0.1, 0.3


@dataclass(frozen=True, eq=False)
class Check:
    """The leading λ held against the top Lyapunov exponent."""

    verdict: str  # "confirmed", "not confirmed" or "inconclusive"
    advice: list[str]
    exponents: Exponents


def judge(rate: float, exponents: Exponents) -> str:
    top = exponents.lyapunov[0]
    excess = abs(rate - top) - AGREEMENT * abs(top)
    if not exponents.verified:  # its error bar is then a guess, which refutes nothing
        return "inconclusive"
    if excess > exponents.errors[0]:
        return "not confirmed"
    return "confirmed" if excess <= 0 else "inconclusive"


class Witness(Protocol):
    """The particles' survival."""

    @property
    def time(self) -> np.ndarray: ...
    @property
    def cumulative(self) -> float: ...
    @property
    def escape_rate(self) -> float: ...
    @property
    def escape_rate_error(self) -> float: ...


def assess(spectrum: Spectrum, exponents: Exponents, particles: Witness | None = None) -> Check:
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
            *[_what_to_raise(spectrum, too_fast=rate < top)] * int(abs(rate / top - 1) > AGREEMENT),
        ],
    }[verdict]
    if spectrum.flow.span:
        distance = f"log(σ)/T = {rate:.4g} is {abs(rate / top - 1):.1%} away from a finer space's"
        cure = f"Raise check.effort, or {spectrum.flow.space().size.cure}."
        advice, particles = [f"{distance}, {measured}.", *[cure] * (verdict != "confirmed")], None
    if verdict == "confirmed" and spectrum.edge_weights[spectrum.index(0)].max() > 0.5:
        advice.append(
            "Most of the eigenvector lies on the edge of S, so it is a poorly resolved near-copy. "
            "The exponent is the better figure, and a smaller spectrum.window may improve the set."
        )
    if particles is not None:
        if not spectrum.flow.is_open:  # where water is flushed, a set's edge has no usual loss
            advice.insert(1, _whether_it_held(particles.cumulative, -0.5 / top, verdict))
        if _outlasts(particles, top, spectrum.flow):
            advice[0] = (
                f"{distance}, {measured}, but the particles escape at {particles.escape_rate:.3g}, "
                "and no set can lose them more slowly than the flow's slowest rate. Either both "
                "miss a slower mode (raise check.effort), or particles.dt is too long."
            )
            verdict = "inconclusive" if verdict == "confirmed" else verdict
    share, lost = _lost_share(spectrum.flow)
    if share > _ANOTHER_FLOW:
        advice = [
            f"{distance}, {measured}, but both belong to another flow than yours.",
            f"{lost} Quote neither as a rate of your flow.",
        ]
        verdict = "inconclusive" if verdict == "confirmed" else verdict
    elif share > _WORTH_SAYING:
        advice.insert(1, f"{lost} The result is about what remains.")
    return Check(verdict, advice, exponents)


def _outlasts(particles: Witness, top: float, flow: Flow) -> bool:
    """Rare checks miss brief exits, and a short life sees few phases. Neither proves anything."""
    watched = len(particles.time) > 1 and particles.time[1] * -top < 0.01
    settled = particles.time[-1] * min(-top, np.abs(flow.alpha).min(initial=np.inf)) > 2
    return bool(
        watched and settled and particles.escape_rate - 3 * particles.escape_rate_error > 0.7 * top
    )


def _lost_share(flow: Flow) -> tuple[float, str]:
    """How much of the user's flow the solved one lacks, and a sentence on it."""
    shares = {
        "was removed as divergent or as crossing a wall": flow.report.get("divergent_share", 0),
        "was left unexplained by the frequencies": flow.report.get("unexplained_share", 0),
    }
    parts = [f"{share:.0%} {fate}" for fate, share in shares.items() if share > _WORTH_SAYING]
    return max(shares.values()), f"Of the flow (rms), {' and '.join(parts)}."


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
    finer = spectrum.flow.space().size.cure
    if not spectrum.flow.driving or in_n > 3 * in_m:
        cure = finer
    else:
        cure = "raise modes.K" if in_m > 3 * in_n > 0 else f"raise modes.K, and {finer}"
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
    relations = lattice([(8, 5, 2, 1, 1)[len(alpha) - 2]] * len(alpha))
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
