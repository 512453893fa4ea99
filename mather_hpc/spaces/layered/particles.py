"""Particles in layers. A step of the mean flow's particles takes turns with one in their columns.

`particle_kernels` describes the positions, and that second step. A function is read in the
particle's own layer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.hosts import SharedArray
from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.spaces.interface import Space, Walker
from mather_hpc.spaces.layered import particle_kernels as kernels
from mather_hpc.spaces.layered.chart import split_points
from mather_hpc.spaces.layered.layers import Layers
from mather_hpc.spaces.mesh import particle_kernels as plane_kernels
from mather_hpc.spaces.mesh.currents import side_weights
from mather_hpc.spaces.mesh.tracker import MeshTracker
from mather_hpc.spaces.mesh.triangles import LAST, NEXT
from mather_hpc.spaces.mesh.walkers import FluxWalker
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.spaces.nodal.tracker import NodalTracker
from mather_hpc.spaces.walking import Reader

_GOLDEN = 0.6180339887498949  # whose multiples fill the unit interval evenly


class ColumnTables:
    """The shear and the mixing of the whole mesh, once on each host. Construction is collective."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        hydrodynamics = layers.hydrodynamics
        subdomain, self.mesh = hydrodynamics.subdomain, hydrodynamics.mesh
        mesh, corners = subdomain.mesh, self.mesh.corners
        speed = layers.exchange_speed()

        def rates_at(theta: np.ndarray) -> np.ndarray:
            speeds = np.pad(speed(theta), [(0, 0), (1, 0)], constant_values=layers.settling)
            return (speeds / layers.depth_at(theta)[:, None]).astype(np.float32)

        rates = layers.sampled(rates_at)
        volumes = layers.sampled(lambda at: mesh.to_triangles(layers.depth_at(at)) * mesh.areas)
        fluxes, mixing_times = _edge_tables(layers, rates[:, :, 1:])
        self._tables = kernels.Tables(
            corners=corners,
            across=hydrodynamics.frames.across,
            edges=self.mesh.edges,
            signs=np.sign(corners[:, LAST] - corners[:, NEXT]).astype(np.int8),
            volumes=subdomain.shared(np.ascontiguousarray(volumes.T, np.float32)),
            fluxes=fluxes,
            mixing_times=mixing_times,
            rates=subdomain.nodes.shared(
                np.ascontiguousarray(rates[:, subdomain.own].swapaxes(0, 1), np.float32), axis=0
            ),
            shares=layers.shares,
        )

    def move(
        self,
        x: np.ndarray,
        ids: np.ndarray,
        count: int,
        thetas0: np.ndarray,
        dt: float,
        step: int,
        seed: int,
    ) -> None:
        """Move x [4, group, particle] in place at the end of a step. Each group has its own θ₀."""
        terms = self._layers.terms
        thetas = terms.wrapped(thetas0 + (step + 1) * dt * self._layers.hydrodynamics.alpha)
        used, weights = terms.blend(thetas)
        kernels.move(x, ids, count, step, seed, dt, int(used.start), weights, self._tables)

    def heights(self, sigma: np.ndarray) -> np.ndarray:
        """Return the row s of particles at these σ."""
        interfaces = self._layers.fields.interfaces
        return np.interp(sigma, interfaces, np.arange(len(interfaces))).clip(max=self.count - 1e-9)

    def sigmas(self, heights: np.ndarray) -> np.ndarray:
        interfaces = self._layers.fields.interfaces
        return np.interp(heights, np.arange(len(interfaces)), interfaces)

    @property
    def count(self) -> int:
        return len(self._layers.shares)


