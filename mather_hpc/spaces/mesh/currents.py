"""What the particles' kernels know of a mesh and of the flow on it."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from mather_hpc import tuning
from mather_hpc.runtime import spill
from mather_hpc.spaces.mesh import forms
from mather_hpc.spaces.mesh import particle_kernels as kernels
from mather_hpc.spaces.mesh.balance import Balancer
from mather_hpc.spaces.mesh.fields import Fields
from mather_hpc.spaces.mesh.triangles import LAST, NEXT, Mesh

if TYPE_CHECKING:
    from mather_hpc.spaces.mesh.flow import MeshFlow

NO_BRIDGE = np.empty((0, 3))  # in the place of the gaps


class Frames:
    """Each triangle's own plane, and how a displacement carries over to the next."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, sides = mesh, mesh.sides
        first = sides[:, 0] / np.linalg.norm(sides[:, 0], axis=1, keepdims=True)
        self.axes = first + 1j * np.cross(mesh.area_vectors / mesh.areas[:, None], first)
        self.slopes = np.einsum("tka,ta->tk", mesh.gradients, self.axes)
        turns = -self.slopes.ravel()[mesh.across] / self.slopes
        self.turns = turns / np.abs(turns)
        self.across = np.where(mesh.open_sides, kernels.OPEN, mesh.across).astype(np.int32)

    @cached_property
    def gaps(self) -> np.ndarray:
        """From each corner to the nearest open side."""
        mesh, is_open = self._mesh, self._mesh.open_sides
        if not is_open.any():
            return NO_BRIDGE
        starts, along = mesh.points[mesh.triangles[:, NEXT][is_open]], mesh.sides[is_open]
        dots = starts + np.linspace(0, 1, 17)[:, None, None] * along
        straight = cKDTree(dots.reshape(-1, 3)).query(mesh.node_points)[0]
        ends = mesh.corners[:, NEXT].ravel(), mesh.corners[:, LAST].ravel()
        edges = csr_matrix((np.linalg.norm(mesh.sides, axis=2).ravel(), ends), (mesh.size,) * 2)
        by_water = dijkstra(edges, False, np.flatnonzero(mesh.is_open), min_only=True)
        # A way along edges is up to twice as long as a straight one. Beyond that, land is between.
        return np.maximum(straight, by_water / 2 - mesh.widths.max())[mesh.corners]

    @cached_property
    def reaches(self) -> np.ndarray:
        """The rms jump that each triangle allows. Mirroring is exact only at a straight coast."""
        mesh, ends = self._mesh, self._mesh.across < 0
        along = mesh.sides[ends] * (1 + mesh.open_sides[ends, None])  # so an opening's end counts
        along /= np.linalg.norm(mesh.sides[ends], axis=1, keepdims=True)
        bends = np.zeros((mesh.size, 3))
        np.add.at(bends, mesh.corners[:, NEXT][ends], along)
        np.subtract.at(bends, mesh.corners[:, LAST][ends], along)
        tree = cKDTree(mesh.points[np.linalg.norm(bends, axis=1)[mesh.nodes] > 1e-3])
        return np.maximum(tuning.LONGEST_JUMP * mesh.widths, tree.query(mesh.centres)[0] / 3)


def balanced_fluxes(flow: "MeshFlow") -> Iterator[np.ndarray]:
    """Out through each side, for each term in time."""
    mesh = flow.mesh
    balancer = Balancer(mesh, flow.mean_depth, on_edges=True)
    rises = flow.harmonics.rate_of(flow.depth, flow.alpha)
    for term, (transport, rise) in enumerate(zip(flow.transport, rises, strict=True)):
        filling = (flow.mesh.to_triangles(rise) * mesh.areas)[:, None] / 3
        discharge = flow.rivers.on_sides(mesh, term) if flow.rivers else 0
        yield -2 * forms.inflow(mesh, balancer(transport, filling - discharge)) - filling


def raw_fluxes(flow: "MeshFlow", fields: Fields) -> Iterator[np.ndarray]:
    """The same from the data at the middle of each side, whether or not they conserve water."""
    mesh = flow.mesh
    first = np.unique(mesh.edges, return_index=True)[1]
    middles = mesh.surface.project(mesh.midpoints.reshape(-1, 3)[first])
    outward = -2 * mesh.areas[:, None, None] * mesh.gradients
    terms = fields.transport(middles[None])
    for term in terms:
        yield np.einsum("tka,tka->tk", term[mesh.edges], outward)
        if len(flow.transport) > len(terms):  # a term for the rate of a snapshot's weight
            yield np.zeros(mesh.edges.shape)


class Currents:
    """Moves particles in the fluxes through the sides."""

    def __init__(self, flow: "MeshFlow", fluxes: Iterator[np.ndarray]) -> None:
        across, is_open = flow.mesh.across, flow.mesh.open_sides
        # To the last bit, or a particle could bounce on an edge or leak through the coast.
        exact = (np.where(across < 0, q * is_open, (q - q.ravel()[across]) / 2) for q in fluxes)
        self._flow, self._fluxes = flow, spill.stack(exact, len(flow.transport))
        if rivers := flow.rivers:
            self._fluxes.reshape(len(self._fluxes), -1)[:, rivers.sides] = -rivers.discharge
        self.frames = Frames(flow.mesh)
        self._window: tuple[slice, tuple[np.ndarray, ...]] | None = None

    def _tables(self, terms: slice) -> tuple[np.ndarray, ...]:
        """The kernel's, for these terms, with each triangle's entries side by side."""
        flow, frames = self._flow, self.frames
        if self._window is None or self._window[0] != terms:
            depths = flow.mesh.to_triangles(
                flow.depth[terms] if len(flow.depth) > 1 else flow.depth
            ).T
            volumes, slopes = depths * flow.mesh.areas[:, None], frames.slopes
            if flow.mixing is not None:  # a jump then counts in each triangle's own √κ
                roots = np.sqrt(flow.mixing)[:, None]
                depths, slopes = depths * roots, slopes * roots
            parts = (self._fluxes[terms].swapaxes(0, 1), volumes, depths)
            tables = (frames.across, *map(np.ascontiguousarray, parts), slopes, frames.turns)
            self._window = terms, tables
        return self._window[1]

    def move(
        self,
        x: np.ndarray,
        ids: np.ndarray,
        count: int,
        theta0: np.ndarray,
        dt: float,
        steps: range,
        seed: int,
        gaps: np.ndarray = NO_BRIDGE,
    ) -> None:
        flow = self._flow
        thetas = flow.theta(theta0, dt * np.arange(steps.start, steps.stop + 1))
        means = flow.harmonics.blend(thetas, flow.alpha * dt)
        levels = np.ones((len(thetas), 1))
        if len(flow.depth) > 1:  # over the same terms as the means
            ends = np.vstack([thetas, thetas[-1] + flow.alpha * dt])
            levels = flow.harmonics.blend(ends).weights
        in_time = (means.weights * dt, levels, flow.epsilon * dt**0.5, seed)
        kernels.move(x, ids, count, steps.start, *self._tables(means.terms), gaps, *in_time)
