"""Making a transport agree with the moving surface, by taking H∇p from it."""

from functools import reduce

import numpy as np

from mather_hpc.runtime import spill
from mather_hpc.spaces.mesh import forms
from mather_hpc.spaces.mesh.triangles import Mesh
from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.time_terms import TimeTerms


class Balancer:
    """For hat functions, whose balance Γ_S needs; or for the Crouzeix–Raviart functions 1 − 2φ.

    Those make the flux through every edge the same from both sides, as particles need it.
    """

    def __init__(
        self,
        mesh: Mesh,
        mean_depth: np.ndarray,
        on_edges: bool = False,
        weights: np.ndarray | None = None,
    ) -> None:
        self._mesh, self._depths = mesh, mesh.to_triangles(mean_depth)
        self._conductances = self._depths * (1 if weights is None else weights)
        self._unknowns, self._slope = (mesh.edges, -2) if on_edges else (mesh.corners, 1)
        fixed = mesh.is_open.copy()
        if on_edges:
            fixed = np.bincount(mesh.edges.ravel(), mesh.open_sides.ravel()) > 0
        fixed[0] |= not fixed.any()  # in a closed basin, p is known up to a constant
        pattern = forms.Pattern(self._unknowns, fixed)
        local = self._slope**2 * forms.stiffness(mesh, mean_depth, weights)
        self._kept, self._size = pattern.kept, len(fixed)
        self._factors = forms.factors(pattern.matrix(pattern.entries(local)))

    def potential(self, sources: np.ndarray) -> np.ndarray:
        """p with ∫H∇p·∇ψ = `sources` for each test function ψ."""
        p = np.zeros(self._size)
        p[self._kept] = self._factors.solve(sources[self._kept])
        return p

    def __call__(self, transport: np.ndarray, filling: np.ndarray) -> np.ndarray:
        """`filling` is each triangle's part of dV/dt for each of its three test functions."""
        mesh = self._mesh
        excess = self._slope * forms.inflow(mesh, transport) - filling
        p = self.potential(np.bincount(self._unknowns.ravel(), excess.ravel()))
        gradient = self._slope * np.einsum("ti,tia->ta", p[self._unknowns], mesh.gradients)
        return transport - self._conductances[:, None] * gradient

    def energy(self, transport: np.ndarray) -> float:
        """∫|q|²/H, in which balancing is an orthogonal projection."""
        return float((transport**2).sum(axis=1) @ (self._mesh.areas / self._depths))


def sound_depth(
    mesh: Mesh, depth: np.ndarray, harmonics: TimeTerms, floor: float
) -> tuple[np.ndarray, float]:
    """A depth that stays positive and, in a closed basin, keeps its volume.

    Also the share by which that volume had changed.
    """
    if isinstance(harmonics, Snapshots) and len(depth) > 1:
        return _sound_snapshots(mesh, depth[:: 1 + harmonics.rates], floor)
    depth = np.concatenate([np.maximum(depth[:1], floor), depth[1:]])
    if len(depth) == 1:
        return depth, 0.0
    mean, tide, breathing = depth[0], depth[1:], 0.0
    for attempt in range(20):
        ebb = mean - reduce(np.minimum, (probe.of(depth) for probe in harmonics.probes()))
        if attempt and (ebb < mean - floor / 4).all():
            break
        # A few harmonics overshoot where the water falls dry.
        tide *= (mean - floor / 2) / np.maximum(ebb, mean - floor / 2)
        if not mesh.is_open.any():
            swell = tide @ mesh.node_areas / (mean @ mesh.node_areas)
            tide -= np.outer(swell, mean)
            breathing = max(breathing, float(np.linalg.norm(swell)))
    return depth, breathing


def _sound_snapshots(mesh: Mesh, depth: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """With a zero term after each snapshot, for the rate of its weight."""
    sound = spill.zeros((2 * len(depth), mesh.size))
    for index, snapshot in enumerate(depth):
        # A cubic dips by up to an eighth of its neighbours' height, and more between uneven times.
        nearby = depth[max(index - 2, 0) : index + 3].max(axis=0)
        sound[2 * index] = np.maximum(np.maximum(snapshot, floor), 0.2 * nearby)
    volumes = sound[::2] @ mesh.node_areas
    if mesh.is_open.any():
        return sound, 0.0
    sound[::2] *= (volumes.mean() / volumes)[:, None]
    return sound, float(np.ptp(volumes) / 2 / volumes.mean())
