"""The places at which a mesh does not follow its coast. Each function returns points."""

import numpy as np

from mather_hpc.spaces.mesh.levels import Level, land_along, land_near, negated, pitch_for
from mather_hpc.spaces.mesh.locate import Locator
from mather_hpc.spaces.mesh.repair import components
from mather_hpc.spaces.mesh.triangles import LAST, NEXT, Mesh

# Of an edge that leaves the coast: this much may lie in the land that the coast's chords cut off.
_SHORE = 0.25
# A chord across a right angle leaves a turn of 45° or more at one of its ends.
_SHARP = np.radians(40)
_BASIN_NODES = 3  # fewer hold no triangle
_LONG = 0.15  # of the basin: diffusion flushes a shorter dead end ten times as fast as the basin


def land_on(
    water: Mesh, inner: np.ndarray, is_ashore: np.ndarray, level: Level, area: float
) -> np.ndarray:
    """For each edge, how far along it passes through land; NaN if it does not or is not inner."""
    starts, vectors = (part[inner] for part in water.edge_segments)
    ashore = is_ashore[water.edge_nodes[inner]].T
    first, kept = _SHORE * ashore[0], 1 - _SHORE * ashore.sum(axis=0)
    pitch = pitch_for(area)
    found = first + kept * land_along(
        level, starts + first[:, None] * vectors, kept[:, None] * vectors, pitch
    )
    for end in (0, 1):  # nor does land count that reaches back to the coast
        if len(some := np.flatnonzero(ashore[end] & np.isfinite(found))):
            between = starts[some] + (found[some, None] + end) / 2 * vectors[some]
            found[some[level(between) < 0]] = np.nan
    shares = np.full(len(water.edge_nodes), np.nan)
    shares[inner] = found
    return shares


def leaks(water: Mesh, level: Level) -> np.ndarray:
    """Land that edges pass through."""
    inner = np.flatnonzero(water.across.ravel()[water.edge_sides] >= 0)
    shares = land_on(water, inner, water.on_boundary, level, water.areas.sum())
    hit, (starts, vectors) = np.isfinite(shares), water.edge_segments
    return starts[hit] + shares[hit, None] * vectors[hit]


def islets(water: Mesh, level: Level) -> np.ndarray:
    """Land inside triangles, near the nodes at which the level is least."""
    values, (a, b) = level(water.node_points), water.edge_nodes.T
    least = ~water.on_boundary
    least[a[values[a] > values[b]]] = least[b[values[b] >= values[a]]] = False
    points, widths = water.node_points[least], np.sqrt(water.node_areas[least])
    found = land_near(level, points, water.surface.directions(points) * widths[:, None, None])
    return found[Locator(water)(found)[2]] if len(found) else found


def tips(water: Mesh, level: Level) -> np.ndarray:
    """Corners of the land, round which a concentration is singular."""
    sides = water.sides
    products = -(sides[:, NEXT] * sides[:, LAST]).sum(axis=2)
    angles = np.bincount(
        water.corners.ravel(), np.arctan2(2 * water.areas[:, None], products).ravel()
    )
    sharp = water.on_boundary & (angles > np.pi + _SHARP)
    points, widths = water.node_points[sharp], np.sqrt(water.node_areas[sharp])
    if not len(points):
        return points
    # A mesh from a file has corners of its own, at which the level does not vanish.
    axes = water.surface.directions(points) * widths[:, None, None]
    around = [np.abs(level(points + way * axes[:, k])) for way in (0.2, -0.2) for k in (0, 1)]
    return points[2 * np.abs(level(points)) <= np.max(around, axis=0)]


def folds(water: Mesh) -> np.ndarray:
    """Triangles that snapping has turned over or flattened."""
    upward = (water.area_vectors * water.surface.up(water.centres)).sum(axis=1)
    return water.centres[upward < 1e-3 * (water.sides**2).sum(axis=2).max(axis=1, initial=0)]


def straits(uncut: Mesh, level: Level) -> np.ndarray:
    """Water under two nodes wide, unless it is a short dead end such as the corner of a bay."""
    wet, ends = level(uncut.node_points) > 0, uncut.edge_nodes
    dry_edges = np.flatnonzero(~wet[ends].any(axis=1))
    starts, vectors = (part[dry_edges] for part in uncut.edge_segments)
    shares = land_along(negated(level), starts, vectors, pitch_for(uncut.areas.sum()))
    hit = np.isfinite(shares)

    # A graph of the water: the nodes, and a vertex on each edge between dry nodes that has some
    points = np.vstack([uncut.node_points, starts[hit] + shares[hit, None] * vectors[hit]])
    corners = wet[uncut.corners]
    shores = np.bincount(uncut.corners.ravel(), (corners[:, NEXT] != corners[:, LAST]).ravel())
    narrow = np.append(wet & (shores + uncut.on_boundary > 2), np.ones(hit.sum(), bool))
    if not narrow.any():
        return points[narrow]
    on_edges = np.full(len(ends), -1)
    on_edges[dry_edges[hit]] = uncut.size + np.arange(hit.sum())
    members = np.hstack([np.where(corners, uncut.corners, -1), on_edges[uncut.edges]])
    links = members[:, np.transpose(np.triu_indices(6, 1))].reshape(-1, 2)
    links = links[(links >= 0).all(axis=1)]

    def pieces(among: np.ndarray) -> np.ndarray:
        return components(len(points), *links[among[links].all(axis=1)].T)

    basins = pieces(~narrow)
    in_basin = np.bincount(basins)[basins] >= _BASIN_NODES
    passages = pieces(~in_basin)
    outward = np.vstack([links, links[:, ::-1]])
    inside, outside = outward[~in_basin[outward[:, 0]] & in_basin[outward[:, 1]]].T
    mouths = pieces(np.isin(np.arange(len(points)), outside))
    distinct = np.unique(np.stack([passages[inside], mouths[outside]]), axis=1)
    mouth_counts = np.bincount(distinct[0], minlength=len(points))
    spreads = sum(
        np.bincount(passages, x**2) / np.bincount(passages)
        - (np.bincount(passages, x) / np.bincount(passages)) ** 2
        for x in (points - points.mean(axis=0)).T
    )
    is_long = (12 * np.asarray(spreads) > _LONG**2 * uncut.areas.sum())[passages]
    return points[narrow & (mouth_counts[passages] + is_long >= 2)]
