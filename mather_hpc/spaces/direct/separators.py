"""The top of the nested dissection: the unknowns between subdomains, eliminated across the ranks.

An entry is assembled by the lower of its row's and its column's owners. So a rank's boundary is
its own unknowns beside lower ranks, and its ghosts of higher ones. The rank eliminates its
interior, and sends the dense Schur complement on that boundary up a binary tree.

A node of that tree stands for a range of ranks, and is worked by the rank in the range's middle.
So every rank but the first works one node. A node adds the complements of its two halves,
eliminates the unknowns that no rank outside its range touches, and sends the rest to its parent.

A node's *front* is the dense matrix on its unknowns, and its *pivots* are those that it eliminates.
`interior` and `boundary` are indices among the rank's own unknowns and ghosts, and
`is_assembled_here` marks the entries of the pattern that this rank adds to its fronts. A leaf is
one rank, and has no front. A *side* is a right-hand side.
"""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import LinAlgWarning, get_lapack_funcs, lu_factor

from mather_hpc.runtime.halo import places_in
from mather_hpc.spaces.direct.pivoting import require_stable
from mather_hpc.spaces.pattern import Pattern, block_rows

_TAG = 7342  # of these messages; any that differs from the halo's

_Send = Callable[[object, int | None], None]


class SeparatorFront(NamedTuple):
    """The block LU of a dense matrix [[A, B], [C, D]], of which A is eliminated."""

    lu: np.ndarray  # of A, with `swaps`, as from LAPACK
    swaps: np.ndarray
    lower: np.ndarray  # C
    upper: np.ndarray  # A⁻¹B

    @classmethod
    def of(cls, matrix: np.ndarray, pivots: int) -> "SeparatorFront":
        """Return the factors that eliminate the first `pivots` rows."""
        lu, swaps = matrix[:0, :0], np.empty(0, np.int32)
        if pivots:
            # The caller raises an error for a singular block.
            with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
                lu, swaps = lu_factor(matrix[:pivots, :pivots], check_finite=False)
        front = cls(lu, swaps, matrix[pivots:, :pivots].copy(), matrix[:pivots, pivots:].copy())
        return front._replace(upper=front.solve_pivots(front.upper))

    def solve_pivots(self, sides: np.ndarray) -> np.ndarray:
        """Return A⁻¹ times the columns of `sides`."""
        if not sides.size:  # LAPACK refuses an empty array
            return sides
        return _getrs(self.lu.dtype, sides.dtype)(self.lu, self.swaps, sides)[0]

    def astype(self, dtype: DTypeLike) -> "SeparatorFront":
        """Return these factors in another precision."""
        return SeparatorFront(
            lu=self.lu.astype(dtype, copy=False),
            swaps=self.swaps,
            lower=self.lower.astype(dtype, copy=False),
            upper=self.upper.astype(dtype, copy=False),
        )


class _Node(NamedTuple):
    """A node of the tree, which stands for the ranks from `low` up to `high`."""

    low: int
    high: int
    parent: int | None  # the rank that works its parent; None for the root


def _middle(low: int, high: int) -> int:
    """Return the rank that works the node of this range; for a leaf, its only rank."""
    return (low + high) // 2


def _path_to_leaf(rank: int, ranks: int) -> list[_Node]:
    """Return the nodes whose ranges hold this rank, from the root down to its leaf."""
    path = [_Node(0, ranks, None)]
    while path[-1].high - path[-1].low > 1:
        low, high, _ = path[-1]
        middle = _middle(low, high)
        path.append(_Node(low, middle, middle) if rank < middle else _Node(middle, high, middle))
    return path


