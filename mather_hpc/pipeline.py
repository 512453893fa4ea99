"""The stages joined up: what to redo, what to reuse, and when to save."""

import hashlib
import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mather_hpc import stages
from mather_hpc.case.schema import Case
from mather_hpc.cocycle.lyapunov import Exponents
from mather_hpc.errors import InputError
from mather_hpc.flow.field import Flow
from mather_hpc.modes import Balls
from mather_hpc.particles.experiment import Experiment
from mather_hpc.result import Result, Stamp
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import on_root
from mather_hpc.runtime.stack import Stack, unused_options, versions
from mather_hpc.spectrum.problem import Problem
from mather_hpc.store.format import STAGES
from mather_hpc.store.layout import read_result, write_result
from mather_hpc.store.workspace import Workspace, write_file
from mather_hpc.store.xdmf import describe_fibres

_PARTS = {
    "spectrum": ("spectrum",),
    "fibres": ("recipe", "fibres"),
    "survival": ("survival",),
    "check": ("exponents",),
}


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
        dynamics = _digest(
            flow.modes[felt], field, f"{flow.speed:.9g}", flow.alpha, flow.epsilon, case["domain"]
        )
        modes = case["modes"] if isinstance(self.modes, Balls) else self.modes.table
        # Choosing SEBA raises the default count, but must not make a saved spectrum void.
        count = self.case.spectrum.count or max(stages.EIGENPAIRS, self.case.sets.mode + 1)
        spectrum = _digest(
            dynamics, flow.threshold, modes, case["spectrum"] | {"memory_gb": 0, "count": count}
        )
        check = _digest(dynamics, case["check"])
        fibres = _digest(spectrum, case["sets"], self.case.sets.source != "eigenfunction" and check)
        return {
            "spectrum": spectrum,
            "fibres": fibres,
            "survival": _digest(fibres, case["particles"]),
            "check": check,
        }


def _digest(*items: Any) -> str:
    digest = hashlib.sha256()
    for item in items:
        is_array = isinstance(item, np.ndarray)
        digest.update(item.tobytes() if is_array else json.dumps(item, sort_keys=True).encode())
    return digest.hexdigest()[:20]


