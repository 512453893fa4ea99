"""From the settings to the singular vectors of a record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.schema import SpectrumTable
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.result import Spectrum
from mather_hpc.spectrum.singular.solver import SingularValueProblem
from mather_hpc.trust.lyapunov import Exponents

SINGULAR_VECTORS = 12
_TRIAL_SECONDS = 150.0  # of one core as modelled, at an effort of 1
_LOG_SHARE = 0.05  # by which log σ₁ may still change: half of what the verdict allows


@dataclass(frozen=True, eq=False)
class RecordTask:
    """All methods are collective."""

    first: SingularValueProblem
    tolerance: float
    monitor: Monitor

    @classmethod
    def of(
        cls,
        flow: Flow,
        options: TruncationOptions,
        table: SpectrumTable,
        count: int,
        monitor: Monitor,
    ) -> "RecordTask":
        given: dict[str, Any] = {
            "modes.K": options.K,
            "modes.follow": options.follow,
            "modes.file": options.listed,
            "spectrum.shift": table.shift,
        }
        given |= {
            "spectrum.window": table.window,
            "spectrum.solver": None if table.solver == "auto" else table.solver,
        }
        space = flow.space().widened(options.r or 8)
        given |= {} if space.size.key == "modes.r" else {"modes.r": options.r}
        for key in (key for key, value in given.items() if value is not None):
            raise InputError(
                f"{key} has no use in a record with flow.span on this space. Remove it."
            )
        free = options.r is None and not flow.report.get("given_spacing")
        return cls(
            SingularValueProblem(space, (False, free), table.count or count),
            table.tolerance / 2,
            monitor,
        )

    def solve(self, effort: float, journal: Callable[[object], Journal] | None) -> Spectrum:
        def solved(level: SingularValueProblem, start: Spectrum | None) -> Spectrum:
            spectrum = level.solve(
                self.monitor, journal([level.settings, level.count]) if journal else None, start
            )
            spectrum.details["resolution"] = level.settings
            ((key, value),) = level.settings.items()
            sigma = ", ".join(f"{s:.4g}" for s in spectrum.details["singular_values"][:3])
            self.monitor.note(f"spectrum: {key.partition('.')[2]} = {value:.4g}: σ = {sigma}, ..")
            return spectrum

        level, change = self.first, np.inf
        spectrum = solved(level, None)
        while level.free[1] and change > self.tolerance:
            level = level.raised(False)
            if level.seconds > _TRIAL_SECONDS * effort:
                left = (
                    f"they last changed by {change:.1%}"
                    if np.isfinite(change)
                    else "no finer one was tried"
                )
                self.monitor.warn(
                    f"the singular values have not settled at this resolution: {left}, and the "
                    "next would take too long. Raise check.effort or flow.diffusivity."
                )
                break
            coarser, spectrum = spectrum, solved(level, spectrum)
            spectrum.details["settled_to"] = change = _change(coarser, spectrum, self.tolerance)
        return spectrum


def _change(coarser: Spectrum, finer: Spectrum, tolerance: float) -> float:
    """Of any σ, as a share of the first. Near 1, and near 0, it is the logarithm that counts."""
    pairs = zip(coarser.details["singular_values"], finer.details["singular_values"], strict=False)
    before, after = np.array(list(pairs)).T
    change = np.abs(before - after).max() / after[0] / max(-np.log(after[0]), 1)
    return float(
        max(change, abs(np.log(before[0]) / np.log(after[0]) - 1) * tolerance / _LOG_SHARE)
    )


def finer_rates(spectrum: Spectrum, count: int, effort: float, monitor: Monitor) -> Exponents:
    """log(σ)/T on a finer space, from a start of its own. It stands in for the exponents."""
    space = spectrum.flow.space(spectrum.modes[:, 1:])
    level = SingularValueProblem(
        space.finer(), (False, False), min(count, len(spectrum.eigenvalues))
    )
    coarse: Any = spectrum.eigenvalues.real[: level.count]
    if not (verified := level.seconds <= 4 * _TRIAL_SECONDS * effort):
        rates, errors = coarse, np.abs(coarse)
    else:
        rates = level.solve(monitor).eigenvalues.real
        errors = np.abs(rates - coarse[: len(rates)])  # at second order, what is left is as large
    ranges, span = np.stack([rates, rates], axis=1), spectrum.flow.span or 0.0
    return Exponents(
        rates,
        errors,
        ranges,
        span,
        round(level.space.size.resolution),
        level.space.stepper().step,
        bool(verified),
    )
