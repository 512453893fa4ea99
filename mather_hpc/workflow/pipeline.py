"""Running a job's stages in order, with checkpoints.

Finished stages are saved to the result file, each stamped with the fingerprint of its settings, and
--resume reuses those whose fingerprints still match. A stage that is stopped halfway keeps its work
in files of its own. An earlier output is replaced only when the new one is whole; until then the
new one is staged in the workspace.

The stages are spectrum, fibres (the sets), survival (their particles) and check, each of which
needs those before it; and residence and tracers, which need none. A fingerprint is a hash of all
that a stage depends on. The `Workspace` knows the `output` file, the `staged` file and the folder
of unfinished work. A *journal* is a solver's file of finished solves in that folder. `on_root` runs
a function on rank 0, and gives its result to every rank.
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mather_hpc import tuning
from mather_hpc.errors import MatherError, Stopped
from mather_hpc.particles.experiment import Experiment, State
from mather_hpc.results.paths import file_names, without_paths
from mather_hpc.results.result import Result, Stamp
from mather_hpc.results.stages import RESIDENCE, SET_STAGES, STAGES, TRACERS
from mather_hpc.runtime.memory import give_back
from mather_hpc.runtime.monitor import WORK_PER_SAVE
from mather_hpc.runtime.overwriting import Inputs
from mather_hpc.runtime.parallel import fail_together, on_root
from mather_hpc.runtime.stack import unused_options, versions
from mather_hpc.store.layout import read_result, write_result
from mather_hpc.store.workspace import Workspace
from mather_hpc.store.xdmf import write_xdmf
from mather_hpc.workflow.check_stage import Checker, FoundExponents
from mather_hpc.workflow.digest import digest
from mather_hpc.workflow.fingerprints import fingerprints, have_same_exponents
from mather_hpc.workflow.job import Job
from mather_hpc.workflow.residence_stage import find_residence
from mather_hpc.workflow.saved_solves import SavedSolves
from mather_hpc.workflow.sets_stage import build_sets
from mather_hpc.workflow.survival_stage import schedule_particles

# The attributes of a Result that each stage fills
_RESULT_FIELDS = {
    "spectrum": ("spectrum",),
    "fibres": ("recipe", "fibres"),
    "survival": ("survival",),
    "check": ("exponents", "input_tests"),
    "residence": ("residence",),
    "tracers": ("tracers",),
}
# The table of the stored case that a reused stage brings along, since it holds that run's choices
_CASE_TABLES = {"spectrum": "spectrum", "survival": "particles"}
# The kind of file that is saved while a stage is unfinished
_WORK = {"spectrum": "block", "survival": "particles", RESIDENCE: RESIDENCE, TRACERS: TRACERS}


@dataclass
class Pipeline:
    """One run. The method `_<stage>` computes each stage, and all methods are collective."""

    job: Job
    workspace: Workspace
    inputs: Inputs  # the files that the run reads
    petsc_options: Sequence[str]
    save_every: float  # seconds between saves of unfinished work

    def __post_init__(self) -> None:
        job = self.job
        self._monitor = job.monitor
        self._comm = job.monitor.comm
        provenance = {
            "ranks": self._comm.size,
            # A solver that steps in time has no matrix, and uses the eigensolver for operators.
            "backend": job.stack.backend if job.task.has_matrix else job.stack.shell_backend,
            "parallel_hdf5": job.stack.parallel_hdf5,
            "versions": versions(job.stack),
            "warnings": list(self._monitor.warnings),
            "stages": list(job.stages),
        }
        self._result = Result(job.resolved_case(), job.flow, provenance, inputs=self.inputs)
        # A result is for sharing, so these paths are replaced by bare names. The two folders are
        # among them because a warning may quote a failure to write there.
        paths = on_root(self._comm, lambda: [*self.inputs.paths, str(self.workspace.folder)])
        self._names = file_names(paths) | {tempfile.gettempdir(): "TMPDIR"}
        self._fingerprints = fingerprints(job)
        # Whether the output holds work that this run has not got, and must outlive a failure.
        self._protect_output = self._output_exists()
        self._saved_exponents: FoundExponents | None = None
        self._unsaved: list[str] = []  # finished stages
        self._last_save_seconds = 0.0

    def run(self, resume: bool) -> dict[str, Any]:
        """Run the stages that are not yet done, and return the result's summary."""
        if resume:
            self._reuse_saved_stages()
        todo = [stage for stage in self.job.stages if stage not in self._result.stamps]
        for stage in todo:
            self._run_stage(stage)
            # The first save shows early whether the output can be written at all.
            if stage in (todo[0], todo[-1]) or self._is_worth_saving:
                self._save(finished=stage == todo[-1])
            give_back()  # return freed memory to the system
        if not todo and (self._protect_output or not self._output_exists()):
            self._save(finished=True)  # every stage was reused, but the output is not up to date
        self.workspace.discard(self.workspace.staged.name)
        if unused := unused_options(self.petsc_options, self.job.stack, self._comm):
            self._monitor.warn(
                f"these PETSc options were not used: {' '.join(unused)}. Check their spelling."
            )
        return without_paths(self._result.summary, self._names)

    def _run_stage(self, stage: str) -> None:
        """Compute a stage, and stamp it with its fingerprint, its time and its warnings."""
        began = time.perf_counter()
        earlier_warnings = len(self._monitor.warnings)
        with self._saving_on_failure(stage):
            self._monitor.stop_if_asked()
            getattr(self, f"_{stage}")()
        seconds = self._comm.bcast(time.perf_counter() - began)
        warnings = self._monitor.warnings[earlier_warnings:]
        self._result.stamps[stage] = Stamp(
            self._fingerprints[stage], seconds, self._comm.size, warnings
        )
        self._monitor.note(f"{stage}: done in {seconds:.1f} s")
        self._unsaved.append(stage)

    def _output_exists(self) -> bool:
        return on_root(self._comm, self.workspace.output.exists)

    @property
    def _is_worth_saving(self) -> bool:
        """Whether the unsaved stages took long enough to repay writing the whole file anew."""
        unsaved_seconds = sum(self._result.stamps[stage].seconds for stage in self._unsaved)
        # BRIEF_SECONDS is about what starting a run takes. The work between two saves should last
        # WORK_PER_SAVE times as long as a save.
        if self.save_every <= tuning.BRIEF_SECONDS:  # the user asks for frequent saves
            return unsaved_seconds > self.save_every
        return unsaved_seconds > max(tuning.BRIEF_SECONDS, WORK_PER_SAVE * self._last_save_seconds)

    @contextmanager
    def _saving_on_failure(self, stage: str) -> Iterator[None]:
        """Save the finished stages if this one fails or is stopped, and pass the error on."""
        try:
            with fail_together(self._comm):
                yield
        except Stopped:
            if self._unsaved:
                self._save(finished=False)
            raise Stopped(self._stop_message(stage)) from None
        except Exception:
            if self._unsaved:
                with suppress(MatherError):  # the first failure is the one to report
                    self._save(finished=False)
            raise

    def _stop_message(self, stage: str) -> str:
        saved = list(self._result.stamps)
        if stage in _WORK and self.workspace.holds(_WORK[stage]):
            saved.append(f"the finished part of {stage}")
        if not saved:
            return "stopped on request, before anything was finished. --resume starts afresh."
        return f"stopped on request. Saved: {', '.join(saved)}. Go on with --resume."

    def _reuse_saved_stages(self) -> None:
        """Take over whatever still holds from the staged file and the output, in that order."""
        result, workspace = self._result, self.workspace
        workspace.require_undamaged()
        paths = on_root(
            self._comm, lambda: [p for p in (workspace.staged, workspace.output) if p.exists()]
        )
        saved = {path: read_result(path, self._comm) for path in paths}
        outdated = set()
        for position, stage in enumerate(STAGES):
            prerequisites = STAGES[:position] if stage in SET_STAGES else ()
            can_reuse = all(earlier in result.stamps for earlier in prerequisites)
            for old in saved.values():
                if stage not in old.stamps:
                    continue
                if old.stamps[stage].fingerprint != self._fingerprints[stage]:
                    outdated.add(stage)
                elif can_reuse and stage not in result.stamps:
                    self._take_over(stage, old)
        if "check" not in result.stamps:
            for old in saved.values():
                self._take_over_exponents(old)
        if result.spectrum:
            # A stored flow lacks the formulas or data that later stages need. So this run's flow
            # takes its place, at the resolution that the earlier run chose.
            result.flow = self.job.flow.resolved_like(result.spectrum.flow)
            result.spectrum = result.spectrum.on(result.flow)
        self._adopt_refined_mesh()
        if workspace.output in saved:
            old = saved[workspace.output]
            title = without_paths(result.case["title"], self._names)
            self._protect_output = old.stamps != result.stamps or old.case.get("title") != title
        self._announce_reuse(outdated, anything_saved=bool(saved))

    def _take_over(self, stage: str, old: Result) -> None:
        result = self._result
        result.stamps[stage] = old.stamps[stage]
        for field in _RESULT_FIELDS[stage]:
            setattr(result, field, getattr(old, field))
        if stage in _CASE_TABLES:
            result.case[_CASE_TABLES[stage]] = old.case[_CASE_TABLES[stage]]

    def _take_over_exponents(self, old: Result) -> None:
        """Keep the exponents of an outdated check, if they do not depend on what has changed."""
        if "check" not in old.stamps or not (old.exponents and old.input_tests):
            return
        if have_same_exponents(old.stamps["check"].fingerprint, self._fingerprints["check"]):
            # `unseen` is what the check's finest space lacked of the input.
            self._saved_exponents = FoundExponents(old.exponents, old.input_tests.unseen)

    def _announce_reuse(self, outdated: set[str], anything_saved: bool) -> None:
        kept = list(self._result.stamps)
        redone = [stage for stage in self.job.stages if stage in outdated and stage not in kept]
        if self._saved_exponents is not None:
            kept.append("the check's exponents")
        if kept:
            self._monitor.note(f"resuming: keeping {', '.join(kept)}")
        if redone:
            self._monitor.note(f"the case has changed: redoing {', '.join(redone)}")
        if not anything_saved:
            self._monitor.note(
                f"resuming: no finished stage was saved, so starting with the {self.job.stages[0]}"
            )

    def _save(self, finished: bool) -> None:
        """Write the whole result, and discard the work files of the stages that it now holds."""
        began = time.perf_counter()
        workspace, result = self.workspace, self._result
        target = workspace.staged if self._protect_output and not finished else workspace.output
        maps = result.maps  # the residence stage's time scales, at the sets' points and times
        parallel = self.job.stack.parallel_hdf5
        workspace.replace(
            target, lambda path: write_result(path, result, maps, self._names, self._comm, parallel)
        )
        if target == workspace.output:
            on_root(
                self._comm,
                lambda: write_xdmf(result, maps, workspace.output, workspace.folder),
            )
        workspace.discard(*(f"{_WORK[stage]}-*" for stage in self._unsaved if stage in _WORK))
        self._unsaved.clear()
        self._last_save_seconds = self._comm.bcast(time.perf_counter() - began)

    @cached_property
    def _checker(self) -> Checker:
        """The checker, which must be made after the spectrum, since that may refine the mesh."""
        job, result = self.job, self._result
        return job.analysis.checker(
            result.flow,
            job.case.check,
            job.stack,
            job.monitor,
            result.spectrum,
            self._saved_exponents,
        )

    def _spectrum(self) -> None:
        result = self._result
        fingerprint = self._fingerprints["spectrum"]
        result.spectrum = self.job.task.solve(
            lambda problem: self.workspace.journal(_WORK["spectrum"], digest(fingerprint, problem)),
            always_krylov=bool(self.petsc_options),
        )
        result.flow = result.spectrum.flow

    def _fibres(self) -> None:
        assert self._result.spectrum
        sets, self._result.fibres = build_sets(
            self._result.spectrum, self.job.case.sets, self._checker, self._monitor
        )
        self._result.recipe = sets.recipe

    def _survival(self) -> None:
        sets = self._result.sets
        fingerprint = self._fingerprints["survival"]
        assert sets
        schedule = schedule_particles(sets, self.job.case.particles, self._monitor)
        experiment = Experiment(
            sets, schedule, self._monitor, self.workspace.load_particles(fingerprint)
        )

        def save(state: State) -> None:
            if self._unsaved:  # saved particles are of no use without their sets
                self._save(finished=False)
            self.workspace.save_particles(fingerprint, state)

        survival = experiment.run(save, self.save_every)
        self._result.survival = survival
        self._result.case["particles"] |= {
            "count": survival.particles,
            "dt": schedule.dt,
            "check_every": schedule.check_every,
            "t_max": schedule.last_check * schedule.check_every,
            "snapshots": survival.snapshots.time.tolist(),
        }
        # p(t) at the last check. C = ∫p dt is the particles' mean lifetime in the set.
        if survival.probability[-1] > 0.5 and not sets.flow.span:
            self._monitor.warn(
                "most particles were still inside at the end, so C is mostly extrapolated. Raise "
                "particles.t_max."
            )

    def _check(self) -> None:
        self._result.exponents = self._checker.exponents
        self._result.input_tests = self._checker.input_tests

    def _residence(self) -> None:
        job, result = self.job, self._result
        journal = self.workspace.journal(_WORK[RESIDENCE], self._fingerprints[RESIDENCE])
        with SavedSolves(self._monitor, journal, self.save_every, RESIDENCE) as saved:
            found = find_residence(job.flow, job.options, job.task.first.context, saved)
        result.residence = found
        self._adopt_refined_mesh()

    def _tracers(self) -> None:
        job, result = self.job, self._result
        assert job.tracers
        journal = self.workspace.journal(_WORK[TRACERS], self._fingerprints[TRACERS])
        with SavedSolves(self._monitor, journal, self.save_every, TRACERS) as saved:
            result.tracers = job.tracers.solve(job.task.first.context, saved)
        self._adopt_refined_mesh()

    def _adopt_refined_mesh(self) -> None:
        """Give a result without a spectrum the residence stage's mesh, or the finest tracer's."""
        result = self._result
        if result.spectrum:
            return
        if found := result.residence:
            # That is the flow of the region domain.within if one is named, and else the whole.
            result.flow = found.times[found.within].flow if found.within else found.whole
        elif result.tracers:
            flows = (tracer.flow for tracer in result.tracers.values())
            result.flow = max(flows, key=lambda flow: flow.index_map.size)
