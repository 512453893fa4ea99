"""`mather inspect`: what was understood of a flow, before anything is solved."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.files import inputs_of
from mather_hpc.inputs.case.reader import CaseSource, read_case
from mather_hpc.inputs.case.schema import Case
from mather_hpc.plots.files import make_folder, require_free, save
from mather_hpc.plumes.sites import Site, in_water
from mather_hpc.results.paths import file_names, without_paths
from mather_hpc.results.section import section_line, section_through
from mather_hpc.results.summary import flow_summary
from mather_hpc.runtime.parallel import SerialComm
from mather_hpc.spaces.interface import Flow
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.workflow.job import flow_of
from mather_hpc.workflow.tracer_stage import TracerTask, whereabouts


def inspect_case(
    source: CaseSource,
    overrides: Mapping[str, Any],
    folder: Path | None,
    suffix: str,
    force: bool,
    section: Any = None,
) -> dict[str, Any]:
    """Return the flow's summary with its box and periods, and draw its map if given a folder.

    The map is `folder`/flow.`suffix`, and the summary then has its path as "map". `overrides` maps
    "table.key" to a value. `force` lets the map replace a file that is no earlier figure, though
    never one of the case's inputs. A flow in layers also gets the figure and the key "section",
    along the line `section` or else the deepest channel.
    """
    from mather_hpc.plots.flow_map import flow_figure  # Matplotlib is slow to import
    from mather_hpc.plots.flow_section import flow_section_figure
    from mather_hpc.plots.marks import RECEPTOR, SOURCE, Mark

    case = read_case(source, overrides, noise_needed=False)
    inputs = inputs_of(source, case)
    if folder is not None:  # before the flow is read, which may take long
        make_folder(folder, suffix)
        require_free([folder / f"flow.{suffix}"], inputs, force)
    flow = flow_of(case, flow=None, comm=SerialComm())
    domain = flow.domain
    summary = flow_summary(flow) | {
        "domain": {key: getattr(domain, key) for key in ("origin", "size", "walls", "geographic")},
        "periods": (1 / abs(flow.alpha)).tolist(),
    }
    if case.tracers or case.receptors:
        case = case.in_units(flow.units)
        try:
            summary["sites"] = _sites(case, flow)
        except InputError as error:
            if folder is None or not _draw_astray(case, flow, folder / f"flow.{suffix}"):
                raise
            raise InputError(f"{error} See the map {folder / f'flow.{suffix}'}.") from None
    # A summary is for sharing, so the inputs' paths are replaced by bare names.
    summary = without_paths(summary, file_names(inputs.paths))
    if folder is not None:
        sites = summary.get("sites", {})
        marks = [
            Mark(kind, site["name"], np.array(site["at"]))
            for kind in (SOURCE, RECEPTOR)
            for site in sites.get(f"{kind}s", ())
            if "at" in site
        ]
        whole = flow.whole if isinstance(flow, NodalFlow) else flow
        line = section_line(whole, section)
        if line is not None:
            path, cut = folder / f"section-flow.{suffix}", section_through(whole, line)
            require_free([path], inputs, force)
            summary["section"] = str(save(lambda: flow_section_figure(cut), path))
        summary["map"] = str(
            save(lambda: flow_figure(flow, marks, line), folder / f"flow.{suffix}")
        )
    return summary


def _draw_astray(case: Case, flow: Flow, path: Path) -> bool:
    """Draw the map with the points as the case gives them, if any is not in the water.

    Return whether one is not.
    """
    from mather_hpc.plots.flow_map import flow_figure
    from mather_hpc.plots.marks import ASTRAY, RECEPTOR, SOURCE, Mark

    if not isinstance(flow, NodalFlow):
        return False
    points = [
        (SOURCE, name, source.at)
        for tracer in case.tracers.values()
        if not isinstance(tracer.sources, str)
        for name, source in tracer.sources.items()
        if not isinstance(source.at, str)
    ]
    points += [(RECEPTOR, name, at) for name, at in case.receptors.items()]
    marks = []
    for kind, name, at in points:
        place = np.array(at[:2], float)
        try:
            in_water(flow.whole, place[None], [name])
            marks.append(Mark(kind, name, place))
        except InputError:
            marks.insert(0, Mark(ASTRAY, name, place))
    if not marks or marks[0].kind != ASTRAY:
        return False
    save(lambda: flow_figure(flow, marks), path)
    return True


def _sites(case: Case, flow: Flow) -> dict[str, list[dict[str, Any]]]:
    """Return the "sources" and the "receptors" that are points, as the tracers stage places them.

    It raises that stage's InputError for one on land, or for a tracer that cannot be solved.
    """
    task = TracerTask.of(flow, case.tracers, case.receptors)

    def where(site: Site) -> dict[str, Any]:
        return {key: value for key, value in whereabouts(site).items() if key != "radius"}

    sources = [
        {"name": name, "tracer": tracer.name} | where(task.sites.sources[load.place])
        for tracer in task.descriptions
        for name, load in tracer.loads.items()
    ]
    receptors = [{"name": name} | where(task.sites.receptors[name]) for name in case.receptors]
    return {"sources": sources, "receptors": receptors}
