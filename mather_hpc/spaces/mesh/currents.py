"""The flow as particles need it: the flux out through each side of every triangle.

`particle_kernels` follows a particle exactly in the Raviart–Thomas field of those fluxes. They must
be the same from both sides of an edge, so the transport is balanced once more, on the edges.
A particle may go anywhere, so the tables cover the whole mesh. Each host holds them once.

Side k of a triangle lies opposite its corner k, and runs from corner NEXT[k] to corner LAST[k].
`edges` numbers the subdomain's edges, each of which is a side of one or two triangles. `mixing` is
κ over its mean. The table of depths holds H√mixing, which decides whether a jump passes a side.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from mather_hpc.runtime.hosts import SharedArray
from mather_hpc.spaces.mesh import forms
from mather_hpc.spaces.mesh import particle_kernels as kernels
from mather_hpc.spaces.mesh.balance import Balancer
from mather_hpc.spaces.mesh.evaporation import evaporated
from mather_hpc.spaces.mesh.frames import NO_DISTANCES
from mather_hpc.spaces.mesh.hydrodynamics import Hydrodynamics
from mather_hpc.spaces.mesh.input_fields import InputFields
from mather_hpc.spaces.mesh.subdomain import Subdomain, Unknowns
from mather_hpc.spaces.mesh.triangles import LAST, NEXT
from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.time_terms import Blend, TimeTerms

_MOST_SIDE_BY_SIDE = 256  # terms of one triangle, which then fill about a page of memory


class Currents:
    """Tables of the fluxes, volumes and depths, which move particles. Construction is collective.

    `fluxes` yields the outward fluxes [local triangle, side] for each term in time.
    """

    def __init__(
        self, hydrodynamics: Hydrodynamics, edges: Unknowns, fluxes: Iterable[np.ndarray]
    ) -> None:
        self._hydrodynamics = hydrodynamics
        self.frames = hydrodynamics.frames
        mesh, depth = hydrodynamics.subdomain.mesh, hydrodynamics.depth
        depth = depth[:: _depth_stride(hydrodynamics.terms)]
        root_mixing = 1 if hydrodynamics.mixing is None else np.sqrt(hydrodynamics.mixing)
        matched = _matched(hydrodynamics, edges, fluxes)
        volumes = (mesh.to_triangles(term) * mesh.areas for term in depth)
        depths = (mesh.to_triangles(term) * root_mixing for term in depth)
        self._fluxes = _table(hydrodynamics, matched, len(hydrodynamics.transport), (3,))
        self._volumes = _table(hydrodynamics, volumes, len(depth))
        self._depths = _table(hydrodynamics, depths, len(depth))

    @classmethod
    def balanced(cls, hydrodynamics: Hydrodynamics) -> "Currents":
        """Return the currents of the balanced flow, which conserve water in every triangle."""
        edges = hydrodynamics.subdomain.at_edges()
        return cls(hydrodynamics, edges, _balanced_fluxes(hydrodynamics, edges))

    @classmethod
    def raw(cls, hydrodynamics: Hydrodynamics, fields: InputFields) -> "Currents":
        """Return the input's own currents, whether or not they conserve water."""
        edges = hydrodynamics.subdomain.at_edges()
        return cls(hydrodynamics, edges, _sampled_fluxes(hydrodynamics, edges, fields))

    def move(
        self,
        x: np.ndarray,
        ids: np.ndarray,
        count: int,
        theta0: np.ndarray,
        dt: float,
        steps: range,
        seed: int,
        open_distances: np.ndarray = NO_DISTANCES,
    ) -> None:
        """Move the first `count` particles of x in place through these steps, from θ₀ at step 0.

        With `Frames.open_distances`, a particle is lost too if it hits an open side in mid-step.

        x is [3, particle]: a triangle and two barycentric coordinates. `ids` and `seed` key the
        noise.
        """
        self.move_groups(
            x[:, None], ids[None], count, theta0[None], dt, steps, seed, open_distances
        )

    def move_groups(
        self,
        x: np.ndarray,
        ids: np.ndarray,
        count: int,
        thetas0: np.ndarray,
        dt: float,
        steps: range,
        seed: int,
        open_distances: np.ndarray,
    ) -> None:
        """Do as `move` for x [3, group, particle], where each group has its own row of θ₀."""
        terms, alpha = self._hydrodynamics.terms, self._hydrodynamics.alpha
        if len(ids) > 1 and len(terms) > _MOST_SIDE_BY_SIDE:
            # Each group needs a few of many terms, so all their weights would be mostly zeros.
            for group, theta0 in enumerate(thetas0):
                own = x[:, group].copy()
                self.move(own, ids[group], count, theta0, dt, steps, seed, open_distances)
                x[:, group] = own
            return
        times = dt * np.arange(steps.start, steps.stop + 1)
        thetas = terms.wrapped(thetas0[:, None] + np.outer(times, alpha))  # [group, time, angle]
        fluxes, depths = self._weights(np.concatenate(thetas), dt)
        shape = len(ids), len(times), -1
        kernels.move(
            x,
            ids,
            count,
            steps.start,
            self.frames.across,
            self._fluxes,
            self._volumes,
            self._depths,
            self.frames.gradients,
            self.frames.rotations,
            open_distances,
            int(fluxes.terms.start),
            (fluxes.weights * dt).reshape(shape),
            int(depths.terms.start),
            np.ascontiguousarray(depths.weights).reshape(shape),
            self._hydrodynamics.epsilon * dt**0.5,
            seed,
        )

    def _weights(self, thetas: np.ndarray, dt: float) -> tuple[Blend, Blend]:
        """Return the fluxes' mean weights over the steps from these θ, and the depth's at them."""
        hydrodynamics = self._hydrodynamics
        terms = hydrodynamics.terms
        over_steps = terms.blend(thetas, hydrodynamics.alpha * dt)
        if not hydrodynamics.surface_moves:
            return over_steps, Blend(slice(0, 1), np.ones((len(thetas), 1)))
        (used, weights), stride = terms.blend(thetas), _depth_stride(terms)
        return over_steps, Blend(
            slice(used.start // stride, used.stop // stride), weights[:, ::stride]
        )


def _depth_stride(terms: TimeTerms) -> int:
    """Return the stride of the terms that a depth has. Those for a snapshot's rate are zero."""
    return terms.terms_per_knot if isinstance(terms, Snapshots) else 1


def _balanced_fluxes(hydrodynamics: Hydrodynamics, edges: Unknowns) -> Iterator[np.ndarray]:
    """Yield each term's outward fluxes [triangle, side], after balancing on the edges."""
    subdomain, rivers = hydrodynamics.subdomain, hydrodynamics.local_rivers

    def demands() -> Iterator[np.ndarray]:
        for term, intake in enumerate(_intakes(hydrodynamics)):
            yield intake if rivers is None else intake - rivers.on_sides(subdomain.mesh, term)

    balancer = Balancer(subdomain, hydrodynamics.mean_depth, edges)
    transports = balancer.balanced(hydrodynamics.transport, demands())
    for transport, intake in zip(transports, _intakes(hydrodynamics), strict=True):
        # The flux of a constant q out through the side opposite a corner is −2∫q·∇φ.
        yield -2 * forms.inflow(subdomain.mesh, transport) - intake


def _intakes(hydrodynamics: Hydrodynamics) -> Iterator[np.ndarray]:
    """Yield each term of a third of what a triangle must take in by its sides, as [triangle, 1]."""
    mesh, terms = hydrodynamics.subdomain.mesh, hydrodynamics.terms
    for term, rise in enumerate(terms.rate_of(hydrodynamics.depth, hydrodynamics.alpha)):
        intake = mesh.to_triangles(rise) * mesh.areas
        intake += evaporated(mesh, terms, hydrodynamics.evaporation, term)
        if hydrodynamics.local_rivers is not None:
            intake -= hydrodynamics.local_rivers.in_triangles(mesh, term)
        yield intake[:, None] / 3


def _sampled_fluxes(
    hydrodynamics: Hydrodynamics, edges: Unknowns, fields: InputFields
) -> Iterator[np.ndarray]:
    """Yield each term's outward fluxes [triangle, side], from the input at the sides' middles."""
    mesh = hydrodynamics.subdomain.mesh
    outward = -2 * mesh.areas[:, None, None] * mesh.gradients  # normals, as long as their sides
    transport = fields.transport(mesh.surface.project(edges.points)[None])
    # Under a moving surface, a record has a second term after each snapshot, for the rate of change
    # of its weight. The input lacks those, so they are zero.
    lacks_rate_terms = len(transport) < len(hydrodynamics.transport)
    for term in transport:
        yield np.einsum("tka,tka->tk", term[edges.of_triangles], outward)
        if lacks_rate_terms:
            yield np.zeros(mesh.triangles.shape)


def side_weights(subdomain: Subdomain) -> tuple[np.ndarray, np.ndarray]:
    """Return each side's orientation, and its signed weight in its edge's flux: [triangle, side].

    The orientation is ±1, and opposite for an edge's two sides. An inner edge gets the mean of
    those, an open one its one side, and a coast nothing.
    """
    corners = subdomain.node_numbers[subdomain.mesh.corners]
    orientation = np.sign(corners[:, LAST] - corners[:, NEXT])
    shares = np.select([subdomain.across >= 0, subdomain.open_sides], [0.5, 1.0])
    return orientation, orientation * shares


def _matched(
    hydrodynamics: Hydrodynamics, edges: Unknowns, fluxes: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield the fluxes, made exactly opposite on an edge's two sides and exactly 0 on a coast.

    Otherwise rounding could make a particle bounce on an edge, or leak through the coast.
    """
    rivers = hydrodynamics.local_rivers
    orientation, weights = side_weights(hydrodynamics.subdomain)
    for term, flux in enumerate(fluxes):
        of_edges = np.bincount(edges.of_triangles.ravel(), (weights * flux).ravel())
        matched = orientation * edges.halo.extended(of_edges)[edges.of_triangles]
        if rivers is not None:
            matched.ravel()[rivers.sides] = -rivers.discharge[term]
        yield matched


def _table(
    hydrodynamics: Hydrodynamics,
    terms: Iterable[np.ndarray],
    count: int,
    entry_shape: tuple[int, ...] = (),
) -> np.ndarray:
    """Return a table [triangle, term, ...] of the whole mesh, from `count` terms on a subdomain.

    It is in single precision, which hides most of the ranks' rounding. In memory a triangle's
    terms lie side by side. Those of a span or a long cycle lie apart, since few are in use at once.
    """
    triangles, own = hydrodynamics.subdomain.triangles, hydrodynamics.subdomain.own_triangles
    is_record = hydrodynamics.span is not None or count > _MOST_SIDE_BY_SIDE
    shape = (count, triangles.size) if is_record else (triangles.size, count)
    table = SharedArray((*shape, *entry_shape), np.float32, triangles.comm)
    for term, values in enumerate(terms):
        where = (term, triangles.own) if is_record else (triangles.own, term)
        table.put(where, values[own].astype(np.float32))
    return table.finished().swapaxes(0, 1) if is_record else table.finished()
