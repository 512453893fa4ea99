"""The Fokker–Planck equation ∂f/∂t = ½ε²Δf − v·∇f in a box, in real arithmetic.

Galerkin in cosines and sines, with cosines alone between walls and with no aliasing. In time it is
fourth-order Runge–Kutta with exact diffusion. The product v·∇f is a sparse matrix if v has few
waves, and is otherwise taken on a grid.
"""

from typing import TYPE_CHECKING

import numpy as np

from mather_hpc import tuning
from mather_hpc.spaces.fourier import reach, sum_on_grid
from mather_hpc.spaces.stepping import Stepper
from mather_hpc.spaces.waves.dense_steps import DenseSteps
from mather_hpc.spaces.waves.sparse_steps import SparseSteps

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.space import Waves

_SINGLE_DECAY = 1e-5  # a step's decay that single precision still resolves to a few 0.1%
_STEPS_AT_ONCE = 256
SPARSE_WAVES = 32  # of v, a dimension: up to here the sparse product is the faster


class WaveStepper(Stepper):
    def __init__(self, space: "Waves", step: float | None, precise: bool) -> None:
        self.space, flow = space, space.flow
        widths = reach(space.labels)
        # Waves of v beyond the basis matter only if they are strong.
        strong = reach(flow.modes[flow.above(1e-3), flow.driving :])
        limits = 2 * widths if precise else np.clip(strong, widths, 2 * widths)
        felt = flow.above(1e-9 if precise else 1e-6)
        felt &= (np.abs(flow.modes[:, flow.driving :]) <= limits).all(axis=1)
        self._terms, waves, terms = flow.in_terms(felt)
        mixing, fields = compressed(terms, 1e-8 if precise else 3e-6)
        self.step = step or self._stable_step(waves, mixing, fields)
        single = not precise and flow.typical_rate * self.step > _SINGLE_DECAY
        kind = SparseSteps if len(waves) <= SPARSE_WAVES * flow.domain.dimension else DenseSteps
        self._steps = kind(
            space.labels, flow.domain, waves, fields, np.float32 if single else np.float64
        )
        self._mixing, self._to_waves = mixing @ self._steps.mixing, self._steps.to_waves
        squares = ((2 * np.pi * space.labels / flow.domain.periods) ** 2).sum(axis=1)
        self._rates = flow.diffusivity * (squares @ abs(self._to_waves).power(2))
        self.dimension = len(self._rates) - 1

    def _stable_step(self, waves: np.ndarray, mixing: np.ndarray, fields: np.ndarray) -> float:
        """From the largest |v| and |k|, and the fastest driving."""
        flow, grid = (
            self.space.flow,
            tuple(np.minimum(4 * reach(waves) + 4, 64 if waves.shape[1] == 2 else 16)),
        )
        values = np.array(
            [
                sum_on_grid(waves, part, grid).real.ravel()
                for part in fields.reshape(len(fields) * len(grid), -1)
            ]
        )
        values = values.reshape(len(fields), -1)
        speed = max(
            np.linalg.norm((probe.of(mixing) @ values).reshape(len(grid), -1), axis=0).max()
            for probe in self._terms.probes()
        )
        finest = 2 * np.pi * np.linalg.norm(self.space.labels / flow.domain.periods, axis=1).max()
        driving = 2 * np.pi * flow.frequencies.max(initial=0)
        return tuning.STABLE_STEP / max(
            max(speed, flow.speed) * finest, 3 * driving, 10 * flow.diffusive_rate
        )

    def seconds_per_time(self, batch: int, together: bool = True) -> float:
        return self._steps.seconds(batch) / self.step

    def states(self, functions: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((functions @ self._to_waves.conj()).real)

    def functions(self, states: np.ndarray) -> np.ndarray:
        return states @ self._to_waves.T

    def mean_free(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return states * (self._rates > 0)

    def weighing(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(len(self._rates))

    def advance(
        self, states: np.ndarray, theta: np.ndarray, duration: float, transposed: bool = False
    ) -> np.ndarray:
        """Advection is skew, and the Runge–Kutta rule is its own transpose when run backward."""
        steps = int(np.ceil(duration / self.step - 1e-9))
        if steps <= 0 or not len(states):
            return states
        step, alpha, way = duration / steps, self.space.flow.alpha, -1 if transposed else 1
        thetas = np.broadcast_to(theta, (len(states), len(alpha)))
        scales = np.abs(states).max(axis=1, keepdims=True) + 1e-300
        moved, half_loss = states / scales, np.expm1(-step / 2 * self._rates)
        turns = np.outer(step / 2 * np.arange(2 * min(steps, _STEPS_AT_ONCE) + 1), alpha)
        ahead = self._terms.ahead(turns, self._mixing)
        for rows in self._steps.batches(thetas):
            own = thetas[rows]
            fresh = np.append(True, np.diff(own, axis=0).any(axis=1))
            for first in range(0, steps, _STEPS_AT_ONCE)[::way]:
                count = 2 * min(_STEPS_AT_ONCE, steps - first) + 1
                weights = np.stack(
                    [ahead(start + first * step * alpha, count) for start in own[fresh]], axis=1
                )
                weights = weights[:, np.cumsum(fresh) - 1] if fresh.sum() > 1 else weights
                moved[rows] = self._steps.march(moved[rows], way * weights[::way], step, half_loss)
        return moved * scales


def compressed(terms: np.ndarray, faint: float) -> tuple[np.ndarray, np.ndarray]:
    """terms = mixing @ fields, with as few real fields as will do."""
    flat = terms.reshape(len(terms), -1)
    sizes, mixing = np.linalg.eigh((flat @ flat.conj().T).real)
    mixing = mixing[:, sizes >= max(faint**2, 1e-15) * sizes.max()][
        :, -1 if not sizes.any() else 0 :
    ]
    return mixing, np.tensordot(mixing.T, terms, 1)
