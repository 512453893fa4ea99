"""`mather calibrate`: the diffusivity at which a tracer best matches measured concentrations.

1. A `Scan` solves for a wide range of κ at the first resolution, and the best of them is found.
2. At that κ, a study refines the mesh and the steps until every sample's value has settled.
3. That resolution is solved at a κ on either side too. Its differences from the scan correct that,
   and the fit is made again. If the best κ has left those three, steps 2 and 3 are repeated.

A κ that varies in space is scaled as a whole, and stands for its mean. `log` is always ln κ.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from mather_hpc.calibration.fit import FEWEST_SAMPLES, Fit, fitted
from mather_hpc.calibration.samples import Sampled, Samples, Sampling
from mather_hpc.calibration.scan import Scan
from mather_hpc.errors import InputError, nearest
from mather_hpc.inputs.case.schema import Case, TracerTable
from mather_hpc.inputs.measurements.placing import samples_in
from mather_hpc.inputs.measurements.table import read_measurements
from mather_hpc.plumes.description import Point
from mather_hpc.plumes.question import Plumes
from mather_hpc.plumes.sites import separations
from mather_hpc.results.tables import diffusivity_text
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import on_root
from mather_hpc.runtime.stack import Stack
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.spaces.zone import Spot
from mather_hpc.spectrum.solver import Context
from mather_hpc.timescales.choice import method_for_plumes
from mather_hpc.trust.findings import CONFIRMED, INCONCLUSIVE, Finding
from mather_hpc.workflow.job import flow_of
from mather_hpc.workflow.notices import warn_about
from mather_hpc.workflow.residence_verdict import first_failure, input_findings
from mather_hpc.workflow.settings import make_context
from mather_hpc.workflow.studies import Studies
from mather_hpc.workflow.tracer_stage import TracerTask

_STAGE = "calibrate"
_ASIDE = math.log(1.5)  # in ln κ, of the two further solves at the final resolution
_ROUNDS = 3  # of refinement, each at the last one's best κ
_LEAST_ERROR = 0.003  # of a solved value, which the iteration and the splines leave
_WIDEST = 10  # the ratio of the range's ends, beyond which the misfit counts as flat
# No κ fits if the misfit is over this share of the samples' own spread, so that their mean would
# do nearly as well (a Nash–Sutcliffe efficiency below ½), and over this share of their signal.
_OF_SPREAD, _OF_SIGNAL = math.sqrt(0.5), 0.2
_OF_INCOMING = 0.02  # of the sea's or the river's value: a misfit below this is only noise


def calibration(
    case: Case, flow: Flow | None, points: Path, name: str | None, stack: Stack, monitor: Monitor
) -> dict[str, Any]:
    """Collective. Return the summary of the fit of the tracer `name` to a table of samples."""
    name = _chosen(case, name)
    table = on_root(monitor.comm, lambda: read_measurements(points, name))
    flow = flow_of(case, flow, monitor.comm)
    case = case.in_units(flow.units)
    warn_about(flow, monitor)
    task = TracerTask.of(flow, {name: case.tracers[name]}, {})
    samples = samples_in(task.whole, table, monitor.warn)
    if (unit := table.units["value"]) and task.descriptions[0].loads:
        length = flow.units["length"] if flow.units else "length"
        monitor.warn(
            f"the values in {unit} are not converted: give the loads so that an amount per "
            f"{length}³ is that unit"
        )
    context = make_context(flow, case.spectrum, 1, case.check.effort, stack, monitor)
    summary = _Calibration(task, case.tracers[name], samples, context).summary()
    summary["column"] = table.heading
    if case.flow is None or case.flow.diffusivity_field is not None:
        summary["factor"] = summary["diffusivity"] / flow.diffusivity
    return summary


def _chosen(case: Case, name: str | None) -> str:
    """Return the name of the tracer that was measured, which need not be given if it is alone."""
    if not case.tracers:
        raise InputError(
            f"the case has no tracer. Add [tracers.{name or 'salt'}], with the sea's value as in "
            "sea = 35, or with its sources."
        )
    if name is None and len(case.tracers) > 1:
        raise InputError(f"say by --tracer which of {', '.join(case.tracers)} was measured.")
    name = next(iter(case.tracers)) if name is None else name
    if name not in case.tracers:
        raise InputError(
            f"there is no tracer '{name}'. The nearest is {nearest(name, case.tracers)}."
        )
    table = case.tracers[name]
    if not (table.sources or table.sea or table.river):
        raise InputError(f"tracers.{name} has no source to fit. Give its sources, sea or river.")
    return name


class _Refined(NamedTuple):
    """A fit whose values come from a resolution that was refined at one κ."""

    fit: Fit
    studies: Studies
    flow: NodalFlow  # on the final mesh
    is_near: bool  # whether the best κ is near the one that the resolution was refined at


@dataclass(frozen=True, eq=False)
class _Calibration:
    """All methods are collective."""

    task: TracerTask  # of the one tracer, with the case's own κ
    table: TracerTable
    samples: Samples
    context: Context

    def summary(self) -> dict[str, Any]:
        """Search, refine and fit, and return the figures with a verdict."""
        whole, samples, monitor = self.task.whole, self.samples, self.context.monitor
        question, flow = self._posed(whole)
        method = method_for_plumes(flow, TruncationOptions(), self.context)
        scan = Scan(question, flow, method, lambda text: monitor.note(f"{_STAGE}: {text}"))
        errors = np.full(len(samples.x), self.context.request.tolerance * question.signal)
        fit, refined = fitted(samples, scan.curve, scan.ends, errors), None
        for _ in range(_ROUNDS):
            if fit.best in scan.ends or (refined and refined.is_near):
                break
            refined = self._refined(scan, fit.best)
            fit = refined.fit

        doubts = [*self._why_samples_cannot_tell(question, fit, scan.ends)]
        if refined and not refined.is_near:
            doubts.append("the best fit moves with the mesh; lower domain.spacing")
        symptoms = [Finding(_STAGE, INCONCLUSIVE, [], headline) for headline in doubts]
        causes = []
        if refined:
            causes, symptoms = (
                input_findings(refined.flow),
                [*symptoms, *refined.studies.failures()],
            )
        agreement = "the measurements settle the diffusivity, and a finer resolution agrees"
        # What the samples cannot tell comes first, as it makes every figure useless.
        verdict, headline = first_failure([] if doubts else causes, symptoms) or (
            CONFIRMED,
            agreement,
        )
        columns = {
            "line": samples.lines,
            "measured": samples.values,
            "solved": fit.values,
            "residual": samples.residuals(fit.values),
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return {
            "diffusivity": math.exp(fit.best),
            "range": np.exp(fit.limits).tolist(),
            "misfit": float(np.sqrt(np.mean(columns["residual"] ** 2))),
            "verdict": verdict,
            "headline": headline,
            "tracer": self.task.descriptions[0].name,
            "searched": np.exp(scan.ends).tolist(),
            "samples": [dict(zip(columns, row, strict=True)) for row in rows],
            "units": whole.units,
            "warnings": monitor.warnings,
        } | ({"resolution": refined.studies.resolution} if refined else {})

    def _posed(self, whole: NodalFlow) -> tuple[Sampling, NodalFlow]:
        """Return the question for a flow's κ, and that flow on a mesh graded towards the sources.

        The sample nearest to each outfall is made a receptor, so as to set the outfall's radius.
        """
        x, (tracer,) = self.samples.places, self.task.descriptions
        outfalls = [load.place for load in tracer.loads.values() if isinstance(load.place, Point)]
        nearest_to = {}
        for outfall in outfalls:
            place = np.array([[*outfall.at[:2], outfall.sigma]])
            nearest_to[outfall] = int(separations(whole, place, x).argmin())
        receptors = {
            f"line {self.samples.lines[k]}": x[k, ~np.isnan(x[k])].tolist()
            for k in nearest_to.values()
        }
        sites = TracerTask.of(whole, {tracer.name: self.table}, receptors).sites
        for outfall, index in nearest_to.items():
            spot = sites.sources[outfall]
            assert isinstance(spot, Spot)
            if (
                not outfall.radius
                and separations(whole, spot.place[None], x[[index]]) < 2 * spot.radius
            ):
                raise InputError(
                    f"the sample in line {self.samples.lines[index]} lies at {spot.name}, where "
                    "the value depends on how wide that is. Give its radius, or remove the line."
                )
        graded = whole.graded_towards(sites.sources.values())
        question = Sampling(Plumes([tracer], sites._replace(receptors={})), self.samples)
        flow = whole if graded is None else whole.restricted_alike(graded)
        return question, flow.with_settling(tracer.settling)

    def _refined(self, scan: Scan, log: float) -> _Refined:
        """Refine at this ln κ, and return the fit to the scan as that resolution corrects it."""
        whole = self.task.whole
        question, flow = self._posed(
            whole.with_diffusivity_times(math.exp(log) / whole.diffusivity)
        )
        options = TruncationOptions()
        studies = Studies(_STAGE, flow, [question], options, self.context, None, method_for_plumes)
        studies.settle()
        study = studies.of(question)
        answer = study.answer
        assert isinstance(answer, Sampled)
        flow, method, _ = study.solves_until_answer[-1]
        below, above = (
            question.answer(
                flow.with_diffusivity_times(math.exp(step)), method, answer.fields
            ).values
            for step in (-_ASIDE, _ASIDE)
        )
        logs, coarse = log + _ASIDE * np.array([-1, 0, 1]), scan.curve
        correction = CubicSpline(logs, np.array([below, answer.values, above]) - coarse(logs))

        def curve(at: np.ndarray) -> np.ndarray:
            return coarse(at) + correction(np.clip(at, logs[0], logs[-1]))

        # Each sample's relative error, along every axis of refinement that has one
        shares = [
            [axis[name].size for name in question.names] for axis in study.errors.values() if axis
        ]
        shares.append([_LEAST_ERROR] * len(question.names))
        errors = np.linalg.norm(shares, axis=0) * answer.scales
        fit = fitted(self.samples, curve, scan.ends, errors)
        return _Refined(fit, studies, flow, is_near=abs(fit.best - log) <= _ASIDE)

    def _why_samples_cannot_tell(
        self, question: Sampling, fit: Fit, ends: tuple[float, float]
    ) -> Iterator[str]:
        """Yield each reason why the samples do not settle κ, with the most basic first."""
        samples = self.samples

        def text(log: float) -> str:
            return diffusivity_text(math.exp(log), self.task.whole.units)

        cannot = "the measurements cannot tell the diffusivity"
        if (count := samples.is_exact.sum()) < FEWEST_SAMPLES:
            yield f"{cannot}: they have too few values, {count}; give {FEWEST_SAMPLES} or more"
        misfit = samples.size(samples.residuals(fit.values))
        spread = samples.size(
            samples.values - np.average(samples.values, weights=samples.weights**2)
        )
        (tracer,) = self.task.descriptions
        limits = _OF_SPREAD * spread, _OF_SIGNAL * question.signal
        is_poor = misfit > max(*limits, _OF_INCOMING * max(tracer.sea, tracer.river))
        if is_poor and question.signal and not fit.is_within_errors:
            yield (
                f"no diffusivity fits: at best the values are {misfit:.3g} off (rms), and they "
                f"vary by {spread:.3g}; check their unit, and the tracer's sources, sea and river"
            )
        low, high = fit.limits
        cure = "sample where the concentration changes from place to place"
        if (low, high) == ends and len(fit.basins) == 1:
            yield f"{cannot}: all from {text(low)} to {text(high)} fit about as well; {cure}"
        if len(fit.basins) > 1:
            first, second = (text(basin.best) for basin in fit.basins[:2])
            yield f"{cannot}: {first} and {second} both fit; add samples at other places"
        if low == ends[0]:
            yield (
                f"{cannot}: they allow anything below {text(high)}, down to the search's end at "
                f"{text(low)}; {cure}"
            )
        if high == ends[1]:
            yield (
                f"{cannot}: they allow anything above {text(low)}, up to the search's end at "
                f"{text(high)}; {cure}"
            )
        if high - low > math.log(_WIDEST):
            yield f"{cannot}: all from {text(low)} to {text(high)} fit about as well; {cure}"
