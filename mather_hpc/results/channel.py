"""The deepest channel of a basin, along which a vertical section runs by default.

It is the shortest path along the mesh's edges, where a step counts for far more in shallow water,
and somewhat more near a shore. The latter keeps it to the middle of a flat bed.
"""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from mather_hpc.spaces.chart import Columns
from mather_hpc.spaces.interface import Flow

_DEPTH_POWER = 8  # water that is 9% deeper is worth a detour of twice the length
_SHORE_POWER = 0.5
_RIM_POWER = 4  # in a piece of sea. That is often deepest along an open side, which shows nothing
_FAR = 0.98  # of the greatest distance, beyond which a point may be the channel's head
_SMOOTHING_PASSES = 4
_OPEN_SEA = 0.4  # water with a greater share of its boundary open has no mouth


def deepest_channel(flow: Flow) -> np.ndarray:
    """Return the line [point, axis] of a flow in layers that is whole on this rank.

    It runs from the sea to the largest river, or else to the farthest water. In a closed basin, or
    a piece of open sea with no river, it runs from end to end.
    """
    columns = flow.space().chart.columns
    assert columns and columns.plane.is_open is not None
    is_open, x = columns.plane.is_open, columns.plane.slice.points
    points, depths = columns.embed(x), columns.depth(None)
    lengths = _edge_lengths(columns, points)
    boundary = np.concatenate([np.empty(0, int), *columns.plane.slice.boundary_loops()])
    spacings = lengths[boundary].max(axis=1).toarray().ravel()  # a coast has the closer points
    is_sea = spacings[is_open[boundary]].sum() > _OPEN_SEA * spacings.sum()
    is_sea = is_sea and not flow.reading.rivers
    rim, power = (boundary, _RIM_POWER) if is_sea else (boundary[~is_open[boundary]], _SHORE_POWER)
    costs = _weighted(lengths, depths**-_DEPTH_POWER / _distances_from(rim, lengths) ** power)

    def farthest_from(starts: np.ndarray) -> int:
        distances = dijkstra(lengths, indices=starts, min_only=True)
        distances[np.isinf(distances)] = -1  # in another body of water
        far = np.flatnonzero(distances >= _FAR * distances.max())
        return int(far[dijkstra(costs, indices=starts, min_only=True)[far].argmin()])

    if is_open.any() and not is_sea:
        _, sides = connected_components(lengths[is_open][:, is_open])
        mouth = np.flatnonzero(is_open)[sides == np.bincount(sides, depths[is_open]).argmax()]
    else:
        mouth = np.array([farthest_from(depths.argmax(keepdims=True))])
    totals, previous, _ = dijkstra(costs, indices=mouth, min_only=True, return_predecessors=True)

    path = [farthest_from(mouth)]
    for river in sorted(flow.reading.rivers or (), key=lambda river: -river["discharge"]):
        gaps = np.linalg.norm(points - columns.embed(np.array(river["at"])), axis=1)
        head = int(gaps.argmin())
        # A region's mesh lacks the rivers that lie outside it.
        if 0 < totals[head] < np.inf and gaps[head] <= lengths[head].max():
            path = [head]
            break
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    return _smoothed(columns, x[path[::-1]])


def _edge_lengths(columns: Columns, points: np.ndarray) -> csr_matrix:
    """Return the symmetric matrix of the distances between neighbouring points."""
    triangles = columns.plane.slice.triangles
    starts, ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    lengths = np.linalg.norm(points[starts] - points[ends], axis=1)
    one_way = csr_matrix((lengths, (starts, ends)), (len(points), len(points)))
    return one_way.maximum(one_way.T)


def _weighted(lengths: csr_matrix, weights: np.ndarray) -> csr_matrix:
    """Return each edge's length times the mean of its ends' weights."""
    return csr_matrix(lengths.multiply(weights) + lengths.multiply(weights[:, None])) / 2


def _distances_from(rim: np.ndarray, lengths: csr_matrix) -> np.ndarray:
    """Return each point's distance from those of a rim, plus the length of a typical edge."""
    if not len(rim):
        return np.ones(lengths.shape[0])
    distances = dijkstra(lengths, indices=rim, min_only=True)
    return np.nan_to_num(distances, posinf=0) + np.median(lengths.data)


def _smoothed(columns: Columns, x: np.ndarray) -> np.ndarray:
    """Return the line without the edges' zigzag, which would add to its length, but off land."""
    surface = columns.plane.slice
    for _ in range(_SMOOTHING_PASSES if len(x) > 2 else 0):
        inner = x[1:-1]
        moved = inner + (surface.offsets(x[:-2], inner) + surface.offsets(x[2:], inner)) / 4
        _, is_wet = columns.plane.resampler(moved)
        x[1:-1] = np.where(is_wet[:, None], moved, inner)
    return x
