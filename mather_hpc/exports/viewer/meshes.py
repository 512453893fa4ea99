"""A chart as flat triangles for the page: untorn at seams, and thinned if too large to mail."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from mather_hpc.spaces.chart import Chart
from mather_hpc.spaces.layer_fields import layer_weights
from mather_hpc.spaces.slices import Slice

_POLE = 90 - 1e-6  # the latitude beyond which a point has no longitude
_KEPT_NEAR_PLACES = 0.25  # of the points that a thinned mesh may have
_LEAST_GAIN = 0.1  # thinning ends with a pass that removes a smaller share of the triangles


@dataclass(frozen=True, eq=False)
class DrawnMesh:
    """Neighbouring points mostly have neighbouring numbers, so that values compress well."""

    chart: Chart
    points: np.ndarray  # [point, axis], in the user's coordinates
    triangles: np.ndarray  # [triangle, corner]
    originals: np.ndarray  # the number of each point in the chart's slice
    is_thinned: bool

    @classmethod
    def of(cls, chart: Chart, most_points: int, places: np.ndarray) -> "DrawnMesh":
        """Return the mesh. Thinning spares its boundary, and the points round `places`."""
        points, triangles, originals = _untorn(chart.slice, is_grid=chart.cells is None)
        is_thinned = len(points) > most_points
        if is_thinned:
            triangles = _thinned(points, triangles, most_points, places)
        used = np.unique(triangles)
        if chart.cells is not None:  # a grid is in order already
            used = used[KDTree(points[used], leafsize=2).indices]
        numbers = np.zeros(len(points), int)
        numbers[used] = np.arange(len(used))
        return cls(chart, points[used], _in_order(numbers[triangles]), originals[used], is_thinned)

    def shores(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the walls and the open sides, each as [edge, end]. A periodic seam is neither."""
        surface, edges = self.chart.slice, edges_of(self.triangles)
        edges = edges[lack_a_twin(surface.representatives[self.originals][edges])]
        if self.chart.is_open is None:
            return edges, edges[:0]
        is_open = (surface.restrict(self.chart.is_open)[self.originals] > 0)[edges].all(axis=1)
        return edges[~is_open], edges[is_open]

    def sampled(self, frames: np.ndarray, height: float | None) -> np.ndarray:
        """Return values [frame, *chart's points] as [frame, point], at a σ or an x3.

        In layers, the height None stands for the mean over the depth.
        """
        chart = self.chart
        if chart.interfaces is not None:
            [weights] = layer_weights(chart.interfaces, np.array([height], float))
            return frames.reshape(len(frames), -1, len(weights))[:, self.originals] @ weights
        if height is None:
            return frames.reshape(len(frames), -1)[:, self.originals]
        resample, _ = chart.resampler(np.insert(self.points, 2, height, axis=1))
        return np.array([resample(frame) for frame in frames])


def edges_of(triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's sides as [edge, end]. An inner edge occurs in both directions."""
    return triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64)


def lack_a_twin(edges: np.ndarray) -> np.ndarray:
    """Return for each of the `edges_of` a mesh whether it lies on the boundary."""
    count = edges.max() + 1
    return ~np.isin(edges @ [count, 1], edges @ [1, count])


def _untorn(surface: Slice, is_grid: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points, triangles and each point's original, with copies of points beyond a seam."""
    originals = np.arange(len(surface.points))
    if not (is_grid or surface.geographic):  # a flat mesh has those copies already
        return surface.points, surface.triangles, originals
    if surface.geographic:
        surface, originals = _opened_at_poles(surface)
    points, triangles, periods = surface.points, surface.triangles, surface.periods[:2]
    corners = surface.corner_positions(triangles)
    turns = np.rint((corners - points[triangles]) / np.where(periods > 0, periods, 1)).astype(int)
    if surface.geographic:  # a triangle across the seam shows on both sides
        is_torn = turns.any(axis=(1, 2))
        mirrored = turns[is_torn] - np.sign(turns[is_torn].sum(axis=1, keepdims=True))
        triangles, turns = np.vstack([triangles, triangles[is_torn]]), np.vstack([turns, mirrored])
    keys = 9 * triangles.astype(np.int64) + (turns + 1) @ [3, 1]
    _, firsts, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    copied = triangles.ravel()[firsts]
    copies = points[copied] + turns.reshape(-1, 2)[firsts] * periods
    return copies, numbers.reshape(-1, 3), originals[copied]


def _opened_at_poles(surface: Slice) -> tuple[Slice, np.ndarray]:
    """Return the surface with each pole drawn out to a line, and each point's original.

    A triangle at a pole has no shape in longitude and latitude. Those give way to strips, which
    run from their outer edges to the pole.
    """
    points, triangles = surface.points, surface.triangles
    corners = points[triangles]
    turning = surface.offsets(corners, np.roll(corners, 1, axis=1))[..., 0].sum(axis=1)
    is_polar = (np.abs(turning) > 180) | (np.abs(corners[..., 1]).max(axis=1) > _POLE)
    if not is_polar.any():
        return surface, np.arange(len(points))
    rim = edges_of(triangles[is_polar])
    rim = rim[lack_a_twin(rim) & (np.abs(points[rim, 1]) <= _POLE).all(axis=1)]
    at_pole = points[rim.ravel()]
    at_pole[:, 1] = 90 * np.sign(at_pole[:, 1])
    (a, b), (above_a, above_b) = rim.T, len(points) + np.arange(rim.size).reshape(-1, 2).T
    strips = np.stack([a, b, above_b, a, above_b, above_a], axis=1).reshape(-1, 3)
    points, triangles = np.vstack([points, at_pole]), np.vstack([triangles[~is_polar], strips])
    originals = np.append(np.arange(len(surface.points)), rim)
    return replace(surface, points=points, triangles=triangles), originals


def _thinned(
    points: np.ndarray, triangles: np.ndarray, most_points: int, places: np.ndarray
) -> np.ndarray:
    """Return triangles that cover the same water with fewer of the same points."""
    edges = edges_of(triangles)
    is_fixed = np.zeros(len(points), bool)
    is_fixed[edges[lack_a_twin(edges)]] = True
    if len(places):
        distances, _ = KDTree(places).query(points)
        is_fixed[np.argsort(distances)[: int(_KEPT_NEAR_PLACES * most_points)]] = True
    while len(np.unique(triangles)) > most_points:
        merged = _merged_into(edges_of(triangles), is_fixed)[triangles]
        has_area = (merged != np.roll(merged, 1, axis=1)).all(axis=1)
        triangles = merged[has_area]
        if has_area.mean() > 1 - _LEAST_GAIN:
            break
    return triangles


def _merged_into(edges: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """Return for each point itself, or a neighbour that stays. Those are Luby's independent set."""
    rank = np.random.default_rng(0).permutation(len(is_fixed))
    targets, is_undecided = np.arange(len(is_fixed)), ~is_fixed
    while len(edges := edges[is_undecided[edges].all(axis=1)]):
        point, neighbour = edges.T
        stays = is_undecided.copy()
        stays[point[rank[point] < rank[neighbour]]] = False
        joins = stays[neighbour]
        targets[point[joins]] = neighbour[joins]
        is_undecided[stays] = is_undecided[point[joins]] = False
    return targets


def _in_order(triangles: np.ndarray) -> np.ndarray:
    """Return the triangles, each turned to begin with its least corner, and sorted by that."""
    turned = (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3
    triangles = np.take_along_axis(triangles, turned, axis=1)
    return triangles[np.lexsort(triangles.T[::-1])]
