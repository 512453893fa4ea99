"""Γ_S f = z B f, from the P1 matrices by harmonic.

    Γ(i, m; j, m′) = A_{m−m′}(i, j) − 2πi m′·α δ_ij V_{m−m′}(i)      B(i, m; i, m′) = V_{m−m′}(i)

B is positive definite and couples only the harmonics of one basis function, so its root is cheap.
The matrix handed on is B^−½ Γ B^−½, whose Hermitian part is the diffusion alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import bsr_matrix, csr_matrix

from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.fourier import row_positions
from mather_hpc.spaces.harmonics import Harmonics
from mather_hpc.spaces.mesh.space import P1Elements
from mather_hpc.spaces.truncation import Block

_ENTRIES_AT_ONCE = 2**20
_FAINT = 1e-10  # of the strongest harmonic: weaker ones are rounding, and would only add fill


@dataclass(frozen=True, eq=False)
class Operators:
    """V(θ) dc/dt = A(θ) c with a diagonal V, as coefficients of exp(2πi m·θ).

    The basis functions are real, and those that are held at zero are left out.
    """

    kept: np.ndarray  # the others, as indices into the space
    m: np.ndarray  # from −m to m
    starts: np.ndarray  # one compressed-row pattern for all harmonics
    columns: np.ndarray
    entries: np.ndarray  # of A, indexed [harmonic, entry]
    volumes: np.ndarray  # [harmonic, row]
    most_damping: float
    speed_bound: float

    @classmethod
    def of(cls, space: P1Elements) -> "Operators":
        flow, pattern = space.flow, space.pattern
        assert isinstance(flow.harmonics, Harmonics)  # a record has no Γ_S
        diagonal = -pattern.matrix(space.entries[0]).diagonal() / space.volumes[0]
        return cls(
            pattern.kept,
            flow.harmonics.both_signs,
            pattern.starts,
            pattern.columns,
            flow.harmonics.exponential(space.entries),
            flow.harmonics.exponential(space.volumes),
            4 * float(diagonal.max()),
            flow.speed,
        )


class Coupled:
    """One block. A basis function's harmonics are consecutive rows, as LU likes them."""

    def __init__(
        self,
        space: P1Elements,
        m: np.ndarray,
        outermost: np.ndarray,
        rate: float | None,
        is_real: bool,
    ) -> None:
        flow = space.flow
        self.flow: Flow = flow
        self._space = space
        self._operators = operators = Operators.of(space)
        self._m, self._outermost = m, outermost
        count, functions = len(m), len(operators.kept)
        labels = np.repeat(self._space.labels[operators.kept], count, axis=0)
        self.modes = np.hstack([np.tile(m, (functions, 1)), labels]).astype(np.int32)

        differences = (m[:, None] - m).reshape(count**2, m.shape[1])
        harmonic = row_positions(operators.m, differences).reshape(count, count)
        strengths = np.abs(operators.entries).max(axis=1)
        felt = (harmonic >= 0) & (strengths[harmonic] > _FAINT * strengths.max())
        self._pairs, self._harmonics = np.nonzero(felt), harmonic[felt]
        self._rotation = -2j * np.pi * (m @ flow.alpha)
        self._mean = operators.volumes[len(operators.m) // 2].real
        self._moving = np.count_nonzero(np.abs(operators.volumes).max(axis=1)) > 1

        self.typical_rate = rate or flow.typical_rate
        self.velocity_modes = len(set(self._harmonics))
        self.component_sizes = np.array([len(labels)])
        self.nonzeros = len(operators.columns) * (count**2 if self._moving else int(felt.sum()))
        turning = float(np.abs(self._rotation).max())
        # Not the largest entry: a few tiny cells would make eigenvalues of different size count as
        # equal.
        self.scale = min(operators.most_damping, 1e4 * self.typical_rate) + turning
        # A moving surface can slow diffusion down, though never by this much in practice.
        least = flow.diffusive_rate * (0.5 if self._moving else 0.99)
        bounds = (least, operators.most_damping, turning, operators.speed_bound)
        self.blocks = [Block(np.arange(len(labels)), (), len(labels), *bounds, is_real, False)]

    def _dense(self, coefficients: np.ndarray) -> np.ndarray:
        """The matrices over (m, m′) of coefficients indexed [harmonic, item]."""
        matrices = np.zeros((coefficients.shape[1], len(self._m), len(self._m)), complex)
        matrices[:, *self._pairs] = coefficients[self._harmonics].T
        return matrices

    def _inverse_roots(self, functions: np.ndarray) -> np.ndarray:
        sizes, axes = np.linalg.eigh(self._dense(self._operators.volumes[:, functions]))
        return (axes / np.sqrt(sizes)[:, None]) @ axes.conj().swapaxes(1, 2)

    def _rows_of(self, first: int, stop: int) -> csr_matrix:
        """All rows of these basis functions."""
        operators, count = self._operators, len(self._m)
        starts = operators.starts[first : stop + 1]
        span = slice(starts[0], starts[-1])
        i, j = np.repeat(np.arange(first, stop), np.diff(starts)), operators.columns[span]
        shape = ((stop - first) * count, len(self.modes))
        if self._moving:
            blocks = self._dense(operators.entries[:, span])
            blocks[i == j] += self._dense(operators.volumes[:, first:stop]) * self._rotation
            met, place = np.unique(j, return_inverse=True)
            roots = self._inverse_roots(met)
            blocks = roots[np.searchsorted(met, i)] @ blocks @ roots[place]
            return bsr_matrix((blocks, j, starts - starts[0]), shape).tocsr()
        a, b = self._pairs
        values = operators.entries[self._harmonics, span] / np.sqrt(self._mean[i] * self._mean[j])
        values[np.ix_(a == b, i == j)] += self._rotation[:, None]
        where = (((i - first) * count + a[:, None]).ravel(), (j * count + b[:, None]).ravel())
        return csr_matrix((values.ravel(), where), shape)

    def pieces(self, wanted: slice) -> Iterator[tuple[np.ndarray, csr_matrix]]:
        low, high, _ = wanted.indices(len(self.modes))
        count = len(self._m)
        at_once = max(_ENTRIES_AT_ONCE * len(self._mean) // self.nonzeros, 1)
        for first in range(low // count, -(-high // count), at_once):
            stop = min(first + at_once, -(-high // count))
            rows = np.arange(max(first * count, low), min(stop * count, high))
            yield rows, self._rows_of(first, stop)[rows - first * count]

    def rows(self, block: Block, wanted: slice = slice(None)) -> csr_matrix:
        nothing = csr_matrix((0, block.size), dtype=complex)
        matrix = scipy.sparse.vstack([nothing, *(rows for _, rows in self.pieces(wanted))], "csr")
        matrix.sort_indices()
        return matrix

    def embedding(self, block: Block, wanted: slice, conjugated: bool) -> csr_matrix:
        places = np.arange(block.size).reshape(-1, len(self._m))
        places = (places[:, ::-1] if conjugated else places).ravel()[wanted]
        entries = (np.ones(len(places)), places, np.arange(len(places) + 1))
        return csr_matrix(entries, (len(places), block.size))

    def single_eigenvalues(self) -> np.ndarray:
        return np.empty(0, complex)

    def single_vector(self, index: int) -> np.ndarray:
        raise IndexError("every mode is coupled")

    def bumps(self, count: int, wanted: slice) -> np.ndarray:
        in_space = self._space.bumps(count, seed=0)[:, self._operators.kept] * np.sqrt(self._mean)
        in_angles = np.exp(1j * self._m @ np.arange(1, self._m.shape[1] + 1))
        in_angles /= 1 + 4 * (self._m**2).sum(axis=1)
        return (in_space[:, :, None] * in_angles).reshape(count, -1)[:, wanted]

    def coefficients(self, vector: np.ndarray) -> np.ndarray:
        values = vector.reshape(len(self._mean), -1)
        if self._moving:
            parts = np.array_split(
                np.arange(len(values)), 1 + values.size * len(self._m) // _ENTRIES_AT_ONCE
            )
            values = np.concatenate(
                [self._inverse_roots(part) @ values[part, :, None] for part in parts]
            )
        else:
            values = values / np.sqrt(self._mean)[:, None]
        return values.ravel() / np.linalg.norm(values)

    def outer_shell(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(self._outermost, len(self._mean)), np.zeros(len(self.modes), bool)
