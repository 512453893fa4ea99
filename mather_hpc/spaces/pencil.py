"""The generalised eigenproblem Γ f = z B f of V(θ) dc/dt = A(θ) c, with a diagonal V.

    Γ(i, m; j, m′) = A_{m−m′}(i, j) − 2πi m′·α δ_ij V_{m−m′}(i)      B(i, m; i, m′) = V_{m−m′}(i)

The unknowns are √V̄ f, and a basis function's harmonics are consecutive rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.halo import Halo
from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.runtime.jit import kernel
from mather_hpc.spaces.fourier import row_positions
from mather_hpc.spaces.harmonics import Harmonics

_FAINT = 1e-10  # of the strongest harmonic: weaker ones are rounding, and would only add fill


class Placement(NamedTuple):
    """Where a pencil's functions are in its space. One of the two may be whole and one spread."""

    space: IndexMap
    nodes: IndexMap  # the space's functions, as the pencil has them dealt out
    kept: np.ndarray  # among the own of those

    def taken(self, functions: np.ndarray) -> np.ndarray:
        return _moved(functions, self.space, self.nodes)[:, self.kept]

    def returned(self, values: np.ndarray) -> np.ndarray:
        functions = np.zeros((len(values), len(self.nodes.own)), values.dtype)
        functions[:, self.kept] = values
        return _moved(functions, self.nodes, self.space)

    def of_whole(self, kept: IndexMap) -> "Placement":
        numbers = kept.gathered(self.nodes.own[self.kept])
        return Placement(self.space, IndexMap.whole(self.nodes.size), numbers)


def _moved(functions: np.ndarray, source: IndexMap, target: IndexMap) -> np.ndarray:
    return functions if source is target else target.cut(source.gathered(functions))


