"""What the map draws over its fields, and where on the Earth it lies.

Places are in the user's coordinates. A *window* is a box, as [least or greatest corner, axis].
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mather_hpc.exports.geojson import in_degrees
from mather_hpc.exports.viewer.meshes import edges_of, lack_a_twin
from mather_hpc.inputs.units import LENGTH, in_si
from mather_hpc.plots.coastline import coastline
from mather_hpc.results.result import Result
from mather_hpc.results.units import coordinate_unit
from mather_hpc.spaces.chart import Chart
from mather_hpc.spaces.slices import coordinate_periods, shortest_offsets

_DIGITS = 7  # of a place, below the domain's size: a centimetre in 100 km
_MARGIN = 0.08  # round a window, as a share of its longer side
_LONE_POINT = 0.05  # the side of the window round a single point, as a share of the domain's
_MOSTLY_LAND = 3  # a region that is so much wider than its water is shown by its water alone
_LATTICE = 33  # points along each axis, between which the page interpolates a projection
_METRES_IN_DEGREE = 111_195  # of latitude


class Region(NamedTuple):
    middle: np.ndarray  # a point in its water
    edge: np.ndarray  # [segment, end, axis]
    window: np.ndarray


class Places:
    """The regions, sources and receptors of one result, within its domain."""

    def __init__(self, result: Result) -> None:
        self.flow = result.whole_flow
        domain = self.flow.domain
        origin, size = np.array(domain.origin[:2]), np.array(domain.size[:2])
        self.bounds = np.array([origin, origin + size]) / domain.unit
        self.size = float(size.max() / domain.unit)
        self.step = 10 ** (np.floor(np.log10(self.size)) - _DIGITS)  # to which places are rounded
        self._periods = coordinate_periods(domain)[:2]
        self.regions = dict(self._regions(result))
        self._marks = self._sites(result)
        middles = [region.middle for region in self.regions.values()]
        self.points = np.reshape([*middles, *(at for _, _, at in self._marks)], (-1, 2))

    @property
    def site(self) -> np.ndarray:
        """The window of all regions, sources and receptors; without any, the whole domain."""
        windows = (region.window for region in self.regions.values())
        return self.window(np.vstack([self.points, *windows]))

    def window(self, points: np.ndarray) -> np.ndarray:
        """Return the window round points [point, axis], with a margin; without any, the domain."""
        if not len(points):
            return self.bounds
        margin = _MARGIN * _side(points) or _LONE_POINT * self.size / 2
        corners = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
        return corners.clip(*self.bounds)

    def as_json(self, section: np.ndarray | None) -> dict[str, Any]:
        """Return the places, lines and coordinates. `section` is the line of the sections."""
        flow, dams = self.flow, self.flow.space().chart.dams
        unit = coordinate_unit(flow) or ""
        metres = _METRES_IN_DEGREE if flow.domain.geographic else unit and in_si(unit, LENGTH)
        return {
            "bounds": self.bounds.tolist(),
            "site": self.site.tolist(),
            "step": self.step,
            "geographic": flow.domain.geographic,
            "y_down": bool(flow.reading.y_down),
            "unit": unit,
            "metres": metres or None,
            "degrees": self._lattice_in_degrees(),
            "regions": [
                {
                    "name": name,
                    "at": self.listed(region.middle),
                    "edge": self.listed(region.edge),
                    "window": region.window.tolist(),
                }
                for name, region in self.regions.items()
            ],
            "marks": [
                {"kind": kind, "name": name, "at": self.listed(np.array(at)), "tracers": tracers}
                for (kind, name, at), tracers in self._marks.items()
            ],
            "coast": self.line(coastline(flow)),
            "dams": [] if dams is None else self.listed(dams),
            "section": [] if section is None else self.listed(_segments(section)),
        }

    def listed(self, x: np.ndarray) -> list[float]:
        """Return the coordinates of any array of places, rounded and one after another."""
        return np.round(x, -round(np.log10(self.step))).ravel().tolist()

    def line(self, points: ArrayLike) -> list[float]:
        """Return the `listed` segments of a line of short steps, which NaN may break."""
        starts, ends = _segments(np.array(points, float)).swapaxes(0, 1)
        steps, starts = shortest_offsets(ends, starts, self._periods), self.wrapped(starts)
        segments = np.stack([starts, starts + steps], axis=1)
        return self.listed(segments[np.isfinite(steps).all(axis=1)])

    def wrapped(self, x: ArrayLike) -> np.ndarray:
        """Return places moved by whole periods into the domain."""
        middle = self.bounds.mean(axis=0)
        return middle + shortest_offsets(np.asarray(x)[..., :2], middle, self._periods)

    def _regions(self, result: Result) -> Iterator[tuple[str, Region]]:
        """Yield each region with its given edge if a tracer has kept that, or else its water's."""
        tracer = next(iter((result.tracers or {}).values()), None)
        outlines = tracer.regions if tracer else {}
        fields = result.residence.times if result.residence else {}
        for name in filter(None, dict.fromkeys([*fields, *outlines])):
            shore = np.empty((0, 2, 2))
            if name in fields:
                middle, shore = _water_of(fields[name].flow.chart)
            edge = shore
            if name in outlines:
                middle, edge = self.wrapped(outlines[name].middle), outlines[name].edge
                centres = edge.mean(axis=1, keepdims=True)
                edge = edge + self.wrapped(centres) - centres
            water, whole = np.vstack([middle, *shore]), np.vstack([middle, *shore, *edge])
            is_mostly_land = len(shore) and _side(whole) > _MOSTLY_LAND * _side(water)
            yield name, Region(middle, edge, self.window(water if is_mostly_land else whole))

    def _sites(self, result: Result) -> dict[tuple[str, str, tuple[float, ...]], list[str]]:
        """Return the tracers that have each source or receptor, by its kind, name and place."""
        sites: dict[tuple[str, str, tuple[float, ...]], list[str]] = {}
        for tracer_name, tracer in (result.tracers or {}).items():
            for kind in ("source", "receptor"):
                for name, site in tracer.summary[f"{kind}s"].items():
                    if "at" in site or kind == "source":  # every region is a receptor
                        at = tuple(self.wrapped(tracer.place(site)))
                        sites.setdefault((kind, name, at), []).append(tracer_name)
        return sites

    def _lattice_in_degrees(self) -> list[list[list[float]]] | None:
        """Return longitude and latitude as [x2, x1, axis] if the flow has a map projection."""
        if self.flow.domain.geographic or self.flow.reading.crs is None:
            return None
        import shapely

        low, high = self.bounds
        x = np.stack(np.meshgrid(*np.linspace(low, high, _LATTICE).T), axis=-1)
        points = in_degrees(shapely.multipoints(x.reshape(-1, 2)), self.flow)
        degrees = shapely.get_coordinates(points).reshape(x.shape)
        return degrees.round(7).tolist() if np.isfinite(degrees).all() else None


def _side(points: np.ndarray) -> float:
    """Return the longer side of the box round points [point, axis]."""
    return float(np.ptp(points, axis=0).max())


def _segments(points: np.ndarray) -> np.ndarray:
    return np.stack([points[:-1], points[1:]], axis=1)


def _water_of(chart: Chart) -> tuple[np.ndarray, np.ndarray]:
    """Return a point near the middle of a mesh, and its boundary as [segment, end, axis]."""
    points, edges = chart.slice.points, edges_of(chart.slice.triangles)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    middle = points[np.linalg.norm(points - centre, axis=1).argmin()]
    return middle, points[edges[lack_a_twin(edges)]]
