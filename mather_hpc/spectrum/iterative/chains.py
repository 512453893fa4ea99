"""The preconditioner: one Gauss–Seidel pass over chains of harmonics, each factorised exactly.

A chain holds the harmonics that differ by multiples of the strongest few couplings: at first of
none. The chains an odd number of steps from the mean are solved first, and then the even ones.
Each is factorised whole by one rank, to which the others send their rows of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, identity, kron
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from mather_hpc.runtime.parallel import Comm, exchange, share
from mather_hpc.spaces.pencil import Pencil

_SUPERLU = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_BYTES_PER_ENTRY = 12  # of factors in single complex or in double real, with their indices


@dataclass(frozen=True, eq=False)
class Ordering:
    """Of the basis functions, by minimum degree. All chains share it."""

    order: np.ndarray
    fill: int  # the entries of one harmonic's factors

    @classmethod
    def of(cls, pencil: Pencil) -> "Ordering":
        ones = np.ones(len(pencil.columns), np.float32)
        graph = csr_matrix((ones, pencil.columns, pencil.starts))
        dominant = (graph + 100 * identity(pencil.functions, np.float32)).tocsc()
        factors = splu(dominant, "MMD_AT_PLUS_A", **_SUPERLU)
        return cls(np.argsort(factors.perm_c), factors.nnz)


@dataclass(frozen=True, eq=False)
class Chains:
    pencil: Pencil
    joined: int = 0  # the number of couplings, one of each pair ±m, that act within chains

    @cached_property
    def _ranks(self) -> np.ndarray:
        """For each (m, m′), the place of its coupling by strength; infinite if there is none."""
        links, strengths = self.pencil.links, self.pencil.strengths
        middle = len(strengths) // 2
        places = np.argsort(
            np.argsort(-(strengths[:middle] / strengths.max()).round(12), kind="stable")
        )
        return np.concatenate([places, [np.inf], places[::-1], [np.inf]])[links]

    @cached_property
    def members(self) -> list[np.ndarray]:
        count, labels = connected_components(self._ranks < self.joined, directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]

    @property
    def longest(self) -> int:
        return max(map(len, self.members))

    @cached_property
    def is_odd(self) -> np.ndarray:
        """For each chain, by the steps that the strongest couplings take to it."""
        ranks, mean = self._ranks, len(self._ranks) // 2
        graph = np.zeros(ranks.shape)
        for rank in np.unique(ranks[np.isfinite(ranks)]):
            labels = connected_components(graph, directed=False)[1]
            graph[(ranks == rank) & (labels[:, None] != labels)] = 1e-6 if rank < self.joined else 1
        steps = np.nan_to_num(dijkstra(graph, indices=mean), posinf=0)
        return np.array([round(steps[chain].min()) % 2 == 1 for chain in self.members])

    @property
    def longer(self) -> "Chains | None":
        """None if one LU of all harmonics is reached."""
        for joined in range(self.joined + 1, len(self.pencil.couplings) // 2 + 1):
            if len((chains := Chains(self.pencil, joined)).members) < len(self.members):
                return chains
        return None

    def factor_bytes(self, fill: float) -> float:
        """Of all ranks, if conjugate chains share their factors."""
        lengths = np.array([len(chain) for chain in self.members])
        return float(_BYTES_PER_ENTRY * fill * ((lengths**2).sum() + lengths.max() ** 2) / 2)


class _Factors:
    """Of a chain, and of its conjugate if the shift is real. Vectors are [function, harmonic]."""

    def __init__(
        self, pencil: Pencil, chain: np.ndarray, shift: complex, ordering: Ordering
    ) -> None:
        self._order, self._length = ordering.order, len(chain)
        rows = (self._order[:, None] * len(chain) + np.arange(len(chain))).ravel()
        block = pencil.rows(slice(None), shift, chain)[rows][:, rows]
        self._to_real = None
        # Only near the shift is a block too ill-conditioned for single precision.
        is_resonant = np.abs((pencil.rotation[chain] - shift).imag).min() <= 1e-3 * np.abs(
            pencil.rotation
        ).max() + abs(shift.real)
        self._dtype: type = np.complex128 if is_resonant else np.complex64
        if not shift.imag and chain[0] + chain[-1] == len(pencil.m) - 1:  # its own conjugate
            self._to_real = _to_cosines_and_sines(len(chain))
            turn = kron(identity(pencil.functions), csr_matrix(self._to_real), "csr")
            block, self._dtype = (turn @ block @ turn.conj().T).real, np.float64
        self._lu = splu(block.astype(self._dtype).tocsc(), "NATURAL", **_SUPERLU)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """A conjugate's harmonics follow the chain's own, in the opposite order."""
        ordered, length = vectors[self._order], self._length
        if self._to_real is not None:
            turned = ordered @ self._to_real.T
            real, imaginary = self._solved([turned.real, turned.imag])
            ordered = (real + 1j * imaginary) @ self._to_real.conj()
        elif ordered.shape[1] == length:
            (ordered,) = self._solved([ordered])
        else:
            own, conjugate = self._solved([ordered[:, :length], ordered[:, length:].conj()])
            ordered = np.hstack([own, conjugate.conj()])
        solution = np.empty_like(vectors)
        solution[self._order] = ordered
        return solution

    def _solved(self, parts: list[np.ndarray]) -> np.ndarray:
        columns: np.ndarray = np.array(parts, self._dtype).reshape(len(parts), -1).T
        return self._lu.solve(columns).T.reshape(len(parts), -1, self._length)


def _to_cosines_and_sines(length: int) -> np.ndarray:
    """Unitary, from the harmonics −m to m."""
    same, opposite = np.eye(length), np.eye(length)[::-1]
    return ((1 + 1j) * same + (1 - 1j) * opposite) / 2


class GaussSeidel:
    """An approximate (Γ − shift·B)⁻¹ on this rank's rows. All methods are collective."""

    def __init__(self, chains: Chains, shift: complex, ordering: Ordering, comm: Comm) -> None:
        pencil, self._comm = chains.pencil, comm
        mine = share(pencil.functions, comm)
        self._shape = mine.stop - mine.start, len(pencil.m)
        self._heights = np.array(comm.allgather(self._shape[0]))
        self._sweeps = []
        for is_odd in filter(chains.is_odd.__contains__, (True, False)):
            hands = _dealt(chains, is_odd, not shift.imag, comm.size)
            own = [
                (_Factors(pencil, chain, shift, ordering), len(served))
                for chain, served in hands[comm.rank]
            ]
            held = [np.concatenate([np.empty(0, int), *(s for _, s in hand)]) for hand in hands]
            self._sweeps.append((held, own))

    def __call__(self, b: np.ndarray, product: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        x = np.zeros(self._shape, complex)
        for index, (held, own) in enumerate(self._sweeps):
            residual = b - product(x.ravel()) if index else b
            self._sweep(residual.reshape(self._shape), x, held, own)
        return x.ravel()

    def _sweep(
        self, b: np.ndarray, x: np.ndarray, held: list[np.ndarray], own: list[tuple[_Factors, int]]
    ) -> None:
        comm, heights = self._comm, self._heights
        width = len(held[comm.rank])
        whole = exchange([b.take(columns, 1) for columns in held], (heights * width).tolist(), comm)
        whole, first = whole.reshape(heights.sum(), width), 0
        for factors, count in own:
            whole[:, first : first + count] = factors.solve(whole[:, first : first + count])
            first += count
        sizes = [len(x) * len(columns) for columns in held]
        returned = exchange(np.split(whole, np.cumsum(heights)[:-1]), sizes, comm)
        for columns, part in zip(held, np.split(returned, np.cumsum(sizes)[:-1]), strict=True):
            x[:, columns] = part.reshape(len(x), len(columns))


def _dealt(
    chains: Chains, is_odd: bool, twins: bool, ranks: int
) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """For each rank its chains, each with the harmonics that its factors serve. Longest first."""
    hands: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(ranks)]
    loads, last = np.zeros(ranks), len(chains.pencil.m) - 1
    chosen = (
        chain for chain, odd in zip(chains.members, chains.is_odd, strict=True) if odd == is_odd
    )
    for chain in sorted(chosen, key=len, reverse=True):
        side = last - chain[0] - chain[-1] if twins else 0
        if side >= 0:
            rank = int(loads.argmin())
            hands[rank].append((chain, np.concatenate([chain, last - chain]) if side else chain))
            loads[rank] += len(chain) ** 2
    return hands
