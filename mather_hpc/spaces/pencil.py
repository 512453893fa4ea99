"""The generalised eigenproblem Γ f = z B f of V(θ) dc/dt = A(θ) c, with a diagonal V.

    Γ(i, m; j, m′) = A_{m−m′}(i, j) − 2πi m′·α δ_ij V_{m−m′}(i)      B(i, m; i, m′) = V_{m−m′}(i)

The unknowns are √V̄ f, and a basis function's harmonics are consecutive rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.jit import kernel
from mather_hpc.spaces.fourier import row_positions

_FAINT = 1e-10  # of the strongest harmonic: weaker ones are rounding, and would only add fill


@dataclass(frozen=True, eq=False)
class Pencil:
    """The basis functions are real, and those that are held at zero are left out."""

    m: np.ndarray  # the harmonics of S, ascending
    outermost: np.ndarray  # which of them lie on its edge
    alpha: np.ndarray
    kept: np.ndarray  # the basis functions, as indices into the space
    roots: np.ndarray  # √V̄
    couplings: np.ndarray  # the flow's own harmonics, ascending
    starts: np.ndarray  # one symmetric compressed-row pattern for all of those
    columns: np.ndarray
    entries: np.ndarray  # of A without the √V̄: its mean, cosine parts and sine parts, in rows
    volumes: np.ndarray  # [coupling, function]
    is_adjoint: bool = False

    @property
    def functions(self) -> int:
        return len(self.kept)

    @property
    def size(self) -> int:
        return self.functions * len(self.m)

    @property
    def modes(self) -> np.ndarray:
        """The (m, n) of each row."""
        m, n = self.m.astype(np.int32), self.kept.astype(np.int32)
        return np.column_stack([np.tile(m, (len(n), 1)), np.repeat(n, len(m))])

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
    def strengths(self) -> np.ndarray:
        """Of each coupling."""
        scales = np.repeat(self.roots, np.diff(self.starts)) * self.roots[self.columns]
        sizes = np.array([np.linalg.norm(term / scales) for term in self.entries])
        upper = np.hypot(*np.split(sizes[1:], 2)) / 2
        return np.concatenate([upper[::-1], sizes[:1], upper])

    @cached_property
    def moves(self) -> np.ndarray:
        """For each coupling, whether V has it."""
        return np.abs(self.volumes).max(axis=1) > 0

    @cached_property
    def links(self) -> np.ndarray:
        """For each (m, m′), the coupling m − m′; or −1 if the flow lacks it."""
        count = len(self.m)
        differences = (self.m[:, None] - self.m).reshape(count**2, self.m.shape[1])
        links = row_positions(self.couplings, differences).reshape(count, count)
        felt = (self.strengths > _FAINT * self.strengths.max()) | self.moves
        return np.where(felt[links], links, -1)

    @property
    def rotation(self) -> np.ndarray:
        """The eigenvalues of the functions that depend on θ alone, in a closed basin."""
        return (2j if self.is_adjoint else -2j) * np.pi * (self.m @ self.alpha)

    @property
    def nonzeros(self) -> int:
        return len(self.columns) * int((self.links >= 0).sum())

    def rows(
        self, functions: slice, shift: complex = 0, harmonics: np.ndarray | slice = slice(None)
    ) -> csr_matrix:
        """Of Γ − shift·B, for these basis functions and within these harmonics."""
        links, turning = self.links[harmonics][:, harmonics], self.rotation[harmonics] - shift
        weights = np.broadcast_to(turning[:, None] if self.is_adjoint else turning, links.shape)
        return self._assembled(functions, (self.starts, self.columns, self._places), links, weights)

    def row_lengths(self, functions: slice) -> tuple[np.ndarray, np.ndarray]:
        """Of Γ, within the columns of these functions and outside them."""
        starts = self.starts[functions.start : functions.stop + 1]
        is_own = (functions.start <= self.columns) & (self.columns < functions.stop)
        own, partners = np.diff(np.append(0, np.cumsum(is_own))[starts]), (self.links >= 0).sum(1)
        return np.outer(own, partners).ravel(), np.outer(np.diff(starts) - own, partners).ravel()

    def mass_rows(self, functions: slice) -> csr_matrix:
        """Of B."""
        links = np.where(self.moves[self.links], self.links, -1)
        diagonal = np.arange(self.functions + 1), np.arange(self.functions), np.empty(0, int)
        return self._assembled(functions, diagonal, links, np.ones(links.shape))

    def _assembled(
        self,
        functions: slice,
        pattern: tuple[np.ndarray, np.ndarray, np.ndarray],
        links: np.ndarray,
        weights: np.ndarray,
    ) -> csr_matrix:
        first, stop, _ = functions.indices(self.functions)
        lengths = np.outer(np.diff(pattern[0][first : stop + 1]), (links >= 0).sum(axis=1))
        ends = np.append(0, np.cumsum(lengths))
        indices, values = np.empty(ends[-1], np.int32), np.empty(ends[-1], complex)
        tables = (np.array(links, order="C"), np.array(weights, complex, order="C"))
        terms = self.entries, self.roots, self.volumes
        _fill(first, stop, *pattern, *terms, *tables, indices, values)
        return csr_matrix((values, indices, ends), (lengths.size, self.functions * len(links)))


@kernel
def _fill(
    first: int,
    stop: int,
    starts: np.ndarray,
    columns: np.ndarray,
    places: np.ndarray,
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
                        indices[place], values[place] = j * count + b, couplings[k, link]
                        if i == j:
                            values[place] += weights[a, b] * volumes[link, i]
                        place += 1
