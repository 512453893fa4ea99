"""Everything that a run has found so far."""

from dataclasses import dataclass, field
from typing import Any

from mather_hpc.cocycle.lyapunov import Exponents
from mather_hpc.flow.field import Flow
from mather_hpc.particles.survival import Curve, Survival
from mather_hpc.sets.build import Fibres
from mather_hpc.sets.family import Recipe, Sets
from mather_hpc.spectrum.eigenpairs import Spectrum
from mather_hpc.store.format import STAGES
from mather_hpc.verdict import Check, assess


@dataclass(frozen=True)
class Stamp:
    """How a stage came about."""

    fingerprint: str  # of everything that it depends on
    seconds: float
    ranks: int
    warnings: list[str]


@dataclass(eq=False)
class Result:
    """A part is None until its stage has run."""

    case: dict[str, Any]  # with the defaults filled in
    flow: Flow
    provenance: dict[str, Any]  # ranks, backend, library versions, and warnings about the input
    spectrum: Spectrum | None = None
    recipe: Recipe | None = None
    fibres: Fibres | None = None
    survival: Survival | None = None
    exponents: Exponents | None = None
    stamps: dict[str, Stamp] = field(default_factory=dict)

    @property
    def sets(self) -> Sets | None:
        """A new evaluator of the moving sets; keep it while you step through time."""
        return Sets(self.spectrum, self.recipe) if self.spectrum and self.recipe else None

    @property
    def check(self) -> Check | None:
        if self.spectrum is None or self.exponents is None:
            return None
        return assess(self.spectrum, self.exponents, self.survival)

    @property
    def summary(self) -> dict[str, Any]:
        """What `mather show --json` prints."""
        stamps = {stage: self.stamps[stage] for stage in STAGES if stage in self.stamps}
        summary = {
            **self.provenance,
            "flow": {"speed": self.flow.speed, "modes": len(self.flow.modes), **self.flow.report},
            "seconds": {stage: stamp.seconds for stage, stamp in stamps.items()},
            "warnings": [
                *self.provenance["warnings"],
                *(w for s in stamps.values() for w in s.warnings),
            ],
        }
        if self.spectrum is None:
            return summary
        summary |= _spectrum_summary(self.spectrum)
        if self.recipe and self.fibres:
            z = self.spectrum.eigenvalues[self.spectrum.index(int(self.recipe.modes[0]))]
            summary["sets"] = {
                "method": self.recipe.method,
                "source": self.recipe.source,
                "eigenvalue": _pair(z),
                "volumes": self.fibres.volumes.tolist(),
                **self.fibres.report,
            }
            if self.survival:
                summary["survival"] = _survival_summary(self.survival, float(z.real))
        if check := self.check:
            summary["check"] = _check_summary(check)
        return summary


def _pair(z: complex) -> list[float]:
    return [float(z.real), float(z.imag)]


def _spectrum_summary(spectrum: Spectrum) -> dict[str, Any]:
    summary = {
        **spectrum.details,
        "eigenvalues": [_pair(z) for z in spectrum.eigenvalues],
        "residuals": spectrum.residuals.tolist(),
        "leading": None,
    }
    if len(spectrum.slowest):
        in_m, in_n = spectrum.edge_weights[spectrum.index(0)].tolist()
        summary |= {"leading": _pair(spectrum.leading), "edge_weight": {"m": in_m, "n": in_n}}
    return summary


def _curve_summary(curve: Curve) -> dict[str, Any]:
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


def _survival_summary(survival: Survival, rate: float) -> dict[str, Any]:
    summary = _curve_summary(survival) | {
        "counts": survival.counts.tolist(),
        "particles": survival.particles,
        "particle_steps": survival.particle_steps,
        "expected_escape_rate": 2 * rate,
        "expected_cumulative": -0.5 / rate,
    }
    if len(survival.sets) > 1:
        summary["sets"] = [_curve_summary(curve) for curve in survival.sets]
    if survival.bound is not None:
        summary["bound"] = survival.bound.tolist()
    return summary


def _check_summary(check: Check) -> dict[str, Any]:
    exponents = check.exponents
    return {
        "verdict": check.verdict,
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