@dataclass(frozen=True, eq=False)
class Pencil:
    """The basis functions are real, and those that are held at zero are left out.

    It holds a rank's own functions, and then their ghosts. What needs the others is collective.
    """

    m: np.ndarray  # the harmonics of S, ascending
    outermost: np.ndarray  # which of them lie on its edge
    alpha: np.ndarray
    index_map: IndexMap
    halo: Halo
    placement: Placement
    points: np.ndarray
    roots: np.ndarray  # √V̄
    couplings: np.ndarray  # the flow's own harmonics, ascending
    starts: np.ndarray  # one symmetric compressed-row pattern for all of those
    columns: np.ndarray
    entries: np.ndarray  # of A without the √V̄: its mean, cosine parts and sine parts, in rows
    volumes: np.ndarray  # [coupling, own function]
    is_adjoint: bool = False

    @property
    def functions(self) -> int:
        """Of all ranks."""
        return self.index_map.size

    @property
    def own(self) -> int:
        return self.halo.own

    @property
    def size(self) -> int:
        return self.functions * len(self.m)

    def unknowns(self, functions: np.ndarray) -> np.ndarray:
        """Indexed [own function, k], from the space's functions k."""
        return (self.placement.taken(functions) * self.roots[: self.own]).T

    def in_space(self, rows: np.ndarray) -> np.ndarray:
        """The space's function of each harmonic, from a vector's own rows."""
        return self.placement.returned(
            rows.reshape(self.own, len(self.m)).T / self.roots[: self.own]
        )

    def modes(self, labels: np.ndarray) -> np.ndarray:
        """The (m, n) of the rows of the space's functions with these labels."""
        m, n = self.m.astype(np.int32), labels.astype(np.int32)
        return np.column_stack([np.tile(m, (len(n), 1)), np.repeat(n, len(m))])

    def gathered(self) -> "Pencil":
        """All of it, once on each host."""
        functions, own = self.index_map, self.own
        if not functions.is_spread:
            return self
        lengths, numbers = np.diff(self.starts[: own + 1]), self.halo.extended(functions.own)
        columns = numbers[self.columns[: self.starts[own]]]
        order = np.lexsort((columns, np.repeat(np.arange(own), lengths)))
        starts = np.append(0, np.cumsum(functions.gathered(lengths)))
        shifts = np.repeat(starts[functions.own] - self.starts[:own], lengths)
        places = IndexMap(functions.comm, shifts + np.arange(len(columns)), starts[-1])
        return replace(
            self,
            index_map=IndexMap.whole(functions.size),
            halo=Halo.none(functions.size),
            placement=self.placement.of_whole(functions),
            points=functions.shared(self.points[:own], axis=0),
            roots=functions.shared(self.roots[:own]),
            starts=starts,
            columns=places.shared(columns[order]),
            entries=places.shared(self.entries[:, order]),
            volumes=functions.shared(self.volumes),
        )

    @property
    def velocity_modes(self) -> int:
        return len(np.unique(self.links[self.links >= 0]))

    @cached_property
    def adjoint(self) -> "Pencil":
        """Γᴴ f = z B f, of the backward equation."""
        return replace(self, is_adjoint=not self.is_adjoint)

    @cached_property
    def _places(self) -> np.ndarray:
        """In `entries`, of each entry of the pattern."""
        if self.is_adjoint:
            return np.argsort(self.columns, kind="stable")
        return np.arange(len(self.columns))

    @cached_property
    def _scales(self) -> np.ndarray:
        return 1 / (np.repeat(self.roots, np.diff(self.starts)) * self.roots[self.columns])

    def scaled_entries(self, terms: int | np.ndarray) -> np.ndarray:
        """Of these terms of A, as they act on the unknowns."""
        return self.entries[terms][..., self._places] * self._scales

    @cached_property
    def strengths(self) -> np.ndarray:
        """Of each coupling."""
        scales = self._scales[: self.starts[self.own]]
        sizes = np.array(
            [self.index_map.norm(term[: len(scales)] * scales) for term in self.entries]
        )
        upper = np.hypot(*np.split(sizes[1:], 2)) / 2
        return np.concatenate([upper[::-1], sizes[:1], upper])

    @cached_property
    def moves(self) -> np.ndarray:
        """For each coupling, whether V has it."""
        return self.index_map.max(np.abs(self.volumes).max(axis=1, initial=0)) > 0

    @cached_property
    def links(self) -> np.ndarray:
        """For each (m, m′), the coupling m − m′; or −1 if the flow lacks it."""
        count = len(self.m)
        differences = (self.m[:, None] - self.m).reshape(count**2, self.m.shape[1])
        links = row_positions(self.couplings, differences).reshape(count, count)
        felt = (self.strengths > _FAINT * self.strengths.max()) | self.moves
        return np.where(felt[links], links, -1)

    @property
    def mass_links(self) -> np.ndarray:
        """Those of the `links` that B has."""
        return np.where(self.moves[self.links], self.links, -1)

    @property
    def rotation(self) -> np.ndarray:
        """The eigenvalues of the functions that depend on θ alone, in a closed basin."""
        return (2j if self.is_adjoint else -2j) * np.pi * (self.m @ self.alpha)

    @cached_property
    def neighbours(self) -> int:
        """The pattern's entries, of all ranks."""
        return int(self.index_map.sum(self.starts[self.own]))

    @property
    def nonzeros(self) -> int:
        return self.neighbours * int((self.links >= 0).sum())

    def links_within(self, harmonics: np.ndarray | slice, shift: complex) -> tuple[np.ndarray, ...]:
        """The links among these harmonics, and the factor that each has on V."""
        links, turning = self.links[harmonics][:, harmonics], self.rotation[harmonics] - shift
        return links, np.broadcast_to(turning[:, None] if self.is_adjoint else turning, links.shape)

    def blocks(
        self, harmonics: np.ndarray, shift: complex, dtype: Any, turn: np.ndarray | None = None
    ) -> np.ndarray:
        """Of Γ − shift·B within these harmonics, one for each entry of the pattern.

        A unitary `turn` takes them to a basis in which they are real.
        """
        links, weights = self.links_within(harmonics, shift)
        picks = np.arange(len(self.couplings))[:, None, None] == links
        to_couplings = Harmonics.of(self.couplings).exponential(np.eye(len(picks)))
        of_terms = np.tensordot(to_couplings.T, picks, 1)
        used, moving = of_terms.any(axis=(1, 2)), self.moves & picks.any(axis=(1, 2))
        diagonal = np.tensordot(self.volumes[moving].T, picks[moving] * weights, 1)
        if turn is not None:
            of_terms, diagonal = (
                (turn @ part @ turn.conj().T).real for part in (of_terms, diagonal)
            )
        terms = self.scaled_entries(used).T.astype(dtype)
        blocks = np.tensordot(terms, of_terms[used].astype(dtype), 1)
        rows = np.repeat(np.arange(self.own), np.diff(self.starts[: self.own + 1]))
        blocks[np.flatnonzero(self.columns[: len(rows)] == rows)] += diagonal
        return blocks

    def rows(self, functions: slice = slice(None)) -> csr_matrix:
        """Of Γ, for these of the own functions. Columns count through the ranks, as in PETSc."""
        pattern = self.starts, self.columns, self._places
        return self._assembled(functions, pattern, *self.links_within(slice(None), 0))

    def row_lengths(self) -> tuple[np.ndarray, np.ndarray]:
        """Of Γ, within the own columns and outside them."""
        starts, partners = self.starts[: self.own + 1], (self.links >= 0).sum(1)
        own = np.diff(np.append(0, np.cumsum(self.columns < self.own))[starts])
        return np.outer(own, partners).ravel(), np.outer(np.diff(starts) - own, partners).ravel()

    def mass_rows(self) -> csr_matrix:
        """Of B."""
        links = self.mass_links
        diagonal = np.arange(self.own + 1), np.arange(self.own), np.empty(0, int)
        return self._assembled(slice(None), diagonal, links, np.ones(links.shape))

    def _assembled(
        self,
        functions: slice,
        pattern: tuple[np.ndarray, np.ndarray, np.ndarray],
        links: np.ndarray,
        weights: np.ndarray,
    ) -> csr_matrix:
        first, stop, _ = functions.indices(self.own)
        lengths = np.outer(np.diff(pattern[0][first : stop + 1]), (links >= 0).sum(axis=1))
        ends = np.append(0, np.cumsum(lengths))
        indices, values = np.empty(ends[-1], np.int32), np.empty(ends[-1], complex)
        tables = (np.array(links, order="C"), np.array(weights, complex, order="C"))
        terms = self.halo.numbers, self.entries, self.roots, self.volumes
        _fill(first, stop, *pattern, *terms, *tables, indices, values)
        return csr_matrix((values, indices, ends), (lengths.size, self.functions * len(links)))


