"""What a run is asked to do, and the fingerprints by which saved stages are recognised."""

import hashlib
import json
from typing import Any

import numpy as np

from mather_hpc import stages
from mather_hpc.case.schema import Case
from mather_hpc.errors import InputError
from mather_hpc.flow.field import Flow
from mather_hpc.modes import Balls
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.stack import Stack
from mather_hpc.spectrum.problem import Problem
from mather_hpc.store.format import STAGES


class Job:
    """A case and its flow, with every setting checked and every default filled in."""

    def __init__(
        self, case: Case, flow: Flow, stack: Stack, monitor: Monitor, until: str = STAGES[-1]
    ) -> None:
        self.case, self.flow, self.stack, self.monitor = case, flow, stack, monitor
        self.stages = STAGES[: STAGES.index(until) + 1]
        stages.warn_about(flow, monitor)
        self.modes = stages.choose_modes(flow, case.modes, monitor.comm)
        self.request = stages.make_request(
            flow, case.spectrum, stages.eigenpairs_for(case.sets), monitor.comm
        )
        self.theta0 = stages.starting_angles(flow, case.sets)
        if case.sets.mode >= self.request.count:
            raise InputError(
                f"sets.mode = {case.sets.mode} needs spectrum.count above it. Raise spectrum.count."
            )
        testing = "survival" in self.stages
        self.particle_bytes = (
            stages.particle_bytes(flow, case.particles, monitor.comm) if testing else 0.0
        )

    def problem(self, exact: bool = False) -> Problem:
        return Problem(self.flow, self.modes, self.request, self.stack.backend, self.monitor, exact)

    def resolved_case(self) -> dict[str, Any]:
        case, domain = (
            self.case.model_dump(mode="json", exclude={"spectrum": {"window"}}),
            self.flow.domain,
        )
        case["domain"] = {"size": domain.size, "walls": domain.walls, "origin": domain.origin}
        if isinstance(self.modes, Balls):
            case["modes"] |= {"K": self.modes.K, "r": float(self.modes.r)}
        windowed = self.request.shift is None and np.isfinite(self.request.window)
        case["spectrum"] |= {
            "count": self.request.count,
            "window": self.request.window if windowed else None,
        }
        case["sets"]["theta0"] = self.theta0.tolist()
        return case

    def fingerprints(self) -> dict[str, str]:
        """For each stage, a digest of what it depends on. Data counts by content, not by name."""
        case, flow = self.resolved_case(), self.flow
        # Rounded, since another machine's FFT may differ in the last bits.
        felt = flow.above(1e-8)
        field = np.rint(flow.coefficients[felt].view(float) / (flow.speed or 1) * 1e10).astype(
            np.int64
        )
        dynamics = digest(
            flow.modes[felt], field, f"{flow.speed:.9g}", flow.alpha, flow.epsilon, case["domain"]
        )
        modes = case["modes"] if isinstance(self.modes, Balls) else self.modes.table
        # Choosing SEBA raises the default count, but must not make a saved spectrum void.
        count = self.case.spectrum.count or max(stages.EIGENPAIRS, self.case.sets.mode + 1)
        spectrum = digest(
            dynamics, flow.threshold, modes, case["spectrum"] | {"memory_gb": 0, "count": count}
        )
        check = digest(dynamics, case["check"])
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
