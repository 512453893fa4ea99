"""The exponents of a steady or periodic flow: the logarithms of one map's eigenvalues.

A block Krylov space finds them far sooner than orbits do. It is built here, since a block sees
repeated eigenvalues and fills the stepper's batch, and no library's Arnoldi takes one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mather_hpc.cocycle.bundle import orthonormal, random_states
from mather_hpc.runtime.parallel import Comm, map_over_ranks
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.stepping import Stepper

_MAP = 0.15  # decay times: a shorter map needs fewer steps in all, but a larger basis
_LONGEST_MAP = 1.0  # beyond this, the faster exponents would drown in rounding errors
_MOST_BLOCKS = 80
TYPICAL_DECAY_TIMES = 2.5  # that each function of the block is carried for


@dataclass(frozen=True, eq=False)
class Floquet:
    exponents: np.ndarray  # descending
    errors: np.ndarray
    time: float
    converged: bool


def map_length(flow: Flow, rate: float) -> float | None:
    """A time over which the flow repeats, if it has a useful one."""
    if not flow.driving:
        return _MAP / rate
    period = 1 / abs(flow.alpha[0])
    if flow.driving > 1 or period * rate > _LONGEST_MAP:
        return None
    return float(period * max(round(_MAP / rate / period), 1))


def has_spare_lanes(stepper: Stepper) -> bool:
    """Whether eight functions cost about as much as two."""
    return stepper.seconds_per_time(8) < 1.3 * stepper.seconds_per_time(2)


def floquet(
    stepper: Stepper,
    count: int,
    length: float,
    most_time: float,
    tick: Callable[[], bool],
    comm: Comm,
) -> Floquet:
    """Collective. `tick` is called after each map, and ends the work by returning True."""
    theta, count = np.zeros(stepper.space.flow.driving), min(count, stepper.dimension // 2)
    basis = block = random_states(stepper, count, seed=0)
    projected, history = np.empty((count, 0)), [np.zeros(count)] * 2
    blocks = int(min(_MOST_BLOCKS, max(most_time / length, 2), stepper.dimension // count))
    parts = 1 if has_spare_lanes(stepper) else -(-count // 2)  # on any number of ranks alike
    for done in range(1, blocks + 1):
        moved = map_over_ranks(
            comm, lambda rows: stepper.advance(rows, theta, length), np.array_split(block, parts)
        )
        image = stepper.mean_free(np.concatenate(moved))
        overlaps = basis @ image.T
        projected = np.hstack([projected, overlaps])
        image -= overlaps.T @ basis
        values, vectors = np.linalg.eig(projected)
        top = np.argsort(-np.abs(values))[:count]
        sizes = np.maximum(np.abs(values[top]), 1e-300)
        exponents = np.minimum(np.log(sizes), -1e-15) / length
        misfits = np.linalg.norm(vectors[-count:, top].T @ image, axis=1) / sizes / length
        changes = np.abs(exponents - history[-2:]).max(axis=0)
        history.append(exponents)
        converged = bool(
            changes[0] < 1e-3 * -exponents[0]
            and misfits[0] < 0.05 * -exponents[0]
            and (changes < 0.02 * -exponents).all()
        )
        converged = comm.bcast(converged)
        if converged or done == blocks or tick():
            break
        block = image
        for _ in range(2):  # after a breakdown, QR invents directions that are not yet orthogonal
            block = orthonormal(stepper.mean_free(block - block @ basis.T @ basis))[0]
        basis = np.vstack([basis, block])
        projected = np.pad(projected, ((0, count), (0, 0)))
        projected[-count:, -count:] = block @ image.T
    converged = converged or done * count > stepper.dimension - count
    return Floquet(exponents, 2 * changes + misfits**2 / -exponents, done * length, converged)
