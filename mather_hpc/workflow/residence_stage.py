"""The residence stage: how long water stays in a meshed domain, and in its named regions.

It solves for these times at ever finer resolutions, tests the mean residence times with plain
particles, and gathers the fields, the summary's figures and a verdict in a `Residence`.

- The residence time lasts until water first leaves the domain, or a region.
- The exposure to a region is all the time spent in it, returns included, until the water leaves
  the domain. So it is finite only if the domain is open.
- The age is the time since the water came in.
- A dye test fills a region with dye, and follows the share that is inside, returns included.

A *question* is one problem to be solved: a `RegionStay`, a `WholeStay` or a `WaterAge`. A *study*
solves one question at ever finer resolutions, and `Studies` runs one for each. A question's
*answer* has the solved `Field`s, which hold a time at every node and θ, and the `phases`: the θ,
one in each row, over which its means are taken. Means are weighted by the water's volume.

A `NodalFlow` is a flow on a mesh, and its `zones` are the named regions. If domain.within has cut
the flow down to one region, `within` is that region's name and `whole` is the uncut flow. Otherwise
they are None and the flow itself. A flow `is_open` if water can leave it, as it can through the
edge of a region that was cut out. `options` are the keys of [modes]. `context` has the tolerance,
the factor `effort` on every budget, and the monitor for messages. `saved` keeps finished solves for
--resume; with None, nothing is kept.
"""

from typing import Any, TypeGuard

import numpy as np

from mather_hpc.errors import InputError, MatherError, Stopped
from mather_hpc.results.conditions import forcing_text
from mather_hpc.results.summary import flow_summary
from mather_hpc.results.tide_clock import release_moments
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.spectrum.solver import Context
from mather_hpc.timescales.fields import Field
from mather_hpc.timescales.method import Solution
from mather_hpc.timescales.particles import measured_residence, unbalanced_residence
from mather_hpc.timescales.quantities import (
    Ages,
    RegionStay,
    WaterAge,
    WholeStay,
    mean_ages,
    name_of_mean,
    stay_figures,
)
from mather_hpc.timescales.result import NOTHING_LEAVES, Residence
from mather_hpc.timescales.sensitivity import sensitivity
from mather_hpc.timescales.study import Question
from mather_hpc.workflow.dye_tests import add_dye_tests, dyes_of
from mather_hpc.workflow.residence_verdict import Stay, judged
from mather_hpc.workflow.saved_solves import SavedSolves
from mather_hpc.workflow.studies import Studies

_DRY_WORTH_SAYING = 0.01  # of a region's area, on average over the phases


def has_residence(flow: Flow) -> TypeGuard[NodalFlow]:
    """Return whether there is anything that water can leave: the domain, or a region."""
    return isinstance(flow, NodalFlow) and (flow.is_open or bool(flow.zones))


def require_residence(flow: Flow) -> NodalFlow:
    """Return the flow unchanged, or raise an InputError if it has nothing that water can leave."""
    if not has_residence(flow):
        raise InputError(f"{NOTHING_LEAVES}. Set domain.open, or name a part of it in [regions].")
    return flow


def residence_studies(
    flow: Flow, options: TruncationOptions, context: Context, saved: SavedSolves | None = None
) -> Studies:
    """Collective. Return the stage's studies, before any is solved.

    The questions are, in order: each region's residence time, on that region alone; if the whole
    domain is open, the exposures and the domain's residence time; if `flow` is open, the age of
    its water; and the regions' dye tests.
    """
    # `graded` has a mesh that is finer near each small region, so that its exposure is resolved.
    flow = require_residence(flow).graded
    questions: list[Question] = [RegionStay(name) for name in flow.zones]
    if flow.whole.is_open:
        questions.append(_whole_stay(flow))
    if flow.is_open:
        questions.append(WaterAge(flow.within))
    studies = Studies("residence", flow.whole, questions, options, context, saved)
    if flow.zones:
        add_dye_tests(studies, flow.whole, context, saved or SavedSolves(context.monitor))
    return studies


def _whole_stay(flow: NodalFlow) -> WholeStay:
    """Return the question of each region's exposure, which is solved on the whole domain.

    It also asks for the domain's residence time, unless domain.within puts a region in its place.
    """
    return WholeStay(tuple(flow.zones), with_residence=flow.within is None)


