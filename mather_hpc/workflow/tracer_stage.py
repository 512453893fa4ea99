"""The tracers stage: concentrations from sources, and the receptors' footprints.

Tracers that decay and settle alike are one question, `Plumes`, which is solved on the whole flow at
ever finer resolutions. Its mesh is graded towards every source and receptor from the start.
`tracer_verdict` then tests the last solution.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import Any

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.schema import TracerTable
from mather_hpc.plumes.description import RIVER, SEA, Description, Load, Point
from mather_hpc.plumes.outline import Outline
from mather_hpc.plumes.question import Plumes, Solved
from mather_hpc.plumes.result import Tracer
from mather_hpc.plumes.series import series_of
from mather_hpc.plumes.sites import Site, Sites, placed
from mather_hpc.results.conditions import forcing_text
from mather_hpc.results.summary import flow_summary
from mather_hpc.results.tide_clock import peak_moment
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.spaces.zone import Spot
from mather_hpc.spectrum.solver import Context
from mather_hpc.timescales.choice import method_for_plumes
from mather_hpc.workflow.saved_solves import SavedSolves
from mather_hpc.workflow.studies import Studies
from mather_hpc.workflow.tracer_verdict import tested


@dataclass(frozen=True, eq=False)
class TracerTask:
    """The case's tracers, checked against the flow and placed in it. All methods are collective."""

    whole: NodalFlow
    descriptions: list[Description]
    sites: Sites

    @classmethod
    def of(
        cls, flow: Flow, tables: Mapping[str, TracerTable], receptors: Mapping[str, Sequence[float]]
    ) -> "TracerTask":
        """Return the task, or raise an InputError for the first thing that cannot be solved."""
        if not tables:
            raise InputError(
                "the case has no tracer. Add a table such as [tracers.dye], with "
                "sources.outfall = { at = [x1, x2], load = 1 }."
            )
        if not isinstance(flow, NodalFlow):
            raise InputError(
                "tracers need a mesh, and this flow is in Fourier waves. Make a 2D flow with "
                'domain.space = "mesh".'
            )
        whole = flow.whole
        descriptions = [_described(name, table, whole) for name, table in tables.items()]
        keys = {
            load.place: f"tracers.{tracer.name}.sources.{name}"
            for tracer in descriptions
            for name, load in tracer.loads.items()
        }
        sites = placed(whole, keys, {name: Point(tuple(x)) for name, x in receptors.items()})
        for tracer in descriptions:
            _require_solvable(tracer, whole, has_receptors=bool(sites.receptors))
        return cls(whole, descriptions, sites)

    def studies(
        self, context: Context, saved: SavedSolves | None = None
    ) -> Iterator[tuple[Plumes, Studies]]:
        """Yield each group's question and its study, before it is solved."""
        losses = attrgetter("decay", "settling")
        for (_, settling), group in groupby(sorted(self.descriptions, key=losses), key=losses):
            tracers = list(group)
            places = [load.place for tracer in tracers for load in tracer.loads.values()]
            sites = self.sites._replace(sources={key: self.sites.sources[key] for key in places})
            graded = self.whole.graded_towards(sites.all)
            whole = self.whole if graded is None else self.whole.restricted_alike(graded)
            whole = whole.with_settling(settling)
            question, options = Plumes(tracers, sites), TruncationOptions()
            yield (
                question,
                Studies("tracers", whole, [question], options, context, saved, method_for_plumes),
            )

    def solve(self, context: Context, saved: SavedSolves | None = None) -> dict[str, Tracer]:
        """Return each tracer at the resolution that refinement ends on, with its verdict."""
        found = {}
        for question, studies in self.studies(context, saved):
            studies.settle()
            solved = studies.answer(question)
            assert isinstance(solved, Solved)
            common: dict[str, Any] = {
                "forcing": forcing_text(flow_summary(self.whole)),
                "resolution": studies.resolution,
                **tested(question, solved, studies, context),
            }
            if studies.error is not None:
                common["settled_to"] = min(studies.error, 1.0)
            chart = solved.fields[0].flow.chart
            regions = {name: Outline.of(zone, chart) for name, zone in self.whole.zones.items()}
            for tracer in question.tracers:
                summary = self._summary(tracer, solved.summaries[tracer.name]) | common
                for name, site in self.sites.receptors.items():
                    field, patch = solved.concentrations[tracer.name], solved.patches[site]
                    summary["receptors"][name] |= peak_moment(field, patch)
                found[tracer.name] = Tracer(
                    solved.concentrations[tracer.name],
                    solved.footprints,
                    summary,
                    series_of(question, solved, tracer),
                    regions,
                )
        return {tracer.name: found[tracer.name] for tracer in self.descriptions}

    def _summary(self, tracer: Description, figures: dict[str, Any]) -> dict[str, Any]:
        """Return a tracer's figures, with what was asked and where each source and receptor is."""
        sources = {
            name: {"load": load.rate, **whereabouts(self.sites.sources[load.place])}
            for name, load in tracer.loads.items()
        }
        receptors = {
            name: figures["receptors"][name] | whereabouts(site)
            for name, site in self.sites.receptors.items()
        }
        asked = {"decay": tracer.decay, SEA: tracer.sea, RIVER: tracer.river, "sources": sources}
        if tracer.settling:
            asked["settling"] = tracer.settling
        return figures | {"receptors": receptors} | asked


def whereabouts(site: Site) -> dict[str, Any]:
    """Return a summary's keys for where a source or a receptor is."""
    if isinstance(site, Spot):
        height = {} if math.isnan(site.sigma) else {"sigma": site.sigma}
        return {"at": site.centre.tolist(), **height, "radius": site.radius}
    return {"region": site.name}


def _described(name: str, table: TracerTable, flow: NodalFlow) -> Description:
    decay = math.log(10) / table.t90 if table.t90 else table.decay or 0.0
    tracer = Description(name, decay, table.settling, table.sea, table.river, {})
    if isinstance(table.sources, str):
        if not flow.zones:
            raise InputError(f'tracers.{name}.sources is "regions", but there are none. Add some.')
        return replace(tracer, loads={region: Load(region, 1.0) for region in flow.zones})
    loads = {}
    for source, given in table.sources.items():
        place = given.at if isinstance(given.at, str) else Point(tuple(given.at), given.radius)
        loads[source] = Load(place, given.load)
    return replace(tracer, loads=loads)


def _require_solvable(tracer: Description, flow: NodalFlow, has_receptors: bool) -> None:
    key = f"tracers.{tracer.name}"
    if tracer.sea and not flow.is_open:
        raise InputError(f"{key}.sea is given, but no sea water comes in. Set domain.open.")
    if tracer.river and flow.inflow is None:
        raise InputError(f"{key}.river is given, but no river flows in. Give it in domain.rivers.")
    for name, value in ((SEA, tracer.sea), (RIVER, tracer.river)):
        if value and name in tracer.loads:
            raise InputError(
                f"{key} has both a source and a value named {name}. Rename the source."
            )
    if not (tracer.loads or tracer.sea or tracer.river or has_receptors):
        raise InputError(
            f"{key} has no source. Give its sources, sea or river; or [receptors], for footprints."
        )
    if not (tracer.decay or tracer.settling or flow.is_open or flow.span):
        raise InputError(
            f"{key} lasts, and nothing can leave this domain, so it would pile up for ever. Give "
            "it a t90, a decay or a settling, or set domain.open."
        )
