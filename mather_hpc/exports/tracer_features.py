"""The tracers' features for GeoJSON: sources and receptors as points, and contours of the fields.

A feature is a geometry in the flow's coordinates, and its properties. Contours are nested areas,
each of which is where the field exceeds its "above".
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from mather_hpc.plots.scales import Scale
from mather_hpc.plots.tracer_gallery import shown_footprints
from mather_hpc.plumes.result import Tracer
from mather_hpc.results.tabulation.table import known_digits
from mather_hpc.sets.outlines import positive_region

Feature = tuple[BaseGeometry, dict[str, Any]]


def tracer_features(tracers: Mapping[str, Tracer]) -> Iterator[Feature]:
    """Yield the contours, and then the points, which a GIS then draws on top."""
    for name, tracer in tracers.items():
        if not tracer.has_source:
            continue
        maps = {"mean": tracer.mean_map}
        if tracer.flow.driving:
            maps["peak"] = tracer.peak_map
        for statistic, values in maps.items():
            facts = {"kind": "plume", "tracer": name, "statistic": statistic}
            yield from _contours(tracer, values, Scale.of_plume(tracer), facts)
    for name, receptor in shown_footprints(tracers):
        tracer, facts = tracers[name], {"kind": "footprint", "tracer": name, "receptor": receptor}
        scale = Scale.of_footprint(tracer, receptor)
        yield from _contours(tracer, tracer.footprint_map(receptor), scale, facts)
    for name, tracer in tracers.items():
        yield from _points(tracer, name)


def _contours(
    tracer: Tracer, values: np.ndarray, scale: Scale, facts: dict[str, Any]
) -> Iterator[Feature]:
    surface = tracer.flow.chart.slice
    values = surface.restrict(np.nan_to_num(values).astype(float))  # dry ground has none
    for level in scale.levels.tolist():
        properties = facts | {"above": level, "label": f"over {known_digits(level, most=6)}"}
        yield positive_region(surface, values - level), properties


def _points(tracer: Tracer, name: str) -> Iterator[Feature]:
    """Yield each source and receptor with its figures of the summary; a region at its middle."""
    summary = tracer.summary
    tested = {"floor": summary["floor"], "verdict": summary["verdict"]}
    for kind, extras in (("source", {}), ("receptor", tested)):
        for site, figures in summary[f"{kind}s"].items():
            facts = {key: value for key, value in figures.items() if key != "at"}
            properties = {"kind": kind, "tracer": name, "name": site} | facts | extras
            yield shapely.Point(tracer.place(figures)), properties
