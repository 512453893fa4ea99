"""A flow before a mesh is chosen, and the steps that put it on one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from mather_hpc.errors import InputError
from mather_hpc.runtime import spill
from mather_hpc.spaces.basin import Zone
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.formulas import Formulas
from mather_hpc.spaces.mesh import jets
from mather_hpc.spaces.mesh.balance import Balancer, sound_depth
from mather_hpc.spaces.mesh.fields import Fields, Interpolated, OnMesh, Tabulated, mean_transport
from mather_hpc.spaces.mesh.flow import MeshFlow
from mather_hpc.spaces.mesh.regions import Given, Region
from mather_hpc.spaces.mesh.rivers import Rivers, discharge_through, segments, with_mouths
from mather_hpc.spaces.mesh.surfaces import Sphere, place
from mather_hpc.spaces.mesh.triangles import Mesh
from mather_hpc.spaces.mesh.zones import cut_out
from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.time_terms import TimeTerms

_FEWEST_NODES = 6  # that are not open


@dataclass(frozen=True, eq=False)
class Source:
    region: Region
    fields: Fields
    harmonics: TimeTerms
    alpha: np.ndarray
    epsilon: float
    floor: float = 0.0  # the least depth
    report: dict[str, Any] = field(default_factory=dict)
    domain: Domain | None = None  # the user's box, if there is one
    spacing_is_given: bool = False
    formulas: Formulas | None = None  # unless it is data
    data_points: int = 0  # in the water
    diffusivity: Callable[[np.ndarray], np.ndarray] | None = None  # at points, if it varies
    mouths: Region | np.ndarray | None = None  # of rivers: open sides of that region, or segments
    zones: Mapping[str, Zone] = field(default_factory=dict)
    within: str | None = None
    first_fineness: float = 0.0
    is_stored: bool = False  # from a result file, which does not keep the input

    @classmethod
    def of_fields(
        cls,
        mesh: Mesh,
        transport: np.ndarray,
        depth: np.ndarray,
        mixing: np.ndarray | None,
        rivers: Rivers | None,
        **keys: Any,
    ) -> "Source":
        """From a flow that has been put on a mesh before."""
        on_faces = OnMesh(mesh, np.arange(len(mesh.triangles)))
        kappa = (
            None if mixing is None else Interpolated(mixing * keys["epsilon"] ** 2 / 2, on_faces)
        )
        return cls(
            Given(mesh),
            Tabulated(transport, on_faces, depth, OnMesh(mesh)),
            diffusivity=kappa,
            mouths=segments(mesh, rivers.sides) if rivers else None,
            **keys,
        )

    def on_mesh(self, fineness: float) -> MeshFlow:
        steps = fineness - self.first_fineness * self.is_stored
        flow = replace(self, within=None)._placed(*self.region.mesh(steps), steps)
        flow = replace(flow, fineness=fineness)
        return self.restricted(flow) if self.within else flow

    def restricted(self, whole: MeshFlow) -> MeshFlow:
        """To the region `within`. It is sampled from the whole, which has been balanced."""
        assert self.within
        mesh = cut_out(whole.locator, self.zones[self.within], whole.fineness - self.first_fineness)
        fields = (whole.mesh, whole.transport, whole.depth, whole.mixing, whole.rivers)
        keys = {key: getattr(whole, key) for key in ("harmonics", "alpha", "epsilon")}
        part = self.of_fields(*fields, **keys)._placed(mesh, [], 0)
        kept = {key: getattr(whole, key) for key in ("report", "spacing", "fineness")}
        return replace(part, **kept, source=self, parent=whole)

    def _placed(self, mesh: Mesh, notes: list[str], fineness: float) -> MeshFlow:
        mesh, sides = with_mouths(mesh, self._mouths(fineness))
        if (~mesh.is_open).sum() < _FEWEST_NODES:
            raise InputError(
                f"the mesh has only {(~mesh.is_open).sum()} nodes off its open sides. Lower "
                "domain.spacing, or check domain.open."
            )
        harmonics, rivers = self.harmonics, None
        depth, breathing = sound_depth(
            mesh, self.fields.depth(mesh.node_points), harmonics, self.floor
        )
        raw = _padded(mean_transport(self.fields, mesh), len(depth))
        if len(sides):
            discharge = discharge_through(mesh, sides, self.fields, harmonics)
            rivers = Rivers(sides, _padded(discharge, len(depth)))
        if isinstance(harmonics, Snapshots) and len(depth) > len(harmonics):
            harmonics = replace(harmonics, rates=True)
        mean_depth = harmonics.mean(depth)
        balancer = Balancer(mesh, mean_depth)

        def balanced(balancer: Balancer) -> np.ndarray:
            fillings = (
                rate[mesh.corners] * mesh.areas[:, None] / 3
                - (rivers.on_corners(mesh, term) if rivers else 0)
                for term, rate in enumerate(harmonics.rate_of(depth, self.alpha))
            )
            return spill.stack(map(balancer, raw, fillings), len(raw))

        transport = balanced(balancer)
        if limit := jets.OVERSPEED * self.report.get("data_speed", 0):
            transport = jets.throttled(mesh, harmonics, transport, mean_depth, limit, balanced)
            if len(depth) > 1:
                jets.add_film(mesh, harmonics, transport, depth, limit)
        report = self.report | {
            "divergent_share": _share_removed(raw, transport, harmonics, balancer),
            "projected": True,
            "notes": [*self.report.get("notes", ()), *notes],
        }
        if breathing > 1e-3:
            report["notes"].append(
                f"the basin is closed, yet its volume changes by {breathing:.1%}. That part of the "
                "surface's motion is left out; if water comes and goes, set domain.open"
            )
        epsilon, mixing = self._mixing(mesh, mean_depth)
        diffuser = balancer if mixing is None else Balancer(mesh, mean_depth, weights=mixing)
        return MeshFlow(
            self.domain or _bounds(mesh),
            self.alpha,
            epsilon,
            report,
            mesh,
            harmonics,
            transport,
            depth,
            _laplacian_gap(mesh, mean_depth, diffuser),
            self.region.spacing(fineness),
            fineness,
            self,
            mixing,
            rivers,
        )

    def _mouths(self, fineness: float) -> np.ndarray:
        if self.mouths is None or isinstance(self.mouths, np.ndarray):
            return np.empty((0, 2, 3)) if self.mouths is None else self.mouths
        marked = self.mouths.mesh(fineness)[0]
        return segments(marked, np.flatnonzero(marked.open_sides))

    def _mixing(self, mesh: Mesh, mean_depth: np.ndarray) -> tuple[float, np.ndarray | None]:
        """ε of the mean diffusivity, and each triangle's over that."""
        if self.diffusivity is None:
            return self.epsilon, None
        centres = mesh.surface.project(mesh.centres)
        kappa = self.diffusivity(centres)
        if (bad := ~((kappa > 0) & (kappa < 1e200))).any():
            where = place(mesh.surface, centres[bad][0])
            raise InputError(
                f"flow.diffusivity is not positive and finite at {where}. Make it so in all of the "
                "water."
            )
        mean = np.average(kappa, weights=mesh.areas * mesh.to_triangles(mean_depth))
        epsilon = float(f"{(2 * mean) ** 0.5:.6g}")
        return epsilon, kappa / (epsilon**2 / 2)


