"""One field of several scenarios on common pixels, whatever their meshes, coasts and maps.

Places are in the first scenario's coordinates. Layers give their mean over the depth by default,
and a 3D box its middle plane.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mather_hpc.exports.comparison.places import is_fluid
from mather_hpc.exports.comparison.scenarios import Scenario
from mather_hpc.exports.georeference import carried
from mather_hpc.plumes.result import Tracer
from mather_hpc.results.named_maps import NamedMap, named_maps
from mather_hpc.results.tabulation.scales import relative_error
from mather_hpc.spaces.interface import Flow

_FAINT = 0.1  # of a time scale's greatest value: a smaller one is right only beside this


class Image(NamedTuple):
    """Values at some places with NaN on land, and their errors."""

    values: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Version:
    """One scenario's version of a field."""

    scenario: Scenario
    map: NamedMap

    @cached_property
    def values(self) -> np.ndarray:
        """On its own chart, as [function, *points]."""
        return self.map.values(None)

    @property
    def floor(self) -> float:
        """The value below which the error no longer shrinks."""
        if tracer := self.tracer:
            if self.map.kind == "footprint":
                return tracer.footprint_floor(self.map.subjects[1])
            return float(tracer.summary["floor"])
        return self._relative_error * _FAINT * float(np.nanmax(self.values, initial=0))

    @property
    def tracer(self) -> Tracer | None:
        is_of_tracer = self.map.kind == "footprint" or self.map.kind.endswith("concentration")
        return (self.scenario.result.tracers or {})[self.map.subjects[0]] if is_of_tracer else None

    @property
    def _relative_error(self) -> float:
        stage = self.tracer.summary if self.tracer else self.scenario.summary.get("residence", {})
        return relative_error(stage)

    def at(self, x: np.ndarray, frame: Flow, height: float | None = None) -> Image:
        """Return it at places [..., axis] in the coordinates of the flow `frame`, and at any σ."""
        space, domain = self.map.space, frame.domain
        x = carried(x, frame, space.flow)
        if domain.dimension == 3:
            height = (domain.origin[2] + domain.size[2] / 2) / domain.unit
        values = self.map.sampled([self.values], x, height)[0]
        if space.chart.cells is None:  # a box has no land to end its values
            values = np.where(is_fluid(space, x), values, np.nan)
        return Image(values, self._relative_error * np.abs(values) + self.floor)

    def reach(self, share: float, frame: Flow) -> np.ndarray:
        """Return its points [point, axis] at which it exceeds this share of its greatest value."""
        space = self.map.space
        is_high = self.values[0] >= share * np.nanmax(self.values, initial=0)
        return carried(space.chart.points[is_high, :2], space.flow, frame)


def difference(first: Image, other: Image) -> Image:
    """Return the other less the first, where both have water."""
    return Image(other.values - first.values, first.errors + other.errors)


def fields_in_common(scenarios: Sequence[Scenario]) -> list[list[Version]]:
    """Return each field of the first scenario that another has too, with the first's first."""
    fields: dict[tuple[str, str, str | None], list[Version]] = {}
    for scenario in scenarios:
        for each in named_maps(scenario.result).values():
            # With domain.within, that region's residence time has two names but one title.
            versions = fields.setdefault((each.kind, each.title, each.units), [])
            if not versions or versions[-1].scenario is not scenario:
                versions.append(Version(scenario, each))
    return [each for each in fields.values() if len(each) > 1 and each[0].scenario is scenarios[0]]
