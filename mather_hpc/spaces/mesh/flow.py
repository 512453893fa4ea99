"""A flow on one mesh of P1 elements: this package's one door to the solvers.

`MeshFlow` supplies what `NodalFlow` leaves abstract, where each member is described. It mostly
hands the work on to the package's other modules.

`hydrodynamics` has the transport and the depth on this rank's subdomain, and `source` is the input,
which can be meshed at any fineness. Arrays hold a rank's own nodes. A `Zone` is a named region. A
flow may be restricted to one: `within` is then its name, `mesh` covers only that region, and
`parent` and `whole` are the flow of the entire domain. Otherwise `within` and `parent` are None,
and `whole` is the flow itself. A source's `targets` and `bisections` are its local refinements:
towards small regions, and round chosen nodes.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime import spill
from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.runtime.parallel import Comm, on_root
from mather_hpc.spaces.chart import CellKind, Cells, Chart, Resampler
from mather_hpc.spaces.interface import Flow, Walker
from mather_hpc.spaces.linear.system import LinearSystem
from mather_hpc.spaces.mesh import assembly, excursion, grading, zones
from mather_hpc.spaces.mesh.currents import Currents
from mather_hpc.spaces.mesh.discretise import Discretised, discretise
from mather_hpc.spaces.mesh.families import GivenMesh
from mather_hpc.spaces.mesh.hydrodynamics import Hydrodynamics
from mather_hpc.spaces.mesh.locate import Locator
from mather_hpc.spaces.mesh.omissions import omissions
from mather_hpc.spaces.mesh.settling import SettlingWalker
from mather_hpc.spaces.mesh.source import Source
from mather_hpc.spaces.mesh.tracker import MeshTracker
from mather_hpc.spaces.mesh.triangles import Mesh
from mather_hpc.spaces.mesh.walkers import FluxWalker, FormulaWalker
from mather_hpc.spaces.nodal.flow import Location, NodalFlow, Scales
from mather_hpc.spaces.reading import Note
from mather_hpc.spaces.resolution import Omission, Size
from mather_hpc.spaces.slices import Slice
from mather_hpc.spaces.time_terms import TimeTerms
from mather_hpc.spaces.tracking import Pace
from mather_hpc.spaces.walking import Medium
from mather_hpc.spaces.zone import Spot, Zone

_FINE_ENOUGH = 50_000  # nodes, beyond which particles need no finer mesh than the solver's
_PARTICLES = 22_500  # of a set, by default
_BUMP_WAVES = 6  # in each of the `bumps`


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshFlow(NodalFlow):
    """A balanced flow on one mesh, with the source from which finer ones are made."""

    kind = "mesh"

    hydrodynamics: Hydrodynamics
    source: Source
    gap: float  # the slowest decay rate of still water, over κ
    spacing: float  # the typical length of an edge
    fineness: float  # each step of it about doubles the nodes

    @classmethod
    def of(cls, source: Source, discretised: Discretised, fineness: float) -> Self:
        """Return the flow of a source that has been put on a mesh of this fineness."""
        hydrodynamics = discretised.hydrodynamics
        return cls(
            domain=discretised.domain,
            alpha=hydrodynamics.alpha,
            epsilon=hydrodynamics.epsilon,
            reading=discretised.reading,
            concentrates=hydrodynamics.evaporation is not None,
            dry_depth=hydrodynamics.dry_depth,
            hydrodynamics=hydrodynamics,
            source=source,
            gap=discretised.gap,
            spacing=discretised.spacing,
            fineness=fineness,
        )

    @classmethod
    def on_mesh(cls, source: Source, fineness: float, comm: Comm) -> Self:
        """Collective. Return the source's flow on its mesh of this fineness."""
        make_mesh = partial(source.mesh, fineness)
        discretised = discretise(source, make_mesh, source.family_fineness(fineness), comm)
        return cls.of(source, discretised, fineness)

    @property
    def mesh(self) -> Mesh:
        """This flow's mesh on all ranks together, and not only this rank's subdomain."""
        return self.hydrodynamics.mesh

    @property
    def _comm(self) -> Comm:
        """The ranks that work on this flow, whether or not it is spread over them."""
        return self.hydrodynamics.comm

    @property
    def _locator(self) -> Locator:
        return self.hydrodynamics.locator

    # Assembly

    @property
    def terms(self) -> TimeTerms:
        return self.hydrodynamics.terms

    @property
    def index_map(self) -> IndexMap:
        return self.hydrodynamics.subdomain.nodes

    @cached_property
    def volumes(self) -> np.ndarray:
        """V of each own node as [term, node], with one term if the surface stands still."""
        depth, own = self.hydrodynamics.depth, self.hydrodynamics.subdomain.own
        return spill.stack((term[own] * self.areas for term in depth), len(depth))

    @property
    def areas(self) -> np.ndarray:
        """The area ∫φ that each own node stands for."""
        subdomain = self.hydrodynamics.subdomain
        return subdomain.node_areas[subdomain.own]

    @property
    def inflow(self) -> np.ndarray | None:
        """The rivers' discharge into each own node as [term, node], or None if there is none."""
        return self.hydrodynamics.inflow

    def assemble(self, always_spread: bool) -> LinearSystem:
        """Return V and A. With `always_spread`, even a small system is dealt out to the ranks."""
        hydrodynamics = self.hydrodynamics_to_assemble(always_spread)
        if always_spread and hydrodynamics.subdomain.nodes.is_spread == self.is_spread:
            return self.system  # spreading has changed nothing
        return assembly.assemble(hydrodynamics, self.diffusivity, self.concentrates, self.settling)

    def hydrodynamics_to_assemble(self, always_spread: bool) -> Hydrodynamics:
        if always_spread and not self.is_spread:
            return self.hydrodynamics.spread(self._comm, even_if_small=True)
        return self.hydrodynamics

    @cached_property
    def scales(self) -> Scales:
        """The speeds, rates and harmonics from which steps and first guesses are chosen.

        `crossing_rate` is a triangle's top speed over its width, which a fifth of them exceed.
        """
        subdomain, speeds = self.hydrodynamics.subdomain, self.hydrodynamics.speeds
        areas, widths = subdomain.mesh.areas, subdomain.mesh.widths
        return Scales(
            top_speed=float(subdomain.nodes.max(speeds.max())),
            typical_speed=float(
                np.sqrt(subdomain.total(speeds**2 * areas) / subdomain.total(areas))
            ),
            gap=self.gap,
            crossing_rate=float(np.quantile(subdomain.of_all_triangles(speeds / widths), 0.8)),
            strong_harmonics=self.hydrodynamics.strong_harmonics(),
        )

    # Resolution

    @property
    def size(self) -> Size:
        """The case's key for the resolution, its value, the nodes, and how to refine it."""
        spacing = float(self.spacing)
        is_given = self.source.spacing_is_given
        return Size("domain.spacing", spacing, self.mesh.size, "lower domain.spacing", is_given)

    @cached_property
    def omissions(self) -> list[Omission]:
        """What the mesh lacks of the input, each with its estimated effect on λ."""
        hydrodynamics = self.hydrodynamics
        if hydrodynamics.epsilon != self.epsilon:  # fine currents matter less beside a greater κ
            hydrodynamics = replace(hydrodynamics, epsilon=self.epsilon)
        return omissions(hydrodynamics, self.source, self.whole.mesh.size)

    def refined(self, nodes: np.ndarray | None) -> Self:
        """Return the flow with about twice the nodes round this mask of own nodes, or everywhere.

        None means everywhere: the next fineness, or once the mesh has local bisections, one more of
        all its triangles, which keeps them. The result has no named regions.
        """
        source, mesh = self.source, self.mesh
        if nodes is None and not source.bisections:
            return self.on_mesh(source, self.fineness + 1, self._comm)
        centres = mesh.centres
        if nodes is not None:
            centres = centres[self.index_map.gathered(nodes)[mesh.corners].any(axis=1)]
        return self.on_mesh(source.bisected_at(centres), self.fineness, self._comm)

    def coarser(self) -> Self | None:
        source = self.source
        if isinstance(source.meshes, GivenMesh) or source.targets or source.bisections:
            return None
        return self._with_own_regions(self.on_mesh(source, self.fineness - 1, self._comm))

    def graded_towards(self, zones: Iterable[Zone | Spot]) -> Self | None:
        """Return the flow on a mesh that is finer at small regions, or None if none needs that."""
        find = partial(grading.targets_of, self._locator, zones, self._refinements)
        targets = on_root(self._comm, find)
        if not targets:
            return None
        return self.on_mesh(replace(self.source, targets=targets), self.fineness, self._comm)

    def resolved_like(self, stored: Flow) -> Flow:
        """Return this flow at the fineness of a stored one, with its regions and restriction."""
        assert isinstance(stored, MeshFlow)
        if stored.fineness == self.fineness:
            return self
        return self.restricted_alike(self.on_mesh(self.source, stored.fineness, self._comm))

    @property
    def _refinements(self) -> float:
        """How often the first mesh has been refined, everywhere or in places."""
        return self.fineness - self.source.first_fineness + len(self.source.bisections)

    # Ranks

    def spread(self, comm: Comm) -> Self:
        """Collective. Return this flow dealt out to the ranks. A small mesh stays whole on each."""
        if comm.size == 1:
            return self
        parent = None if self.parent is None else self.parent.spread(comm)
        return replace(self, hydrodynamics=self.hydrodynamics.spread(comm), parent=parent)

    def gathered(self) -> Self:
        """Collective. Return the flow with all its nodes, which one rank can use alone."""
        return self if self._comm.size == 1 else self._gathered

    @cached_property
    def _gathered(self) -> Self:
        parent = None if self.parent is None else self.parent.gathered()
        return replace(self, hydrodynamics=self.hydrodynamics.gathered, parent=parent)

    # Geometry

    @cached_property
    def chart(self) -> Chart:
        """The mesh's points, each of which has its node's value and a share of its weight."""
        subdomain, mesh = self.hydrodynamics.subdomain, self.mesh
        nodes = np.searchsorted(subdomain.nodes.own, subdomain.points.cut(mesh.nodes))
        images = np.bincount(nodes)[nodes]  # on a periodic seam, a node has two points
        x = mesh.surface.coordinates(mesh.points)
        return Chart(
            list(x.T),
            subdomain.points,
            subdomain.node_areas[nodes] / images,
            values=lambda functions: functions.real[:, nodes],
            weights=lambda theta: self.weights(theta)[nodes] / images,
            resampler=self._resampler,
            make_slice=lambda: Slice.of_triangles(self.domain, x, mesh.triangles),
            cells=Cells(CellKind.TRIANGLE, mesh.triangles),
            is_open=mesh.is_open[mesh.nodes],
            dams=mesh.surface.coordinates(self.source.dams),
        )

    def _resampler(self, x: np.ndarray) -> Resampler:
        """Return the map from values at the chart's points to these places, and which are wet."""
        triangles, barycentric, is_inside = self._locator(self.mesh.surface.embed(x))
        corners = self.mesh.triangles[triangles]
        shape = x.shape[:-1]

        def resample(values: np.ndarray) -> np.ndarray:
            return (values[corners] * barycentric).sum(axis=1).reshape(shape)

        return resample, is_inside.reshape(shape)

    def locate(self, x: Any) -> tuple[Location, tuple[int, ...]]:
        """Return where points x [..., axis] in the user's coordinates lie, and x.shape[:-1]."""
        mesh, locator = self.mesh, self._locator
        points = mesh.surface.embed(mesh.surface.wrapped(x))
        triangles, barycentric, is_inside = locator(points)
        nearest = mesh.points_in(triangles, barycentric)
        gaps = np.linalg.norm(points.reshape(-1, 3) - nearest, axis=1)
        widths = np.sqrt(2 * mesh.areas[triangles])
        matrix = locator.matrix(triangles, barycentric)
        return Location(matrix, is_inside, nearest, gaps, widths), points.shape[:-1]

    def interpolation_from(self, other: Self) -> csr_matrix:
        """Return the matrix [own node, node of `other`] that interpolates from another mesh."""
        points = self.index_map.cut(self.mesh.node_points, axis=0)
        return other.hydrodynamics.locator.interpolation(points)[0]

    def velocity(self, theta: Any, x: Any) -> np.ndarray:
        """Return v [..., component] at one θ and the user's points x [..., axis]; NaN on land.

        It is interpolated between the nodes' means. On the globe the components are east and north.
        """
        at_nodes = self.hydrodynamics.nodal_velocity(self.angles(theta))
        vectors = np.moveaxis(self.values(at_nodes, x), 0, -1)
        surface = self.mesh.surface
        return np.einsum("...ca,...a->...c", surface.directions(surface.embed(x)), vectors)

    def rms_speeds(self, thetas: np.ndarray) -> np.ndarray:
        """Return the speed (rms) at each row θ, in water of the mean depth."""
        return self.hydrodynamics.rms_speeds(thetas)

    def bumps(self, count: int, seed: int) -> np.ndarray:
        """Return smooth random functions [function, own node], the same on every mesh.

        Each is 1 plus a mean of long plane waves, and so is positive, as an open basin needs.
        """
        mesh = self.mesh
        random = np.random.default_rng(seed)
        # A power of two, so that it is the same on every mesh; offset, as round sizes are common
        extent = 2.0 ** np.rint(np.log2(mesh.areas.sum() ** 0.5) + 0.123)
        waves, phases = np.split(random.normal(size=(count, _BUMP_WAVES, 4)), [3], axis=2)
        points = 3 / extent * self.index_map.cut(mesh.node_points, axis=0).T
        sums = [
            np.cos(k @ points + 10 * phase).mean(axis=0)
            for k, phase in zip(waves, phases, strict=True)
        ]
        return 1 + np.array(sums, complex)

    # Regions

    def why_dry(self, zone: Zone) -> str | None:
        """Return a message for the user if no water lies in this region, and else None."""
        return on_root(self._comm, partial(zones.why_dry, self._locator, zone))

    def cut_out(self, zone: Zone) -> Self:
        """Return the flow on a region's own mesh, sampled from this balanced flow."""
        locator = self._locator
        balanced = Source.of_hydrodynamics(
            self.hydrodynamics.gathered, locator, layers=self.source.layers
        )

        def make_mesh() -> tuple[Mesh, list[Note]]:
            return zones.cut_out(locator, zone, self._refinements), []

        discretised = discretise(balanced, make_mesh, fineness=0, comm=self._comm)
        discretised = discretised._replace(reading=self.reading, spacing=self.spacing)
        return self.of(self.source, discretised, self.fineness)

    def share_in(self, zone: Zone | Spot) -> np.ndarray:
        """Return the fraction of each own node's area that lies in a region."""
        shares = on_root(self._comm, partial(zones.cover, self._locator, zone))
        return self.index_map.cut(shares)

    @cached_property
    def near_open_side(self) -> np.ndarray:
        """For each own node, whether one tide can carry its water to an open side."""
        local = excursion.excursions(self.hydrodynamics)
        lengths = self.hydrodynamics.subdomain.of_all_triangles(local)
        find = partial(excursion.reaches_open_side, self.mesh, lengths)
        return self.index_map.cut(on_root(self._comm, find))

    # Particles

    def pace(self) -> Pace:
        """Return the default count of a set's particles, and the times between checks and steps.

        Particles cross any number of triangles in a step, so the finest triangles do not set it.
        """
        scales = self.scales
        top_frequency = self.frequencies.max(initial=0)
        # Between checks, the drift covers at most 2% of the basin and the noise about 1%.
        by_drift = scales.typical_speed / (0.02 * self.length)
        by_noise = (self.epsilon / (0.01 * self.length)) ** 2
        check_every = 1 / max(by_drift, by_noise, 8 * top_frequency)
        # In all but a fifth of the triangles, a step drifts over two widths at most and jumps one.
        jump_rate = self.epsilon**2 / np.quantile(self.hydrodynamics.noise_widths, 0.2) ** 2
        dt = 1 / max(1 / check_every, 16 * top_frequency, scales.crossing_rate / 2, jump_rate)
        if self.driving == 1:  # the same phases then recur, and implicit steps keep their factors
            period = 1 / abs(self.alpha[0])
            check_every = period / np.ceil(period / check_every)
        return Pace(_PARTICLES, check_every, dt)

    def tracker(
        self, theta0: np.ndarray, dt: float, seed: int, count: int, wanted: np.ndarray
    ) -> MeshTracker:
        """Return `count` particles that start in the triangles at the `wanted` points.

        `wanted` is a mask of this rank's points of the chart.
        """
        is_wanted = self.hydrodynamics.subdomain.points.gathered(wanted)
        near = is_wanted[self.mesh.triangles].any(axis=1)
        return MeshTracker(self.hydrodynamics, self._currents(), theta0, dt, seed, count, near)

    def walker(self, rate: float, unbalanced: bool = False, as_it_is: bool = False) -> Walker:
        """Return plain particles to test a decay rate, in the flow that is nearest to the input.

        The first of these that applies is taken: (1) the stored flow, if it is from a result file;
        (2) the formulas as typed, on a plane with uniform κ and no evaporation, if they conserve
        water well enough for `rate`; (3) the input's own fluxes, if `unbalanced` asks for them and
        the input is data or the domain is open; (4) the balanced fluxes.

        They move on a finer mesh, unless the flow is to be taken `as_it_is`.
        """
        walker = self._water_walker(rate, unbalanced, as_it_is)
        if self.settling:
            return SettlingWalker(walker, walker.hydrodynamics, self.settling)
        return walker

    def _water_walker(
        self, rate: float, unbalanced: bool, as_it_is: bool
    ) -> FluxWalker | FormulaWalker:
        if self.source.is_stored:
            return FluxWalker(self, self.hydrodynamics, Medium.STORED, self._currents())
        flow, formulas = self if as_it_is else self._for_particles, self.source.formulas
        is_plain = self.hydrodynamics.mixing is None and self.hydrodynamics.evaporation is None
        if formulas and is_plain and not self.domain.geographic:
            walker = FormulaWalker(flow, flow.hydrodynamics, formulas)
            if walker.conserves_water(rate):
                return walker
        if unbalanced and (formulas is None or self.whole.is_open):
            raw = Currents.raw(flow.hydrodynamics, self.source.fields)
            return FluxWalker(flow, flow.hydrodynamics, Medium.DATA, raw)
        return FluxWalker(flow, flow.hydrodynamics, Medium.BALANCED, flow._currents())

    def _currents(self) -> Currents:
        """Return the balanced currents. A span's are not kept, being as large as its record."""
        return Currents.balanced(self.hydrodynamics) if self.span else self._kept_currents

    @cached_property
    def _kept_currents(self) -> Currents:
        return Currents.balanced(self.hydrodynamics)

    @cached_property
    def _for_particles(self) -> Self:
        """This flow on a finer mesh, so that plain particles do not share the solver's error.

        That is the next mesh, or one as fine as the data. A mesh that is fine enough is kept.
        """
        source, points = self.source, self.source.data_points
        if source.targets or source.bisections:
            if self.within is not None and self._refinements > 0:  # it is fine where it matters
                return self
            if self.within is None:  # a few small triangles would only shorten every step
                even = replace(source, targets={}, bisections=())
                fineness = max(self.fineness, source.first_fineness + 1)
                return self.on_mesh(even, fineness, self._comm)._as_fine_as_data()
        enough = min(_FINE_ENOUGH, 2 * points) if points else _FINE_ENOUGH
        return (self.finer() if self.whole.mesh.size < enough else self)._as_fine_as_data()

    def _as_fine_as_data(self) -> Self:
        flow = self
        while flow.whole.mesh.size < self.source.data_points / 2**0.5:
            flow = flow.finer()
        return flow

    # Storage

    def arrays(self) -> dict[str, Any]:
        """Return by name what a result file keeps, from which `restore` makes the flow again."""
        mesh = self.mesh
        rivers = self.hydrodynamics.rivers
        return {
            "surface": {name: np.array(value) for name, value in asdict(mesh.surface).items()},
            **{name: getattr(mesh, name) for name in ("points", "triangles", "nodes", "is_open")},
            "terms": self.terms.arrays(),
            "gap": self.gap,
            "dry_depth": self.dry_depth,
            "spacing": self.spacing,
            "fineness": self.fineness,
            **self.hydrodynamics.stored_fields(),
            "rivers": vars(rivers) if rivers else None,
        }

    def facts(self) -> dict[str, Any]:
        """Return the flow's sizes for the summary. "modes" counts its terms in time."""
        return {
            "modes": len(self.terms),
            "nodes": self.mesh.size,
            "triangles": len(self.mesh.triangles),
            "spacing": float(self.spacing),
            "open": self.is_open,
        } | ({} if self.hydrodynamics.mixing is None else {"diffusivity_varies": True})
