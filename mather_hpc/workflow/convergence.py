"""`mather converge`: a convergence study of Γ_S.

The harmonics and the space are raised in turn. Each resolution's leading eigenvalue is compared
with the top Lyapunov exponent, which is found independently, by stepping in time.
"""

import time

from mather_hpc.errors import InputError
from mather_hpc.refinement import Axis
from mather_hpc.results.convergence import Convergence, Trial
from mather_hpc.spectrum.matrix.solver import MatrixProblem
from mather_hpc.trust.findings import judge
from mather_hpc.workflow.check_stage import Checker
from mather_hpc.workflow.job import Job
from mather_hpc.workflow.settings import truncation_options


def study(job: Job, steps: int, max_modes: int) -> Convergence:
    """Collective. Return the trials, with the exponents that they were judged by.

    The study ends once both axes have been raised and the last trial is confirmed; or else after
    `steps` raises, or before a set S of more than `max_modes`.

    `job` is the checked case with its flow. A trial is one solve of Γ_S: its resolution, leading
    eigenvalue and measured seconds, and the verdict of comparing that eigenvalue with the exponent.
    """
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
    problem = MatrixProblem(truncation, job.task.first.context)
    problem.load()  # the solver's libraries, which the first trial's time should not include
    trials: list[Trial] = []
    for step in range(steps + 1):
        began = time.perf_counter()
        try:
            # None: no earlier answer to start from, so that each resolution shows what it gives
            # alone.
            found = problem.solve(None)
        except InputError as error:
            if not trials:
                raise
            monitor.warn(f"stopping here: {error}")
            break
        leading = found.spectrum.leading
        trial = Trial(
            K=problem.settings.get("modes.K") or 0,
            r=problem.settings.get("modes.r"),
            modes=found.spectrum.details["modes"],
            leading=leading,
            seconds=monitor.comm.bcast(time.perf_counter() - began),
            verdict=judge(leading.real, exponents),
            spacing=problem.settings.get("domain.spacing"),
        )
        trials.append(trial)
        key, value = trial.in_space  # the resolution in space: a box's radius, or a mesh's spacing
        monitor.note(
            f"K = {problem.settings.get('modes.K')}, {key} = {value:.4g}: "
            f"λ = {leading.real:.6g}, {trial.verdict}"
        )
        # Steps count from 0, so two raises lie behind step 2: one of each axis, if the flow is
        # driven.
        if (trial.verdict == "confirmed" and step >= 2) or step == steps:
            break
        in_harmonics = flow.driving > 0 and step % 2 == 0
        problem = problem.raised(Axis.HARMONICS if in_harmonics else Axis.SPACE, found)
        if problem.truncation.size > max_modes:
            break
    return Convergence(trials, exponents, flow.units["time"] if flow.units else None)
