"""What a run is asked to do, and the fingerprints by which saved stages are recognised."""

import hashlib
import json
from typing import Any

import numpy as np

from mather_hpc.cocycle.resolution import WORK
from mather_hpc.errors import InputError
from mather_hpc.inputs import build
from mather_hpc.inputs.case.schema import Case
from mather_hpc.particles.schedule import make_schedule
from mather_hpc.results.stages import STAGES
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import Comm, on_root
from mather_hpc.runtime.stack import Stack
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.fourier import distinct_rows
from mather_hpc.workflow.notices import warn_about
from mather_hpc.workflow.sets_stage import SEBA_SETS, eigenpairs_for, method_for, starting_angles
from mather_hpc.workflow.spectrum_stage import EIGENPAIRS, Task
from mather_hpc.workflow.survival_stage import particle_bytes

_SECONDS_PER_MODE = 2e-4  # of shift-and-invert, to within a factor of five
_SEARCH = 10  # a search for the resolution, over its first trial
_CHECKED_DECAY_TIMES = 100


def flow_of(case: Case, flow: Flow | None, comm: Comm) -> Flow:
    """Collective. `flow` stands in for the case's own."""
    if flow is not None and case.flow is None:
        return flow
    if flow is not None:
        raise InputError(
            "the flow is given twice. Remove the case's [flow] table, or the argument."
        )
    if case.flow is None:
        raise InputError("the case has no [flow] table. `mather new shear` prints an example.")
    if case.flow.span:  # a record may be too large to send
        return build.from_case(case)
    return on_root(comm, lambda: build.from_case(case))


class Job:
    """A case and its flow, with every setting checked and every default filled in."""

    def __init__(
        self, case: Case, flow: Flow, stack: Stack, monitor: Monitor, until: str = STAGES[-1]
    ) -> None:
        self.case = case = case.in_units(flow.units)
        self.flow, self.stack, self.monitor = flow, stack, monitor
        self.stages = STAGES[: STAGES.index(until) + 1]
        warn_about(flow, monitor)
        count = eigenpairs_for(flow, case.sets)
        self.task = Task.of(flow, case.modes, case.spectrum, count, stack, monitor)
        self.theta0 = starting_angles(flow, case.sets)
        if case.sets.mode >= self.task.request.count:
            raise InputError(
                f"sets.mode = {case.sets.mode} needs spectrum.count above it. Raise spectrum.count."
            )
        testing = "survival" in self.stages
        self.particle_bytes = particle_bytes(flow, case.particles, monitor.comm) if testing else 0.0

    def seconds(self) -> dict[str, float]:
        """For each stage, from the cost models at the first resolution and a guessed λ."""
        flow, case, ranks = self.flow, self.case, self.monitor.comm.size
        space, level, rate = flow.space(), self.task.without_matrix, flow.typical_rate
        solving = level.seconds if level else _SECONDS_PER_MODE * self.task.first.size
        schedule = make_schedule(space.pace(), rate, **case.particles.model_dump(), span=flow.span)
        checking = (
            _CHECKED_DECAY_TIMES
            / rate
            * space.finer().stepper().seconds_per_time(case.check.functions)
        )
        return {
            "spectrum": solving * (_SEARCH if any(self.task.free) else 1) / ranks,
            "fibres": 0.1,
            "survival": schedule.seconds / ranks,
            "check": (_SEARCH * solving if flow.span else min(checking, WORK * case.check.effort))
            / min(ranks, case.check.trajectories),
        }

    def resolved_case(self) -> dict[str, Any]:
        """A case that gives the same run. What the run is to find stays open."""
        case = self.case.model_dump(mode="json", exclude={"spectrum": {"window"}})
        domain, request = self.flow.domain, self.task.request
        if "nodes" not in self.flow.facts():
            case["domain"] |= {"size": domain.size, "walls": domain.walls, "origin": domain.origin}
        if not any(self.task.free) and not self.task.without_matrix:
            settings = self.task.first.settings.items()
            case["modes"] |= {key[6:]: value for key, value in settings if key.startswith("modes.")}
        windowed = request.shift is None and np.isfinite(request.window)
        case["spectrum"] |= {
            "count": request.count,
            "window": request.window if windowed and not self.task.without_matrix else None,
        }
        case["sets"] |= {
            "theta0": self.theta0.tolist(),
            "count": self.case.sets.count or (None if self.flow.span else SEBA_SETS),
            "method": method_for(self.flow, self.case.sets),
        }
        return case

    def fingerprints(self) -> dict[str, str]:
        """For each stage, a digest of what it depends on. Data counts by content, not by name."""
        case, flow, task = self.resolved_case(), self.flow, self.task
        box = {key: getattr(flow.domain, key) for key in ("size", "walls", "origin")}
        dynamics = digest(*flow.identity(), flow.alpha, flow.epsilon, box)
        modes = (
            case["modes"]
            if task.options.listed is None
            else distinct_rows(task.options.listed.astype(np.int32))[0]
        )
        # Choosing SEBA raises the default count, but must not make a saved spectrum void.
        count = self.case.spectrum.count or (
            task.request.count if flow.span else max(EIGENPAIRS, self.case.sets.mode + 1)
        )
        solver = case["spectrum"] | {"memory_gb": 0, "count": count}
        search = [solver.pop("tolerance"), self.case.check.effort, task.free]
        spectrum = digest(
            dynamics, getattr(flow, "threshold", 0), modes, solver, *search * any(task.free)
        )
        # The check starts from the space that the search ends on.
        check = digest(dynamics, case["check"], *[spectrum] * bool(task.free[1] or flow.span))
        fibres = digest(spectrum, case["sets"], self.case.sets.source != "eigenfunction" and check)
        return {
            "spectrum": spectrum,
            "fibres": fibres,
            "survival": digest(fibres, case["particles"]),
            "check": check,
        }


def digest(*items: Any) -> str:
    total = hashlib.sha256()
    for item in items:
        is_array = isinstance(item, np.ndarray)
        total.update(item.tobytes() if is_array else json.dumps(item, sort_keys=True).encode())
    return total.hexdigest()[:20]
