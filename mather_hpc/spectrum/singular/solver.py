"""The patterns that survive a span best: the leading right singular vectors of P.

Block Lanczos on PᵀP. The stepper's vector lanes take a block at the price of one vector, and
SLEPc's Lanczos solvers apply their operator to one vector at a time.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mather_hpc.cocycle.bundle import orthonormal, random_states
from mather_hpc.errors import InputError
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import concatenate, root_first, share
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.space import Space
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.replay import Replay
from mather_hpc.spectrum.result import Spectrum, matrix_free_details

_LANES = 16
_RESIDUAL = 0.01  # of PᵀP, over σ₁²·(1 − σ₁²) if that is less; σ's own error is about its square
_MOST_PASSES, _TYPICAL_PASSES = 40, 6
_NOTHING_LEFT = 1e-8  # a σ below this is rounding


@dataclass(frozen=True, eq=False)
class SingularValueProblem:
    """A resolution of the problem."""

    space: Space
    free: tuple[bool, bool]
    count: int

    @property
    def flow(self) -> Flow:
        return self.space.flow

    @property
    def size(self) -> float:
        return len(self.space.labels)

    @property
    def settings(self) -> dict[str, Any]:
        return dict([self.space.size[:2]])

    @property
    def _block(self) -> int:
        return _LANES * max(-(-(self.count + 4) // _LANES), 2)

    @property
    def seconds(self) -> float:
        return (
            2
            * _TYPICAL_PASSES
            * self.space.stepper().seconds_per_time(self._block)
            * (self.flow.span or 0)
        )

    def aimed_at(self, rate: float) -> "SingularValueProblem":
        return self

    def raised(self, in_m: bool) -> "SingularValueProblem":
        return replace(self, space=self.space.finer())

    def details(self, count: int, ranks: int) -> dict[str, Any]:
        basis = 8 * self.size * self._block * 3 * _TYPICAL_PASSES
        return matrix_free_details("block-lanczos", self.flow, self.size, basis)

    def solve(
        self, monitor: Monitor, journal: Journal | None = None, start: Spectrum | None = None
    ) -> Spectrum:
        """Collective. The ranks share out each block. `start` may be of a coarser space."""
        comm, stepper, flow = monitor.comm, self.space.stepper(), self.flow
        span, origin = flow.span or 0.0, np.zeros(1)
        width = min(self._block, stepper.dimension // 3)
        count, mine = min(self.count, width), share(width, comm)
        with root_first(comm):  # fills Numba's cache once
            stepper.advance(random_states(stepper, 1, 0), origin, min(stepper.step, span))
        # In these coordinates the dot product is that of the volumes at the span's two ends.
        first, last = stepper.weighing(origin), stepper.weighing(origin + 1)
        neutral = [
            stepper.states(self.space.constant()[None])[0] * ends * (not flow.is_open)
            for ends in (first, last)
        ]

        def mean_free(states: np.ndarray, end: int) -> np.ndarray:
            return states - np.outer(states @ neutral[end], neutral[end]) / (
                neutral[end] @ neutral[end] or 1
            )

        def there_and_back(rows: np.ndarray) -> np.ndarray:
            moved = stepper.advance(rows.reshape(-1, len(first)) / first, origin, span) * last
            back = stepper.advance(mean_free(moved, 1) * last, origin, span, transposed=True)
            return mean_free(back / first, 0).ravel()

        block = random_states(stepper, width, seed=0)
        block = (
            block + 0.1 * np.random.default_rng(0).standard_normal(block.shape) / len(first) ** 0.5
        )
        if start is not None:
            known = stepper.states(
                self.space.taken_from(
                    start.flow.space(start.modes[:, 1:]), np.asarray(start.vectors)
                )
            )
            block[: len(known)] = known[:width] * first
        basis, images = orthonormal(mean_free(block, 0))[0], np.empty((0, len(first)))
        with Replay(there_and_back, monitor, journal, "spectrum: singular vectors") as mapped:
            while True:
                image = concatenate(mapped(basis[-width:][mine].ravel()), comm).reshape(width, -1)
                images = np.vstack([images, image])
                projected = basis @ images.T
                squares, rotation = comm.bcast(np.linalg.eigh(projected + projected.T))
                # A copy, since NumPy does not hand a reversed array to the BLAS.
                squares, rotation = squares[::-1][:width] / 2, rotation.T[::-1][:width].copy()
                vectors = rotation @ basis
                misfits = np.linalg.norm(
                    rotation[:count] @ images - squares[:count, None] * vectors[:count], axis=1
                )
                settled = misfits.max() <= _RESIDUAL * squares[0] * min(
                    1, 4 * (1 - squares[0]) + 1e-4
                )
                if (
                    settled
                    or mapped.count == _MOST_PASSES
                    or len(basis) + width > stepper.dimension
                ):
                    break
                for _ in range(2):
                    image = orthonormal(mean_free(image - image @ basis.T @ basis, 0))[0]
                basis = np.vstack([basis, image])
        if not squares[0] > _NOTHING_LEFT**2:
            raise InputError(
                "nothing survives this span: all of the fluid is mixed or has left. Shorten "
                "flow.span."
            )
        if not settled:
            monitor.warn(
                "the singular values lie too close together to have converged. Lengthen flow.span."
            )
        sigma = np.sqrt(np.clip(squares[:count], 1e-14 * squares[0], 1 - 1e-15))
        functions = stepper.functions(_signed(vectors[:count]) / first)
        return Spectrum(
            flow,
            np.pad(self.space.labels, ((0, 0), (1, 0))).astype(np.int32),
            np.log(sigma) / span + 0j,
            functions / np.linalg.norm(functions, axis=1, keepdims=True),
            misfits,
            np.arange(count),
            np.zeros((count, 2)),
            self.details(count, comm.size)
            | {"passes": mapped.count, "singular_values": sigma.tolist()},
        )


def _signed(vectors: np.ndarray) -> np.ndarray:
    """With a sign that does not depend on rounding: mostly that of the peak."""
    probe = np.random.default_rng(0).random(vectors.shape[1])
    return vectors * np.sign((vectors**3) @ (1 + probe))[:, None]