@dataclass
class Pipeline:
    """All methods are collective."""

    job: Job
    workspace: Workspace
    petsc_options: Sequence[str]
    save_every: float

    def __post_init__(self) -> None:
        job, self._monitor, self._comm = self.job, self.job.monitor, self.job.monitor.comm
        provenance = {
            "ranks": self._comm.size,
            "backend": job.stack.backend,
            "parallel_hdf5": job.stack.parallel_hdf5,
            "versions": versions(job.stack),
            "warnings": list(self._monitor.warnings),
        }
        self._result = Result(job.resolved_case(), job.flow, provenance)
        self._fingerprints = job.fingerprints()
        # Whether the output holds work that this run has not got, and must outlive a failure.
        self._protect_output = on_root(self._comm, self.workspace.output.exists)
        self._known_exponents: Exponents | None = None

    def run(self, resume: bool) -> Result:
        if resume:
            self._reuse_saved_stages()
        job, result = self.job, self._result
        self._cocycle = stages.Cocycle(
            job.flow, job.case.check, self._monitor, self._known_exponents
        )
        todo = [stage for stage in job.stages if stage not in result.stamps]
        for stage in todo:
            self._monitor.stop_if_asked()
            began, warned = time.perf_counter(), len(self._monitor.warnings)
            getattr(self, f"_{stage}")()
            seconds = self._comm.bcast(time.perf_counter() - began)
            result.stamps[stage] = Stamp(
                self._fingerprints[stage], seconds, self._comm.size, self._monitor.warnings[warned:]
            )
            self._monitor.note(f"{stage}: done in {seconds:.1f} s")
            self._save(finished=stage == todo[-1])
            self.workspace.discard(
                *{"spectrum": ["block-*"], "survival": ["particles-*"]}.get(stage, [])
            )
        if not todo and (
            self._protect_output or not on_root(self._comm, self.workspace.output.exists)
        ):
            self._save(finished=True)
        self.workspace.discard(self.workspace.staged.name)
        if unused := unused_options(self.petsc_options, job.stack, self._comm):
            self._monitor.warn(
                f"these PETSc options were not used: {' '.join(unused)}. Check their spelling."
            )
        return result

    def _reuse_saved_stages(self) -> None:
        result, workspace = self._result, self.workspace
        paths = on_root(
            self._comm, lambda: [p for p in (workspace.staged, workspace.output) if p.exists()]
        )
        saved = {path: read_result(path, self._comm) for path in paths}
        outdated = set()
        for stage in STAGES:
            earlier = [name for name in STAGES[: STAGES.index(stage)] if name not in result.stamps]
            for old in (old for old in saved.values() if stage in old.stamps):
                if old.stamps[stage].fingerprint != self._fingerprints[stage]:
                    outdated.add(stage)
                elif earlier:  # only the check does not depend on what comes before it
                    self._known_exponents = old.exponents
                elif stage not in result.stamps:
                    result.stamps[stage] = old.stamps[stage]
                    for part in _PARTS[stage]:
                        setattr(result, part, getattr(old, part))
                    for table in {"spectrum": ["spectrum"], "survival": ["particles"]}.get(
                        stage, []
                    ):
                        result.case[table] = old.case[table]
        if result.spectrum:
            result.spectrum = replace(result.spectrum, flow=self.job.flow)
        if workspace.output in saved:
            self._protect_output = saved[workspace.output].stamps != result.stamps

        redone = [
            stage for stage in self.job.stages if stage in outdated and stage not in result.stamps
        ]
        kept = [*result.stamps, *["the check's exponents"] * (self._known_exponents is not None)]
        if kept:
            self._monitor.note(f"resuming: keeping {', '.join(kept)}")
        if redone:
            self._monitor.note(f"the case has changed: redoing {', '.join(redone)}")
        if not saved:
            self._monitor.note(
                "resuming: no finished stage was saved, so starting with the spectrum"
            )

    def _save(self, finished: bool) -> None:
        workspace, result = self.workspace, self._result
        target = workspace.staged if self._protect_output and not finished else workspace.output
        workspace.replace(
            target,
            lambda path: write_result(path, result, self._comm, self.job.stack.parallel_hdf5),
        )
        if target == workspace.output:
            on_root(self._comm, lambda: write_xdmf(result, workspace.output, workspace.folder))

    def _spectrum(self) -> None:
        journal = self.workspace.journal(
            _digest(self._fingerprints["spectrum"], self.job.request.count)
        )
        self._result.spectrum = self.job.problem().solve(
            journal, always_krylov=bool(self.petsc_options)
        )

    def _fibres(self) -> None:
        assert self._result.spectrum
        sets, self._result.fibres = stages.build_sets(
            self._result.spectrum, self.job.case.sets, self._cocycle, self._monitor
        )
        self._result.recipe = sets.recipe

    def _survival(self) -> None:
        sets, fingerprint = self._result.sets, self._fingerprints["survival"]
        assert sets
        schedule = stages.schedule_particles(sets, self.job.case.particles, self._monitor)
        experiment = Experiment(
            sets, schedule, self._monitor, self.workspace.load_particles(fingerprint)
        )
        survival = experiment.run(
            lambda state: self.workspace.save_particles(fingerprint, state), self.save_every
        )
        self._result.survival = survival
        self._result.case["particles"] |= {
            "count": schedule.count,
            "dt": schedule.dt,
            "check_every": schedule.check_every,
            "t_max": schedule.last_check * schedule.check_every,
            "snapshots": survival.snapshots.time.tolist(),
        }
        if survival.probability[-1] > 0.5:
            self._monitor.warn(
                "most particles were still inside at the end, so C is mostly extrapolated. Raise "
                "particles.t_max."
            )

    def _check(self) -> None:
        self._result.exponents = self._cocycle.exponents()


def write_xdmf(result: Result, output: Path, scratch_folder: Path | None = None) -> None:
    """Beside the result, if it has fibres."""
    target = (
        output.with_suffix(".xdmf") if output.suffix in (".h5", ".hdf5") else Path(f"{output}.xdmf")
    )
    if (fibres := result.fibres) is not None:
        write_file(
            target, lambda file: file.write(describe_fibres(fibres, output.name)), scratch_folder
        )


def refuse_overwriting_input(output: Path, inputs: Sequence[Any]) -> None:
    for name in inputs:
        if isinstance(name, str | os.PathLike) and os.path.realpath(name) == os.path.realpath(
            output
        ):
            raise InputError(f"the output {output} is an input of this run. Choose another name.")
