"""A flow in layers over a mesh. `NodalFlow` describes the members.

`plane` is the mean over the depth, which has the mesh, the regions' outlines, the rivers and the
balance of water. Node n·L + l is layer l of its node n, so the ranks own whole columns.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_matrix, identity, kron

from mather_hpc.runtime import spill
from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.runtime.memory import memory_per_rank
from mather_hpc.runtime.parallel import Comm
from mather_hpc.spaces.chart import Chart
from mather_hpc.spaces.harmonics import Harmonics
from mather_hpc.spaces.interface import Flow, Walker
from mather_hpc.spaces.layer_fields import LayerFields, centres_of, layer_weights
from mather_hpc.spaces.layer_memory import require_room
from mather_hpc.spaces.layered import assembly
from mather_hpc.spaces.layered.chart import layered_chart, split_points, through_layers
from mather_hpc.spaces.layered.columns import MeshColumns
from mather_hpc.spaces.layered.layers import Layers
from mather_hpc.spaces.layered.particles import ColumnTables, LayeredTracker, LayeredWalker
from mather_hpc.spaces.layered.profiles import Profiles
from mather_hpc.spaces.linear.columns import by_shares
from mather_hpc.spaces.linear.layered_system import Shear
from mather_hpc.spaces.linear.system import LinearSystem
from mather_hpc.spaces.mesh.assembly import assemble as assemble_plane
from mather_hpc.spaces.mesh.flow import MeshFlow
from mather_hpc.spaces.mesh.hydrodynamics import Hydrodynamics
from mather_hpc.spaces.mesh.walkers import FluxWalker
from mather_hpc.spaces.nodal.flow import Location, NodalFlow, Scales
from mather_hpc.spaces.reading import Reading
from mather_hpc.spaces.resolution import Omission, Size
from mather_hpc.spaces.time_terms import TimeTerms
from mather_hpc.spaces.tracking import Pace
from mather_hpc.spaces.work import Work
from mather_hpc.spaces.zone import Spot, Zone

_VERTICAL_WAVES = 3  # that the `bumps` have in turn, counting the constant


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredFlow(NodalFlow):
    kind = "layered"

    plane: MeshFlow
    # Copies of this flow with another κ or other regions share this.
    _shears: dict[tuple[Hydrodynamics, float], Shear] = field(default_factory=dict)

    @classmethod
    def over(cls, plane: MeshFlow, reading: Reading | None = None) -> Self:
        """Return the layers of a mean flow's source on its mesh, without any regions."""
        flow = cls(
            domain=plane.domain,
            alpha=plane.alpha,
            epsilon=plane.epsilon,
            reading=reading or plane.reading,
            concentrates=plane.concentrates,
            diffusivity_factor=plane.diffusivity_factor,
            dry_depth=plane.dry_depth,
            plane=plane,
        )
        if reading:
            return flow
        # Balancing leaves the shear as it is, so it has removed less of all than of the mean.
        mean, shear = flow.profiles.mean_speed, flow.profiles.shear_speed
        removed = plane.reading.divergent_share * mean / (np.hypot(mean, shear) or 1)
        return flow._with(reading=replace(plane.reading, divergent_share=float(removed)))

    def _with(self, **changes: Any) -> Self:
        """Return a copy on the same mesh, which need not sample the profiles again."""
        flow = replace(self, **changes)
        vars(flow)["profiles"] = self.profiles
        return flow

    @property
    def _fields(self) -> LayerFields:
        assert self.plane.source.layers
        return self.plane.source.layers

    @property
    def interfaces(self) -> np.ndarray:
        return self._fields.interfaces

    @property
    def layers(self) -> int:
        return len(self.interfaces) - 1

    @property
    def _shares(self) -> np.ndarray:
        return np.diff(self.interfaces)

    @cached_property
    def profiles(self) -> Profiles:
        return Profiles.of(self.plane.source, self._fields, self.plane.mesh)

    # Assembly

    @property
    def terms(self) -> TimeTerms:
        return self.plane.terms

    @property
    def index_map(self) -> IndexMap:
        return self.plane.index_map.in_blocks(self.layers)

    @cached_property
    def volumes(self) -> np.ndarray:
        volumes = self.plane.volumes
        return spill.stack((by_shares(term, self._shares) for term in volumes), len(volumes))

    @cached_property
    def areas(self) -> np.ndarray:
        return by_shares(self.plane.areas, self._shares)

    @cached_property
    def inflow(self) -> np.ndarray | None:
        inflow = self.plane.inflow
        return None if inflow is None else by_shares(inflow, self._shares)

    def assemble(self, always_spread: bool) -> LinearSystem:
        hydrodynamics = self.plane.hydrodynamics_to_assemble(always_spread)
        if always_spread and hydrodynamics.subdomain.nodes.is_spread == self.is_spread:
            return self.system  # spreading has changed nothing
        memory, ranks = memory_per_rank(hydrodynamics.comm), hydrodynamics.subdomain.comm.size
        require_room(self.plane.mesh.size, self.layers, ranks, memory)
        plane = assemble_plane(hydrodynamics, self.diffusivity, self.concentrates)
        key = hydrodynamics, self.settling
        if key not in self._shears:
            self._shears.clear()
            layers = Layers(hydrodynamics, self._fields, self.settling)
            self._shears[key] = assembly.shear_of(plane, layers)
        return assembly.assemble(plane, self._shears[key])

    @cached_property
    def scales(self) -> Scales:
        scales, profiles = self.plane.scales, self.profiles
        strong = scales.strong_harmonics
        if isinstance(self.terms, Harmonics):  # a shear may have tides that its mean lacks
            fit = np.linalg.pinv(self.terms.values(profiles.thetas))
            terms = fit @ profiles.velocities.reshape(len(profiles.thetas), -1)
            of_shear = self.terms.strongest(np.linalg.norm(terms, axis=1))
            strong = np.vstack(
                [strong, *(m for m in of_shear if m.tolist() not in strong.tolist())]
            )
        return scales._replace(
            top_speed=scales.top_speed + profiles.shear_speed,
            typical_speed=float(np.hypot(scales.typical_speed, profiles.shear_speed)),
            strong_harmonics=strong,
        )

    @property
    def diffusive_rate(self) -> float:
        """The slowest decay rate without flow. In a closed basin, that may be the columns'."""
        rate = super().diffusive_rate
        return rate if self.is_open else min(rate, self.profiles.mixing_rate)

    def mixing_distances(self, sigma: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return them from the nearest layers that the two lie in; 0 if they share one."""
        centres = centres_of(self.interfaces)
        first, second = (
            np.where(layer_weights(self.interfaces, each) > 0, centres, np.nan)
            for each in (sigma, other)
        )
        above = np.nanmin(first, axis=1)[:, None] - np.nanmax(second, axis=1)
        below = np.nanmin(second, axis=1) - np.nanmax(first, axis=1)[:, None]
        gaps = np.maximum(above, below).clip(min=0)
        return np.pi * gaps * np.sqrt(self.diffusivity / self.profiles.mixing_rate)

    # Resolution

    @property
    def size(self) -> Size:
        return self.plane.size

    @property
    def work(self) -> Work:
        return self.plane.work.in_layers(self.layers)

    @cached_property
    def omissions(self) -> list[Omission]:
        if self.epsilon == self.plane.epsilon:
            return self.plane.omissions
        return replace(self.plane, epsilon=self.epsilon).omissions

    def refined(self, nodes: np.ndarray | None) -> Self:
        columns = None if nodes is None else nodes.reshape(-1, self.layers).any(axis=1)
        return self.over(self.plane.refined(columns))

    def coarser(self) -> Self | None:
        plane = self.plane.coarser()
        return None if plane is None else self._with_own_regions(self.over(plane))

    def graded_towards(self, zones: Iterable[Zone | Spot]) -> Self | None:
        plane = self.plane.graded_towards(zones)
        return None if plane is None else self.over(plane)

    def resolved_like(self, stored: Flow) -> Flow:
        assert isinstance(stored, LayeredFlow)
        plane = self.plane.whole.resolved_like(stored.plane)
        assert isinstance(plane, MeshFlow)
        return self if plane is self.plane.whole else self.restricted_alike(self.over(plane))

    # Ranks

    def spread(self, comm: Comm) -> Self:
        if comm.size == 1:
            return self
        parent = self.parent and self.parent.spread(comm)
        return self._with(plane=self.plane.spread(comm), parent=parent)

    def gathered(self) -> Self:
        return self if self.plane.gathered() is self.plane else self._gathered

    @cached_property
    def _gathered(self) -> Self:
        parent = self.parent and self.parent.gathered()
        return self._with(plane=self.plane.gathered(), parent=parent)

    # Geometry

    @cached_property
    def is_open(self) -> bool:
        return self.plane.is_open

    @cached_property
    def chart(self) -> Chart:
        return layered_chart(MeshColumns(self.plane, self._fields))

    def locate(self, x: Any) -> tuple[Location, tuple[int, ...]]:
        """Return where points lie. A third coordinate is σ; without one, it is the depth's mean."""
        horizontal, sigma = split_points(x)
        location, shape = self.plane.locate(horizontal)
        matrix = through_layers(location.interpolation, layer_weights(self.interfaces, sigma))
        return location._replace(interpolation=matrix), shape

    def interpolation_from(self, other: Self) -> csr_matrix:
        return kron(self.plane.interpolation_from(other.plane), identity(self.layers), "csr")

    def velocity(self, theta: Any, x: Any) -> np.ndarray:
        """Return the horizontal velocity at points with a σ, or else its mean over the depth."""
        horizontal, sigma = split_points(x)
        mean = self.plane.velocity(theta, horizontal)
        if np.isnan(sigma).all():
            return mean
        angles, surface = self.angles(theta), self.plane.mesh.surface
        points = surface.embed(horizontal.reshape(-1, 2))
        weights = layer_weights(self.interfaces, sigma) / self._shares
        transport = np.einsum("pl,pla->pa", weights, self._fields.shear(points)(angles))
        shear = np.einsum("pca,pa->pc", surface.directions(points), transport).reshape(mean.shape)
        return mean + shear / self.plane.depths(angles[None], horizontal)[0][..., None]

    def rms_speeds(self, thetas: np.ndarray) -> np.ndarray:
        return np.hypot(self.plane.rms_speeds(thetas), self.profiles.shear_speed)

    def bumps(self, count: int, seed: int) -> np.ndarray:
        waves = np.outer(np.arange(count) % _VERTICAL_WAVES, np.pi * centres_of(self.interfaces))
        profiles = 1 + np.cos(waves) / 2
        return (self.plane.bumps(count, seed)[:, :, None] * profiles[:, None]).reshape(count, -1)

    # Regions

    def why_dry(self, zone: Zone) -> str | None:
        return self.plane.why_dry(zone)

    def cut_out(self, zone: Zone) -> Self:
        plane = replace(self.plane, zones={zone.name: zone}).in_region(zone.name)
        return self.over(plane, self.reading)

    def share_in(self, zone: Zone | Spot) -> np.ndarray:
        """Return each node's share in a region. A spot at a σ lies in the two nearest layers."""
        sigma = zone.sigma if isinstance(zone, Spot) else np.nan
        profile = layer_weights(self.interfaces, np.array([sigma]))[0] / self._shares
        return by_shares(self.plane.share_in(zone), profile / profile.max())

    @property
    def near_open_side(self) -> np.ndarray:
        return self.plane.near_open_side.repeat(self.layers)

    # Particles

    def pace(self) -> Pace:
        """Return the mean flow's, shortened so that the shear too crosses few triangles."""
        pace = self.plane.pace()
        crossing = self.plane.spacing / (self.profiles.shear_speed or 1e-300)
        return replace(pace, dt=min(pace.dt, crossing))

    @cached_property
    def _tables(self) -> ColumnTables:
        return ColumnTables(Layers(self.plane.hydrodynamics, self._fields, self.settling))

    def tracker(
        self, theta0: np.ndarray, dt: float, seed: int, count: int, wanted: np.ndarray
    ) -> LayeredTracker:
        columns = wanted.reshape(-1, self.layers).any(axis=1)
        plane = self.plane.tracker(theta0, dt, seed, count, columns)
        return LayeredTracker(self.index_map, plane, self._tables, theta0, dt, seed)

    def walker(self, rate: float, unbalanced: bool = False, as_it_is: bool = False) -> Walker:
        plane = self.plane.walker(rate, unbalanced, as_it_is)
        assert isinstance(plane, FluxWalker) and isinstance(plane.flow, MeshFlow)
        if plane.flow is self.plane:
            return LayeredWalker(self, plane, self._tables)
        flow = self._for_particles.setdefault(plane.flow, self._with(plane=plane.flow, _shears={}))
        return LayeredWalker(flow, plane, flow._tables)

    @cached_property
    def _for_particles(self) -> dict[MeshFlow, Self]:
        """This flow on the finer mesh that the mean flow's particles take."""
        return {}

    # Storage

    def arrays(self) -> dict[str, Any]:
        layers = Layers(self.plane.hydrodynamics, self._fields)
        return self.plane.arrays() | layers.stored_fields()

    def facts(self) -> dict[str, Any]:
        return self.plane.facts() | {"layers": self.layers}