def _padded(terms: np.ndarray, count: int) -> np.ndarray:
    """With a zero after each snapshot, if the depth has terms for the rates of their weights."""
    if count <= len(terms):
        return terms
    padded = spill.zeros((count, *terms.shape[1:]))
    padded[::2] = terms
    return padded


def _share_removed(
    raw: np.ndarray, transport: np.ndarray, terms: TimeTerms, balancer: Balancer
) -> float:
    whole = removed = 0.0
    for share, blend in terms.squares():
        given = blend.of(raw)
        whole += share * balancer.energy(given)
        removed += share * balancer.energy(given - blend.of(transport))
    return min(float(np.sqrt(removed / whole)), 1.0) if whole else 0.0


def _bounds(mesh: Mesh) -> Domain:
    surface, x = mesh.surface, mesh.surface.coordinates(mesh.points)
    low, size, walls = x.min(axis=0), np.ptp(x, axis=0), (True, True)
    if isinstance(surface, Sphere) and np.ptp(x[mesh.triangles, 0], axis=1).max() > 180:
        low[0], size[0], walls = surface.middle - 180, 360, (False, True)
        if size[1] > 150:
            low[1], size[1] = -90, 180
    return Domain(tuple(size.tolist()), walls, tuple(low.tolist()), isinstance(surface, Sphere))


def _laplacian_gap(mesh: Mesh, depth: np.ndarray, balancer: Balancer) -> float:
    roots = np.sqrt(mesh.node_areas * depth)
    neutral = roots / np.linalg.norm(roots) * (not mesh.is_open.any())

    def inverse(u: np.ndarray) -> np.ndarray:
        u = roots * balancer.potential(roots * (u - neutral * (neutral @ u)))
        return u - neutral * (neutral @ u)

    start = np.random.default_rng(0).random(mesh.size)
    operator = LinearOperator((mesh.size,) * 2, inverse, dtype=float)
    return float(f"{1 / eigsh(operator, 1, v0=start, tol=1e-6)[0][0]:.5g}")
