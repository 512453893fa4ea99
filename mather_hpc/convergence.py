"""Raising K and r in turn, to find the smallest resolution whose λ is confirmed."""

import time
from dataclasses import dataclass, replace
from itertools import takewhile
from math import ceil
from typing import Any

from mather_hpc.cocycle.lyapunov import Exponents
from mather_hpc.errors import InputError
from mather_hpc.job import Job
from mather_hpc.modes import Balls
from mather_hpc.spectrum.problem import Problem
from mather_hpc.stages import Cocycle
from mather_hpc.verdict import judge

_GROWTH = 1.25


@dataclass(frozen=True)
class Trial:
    K: int
    r: float
    modes: int
    leading: complex
    seconds: float
    verdict: str


@dataclass(frozen=True, eq=False)
class Convergence:
    trials: list[Trial]
    exponents: Exponents

    @property
    def smallest_confirmed(self) -> Trial | None:
        """The first trial that is confirmed and stays so: λ can pass the exponent by accident."""
        streak = list(takewhile(lambda trial: trial.verdict == "confirmed", reversed(self.trials)))
        return streak[-1] if streak else None

    @property
    def summary(self) -> dict[str, Any]:
        """What `mather converge --json` prints."""
        best = self.smallest_confirmed
        return {
            "top_exponent": float(self.exponents.lyapunov[0]),
            "top_exponent_error": float(self.exponents.errors[0]),
            "trials": [
                vars(t) | {"leading": [t.leading.real, t.leading.imag]} for t in self.trials
            ],
            "smallest_confirmed": best and {"K": best.K, "r": best.r, "modes": best.modes},
        }

    def __str__(self) -> str:
        top, best = self.exponents.lyapunov[0], self.smallest_confirmed
        lines = [
            f"top Lyapunov exponent {top:.4g} ± {self.exponents.errors[0]:.2g}",
            f"{'K':>4}{'r':>6}{'modes':>11}{'λ':>15}{'off by':>9}{'seconds':>9}  verdict",
        ]
        lines += [
            f"{t.K:4}{t.r:6g}{t.modes:11,}{t.leading.real:15.7g}"
            f"{abs(t.leading.real / top - 1):9.1%}{t.seconds:9.1f}  {t.verdict}"
            for t in self.trials
        ]
        if best:
            return "\n".join(
                [*lines, f"The smallest resolution confirmed is K = {best.K}, r = {best.r:g}."]
            )
        ending = (
            "None of these resolutions was confirmed. Quote the exponent, or raise --steps and "
            "--max-modes."
        )
        return "\n".join([*lines, ending])


def study(job: Job, steps: int, max_modes: int) -> Convergence:
    """Collective. It ends once both K and r have been raised and the last trial is confirmed."""
    balls, flow, monitor = job.modes, job.flow, job.monitor
    if not isinstance(balls, Balls):
        raise InputError(
            "converge raises modes.K and modes.r, which modes.file rules out. Remove it."
        )
    exponents = Cocycle(flow, job.case.check, monitor).exponents()
    request = job.request if job.request.shift is not None else replace(job.request, count=1)
    # Loads the solver and its kernels, which the first trial's time would otherwise include
    Problem(flow, Balls(0, 1), request, job.stack.backend, monitor)
    trials: list[Trial] = []
    for step in range(steps + 1):
        began = time.perf_counter()
        try:
            spectrum = Problem(flow, balls, request, job.stack.backend, monitor).solve()
        except InputError as error:
            if not trials:
                raise
            monitor.warn(f"stopping here: {error}")
            break
        seconds = monitor.comm.bcast(time.perf_counter() - began)
        verdict = judge(spectrum.leading.real, exponents)
        trials.append(
            Trial(balls.K, balls.r, len(spectrum.modes), spectrum.leading, seconds, verdict)
        )
        monitor.note(f"K = {balls.K}, r = {balls.r:g}: λ = {spectrum.leading.real:.6g}, {verdict}")
        if flow.driving and step % 2 == 0:
            balls = replace(balls, K=max(ceil(_GROWTH * balls.K), balls.K + 1))
        else:
            balls = replace(balls, r=ceil(_GROWTH * balls.r))
        if (verdict == "confirmed" and step >= 2) or balls.estimated_size(flow) > max_modes:
            break
    return Convergence(trials, exponents)