def find_residence(
    flow: Flow, options: TruncationOptions, context: Context, saved: SavedSolves | None = None
) -> Residence:
    """Collective. Return the time scales at the resolution that refinement ends on, with a verdict.

    If they have not converged by then, the verdict says so. The result has:

    - `whole`, the uncut flow, and `within`, as in `flow`;
    - `times`, the residence time's field by region, and under None that of an open domain as a
      whole, unless domain.within is set;
    - `exposures`, the exposure's field by region, which is empty if the domain is closed;
    - `ages`, the fields of the age and of any river water, or None if `flow` is closed;
    - `summary`, the JSON of this stage;
    - `dyes`, the dye test by region.

    The summary always has "forcing", "resolution", "verdict", and its reason as "headline". Where
    they apply, it has each region's figures under "regions", the "connectivity", "within", and the
    relative error that refinement has left as "settled_to". If `flow` is open, its own figures and
    mean ages are at the top level, where its mean residence time is called "mean".
    """
    flow = require_residence(flow)
    saved = saved or SavedSolves(context.monitor)
    studies = residence_studies(flow, options, context, saved)
    studies.settle()  # solves and refines, until the answers converge or the budget ends

    # For each region, and under None for the domain: a solution whose one field is the residence
    # time. All residence times and exposures are averaged over the first question's phases.
    solutions: dict[str | None, Solution] = {
        name: studies.answer(RegionStay(name)).solution for name in flow.zones
    }
    phases = studies.answer(studies.questions[0]).phases
    whole, exposures, connectivity = flow.whole, {}, {}
    if whole.is_open:
        question = _whole_stay(flow)
        solution = studies.answer(question).solution
        whole = solution.fields[0].flow  # on the mesh that the refinement ended with
        # The fields are the regions' exposures, and then the domain's residence time if asked for.
        exposures = dict(zip(flow.zones, solution.fields, strict=False))
        # connectivity[i][j] is the mean, over region i, of the exposure to region j.
        connectivity = question.connectivity(solution, phases)
        if question.with_residence:
            solutions[None] = solution._replace(fields=solution.fields[-1:])

    times = {name: solution.fields[0] for name, solution in solutions.items()}
    by_diffusivity = {name: _by_diffusivity(flow, name, studies, context) for name in times}
    stays = {name: _measured(time, phases, context, saved) for name, time in times.items()}
    figures = {
        name: _figures(solutions[name], stay, phases) | by_diffusivity[name]
        for name, stay in stays.items()
    }
    for name, row in connectivity.items():
        # The return coefficient is the share of the exposure that comes after the first exit.
        returned = max(1 - stays[name].solved / row[name], 0.0)
        figures[name] |= {"exposure": row[name], "return_coefficient": returned}
        # One tide can carry some of this water out of an open side, from which none returns.
        if whole.is_within_excursion(name):
            figures[name]["exposure_is_lower_bound"] = True

    summary: dict[str, Any] = {
        "forcing": forcing_text(flow_summary(flow)),
        "resolution": studies.resolution,
    }
    ages, dyes = None, dyes_of(studies)
    if flow.is_open:
        answer = studies.answer(WaterAge(flow.within))
        ages = Ages(*answer.fields)
        # The figures of the domain, or of the region that stands in for it, go at the top level.
        overall = {
            "mean" if key == "residence" else key: value
            for key, value in figures[flow.within].items()
        }
        summary = overall | mean_ages(ages, answer.phases) | summary
        # Unless a span ends or water evaporates, the two means are one number. It is quoted once,
        # from the solve that particles test, and the forward solve must agree with that.
        if not (flow.span or flow.concentrates):
            stays[flow.within] = stays[flow.within]._replace(forward=summary["mean_age"])
            summary["mean_age"] = summary["mean"]
    if flow.zones:
        summary["regions"] = {name: figures[name] | {"dye": dyes[name].summary} for name in dyes}
    if connectivity:
        summary["connectivity"] = connectivity
    if flow.within:
        summary["within"] = flow.within
    if studies.error is not None:
        summary["settled_to"] = min(studies.error, 1.0)
    # The flow that the case is about, on its final mesh
    asked = times[flow.within].flow if flow.within else whole
    summary["verdict"], summary["headline"] = judged(asked, studies, stays, dyes)
    return Residence(whole, flow.within, times, exposures, ages, summary, dyes)


def _by_diffusivity(
    flow: NodalFlow, region: str | None, studies: Studies, context: Context
) -> dict[str, float]:
    """Collective. Return the summary's figures on how a mean residence time depends on κ.

    There are none if it cannot be solved at another κ, which does not spoil the time itself.
    """
    question = _whole_stay(flow) if region is None else RegionStay(region)
    try:
        slope, at_half, at_twice = sensitivity(studies.of(question), region)
    except Stopped:
        raise
    except MatherError as error:
        context.monitor.warn(f"{name_of_mean(region)} is untested at other diffusivities: {error}")
        return {}
    return {"sensitivity": slope, "at_half_diffusivity": at_half, "at_twice_diffusivity": at_twice}


def _measured(time: Field, phases: np.ndarray, context: Context, saved: SavedSolves) -> Stay:
    """Collective. Return a mean residence time as solved, and as particles find it.

    The particles of `direct` test the solver. Those of `unbalanced` move in the data before
    balancing, and show what that changed; it is None where there is no such difference to test.
    """
    effort = context.request.effort
    return Stay(
        solved=time.mean(phases),
        direct=saved.measured(measured_residence, time, phases, effort),
        unbalanced=saved.measured(unbalanced_residence, time, phases, effort),
    )


def _figures(solution: Solution, stay: Stay, phases: np.ndarray) -> dict[str, Any]:
    """Collective. Return the summary's figures of a region or of the domain.

    They are its water's "volume", the mean "residence" time, the "longest" at any place, and except
    for a span the "mean_range" over the phases of release. "flushing_time" is −1/λ, "still_there"
    the share of the first water that is left at a span's end, and "dry_share" the mean share of the
    area that is dry. "direct" and "unbalanced" are the particles' mean times, each with its
    standard error.
    """
    time = solution.fields[0]
    figures: dict[str, Any] = stay_figures(time, phases) | release_moments(time, phases)
    if solution.flushing_time is not None:
        figures["flushing_time"] = float(solution.flushing_time)
    if solution.still_there is not None:
        figures["still_there"] = float(solution.still_there)
    dry_share = time.flow.dry_share(phases)
    if dry_share > _DRY_WORTH_SAYING:
        figures["dry_share"] = dry_share
    figures |= {"direct": stay.direct.time, "direct_error": stay.direct.error}
    if stay.unbalanced:
        figures |= {"unbalanced": stay.unbalanced.time, "unbalanced_error": stay.unbalanced.error}
    return figures
