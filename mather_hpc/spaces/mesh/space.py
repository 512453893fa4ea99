"""Functions that are linear on each triangle, given by their values at the nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mather_hpc.runtime import spill
from mather_hpc.spaces.chart import Chart, Resampler
from mather_hpc.spaces.mesh import forms
from mather_hpc.spaces.mesh.omissions import omissions
from mather_hpc.spaces.mesh.outflow import outflow_damping
from mather_hpc.spaces.mesh.stepper import MeshStepper
from mather_hpc.spaces.mesh.tracker import MeshTracker
from mather_hpc.spaces.space import Omission, Quadrature, Size, Space
from mather_hpc.spaces.tracking import Pace

if TYPE_CHECKING:
    from mather_hpc.spaces.mesh.flow import MeshFlow


@dataclass(frozen=True, eq=False)
class P1Elements:
    flow: "MeshFlow"

    @property
    def labels(self) -> np.ndarray:
        return np.arange(self.flow.mesh.size)[:, None]

    @property
    def size(self) -> Size:
        flow = self.flow
        return Size(
            "domain.spacing",
            float(flow.spacing),
            flow.mesh.size,
            "lower domain.spacing",
            flow.source.spacing_is_given,
        )

    def outer_shell(self, squares: np.ndarray) -> None:
        return None

    @cached_property
    def omissions(self) -> list[Omission]:
        return omissions(self.flow)

    def finer(self) -> "P1Elements":
        return self.flow.finer.space()

    def widened(self, resolution: float) -> "P1Elements":
        return self

    @cached_property
    def pattern(self) -> forms.Pattern:
        return forms.Pattern(self.flow.mesh.corners, self.flow.mesh.is_open)

    @cached_property
    def entries(self) -> np.ndarray:
        """Of A, for each term in time."""
        flow, mesh, pattern = self.flow, self.flow.mesh, self.pattern

        def diffusion(depth: np.ndarray) -> np.ndarray:
            return flow.diffusivity * pattern.entries(forms.stiffness(mesh, depth, flow.mixing))

        diffusions: Iterator[np.ndarray] = map(diffusion, flow.depth)
        if len(flow.depth) == 1:
            diffusions = map(diffusion(flow.depth[0]).__mul__, flow.harmonics.constant)
        pairs = zip(flow.transport, diffusions, strict=True)
        terms = (pattern.entries(forms.advection(mesh, q)) - part for q, part in pairs)
        entries = spill.stack(terms, len(flow.transport))
        if flow.is_open:
            damping = outflow_damping(flow, pattern, entries)
            for term in np.flatnonzero(flow.harmonics.constant):
                entries[term, pattern.diagonal] -= damping
        if (inflow := flow.basin.inflow) is not None:
            entries[:, pattern.diagonal] -= inflow[:, pattern.kept]
        return entries

    @cached_property
    def volumes(self) -> np.ndarray:
        """Of the nodes that are not open, for each term of the depth."""
        terms = (
            (depth * self.flow.mesh.node_areas)[self.pattern.kept] for depth in self.flow.depth
        )
        return spill.stack(terms, len(self.flow.depth))

    def stepper(self, step: float | None = None, precise: bool = False) -> MeshStepper:
        return MeshStepper(self, step, precise)

    def pace(self) -> Pace:
        """Particles cross any number of triangles in a step, so the finest do not set it."""
        flow, widths = self.flow, self.flow.mesh.widths
        fastest = flow.frequencies.max(initial=0)
        check_every = 1 / max(
            flow.typical_speed / (0.02 * flow.length),
            (flow.epsilon / (0.01 * flow.length)) ** 2,
            8 * fastest,
        )
        crossing = np.quantile(flow.speeds / widths, 0.8)
        mixing = 1 if flow.mixing is None else flow.mixing
        wandering = flow.epsilon**2 / np.quantile(widths / mixing**0.5, 0.2) ** 2
        dt = 1 / max(1 / check_every, 16 * fastest, crossing / 2, wandering)
        if flow.driving == 1:  # the same phases then recur, and implicit steps keep their factors
            check_every = 1 / abs(flow.alpha[0]) / np.ceil(1 / abs(flow.alpha[0]) / check_every)
        seconds = 8e-8 + 4e-9 * next(flow.harmonics.probes()).weights.size
        return Pace(22_500, check_every, dt, seconds, 1e-4 + 2e-8 * flow.mesh.size)

    def tracker(
        self, theta0: np.ndarray, dt: float, seed: int, count: int, wanted: np.ndarray
    ) -> MeshTracker:
        near = wanted[self.flow.mesh.triangles].any(axis=1)
        return MeshTracker(self.flow, self.flow.currents, theta0, dt, seed, count, near)

    def constant(self) -> np.ndarray:
        return np.ones(self.flow.mesh.size, complex)

    def bumps(self, count: int, seed: int) -> np.ndarray:
        """Long plane waves, and a mean of 1 that makes an open basin's first one positive."""
        mesh, random = self.flow.mesh, np.random.default_rng(seed)
        extent = 2.0 ** np.rint(np.log2(mesh.areas.sum() ** 0.5) + 0.123)
        waves, phases = np.split(random.normal(size=(count, 6, 4)), [3], axis=2)
        angles = 3 / extent * waves @ mesh.node_points.T + 10 * phases
        return (1 + np.cos(angles).mean(axis=1)).astype(complex)

    def values(self, functions: np.ndarray, x: Any) -> np.ndarray:
        surface = self.flow.mesh.surface
        points = surface.embed(surface.wrapped(x))
        matrix, inside = self.flow.locator.interpolation(points)
        return np.where(inside, functions @ matrix.T, np.nan).reshape(-1, *points.shape[:-1])

    def quadrature(
        self, functions: np.ndarray, theta: np.ndarray, fine: bool = False
    ) -> Quadrature:
        return Quadrature(functions, self.weights(theta))

    def weights(self, theta: np.ndarray) -> np.ndarray:
        flow = self.flow
        volumes = flow.mesh.node_areas * flow.harmonics.at(theta, flow.depth)
        return volumes / volumes.sum()

    @property
    def chart(self) -> Chart:
        mesh = self.flow.mesh
        nodes, images = mesh.nodes, np.bincount(mesh.nodes)  # across a seam, a node has two points
        return Chart(
            list(mesh.surface.coordinates(mesh.points).T),
            (mesh.node_areas / images)[nodes],
            values=lambda functions: functions.real[:, nodes],
            weights=lambda theta: (self.weights(theta) / images)[nodes],
            resampler=self._resampler,
            cells=mesh.triangles,
            is_open=mesh.is_open[nodes],
        )

    def taken_from(self, other: Space, functions: np.ndarray) -> np.ndarray:
        assert isinstance(other, P1Elements)
        return functions @ other.flow.locator.interpolation(self.flow.mesh.node_points)[0].T

    def _resampler(self, x: np.ndarray) -> Resampler:
        mesh = self.flow.mesh
        triangles, shares, inside = self.flow.locator(mesh.surface.embed(x))
        corners, shape = mesh.triangles[triangles], x.shape[:-1]
        return lambda values: (values[corners] * shares).sum(axis=1).reshape(shape), inside.reshape(
            shape
        )
