"""The outcome of `mather converge`: the leading λ at rising resolutions, and the top exponent.

Users see from it the smallest resolution whose λ agrees with the top Lyapunov exponent, which is
found independently by stepping in time.
"""

from dataclasses import dataclass
from typing import Any

from mather_hpc.trust.lyapunov import Exponents


@dataclass(frozen=True)
class Trial:
    """One solve of the study. Its fields are the keys of the study's JSON."""

    K: int  # the highest harmonic
    r: float | None  # the radius of the waves, in a box
    modes: int  # the size of the set S
    leading: complex  # the rightmost eigenvalue that is not neutral; its real part is λ
    seconds: float
    verdict: str  # on this λ: "confirmed", "not confirmed" or "inconclusive"
    spacing: float | None = None  # of a mesh

    @property
    def in_space(self) -> tuple[str, float]:
        """The name and the value of the key that sets the resolution in space."""
        return ("r", self.r) if self.r else ("spacing", self.spacing or 0.0)


@dataclass(frozen=True, eq=False)
class Convergence:
    """The trials, from coarse to fine, and the Lyapunov exponents that they are judged by."""

    trials: list[Trial]
    exponents: Exponents
    time_unit: str | None = None  # the result's, per which the rates are

    @property
    def smallest_confirmed(self) -> Trial | None:
        """The coarsest trial that is confirmed along with all finer ones, or None if there is none.

        One confirmed trial alone is not enough: as the resolution rises, λ can cross the
        exponent by accident.
        """
        smallest = None
        for trial in reversed(self.trials):
            if trial.verdict != "confirmed":
                break
            smallest = trial
        return smallest

    @property
    def summary(self) -> dict[str, Any]:
        """What `mather converge --json` prints."""
        smallest = None
        if best := self.smallest_confirmed:
            smallest = {"K": best.K, "r": best.r, "spacing": best.spacing, "modes": best.modes}
        return {
            "top_exponent": float(self.exponents.lyapunov[0]),
            "top_exponent_error": float(self.exponents.errors[0]),
            "trials": [
                vars(trial) | {"leading": [trial.leading.real, trial.leading.imag]}
                for trial in self.trials
            ],
            "smallest_confirmed": smallest,
        }

    def __str__(self) -> str:
        top = self.exponents.lyapunov[0]
        key, _ = self.trials[0].in_space
        lines = [
            f"top Lyapunov exponent {top:.4g} ± {self.exponents.errors[0]:.2g}",
            f"{'K':>4}{key:>9}{'modes':>11}{'λ':>15}{'off by':>9}{'seconds':>9}  verdict",
        ]
        for trial in self.trials:
            rate = trial.leading.real
            lines.append(
                f"{trial.K:4}{trial.in_space[1]:9.4g}{trial.modes:11,}{rate:15.7g}"
                f"{abs(rate / top - 1):9.1%}{trial.seconds:9.1f}  {trial.verdict}"
            )
        if best := self.smallest_confirmed:
            key, value = best.in_space
            lines.append(f"The smallest resolution confirmed is K = {best.K}, {key} = {value:.4g}.")
        else:
            lines.append(
                "None of these resolutions was confirmed. Quote the exponent, or raise --steps and "
                "--max-modes."
            )
        return "\n".join(lines)
