"""The largest eigenvalues of a real map that is expensive to apply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mather_hpc.runtime.parallel import Comm, reduce_array

RealMap = Callable[[np.ndarray], np.ndarray]  # of this rank's entries; collective


@dataclass(frozen=True, eq=False)
class Ritz:
    values: np.ndarray  # by falling size
    vectors: np.ndarray  # rows of this rank's entries
    errors: np.ndarray  # relative residuals


class Limits(NamedTuple):
    tolerance: float  # of the relative residuals
    applications: int  # after which the pairs are returned as they are, with their residuals
    spare: int  # vectors of the Krylov basis, beside two for each pair wanted
    # Rank by real part, not by size. Near-copies of a real eigenvalue are as large, but turned.
    by_real_part: bool = False
    # Or, in SLEPc, by nearness to this pair. Among many equally large, restarts would keep none.
    near: complex | None = None


class KrylovSolver(Protocol):
    def __call__(
        self, apply: RealMap, start: np.ndarray, count: int, limits: Limits, comm: Comm
    ) -> Ritz: ...


def with_repeats(
    solver: KrylovSolver,
    apply: RealMap,
    starts: Callable[[int], np.ndarray],
    count: int,
    limits: Limits,
    comm: Comm,
) -> Ritz:
    """One Krylov sequence sees one copy of a repeated eigenvalue, so start others beside it."""
    found = solver(apply, starts(0), count, limits, comm)
    basis = images = np.empty((0, found.vectors.shape[1]))

    def outside(x: np.ndarray) -> np.ndarray:
        return x - reduce_array(basis @ x, comm) @ basis

    for seed in range(1, 8):
        for part in (part for vector in found.vectors for part in (vector.real, vector.imag)):
            part = outside(outside(part))
            if (length := np.sqrt(reduce_array(np.array([part @ part]), comm)[0])) > 1e-4:
                basis = np.vstack([basis, part / length])
                images = np.vstack([images, apply(basis[-1])])
        values, rotation = comm.bcast(np.linalg.eig(reduce_array(basis @ images.T, comm)))
        top = np.argsort(-np.abs(values), kind="stable")[:count]
        wanted = max(count // 3, 1)
        found = solver(
            lambda x: outside(apply(outside(x))),
            outside(starts(seed)),
            wanted,
            limits,
            comm,
        )
        if abs(found.values[0]) < abs(values[top[-1]]):
            break
    vectors = rotation[:, top].T @ basis[: len(rotation)]
    misfits = rotation[:, top].T @ images[: len(rotation)] - values[top, None] * vectors
    errors = np.sqrt(reduce_array((np.abs(misfits) ** 2).sum(axis=1), comm)) / np.abs(values[top])
    return Ritz(values[top].astype(complex), vectors.astype(complex), errors)
