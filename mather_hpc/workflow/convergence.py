"""`mather converge`: Γ_S at one resolution after another, each held against the top exponent."""

import time

from mather_hpc.errors import InputError
from mather_hpc.refinement import Axis
from mather_hpc.results.convergence import Convergence, Trial
from mather_hpc.spectrum.matrix.solver import MatrixProblem
from mather_hpc.trust.findings import judge
from mather_hpc.workflow.check_stage import Checker
from mather_hpc.workflow.job import Job
from mather_hpc.workflow.spectrum_stage import truncation_options


def study(job: Job, steps: int, max_modes: int) -> Convergence:
    """Collective. It ends once both axes have been raised and the last trial is confirmed."""
    flow, monitor = job.flow, job.monitor
    if flow.span:
        raise InputError(
            "converge is for flows that repeat. `mather run` refines a record by itself, and "
            "prints each step."
        )
    if job.case.modes.file is not None:
        raise InputError(
            "converge raises modes.K and modes.r, which modes.file rules out. Remove it."
        )
    exponents = Checker(flow, job.case.check, job.stack, monitor).exponents
    truncation = flow.truncation(truncation_options(flow, job.case.modes, monitor.comm))
    problem, trials = MatrixProblem(truncation, job.task.first.context), list[Trial]()
    problem.load()
    for step in range(steps + 1):
        began = time.perf_counter()
        try:
            found = problem.solve(None)  # a study is for seeing what each resolution gives alone
        except InputError as error:
            if not trials:
                raise
            monitor.warn(f"stopping here: {error}")
            break
        seconds, leading = monitor.comm.bcast(time.perf_counter() - began), found.spectrum.leading
        verdict, modes = judge(leading.real, exponents), found.spectrum.details["modes"]
        K, r, spacing = map(problem.settings.get, ("modes.K", "modes.r", "domain.spacing"))
        trials.append(Trial(K or 0, r, modes, leading, seconds, verdict, spacing))
        monitor.note(
            "K = {}, {} = {:.4g}: ".format(K, *trials[-1].in_space)
            + f"λ = {leading.real:.6g}, {verdict}"
        )
        if (verdict == "confirmed" and step >= 2) or step == steps:
            break
        in_harmonics = flow.driving and step % 2 == 0
        problem = problem.raised(Axis.HARMONICS if in_harmonics else Axis.SPACE, found)
        if problem.truncation.size > max_modes:
            break
    return Convergence(trials, exponents)