@kernel
def _fill(
    first: int,
    stop: int,
    starts: np.ndarray,
    columns: np.ndarray,
    places: np.ndarray,
    numbers: np.ndarray,
    entries: np.ndarray,
    roots: np.ndarray,
    volumes: np.ndarray,
    links: np.ndarray,
    weights: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    """A_h(i, j) + weights(a, b) δ_ij V_h(i), where h = links(a, b). With no `places`, A is 0."""
    place, count, middle = 0, len(links), len(entries) // 2
    longest = np.diff(starts[first : stop + 1]).max() if stop > first else 0
    couplings = np.zeros((longest, len(entries)), np.complex128)
    for i in range(first, stop):
        neighbours = columns[starts[i] : starts[i + 1]]
        for k in range(len(neighbours) if len(places) else 0):
            terms, scale = entries[:, places[starts[i] + k]], 1 / (roots[i] * roots[neighbours[k]])
            couplings[k, middle] = scale * terms[0]
            for h in range(1, middle + 1):
                couplings[k, middle + h] = scale / 2 * complex(terms[h], -terms[middle + h])
                couplings[k, middle - h] = couplings[k, middle + h].conjugate()
        for a in range(count):
            for k, j in enumerate(neighbours):
                for b in range(count):
                    link = links[a, b]
                    if link >= 0:
                        indices[place], values[place] = numbers[j] * count + b, couplings[k, link]
                        if i == j:
                            values[place] += weights[a, b] * volumes[link, i]
                        place += 1
