"""Refining the harmonics and the space in turn, to find the least at which λ is confirmed."""

import time

from mather_hpc.errors import InputError
from mather_hpc.results.convergence import Convergence, Trial
from mather_hpc.trust.verdict import judge
from mather_hpc.workflow.check_stage import Cocycle
from mather_hpc.workflow.job import Job


def study(job: Job, steps: int, max_modes: int) -> Convergence:
    """Collective. It ends once both have been raised and the last trial is confirmed."""
    task, flow, monitor = job.task, job.flow, job.monitor
    if flow.span:
        raise InputError(
            "converge is for flows that repeat. `mather run` refines a record by itself, and "
            "prints each step."
        )
    if task.options.listed is not None:
        raise InputError(
            "converge raises modes.K and modes.r, which modes.file rules out. Remove it."
        )
    exponents = Cocycle(flow, job.case.check, monitor).exponents()
    truncation, trials = task.first, list[Trial]()
    task.problem(truncation)  # loads the solver and its kernels, which are not to be timed
    for step in range(steps + 1):
        began = time.perf_counter()
        try:
            spectrum = task.problem(truncation, leading_only=True).solve()
        except InputError as error:
            if not trials:
                raise
            monitor.warn(f"stopping here: {error}")
            break
        seconds = monitor.comm.bcast(time.perf_counter() - began)
        verdict, leading = judge(spectrum.leading.real, exponents), spectrum.leading
        K, r, spacing = map(truncation.settings.get, ("modes.K", "modes.r", "domain.spacing"))
        trials.append(Trial(K or 0, r, len(spectrum.modes), leading, seconds, verdict, spacing))
        monitor.note(
            "K = {}, {} = {:.4g}: ".format(K, *trials[-1].in_space)
            + f"λ = {leading.real:.6g}, {verdict}"
        )
        if (verdict == "confirmed" and step >= 2) or step == steps:
            break
        truncation = truncation.aimed_at(-leading.real).raised(bool(flow.driving) and step % 2 == 0)
        if truncation.size > max_modes:
            break
    return Convergence(trials, exponents)
