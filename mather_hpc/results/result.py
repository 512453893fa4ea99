"""Everything that a run has found so far: what the pipeline fills in, and `load` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mather_hpc.particles.survival import Survival
from mather_hpc.plumes.result import Tracer
from mather_hpc.results.cores import cores_summary
from mather_hpc.results.maps import Maps, maps_of
from mather_hpc.results.stages import STAGES
from mather_hpc.results.summary import (
    check_summary,
    flow_summary,
    sets_summary,
    spectrum_summary,
    survival_summary,
)
from mather_hpc.results.tracer_maps import TracerMaps, tracer_maps_of
from mather_hpc.results.verdicts import worst_judged
from mather_hpc.runtime.overwriting import Inputs
from mather_hpc.sets.family import Recipe, Sets
from mather_hpc.sets.fibres import Fibres
from mather_hpc.spaces.interface import Flow
from mather_hpc.spectrum.result import Spectrum
from mather_hpc.timescales.result import Residence
from mather_hpc.trust.input_tests import InputTests
from mather_hpc.trust.lyapunov import Exponents
from mather_hpc.trust.verdict import Check, assess

if TYPE_CHECKING:  # xarray is slow to import
    import xarray


@dataclass(frozen=True)
class Stamp:
    """The record of a finished stage, by which --resume decides whether to reuse it."""

    fingerprint: str  # a digest of everything that the stage depends on
    seconds: float
    ranks: int
    warnings: list[str]


@dataclass(eq=False)
class Result:
    """The outputs of a run's stages. Each is None until its stage has run."""

    case: dict[str, Any]  # with the defaults filled in
    flow: Flow
    provenance: dict[str, Any]  # ranks, backend, library versions, and warnings about the input
    spectrum: Spectrum | None = None
    recipe: Recipe | None = None  # how the sets are made from the spectrum
    fibres: Fibres | None = None  # the sets' functions and labels at a few times
    survival: Survival | None = None  # how long particles stay in the sets
    exponents: Exponents | None = None  # the check's Lyapunov exponents
    stamps: dict[str, Stamp] = field(default_factory=dict)  # by stage
    input_tests: InputTests | None = None  # the check's plain particles, and what was left out
    residence: Residence | None = None  # residence times, ages and exposure times
    tracers: dict[str, Tracer] | None = None  # concentrations and footprints, by name
    inputs: Inputs = field(default_factory=Inputs)  # the user's files, which no export may replace

    @property
    def sets(self) -> Sets | None:
        """A new evaluator of the moving sets; keep it while you step through time.

        It remembers the latest time that it has solved for, so a new one starts again from t =
        0.
        """
        if self.spectrum is None or self.recipe is None:
            return None
        return Sets(self.spectrum, self.recipe)

    @property
    def check(self) -> Check | None:
        """The verdict on the leading rate, with its reasons."""
        if self.spectrum is None or self.exponents is None:
            return None
        return assess(self.spectrum, self.exponents, self.input_tests, self.survival)

    @property
    def whole_flow(self) -> Flow:
        """The flow in the whole domain if the result has it, and else in its region."""
        if self.residence:
            return self.residence.whole
        return next(iter(self.tracers.values())).flow if self.tracers else self.flow

    @property
    def maps(self) -> Maps | None:
        """The time scales at the fibres' points and times."""
        return maps_of(self.residence, self.flow, self.fibres) if self.residence else None

    @property
    def tracer_maps(self) -> list[TracerMaps]:
        """The tracers' fields on their own meshes, at the fibres' times."""
        return tracer_maps_of(self.tracers or {}, self.fibres)

    @property
    def summary(self) -> dict[str, Any]:
        """What `mather show --json` prints.

        Its "verdict" is the worst of those of the stages that have run.
        """
        stamps = {stage: self.stamps[stage] for stage in STAGES if stage in self.stamps}
        warnings = [warning for stamp in stamps.values() for warning in stamp.warnings]
        summary = {
            **self.provenance,
            **flow_summary(self.flow),
            "seconds": {stage: stamp.seconds for stage, stamp in stamps.items()},
            "warnings": [*self.provenance["warnings"], *warnings],
            **self._stage_summaries(),
        }
        if judged := worst_judged(summary):
            return {"verdict": judged["verdict"], **summary}
        return summary

    def _stage_summaries(self) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        if self.residence:
            summary["residence"] = self.residence.summary
        if self.tracers:
            summary["tracers"] = {name: tracer.summary for name, tracer in self.tracers.items()}
        if self.spectrum is None:
            return summary
        summary |= spectrum_summary(self.spectrum)
        if self.recipe and self.fibres:
            # The eigenvalue of the sets' first mode. Modes count from the slowest, and `index`
            # gives a mode's place in the list.
            z = self.spectrum.eigenvalues[self.spectrum.index(int(self.recipe.modes[0]))]
            summary["sets"] = sets_summary(self.recipe, self.fibres, z)
            if "cores" in self.fibres.report:
                summary["cores"] = cores_summary(self.flow, self.fibres, self.survival)
            if self.survival:
                summary["survival"] = survival_summary(self.survival, float(z.real))
        if check := self.check:
            summary["check"] = check_summary(check)
        return summary

    def to_xarray(self) -> "xarray.Dataset":
        """Return the fibres, time scales and tracers as a Dataset, with coordinates and units."""
        from mather_hpc.results.dye_table import dye_table
        from mather_hpc.results.labelled import as_dataset

        dataset = as_dataset(self.flow, self.fibres, self.maps, self.tracers or {})
        if self.residence and self.residence.dyes:
            dataset.update(dye_table(self.residence))
        return dataset