class SeparatorTree:
    """A rank's interior and boundary, and its node of the tree. All methods are collective."""

    def __init__(self, pattern: Pattern) -> None:
        rows, columns, halo = pattern.rows, pattern.columns, pattern.halo
        owners, rank = halo.owners, halo.comm.rank
        self.comm, self._rank = halo.comm, rank
        self._to_itself: deque[list[np.ndarray]] = deque()  # a solve's messages that need no MPI
        self.is_assembled_here = np.minimum(owners[rows], owners[columns]) == rank  # by entry
        # An entry between two ghosts is incomplete here, and is left to their owners.
        self.is_assembled_here &= np.minimum(rows, columns) < halo.own

        lowest = owners.copy()  # of the ranks whose entries touch each unknown
        to_lower_ranks = np.flatnonzero(owners[columns] < rank)
        np.minimum.at(lowest, rows[to_lower_ranks], owners[columns[to_lower_ranks]])
        lowest = halo.extended(lowest[: halo.own])
        is_touched = np.bincount(rows[self.is_assembled_here], minlength=halo.size) > 0
        self.interior = np.flatnonzero((lowest == rank) & (owners == rank))
        self.boundary = np.flatnonzero((lowest < owners) & ((owners == rank) | is_touched))

        *ancestors, leaf = _path_to_leaf(rank, self.comm.size)
        self._leaf_parent = leaf.parent
        # For each half of this rank's node: the rank that sends it, and its places in the front
        self._children: list[tuple[int, np.ndarray]] = []
        with self._sending() as send:
            send(np.stack([halo.numbers, lowest, owners], axis=1)[self.boundary], leaf.parent)
            for node in ancestors:
                if _middle(node.low, node.high) == rank:
                    send(self._analyse_node(node), node.parent)

    def _analyse_node(self, node: _Node) -> np.ndarray:
        """Lay out this rank's front, with the pivots first, and return its other unknowns.

        An unknown travels as a row: its global number, and the lowest and highest rank to touch it.
        """
        senders = _middle(node.low, self.comm.rank), _middle(self.comm.rank, node.high)
        halves = [self.comm.recv(source=sender, tag=_TAG) for sender in senders]
        unknowns = np.unique(np.concatenate(halves), axis=0)
        numbers, lowest, highest = unknowns.T
        is_passed_on = (lowest < node.low) | (highest >= node.high)
        in_front = np.append(numbers[~is_passed_on], numbers[is_passed_on])
        self._parent = node.parent
        self._size = len(unknowns)
        self._pivots = np.count_nonzero(~is_passed_on)
        for sender, half in zip(senders, halves, strict=True):
            self._children.append((sender, places_in(in_front, half[:, 0])))
        return unknowns[is_passed_on]

    @contextmanager
    def _sending(self) -> Iterator[_Send]:
        """Yield send(value, rank), which does not block, since a rank may send to itself."""
        requests = []

        def send(value: object, rank: int | None) -> None:
            if rank is not None:  # the root has no parent
                requests.append(self.comm.isend(value, rank, _TAG))

        yield send
        for request in requests:
            request.wait()

    def factorise(
        self, complement: np.ndarray, width: int = 1, growth_limit: float | None = None
    ) -> SeparatorFront | None:
        """Return the factors of this rank's node, if any, from the complement on its boundary.

        Each unknown is `width` rows. Growth beyond a given limit raises a PivotError.
        """
        front, is_stable = None, True
        with self._sending() as send:
            send(complement, self._leaf_parent)
            if self._children:
                matrix = np.zeros((self._size * width,) * 2, complement.dtype)
                for sender, places in self._children:
                    rows = block_rows(places, width)
                    matrix[np.ix_(rows, rows)] += self.comm.recv(source=sender, tag=_TAG)
                pivots = self._pivots * width
                front = SeparatorFront.of(matrix, pivots)
                update = front.lower @ front.upper
                send(matrix[pivots:, pivots:] - update, self._parent)
                if growth_limit is not None:
                    is_regular = front.lu.diagonal().all()
                    is_stable = bool(is_regular and (abs(update) <= growth_limit).all())
        if growth_limit is not None:
            require_stable(is_stable, self.comm)
        return front

    def solve(
        self, fronts: Sequence[SeparatorFront | None], sides: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the solutions on this rank's boundary, of several systems in one round.

        Each side is what the interior's forward sweep leaves, [boundary, row of block, column].
        All ranks' sides differ only in their length. So they travel as bare buffers, which is far
        sooner than pickling them, and a time step waits for three such rounds.
        """
        if self._leaf_parent is None:  # one rank, whose boundary is empty
            return sides
        requests = self._post(sides, self._leaf_parent)
        if self._children:
            requests += self._solve_node([front for front in fronts if front is not None], sides)
        solutions = self._receive(sides, len(self.boundary), self._leaf_parent)
        for request in requests:
            request.Wait()
        return solutions

    def solve_in_place(self, front: SeparatorFront | None, sides: list[np.ndarray]) -> None:
        """Replace several sides of one system by their solutions. They travel as one."""
        if self._leaf_parent is None:
            return
        (solved,) = self.solve([front], [np.concatenate(sides, axis=2)])
        first = 0
        for side in sides:
            side[:] = solved[:, :, first : first + side.shape[2]]
            first += side.shape[2]

    def _post(self, arrays: Iterable[np.ndarray], rank: int) -> list[Any]:
        """Start to send the arrays, and return the MPI requests."""
        if rank == self._rank:
            self._to_itself.append(list(arrays))
            return []
        return [self.comm.Isend(np.ascontiguousarray(array), rank, _TAG) for array in arrays]

    def _receive(self, like: list[np.ndarray], length: int, rank: int) -> list[np.ndarray]:
        """Return the arrays that a rank has posted, which are like these but for their length."""
        if rank == self._rank:
            return self._to_itself.popleft()
        arrays = [np.empty((length, *each.shape[1:]), each.dtype) for each in like]
        for array in arrays:
            self.comm.Recv(array, rank, _TAG)
        return arrays

    def _solve_node(self, fronts: list[SeparatorFront], like: list[np.ndarray]) -> list[Any]:
        """Sweep forward, wait for the parent's solution, sweep backward and answer the children.

        Return the MPI requests of what was sent.
        """
        pivots, requests = self._pivots, []
        vectors = [np.zeros((self._size, *side.shape[1:]), side.dtype) for side in like]
        for sender, places in self._children:
            for x, side in zip(vectors, self._receive(like, len(places), sender), strict=True):
                x[places] += side
        for x, front in zip(vectors, fronts, strict=True):
            solved = front.solve_pivots(x[:pivots].reshape(-1, x.shape[2]))
            x[:pivots] = solved.reshape(x[:pivots].shape)
        if self._parent is not None:  # the root has only pivots
            for x, front in zip(vectors, fronts, strict=True):
                x[pivots:] -= _times(front.lower, x[:pivots])
            requests += self._post((x[pivots:].copy() for x in vectors), self._parent)
            from_parent = self._receive(like, self._size - pivots, self._parent)
            for x, front, known in zip(vectors, fronts, from_parent, strict=True):
                x[pivots:] = known
                x[:pivots] -= _times(front.upper, known)
        for sender, places in self._children:
            requests += self._post((x[places] for x in vectors), sender)
        return requests


@cache
def _getrs(*dtypes: np.dtype) -> Any:
    """Return LAPACK's solve. The checks of SciPy's `lu_solve` would take longer than it does."""
    return get_lapack_funcs("getrs", dtype=np.result_type(*dtypes))


def _times(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return matrix · x, where x and the result are indexed [unknown, row of block, column]."""
    return (matrix @ x.reshape(-1, x.shape[2])).reshape(-1, *x.shape[1:])
