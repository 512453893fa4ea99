"""A flow whose functions are values at nodes, and whose operator is a sparse linear system.

Such a flow has one space, and is that space itself. A subclass supplies the assembly, a chart,
particles and the cutting of regions. Time steps, Γ_S and all solvers then follow.

Functions are indexed [function, own node]. A field in time is a weighted sum of *terms*, which are
harmonics or snapshots. The *whole* flow is that of the entire domain, as opposed to one that is
restricted to a named region; either may be spread over the ranks. A region's *exposure* is the time
that water spends in it, returns included.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.errors import InputError, nearest
from mather_hpc.runtime.halo import Halo
from mather_hpc.runtime.index_map import Distributed, IndexMap
from mather_hpc.spaces.chart import Chart, Quadrature
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.interface import Flow, Space, Truncation
from mather_hpc.spaces.linear.system import LinearSystem
from mather_hpc.spaces.nodal.stepper import NodalStepper
from mather_hpc.spaces.nodal.tracker import NodalTracker
from mather_hpc.spaces.nodal.truncation import truncate
from mather_hpc.spaces.reading import Note, Reading
from mather_hpc.spaces.resolution import Omission, Size
from mather_hpc.spaces.tracking import Pace
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.spaces.work import Work
from mather_hpc.spaces.zone import Spot, Zone

_PHASES_AT_ONCE = 16  # for which every node's depth is held


class Scales(NamedTuple):
    """The sizes of a flow, from which steps and first guesses are chosen."""

    top_speed: float
    typical_speed: float  # rms over the area of each place's top speed
    gap: float  # the slowest decay rate of still water, over κ
    crossing_rate: float  # the top speed in a cell over its width, which a fifth of cells exceed
    strong_harmonics: np.ndarray  # the rows m whose frequencies m·α a time step must resolve


class Location(NamedTuple):
    """Where some points lie among the nodes."""

    interpolation: csr_matrix  # [point, node of any rank], for the nearest place in the water
    is_inside: np.ndarray  # for each point, whether it lies in the water
    places: np.ndarray  # that nearest place, in Cartesian coordinates and the result's unit
    gaps: np.ndarray  # how far it is from the point
    widths: np.ndarray  # of the cell that holds it

    @property
    def is_near(self) -> np.ndarray:
        """For each point, whether it lies in the water or within half a cell of it."""
        return self.gaps < self.widths / 2


class _Interpolator(NamedTuple):
    """Collective. It evaluates functions at places that each rank has chosen for itself."""

    matrix: csr_matrix
    halo: Halo

    @classmethod
    def of(cls, nodes: IndexMap, matrix: csr_matrix) -> "_Interpolator":
        halo, places = nodes.reaching(matrix.indices)
        shape = matrix.shape[0], halo.size
        return cls(csr_matrix((matrix.data, places, matrix.indptr), shape), halo)

    def __call__(self, functions: np.ndarray) -> np.ndarray:
        return (self.matrix @ self.halo.extended(functions.T)).T


@dataclass(frozen=True, eq=False, kw_only=True)
class NodalFlow(Flow):
    """Arrays hold a rank's own nodes. Whatever needs the other ranks' is collective.

    Besides the abstract members below, a subclass implements these of `Flow`: `kind`, `terms`,
    `velocity`, `walker`, `arrays`, `facts`, `spread`, `gathered` and `resolved_like`.
    """

    has_dense_factors = False

    domain: Domain
    alpha: np.ndarray
    epsilon: float
    reading: Reading
    concentrates: bool = False  # whether evaporation raises the concentration of what is carried
    diffusivity_factor: float = 1.0  # `diffusivity` over that of the input
    settling: float = 0.0  # the speed at which what is carried sinks, and is lost at the bed
    dry_depth: float = 0.0  # water that is no deeper is only the film on dry ground
    zones: Mapping[str, Zone] = field(default_factory=dict)  # the named regions
    zone_notes: tuple[Note, ...] = ()  # from reading those
    within: str | None = None  # the region that this flow is restricted to
    parent: Self | None = None  # and the flow without that restriction

    # What a space supplies: assembly

    @property
    @abstractmethod
    def index_map(self) -> IndexMap:
        """Which nodes this rank has."""

    @property
    @abstractmethod
    def volumes(self) -> np.ndarray:
        """V of each own node, indexed [term, node], with one term if the surface stands still."""

    @property
    @abstractmethod
    def areas(self) -> np.ndarray:
        """The area that each own node stands for, so that V over it is the depth."""

    @property
    @abstractmethod
    def inflow(self) -> np.ndarray | None:
        """The rivers' discharge into each own node, indexed [term, node], if there are any."""

    @abstractmethod
    def assemble(self, always_spread: bool) -> LinearSystem:
        """Return V and A, for this flow's own `diffusivity`, which need not be the input's.

        With `always_spread`, even a small system is dealt out to the ranks.
        """

    @property
    @abstractmethod
    def scales(self) -> Scales:
        """The speeds and rates of the flow on this mesh."""

    # What a space supplies: resolution

    @property
    @abstractmethod
    def size(self) -> Size:
        """Its resolution, and the key of the case that sets it."""

    @property
    @abstractmethod
    def omissions(self) -> list[Omission]:
        """What it lacks, from a comparison with the input itself."""

    @abstractmethod
    def refined(self, nodes: np.ndarray | None) -> Self:
        """Return this whole flow without its named regions, on a mesh of about twice the density.

        `nodes` is a mask of the own nodes round which it is refined. None refines it everywhere.
        """

    @abstractmethod
    def graded_towards(self, zones: Iterable[Zone | Spot]) -> Self | None:
        """Return this whole flow on a mesh that is finer at the small ones of these regions.

        It has no named regions. Return None if the mesh is fine enough for all of them already.
        """

    # What a space supplies: geometry

    @property
    @abstractmethod
    def chart(self) -> Chart:
        """The points at which its functions are stored in files and drawn."""

    @abstractmethod
    def locate(self, x: Any) -> tuple[Location, tuple[int, ...]]:
        """Return where points x [..., axis] in the user's coordinates lie, and x.shape[:-1]."""

    @abstractmethod
    def interpolation_from(self, other: Self) -> csr_matrix:
        """Return the matrix from all nodes of another resolution to this rank's own nodes."""

    @abstractmethod
    def bumps(self, count: int, seed: int) -> np.ndarray:
        """Return smooth real functions at random places, the same at every resolution."""

    @abstractmethod
    def rms_speeds(self, thetas: np.ndarray) -> np.ndarray:
        """Return the speed (rms) at each θ, in water of the mean depth."""

    # What a space supplies: regions of the whole flow

    @abstractmethod
    def why_dry(self, zone: Zone) -> str | None:
        """Return a message for the user if no water lies in this region."""

    @abstractmethod
    def cut_out(self, zone: Zone) -> Self:
        """Return the flow in a region, whose edge is open where it runs through water."""

    @abstractmethod
    def share_in(self, zone: Zone | Spot) -> np.ndarray:
        """Return the share of each own node's volume that lies in a region."""

    @property
    @abstractmethod
    def near_open_side(self) -> np.ndarray:
        """For each own node, whether one tide can carry its water out."""

    # What a space supplies: the particles of a set

    @abstractmethod
    def pace(self) -> Pace:
        """Return the default count, time between checks and time step of a set's particles."""

    @abstractmethod
    def tracker(
        self, theta0: np.ndarray, dt: float, seed: int, count: int, wanted: np.ndarray
    ) -> NodalTracker:
        """Return particles, which need start only near the `wanted` points of the chart."""

    # What follows: the physics

    @cached_property
    def is_open(self) -> bool:
        return self.chart.is_open is not None and bool(self.chart.is_open.any())

    @property
    def layers(self) -> int:
        """The nodes in each water column, which follow each other from the bed up."""
        return 1

    def mixing_distances(self, sigma: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return how far κ spreads a tracer while K_z takes it from each σ to each other one."""
        return np.zeros((len(sigma), len(other)))

    @property
    def speed(self) -> float:
        return self.scales.top_speed

    @property
    def strong_harmonics(self) -> np.ndarray:
        return self.scales.strong_harmonics

    @property
    def length(self) -> float:
        """The length of the channel whose slowest mode is as slow as this basin's."""
        return np.pi / self.scales.gap**0.5

    @property
    def diffusive_rate(self) -> float:
        """The slowest decay rate without flow."""
        return self.diffusivity * self.scales.gap

    def nth_diffusive_rate(self, n: int) -> float:
        """Return roughly the n-th slowest decay rate without flow, by Weyl's law in 2D."""
        return n * self.diffusive_rate

    @property
    def turnover(self) -> float:
        """The rate, in 1/time, at which the flow stirs a pattern as large as the basin."""
        return np.pi * self.scales.typical_speed / self.length

    @property
    def typical_rate(self) -> float:
        """A first guess at |λ|, from the boundary-layer scaling of cellular flows."""
        return max(self.diffusive_rate, 0.3 * np.sqrt(self.diffusive_rate * self.turnover))

    @cached_property
    def _total_volumes(self) -> np.ndarray:
        return self.index_map.sum(self.volumes.sum(axis=1))

    def volume(self, theta: np.ndarray) -> float:
        """Return the volume of all ranks' water at θ."""
        return float(self.terms.at(theta, self._total_volumes[:, None])[0])

    @property
    def mean_volume(self) -> float:
        return float(self.terms.mean(self._total_volumes))

    def is_wet(self, thetas: np.ndarray) -> np.ndarray:
        """Return where there is more water than the film on dry ground, indexed [θ, own node]."""
        return self.terms.at_each(thetas, self.volumes) > self.dry_depth * self.areas

    def depths(self, thetas: np.ndarray, x: Any) -> np.ndarray:
        """Return the depth at points x, indexed [θ, *points], with NaN on land."""
        return self.values(self.terms.at_each(thetas, self.volumes) / self.areas, x)

    def has_water(self, thetas: np.ndarray) -> np.ndarray:
        """Return for each θ whether there is more water than would be if all ground were dry.

        If there never is, all θ count.
        """
        volumes = self.terms.at_each(thetas, self._total_volumes[:, None])[:, 0]
        has_water = volumes > self.dry_depth * self.index_map.sum(self.areas.sum())
        return has_water if has_water.any() else ~has_water

    def dry_share(self, thetas: np.ndarray) -> float:
        """Return the share of the area that is dry, on average over these θ."""
        runs = np.array_split(thetas, 1 + len(thetas) // _PHASES_AT_ONCE)
        dry = sum((~self.is_wet(run) @ self.areas).sum() for run in runs) / len(thetas)
        return float(self.index_map.sum(dry) / self.index_map.sum(self.areas.sum()))

    @cached_property
    def water(self) -> Self:
        """The flow of the water itself, which evaporation does not concentrate as it does salt."""
        return replace(self, concentrates=False) if self.concentrates else self

    def with_diffusivity_times(self, factor: float) -> Self:
        """Return this flow with κ multiplied by a factor everywhere.

        Its finer meshes and its regions have that κ too. It is for solves alone, as particles keep
        the input's κ.
        """
        return replace(
            self,
            epsilon=self.epsilon * factor**0.5,
            diffusivity_factor=self.diffusivity_factor * factor,
            parent=self.parent and self.parent.with_diffusivity_times(factor),
        )

    def with_settling(self, speed: float) -> Self:
        """Return this whole flow for a tracer that sinks, as it does on its finer meshes too."""
        return self if speed == self.settling else replace(self, settling=speed)

    # What follows: the operator

    @cached_property
    def system(self) -> LinearSystem:
        """V and A, on the same subdomains as the flow."""
        return self.assemble(always_spread=False)

    @cached_property
    def _spread_system(self) -> LinearSystem:
        return self.assemble(always_spread=True)

    def stepper(self, step: float | None = None, precise: bool = False) -> NodalStepper:
        """Return time steps of this length, or the cheapest accurate; in doubles if `precise`."""
        crossing_rate = self.scales.crossing_rate
        return NodalStepper(self, self.system, self.mean_volume, crossing_rate, step, precise)

    def truncation(self, options: TruncationOptions) -> Truncation:
        """Return the set S from which Γ_S is made: every node times the options' harmonics.

        Its pencil is spread even if the mesh is too small for its steps in time to be.
        """
        return truncate(self, lambda: self._spread_system, options)

    # What follows: the space

    def space(self, labels: np.ndarray | None = None) -> Self:
        """Return this flow, which is its own only space. `labels` is ignored."""
        return self

    @property
    def flow(self) -> Self:
        return self

    @property
    def labels(self) -> np.ndarray:
        """The number of each own node in the mesh, as [node, 1]."""
        return self.index_map.own[:, None]

    @property
    def is_spread(self) -> bool:
        return self.index_map.is_spread

    @property
    def work(self) -> Work:
        """The modelled cost of meshing, of a particle's step and of evaluating the sets."""
        nodes, meshed = self.index_map.size, self.whole.index_map.size
        return Work.on_nodes(nodes, meshed, len(self.terms), self.terms.at_once)

    def finer(self) -> Self:
        """Return this flow with about twice the nodes, and the same regions and restriction."""
        return self._finer

    @cached_property
    def _finer(self) -> Self:
        if self.parent and self.within:
            return self.parent.finer().in_region(self.within)
        return self._with_own_regions(self.refined(None))

    def coarser(self) -> Self | None:
        """Return this whole flow with about half the nodes everywhere, if it can be meshed so."""
        return None

    def finer_at(self, nodes: np.ndarray) -> Self:
        """Return this whole flow, refined only round the own nodes of this mask."""
        return self._with_own_regions(self.refined(nodes))

    def widened(self, resolution: float) -> Self:
        """Return this space as it is. Only a box needs more functions for its time steps."""
        return self

    def outer_shell(self, squares: np.ndarray) -> None:
        """Return None. Only a box has finest waves, whose share shows a truncation error."""
        return None

    def constant(self) -> np.ndarray:
        return np.ones(len(self.labels), complex)

    def values(self, functions: np.ndarray, x: Any) -> np.ndarray:
        """Return the functions at the user's points x [..., axis], as [function, ...].

        A point outside the water gets NaN.
        """
        location, shape = self.locate(x)
        values = _Interpolator.of(self.index_map, location.interpolation)(functions)
        return np.where(location.is_inside, values, np.nan).reshape(len(functions), *shape)

    def values_near(self, functions: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return their values in the water or within half a cell of it, and 0 elsewhere."""
        location, shape = self.locate(x)
        values = _Interpolator.of(self.index_map, location.interpolation)(functions)
        return np.where(location.is_near, values, 0).reshape(len(functions), *shape)

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """Return each own node's share of the water at θ."""
        return self.terms.at(theta, self.volumes) / self.volume(theta)

    def quadrature(
        self, functions: np.ndarray, theta: np.ndarray, fine: bool = False
    ) -> Quadrature:
        """Return the functions at the own nodes, and the nodes' shares of the water at θ."""
        return Quadrature(functions, self.weights(theta))

    def taken_from(self, other: Space, functions: np.ndarray) -> np.ndarray:
        """Return functions on another mesh of this flow, interpolated to the own nodes."""
        if other.index_map is self.index_map:  # it has the same mesh
            return functions
        assert isinstance(other, type(self))
        if other not in self._last_transfer:
            self._last_transfer.clear()
            matrix = self.interpolation_from(other)
            self._last_transfer[other] = _Interpolator.of(other.index_map, matrix)
        return self._last_transfer[other](functions)

    @cached_property
    def _last_transfer(self) -> dict[Space, _Interpolator]:
        return {}

    # What follows: named regions

    @property
    def whole(self) -> Self:
        """This flow, without any restriction to a region."""
        return self.parent or self

    def named(self, zones: Mapping[str, Zone], within: str | None, notes: Sequence[Note]) -> Self:
        """Return the whole flow with these regions too, or its region `within` if that is given.

        `notes` are those from reading the regions. A region that holds no water is refused.
        """
        for zone in zones.values():
            if message := self.whole.why_dry(zone):
                raise InputError(message)
        zones = {**self.zones, **zones}
        if within is not None and within not in zones:
            cure = f"The nearest is {nearest(within, zones)}" if zones else "Add it"
            raise InputError(f"domain.within: [regions] has no '{within}'. {cure}.")
        whole = replace(
            self.whole,
            zones=zones,
            zone_notes=(*self.zone_notes, *notes),
            reading=self.whole.reading.with_notes(notes),
        )
        return whole.in_region(within) if within else whole

    def in_region(self, name: str) -> Self:
        """Return the flow in a named region, from which water that leaves is lost."""
        whole = self.whole
        if name == self.within:
            return self
        if name not in whole._regions:
            region = whole._with_own_regions(whole.cut_out(self.zones[name]))
            whole._regions[name] = replace(region, within=name, parent=whole)
        return whole._regions[name]

    def cover(self, name: str) -> np.ndarray:
        """Return the share of each of the whole flow's own nodes that lies in a named region."""
        covers = self.whole._covers
        if name not in covers:
            covers[name] = self.whole.share_in(self.zones[name])
        return covers[name]

    @cached_property
    def _regions(self) -> dict[str, Self]:
        return {}

    @cached_property
    def _covers(self) -> dict[str, np.ndarray]:
        return {}

    @cached_property
    def graded(self) -> Self:
        """This flow, on a mesh made finer at each small region for its exposure and its dye.

        It is the flow itself if no region needs a finer mesh.
        """
        if not self.zones:
            return self
        whole = self.whole.graded_towards(self.zones.values())
        return self if whole is None else self.restricted_alike(whole)

    def restricted_alike(self, whole: Self) -> Self:
        """Return another resolution of the whole flow, with this one's regions and restriction."""
        whole = self._with_own_regions(whole)
        return whole.in_region(self.within) if self.within else whole

    def _with_own_regions(self, other: Self) -> Self:
        """Return a flow that was made anew from the input, with this one's regions and tracer."""
        other = other.with_diffusivity_times(self.diffusivity_factor / other.diffusivity_factor)
        reading = other.reading.with_notes(self.zone_notes)
        regions: dict[str, Any] = {"zones": self.zones, "zone_notes": self.zone_notes}
        return replace(other, reading=reading, settling=self.settling, **regions)

    def is_within_excursion(self, name: str) -> bool:
        """Return whether one tide can carry some of a named region's water out."""
        is_near = (self.whole.near_open_side & (self.cover(name) > 0)).any()
        return bool(self.whole.index_map.max(int(is_near)))

    # What follows: storage

    def box_keys(self) -> dict[str, Any]:
        """Return the keys of [domain] that a stored case can state, which for a mesh are none."""
        return {}

    def identity(self) -> list[Any]:
        """Return values that differ between flows, but not between machines.

        They are the arrays that define the terms in time, and a rounded checksum of each stored
        array.
        """
        return list(self._identity)

    @cached_property
    def _identity(self) -> list[Any]:
        arrays = self.arrays()  # which in layers are sampled anew
        marks = [np.asarray(value) for value in self.terms.arrays().values()]
        for _, values in sorted(arrays.items()):
            if isinstance(values, np.ndarray) and values.ndim:
                values = Distributed(IndexMap.whole(len(values)), values)
            if isinstance(values, Distributed):
                marks.append(_random_sum(values))
        return marks


def _random_sum(array: Distributed) -> Any:
    """Return a sum with fixed random weights. Entry by entry, a machine's last bits would show."""
    index_map, values, axis = array
    random, total = np.random.default_rng(0), np.moveaxis(values, axis, 0)
    for length in total.shape[:0:-1]:
        total = total @ random.random(length)
    return f"{index_map.sum(index_map.cut(random.random(index_map.size)) @ total):.8g}"