def _edge_tables(layers: Layers, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Return `Tables.fluxes` and `Tables.mixing_times`.

    The latter is the shear's dispersion over its mean square, which for one vertical mode is the
    time in which that mode decays.
    """
    subdomain, terms = layers.hydrodynamics.subdomain, layers.terms
    mesh, edges = subdomain.mesh, subdomain.at_edges()
    own, sides = edges.halo.own, np.arange(mesh.corners.size)
    _, weights = side_weights(subdomain)
    to_edges = csr_matrix((weights.ravel(), (edges.of_triangles.ravel(), sides)))[:own]
    outward = -2 * mesh.areas[:, None, None] * mesh.gradients  # normals, as long as their sides

    fluxes = np.zeros((len(terms), own, len(layers.shares) + 1), np.float32)
    for beneath, shear in zip(fluxes, layers.shear(), strict=True):
        in_layers = to_edges @ (outward @ shear.swapaxes(1, 2)).reshape(len(sides), -1)
        beneath[:, 1:-1] = np.cumsum(in_layers, axis=1)[:, :-1]

    ends = np.empty((2, edges.halo.size), int)
    ends[:, edges.of_triangles] = mesh.corners[:, NEXT], mesh.corners[:, LAST]
    dispersion, squares = np.zeros((2, own))
    least = np.maximum(terms.mean(rates) * 1e-3, 1e-30)
    for probe in terms.probes():
        beneath, rate = probe.of(fluxes), np.maximum(probe.of(rates), least)
        dispersion += (beneath[:, 1:-1] ** 2 / rate[ends[:, :own]].mean(axis=0)).sum(axis=1)
        squares += np.diff(beneath) ** 2 @ (1 / layers.shares)

    size = int(subdomain.whole.edges.max()) + 1
    table = SharedArray((size, *fluxes.shape[::2]), np.float32, subdomain.comm)
    table.put(edges.numbers[:own], fluxes.swapaxes(0, 1))
    times = SharedArray((size,), np.float64, subdomain.comm)
    times.put(edges.numbers[:own], (dispersion + 1e-100) / (squares + 1e-100))
    return table.finished(), times.finished()


@dataclass(eq=False)
class LayeredWalker(Walker):
    """Plain particles. `plane` moves them in the mean over the depth of `flow`."""

    flow: NodalFlow
    plane: FluxWalker
    tables: ColumnTables

    step_cost = 3.0

    def __post_init__(self) -> None:
        self.medium = self.plane.medium

    def scatter(self, theta: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        places = self.plane.scatter(theta, count, random)
        return np.vstack([places, self.tables.heights(-random.random(count))])

    def placed(self, x: np.ndarray) -> np.ndarray:
        horizontal, sigma = split_points(x)
        sigma = np.where(np.isnan(sigma), -(_GOLDEN * np.arange(len(x)) % 1), sigma)
        return np.vstack([self.plane.placed(horizontal), self.tables.heights(sigma)])

    def reader(self, space: Space) -> Reader:
        corners, flow = self.tables.mesh.corners, self.flow

        def read(function: np.ndarray, x: np.ndarray) -> np.ndarray:
            t, b, c, s = x
            is_inside = t >= 0
            nodes = corners[np.where(is_inside, t, 0).astype(int)].T * flow.layers + s.astype(int)
            first, second, third = flow.index_map.fetched(flow.taken_from(space, function), nodes)
            return np.where(is_inside, first + b * (second - first) + c * (third - first), 0)

        return read

    def longest_step(self, rate: float) -> float:
        return min(self.plane.longest_step(rate), 2 * self.flow.pace().dt)

    def move(
        self, x: np.ndarray, ids: np.ndarray, thetas: np.ndarray, dt: float, steps: range
    ) -> None:
        for step in steps:
            self.plane.move(x[:3], ids, thetas, dt, range(step, step + 1))
            self.tables.move(x, ids, ids.shape[1], thetas, dt, step, seed=0)


class LayeredTracker(NodalTracker):
    """A set's particles, which start evenly through the columns in which `plane` starts its own."""

    def __init__(
        self,
        nodes: IndexMap,
        plane: MeshTracker,
        tables: ColumnTables,
        theta0: np.ndarray,
        dt: float,
        seed: int,
    ) -> None:
        super().__init__(nodes, plane.count)
        self._plane, self._tables = plane, tables
        self._theta0, self._dt, self._seed = theta0, dt, seed

    def start(self, ids: np.ndarray, stored: int) -> tuple[np.ndarray, np.ndarray]:
        places, is_shown = self._plane.start(ids, stored)
        return np.vstack([places, self._tables.heights(-((0.5 + _GOLDEN * ids) % 1))]), is_shown

    def move(self, x: np.ndarray, ids: np.ndarray, count: int, first: int, steps: int) -> None:
        group = x[:, None], ids[None], count, self._theta0[None]
        for step in range(first, first + steps):
            self._plane.move(x[:3], ids, count, step, 1)
            self._tables.move(*group, self._dt, step, self._seed)

    @cached_property
    def _corners(self) -> np.ndarray:
        """The nodes of each layer of each triangle, as [triangle · layer, corner]."""
        corners, layers = self._tables.mesh.corners, self._tables.count
        return (corners[:, None] * layers + np.arange(layers)[:, None]).reshape(-1, 3)

    def classify(self, x: np.ndarray, count: int, prepared: np.ndarray, rule: int) -> np.ndarray:
        t, b, c, s = x[:, :count]
        cells = np.where(t < 0, t, t * self._tables.count + np.floor(s))
        labels = np.empty(count, np.int8)
        plane_kernels.classify(np.array([cells, b, c]), self._corners, prepared, rule, labels)
        return labels

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([self._plane.coordinates(x[:, :3]), self._tables.sigmas(x[:, 3])])
