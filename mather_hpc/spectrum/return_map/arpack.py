"""ARPACK on a real map. Every rank holds whole vectors, and still applies only its own part."""

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from mather_hpc.errors import MatherError
from mather_hpc.runtime.parallel import Comm, concatenate, first_of, reduce_array
from mather_hpc.spectrum.return_map.dominant import Limits, RealMap, Ritz


def dominant(apply: RealMap, start: np.ndarray, count: int, limits: Limits, comm: Comm) -> Ritz:
    first = first_of(len(start), comm)
    mine, whole = slice(first, first + len(start)), concatenate(start, comm)
    operator = LinearOperator(
        (len(whole),) * 2, lambda x: concatenate(apply(x[mine]), comm), dtype=float
    )
    count = min(count, len(whole) - 3)
    room = min(2 * count + limits.spare, len(whole))
    for allowed in (limits.tolerance, 30 * limits.tolerance):
        try:
            values, vectors = eigs(
                operator,
                count,
                which="LR" if limits.by_real_part else "LM",
                v0=whole,
                ncv=room,
                tol=allowed,
                maxiter=3 + 2 * limits.applications // room,
            )
        except ArpackNoConvergence:
            continue
        order = np.argsort(-(values.real if limits.by_real_part else np.abs(values)), kind="stable")
        values, own = values[order], vectors[mine, order].T
        images = [
            apply(row.real.copy()) + (1j * apply(row.imag.copy()) if z.imag else 0)
            for row, z in zip(own, values, strict=True)
        ]
        squares = reduce_array((np.abs(images - values[:, None] * own) ** 2).sum(axis=1), comm)
        return Ritz(values, own, np.sqrt(squares) / np.abs(values))
    raise MatherError("too few eigenpairs converged. Lower spectrum.count, or raise check.effort.")
