"""A flow on one mesh, which knows how to put itself on a finer one."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from mather_hpc.errors import InputError
from mather_hpc.runtime import spill
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.formulas import Formulas
from mather_hpc.spaces.mesh.balance import Balancer, sound_depth
from mather_hpc.spaces.mesh.currents import Currents, balanced_fluxes, raw_fluxes
from mather_hpc.spaces.mesh.fields import Fields, OnMesh, Tabulated, mean_transport
from mather_hpc.spaces.mesh.locate import Locator
from mather_hpc.spaces.mesh.regions import Given, Region
from mather_hpc.spaces.mesh.space import P1Elements
from mather_hpc.spaces.mesh.surfaces import Sphere
from mather_hpc.spaces.mesh.triangles import Mesh
from mather_hpc.spaces.mesh.truncation import truncate
from mather_hpc.spaces.mesh.walkers import FluxWalker, FormulaWalker
from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.time_terms import TimeTerms
from mather_hpc.spaces.truncation import Truncation, TruncationOptions
from mather_hpc.spaces.walking import Medium, Walker

_FEWEST_NODES = 6  # that are not open


@dataclass(frozen=True, eq=False)
class Source:
    """A flow before a mesh is chosen."""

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
    grid_points: int = 0  # in the water, of data on a grid

    def on_mesh(self, fineness: float) -> "MeshFlow":
        (mesh, notes), harmonics = self.region.mesh(fineness), self.harmonics
        if (~mesh.is_open).sum() < _FEWEST_NODES:
            raise InputError(
                f"the mesh has only {(~mesh.is_open).sum()} nodes off its open sides. Lower "
                "domain.spacing, or check domain.open."
            )
        depth, breathing = sound_depth(
            mesh, self.fields.depth(mesh.node_points), harmonics, self.floor
        )
        raw, mean_depth = mean_transport(self.fields, mesh), harmonics.mean(depth)
        if len(depth) > len(raw):  # the terms for the rates of a record's weights
            assert isinstance(harmonics, Snapshots)
            harmonics, snapshots = replace(harmonics, rates=True), raw
            raw, mean_depth = spill.zeros((len(depth), *raw.shape[1:])), harmonics.mean(depth)
            raw[::2] = snapshots
        balancer = Balancer(mesh, mean_depth)
        fillings = (
            rate[mesh.corners] * mesh.areas[:, None] / 3
            for rate in harmonics.rate_of(depth, self.alpha)
        )
        transport = spill.stack(map(balancer, raw, fillings), len(raw))
        whole, removed = sum(
            share
            * np.array(
                [balancer.energy(q := blend.of(raw)), balancer.energy(q - blend.of(transport))]
            )
            for share, blend in harmonics.squares()
        ) + np.zeros(2)
        report = self.report | {
            "divergent_share": min(float(np.sqrt(removed / whole)), 1.0) if whole else 0.0,
            "projected": True,
            "notes": [*self.report.get("notes", ()), *notes],
        }
        if breathing > 1e-3:
            report["notes"].append(
                f"the basin is closed, yet its volume changes by {breathing:.1%}. That part of the "
                "surface's motion is left out; if water comes and goes, set domain.open"
            )
        return MeshFlow(
            self.domain or _bounds(mesh),
            self.alpha,
            self.epsilon,
            report,
            mesh,
            harmonics,
            transport,
            depth,
            _laplacian_gap(mesh, mean_depth, balancer),
            self.region.spacing(fineness),
            fineness,
            self,
        )


@dataclass(frozen=True, eq=False)
class MeshFlow(Flow):
    kind = "mesh"
    has_dense_factors = False

    domain: Domain
    alpha: np.ndarray
    epsilon: float
    report: dict[str, Any]
    mesh: Mesh
    harmonics: TimeTerms
    transport: np.ndarray  # [term, triangle, axis], balanced
    depth: np.ndarray  # [term, node]
    gap: float  # the slowest decay rate of still water, over κ
    spacing: float
    fineness: float
    source: Source | None = None  # a result file does not keep it

    @property
    def terms(self) -> TimeTerms:
        return self.harmonics

    @cached_property
    def _space(self) -> P1Elements:
        return P1Elements(self)

    def space(self, labels: np.ndarray | None = None) -> P1Elements:
        return self._space

    def truncation(self, options: TruncationOptions) -> Truncation:
        return truncate(self, options)

    @cached_property
    def finer(self) -> "MeshFlow":
        if self.source:
            return self.source.on_mesh(self.fineness + 1)
        mesh, on_faces = self.mesh, OnMesh(self.mesh, np.arange(len(self.mesh.triangles)))
        fields = Tabulated(self.transport, on_faces, self.depth, OnMesh(mesh))
        source = Source(Given(mesh), fields, self.harmonics, self.alpha, self.epsilon)
        return replace(source, report=self.report, domain=self.domain).on_mesh(1)

    @cached_property
    def currents(self) -> Currents:
        return Currents(self, balanced_fluxes(self))

    @cached_property
    def _for_particles(self) -> "MeshFlow":
        """On the next mesh, or on one that is as fine as the data."""
        flow = self.finer
        while flow.source and flow.mesh.size < flow.source.grid_points / 2**0.5:
            flow = flow.finer
        return flow

    def walker(self, rate: float, unbalanced: bool = False) -> Walker:
        if self.source is None:
            return FluxWalker(self, Medium.STORED, self.currents)
        flow, formulas = self._for_particles, self.source.formulas
        if unbalanced and isinstance(data := self.source.fields, Tabulated):
            return FluxWalker(flow, Medium.DATA, Currents(flow, raw_fluxes(flow, data)))
        if formulas and not self.domain.geographic:
            walker = FormulaWalker(flow, formulas)
            if walker.conserves_water(rate):
                return walker
        return FluxWalker(flow, Medium.BALANCED, flow.currents)

    def volume(self, theta: np.ndarray) -> float:
        return float(self.mesh.node_areas @ self.harmonics.at(theta, self.depth))

    def resolved_like(self, stored: Flow) -> Flow:
        assert isinstance(stored, MeshFlow) and self.source
        return self if stored.fineness == self.fineness else self.source.on_mesh(stored.fineness)

    @property
    def is_open(self) -> bool:
        return bool(self.mesh.is_open.any())

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.mesh)

    @cached_property
    def mean_depth(self) -> np.ndarray:
        return self.harmonics.mean(self.depth)

    def on_triangles(self, depth: np.ndarray) -> np.ndarray:
        return depth[..., self.mesh.corners].mean(axis=-1)

    @cached_property
    def speeds(self) -> np.ndarray:
        """The greatest on each triangle."""
        top = np.zeros(len(self.mesh.triangles))
        for probe in self.harmonics.probes():
            q = np.linalg.norm(probe.of(self.transport), axis=1)
            top = np.maximum(top, q / self.on_triangles(probe.of(self.depth)))
        return top

    @property
    def speed(self) -> float:
        return float(self.speeds.max())

    @property
    def typical_speed(self) -> float:
        return float(np.sqrt(np.average(self.speeds**2, weights=self.mesh.areas)))

    @property
    def length(self) -> float:
        """Of the channel whose slowest mode is as slow as this basin's."""
        return np.pi / self.gap**0.5

    @property
    def diffusive_rate(self) -> float:
        return self.diffusivity * self.gap

    @property
    def turnover(self) -> float:
        return np.pi * self.typical_speed / self.length

    @property
    def typical_rate(self) -> float:
        return max(self.diffusive_rate, 0.3 * np.sqrt(self.diffusive_rate * self.turnover))

    @cached_property
    def strong_harmonics(self) -> np.ndarray:
        weights = self.mesh.areas / self.on_triangles(self.mean_depth)
        strengths = np.sqrt([(q**2).sum(axis=1) @ weights for q in self.transport])
        return self.harmonics.strongest(strengths)

    def velocity(self, theta: Any, x: Any) -> np.ndarray:
        """Interpolated between the nodes' means, and NaN on land."""
        mesh, blend = self.mesh, self.harmonics.blend(self.angles(theta)[None])
        transport = blend.of(self.transport) * mesh.areas[:, None] / 3
        volumes = mesh.node_areas * blend.of(self.depth)
        at_nodes = np.array([mesh.to_nodes(part) / volumes for part in transport.T])
        vectors = np.moveaxis(self._space.values(at_nodes, x), 0, -1)
        return np.einsum(
            "...ca,...a->...c", mesh.surface.directions(mesh.surface.embed(x)), vectors
        )

    def arrays(self) -> dict[str, Any]:
        mesh = self.mesh
        return {
            "surface": {name: np.array(value) for name, value in asdict(mesh.surface).items()},
            **{name: getattr(mesh, name) for name in ("points", "triangles", "nodes", "is_open")},
            "terms": {key: value for key, value in vars(self.harmonics).items() if key[0] != "_"},
            **{name: getattr(self, name) for name in STORED},
        }

    def identity(self) -> list[Any]:
        # A few random sums: entry by entry, another machine's last bits would show.
        random, sums = np.random.default_rng(0), []
        for array in (self.mesh.points, self.mesh.is_open, self.transport, self.depth):
            rows = array.reshape(len(array), -1)
            sums.append(f"{random.random(len(rows)) @ (rows @ random.random(rows.shape[1])):.8g}")
        return [self.mesh.triangles, *map(np.asarray, self.arrays()["terms"].values()), sums]

    def facts(self) -> dict[str, Any]:
        return {
            "modes": len(self.harmonics),
            "nodes": self.mesh.size,
            "triangles": len(self.mesh.triangles),
            "spacing": float(self.spacing),
            "open": self.is_open,
        }


STORED = ("transport", "depth", "gap", "spacing", "fineness")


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
