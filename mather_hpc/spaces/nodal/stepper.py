"""Time steps of V dc/dt = A c, with a batch of functions along the vector lanes.

A step freezes V and A at their means over it, and applies a function R(dt V⁻¹A) that is close to
the exponential: a Taylor polynomial of degree 4, or, where a few small cells would make that step
too short, an L-stable rational function of order 3. Where stability keeps the steps far shorter
than the flow's changes need, several of them share one frozen matrix.

States are indexed [state, own unknown], where an *unknown* is a node that is not held at zero on an
open side. V̄ is V's mean in time. A *batch* is as many states as fill a cache line, stored with one
*line* for each unknown. A `Blend` has the weights of the terms in time, and its `of(field, k)` is
the field at its k-th time.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mather_hpc import tuning
from mather_hpc.runtime import spill
from mather_hpc.runtime.jit import kernel
from mather_hpc.runtime.lanes import CACHE_LINE, prefetch
from mather_hpc.runtime.tall import orthonormal
from mather_hpc.spaces import work
from mather_hpc.spaces.interface import Space, Stepper
from mather_hpc.spaces.linear.explicit import ExplicitSteps, StepMatrix
from mather_hpc.spaces.linear.implicit import ImplicitSteps
from mather_hpc.spaces.linear.split import SplitSteps
from mather_hpc.spaces.linear.system import LinearSystem
from mather_hpc.spaces.time_terms import Blend

_STEPS_PER_DECAY_TIME = 10  # at least
_MOST_CELLS_CROSSED = 3  # by the current in an implicit step, which is stable but not exact
_MOST_REPEATS = 16  # of an explicit step with one frozen matrix
_FREEZING_COST = 0.25  # of forming a frozen matrix, in explicit steps of a batch
_INTERVALS_AT_ONCE = 16  # their factors fill the lanes, and they need few of a record's terms
_CACHED_BYTES = 5e8  # of the factors of implicit steps, on all ranks together
_ANGLE_RESOLUTION = 1e7  # angles that agree to one part in so many share their factors
_PREFETCH_NODES = 16  # how far ahead the lines are asked for, since their order is scattered
_ALMOST_ZERO = 1e-18  # added to all values, to keep far corners clear of slow denormal numbers

_Scheme = ExplicitSteps | ImplicitSteps | SplitSteps


class NodalStepper(Stepper):
    """The `Stepper` of a linear system. A state is c √(V̄ / volume) on the own unknowns.

    `volume` is the fluid's whole mean volume, so a state's norm is the rms of c. `crossing_rate`
    is the number of cells that the faster currents cross in unit time.

    Without a `step`, it takes the cheapest that is accurate. If `precise`, it works in double
    precision and freezes a new matrix for every step. `dimension` is that of the `mean_free`
    states.
    """

    def __init__(
        self,
        space: Space,
        system: LinearSystem,
        volume: float,
        crossing_rate: float,
        step: float | None,
        precise: bool,
    ) -> None:
        flow = space.flow
        self.space = space
        self.index_map = system.unknowns
        self.dimension = self.index_map.size if flow.is_open else self.index_map.size - 1
        self._system = system
        self._volumes = system.volumes[:, : system.own]
        self._mean_volumes = system.mean_volumes[: system.own]
        self._surface_moves = len(self._volumes) > 1
        self._roots = np.sqrt(self._mean_volumes / volume)

        self._stable_step = system.stable_step()  # the longest explicit one
        accurate_step = 1 / max(
            tuning.STEPS_PER_PERIOD * flow.frequencies.max(initial=0),
            _STEPS_PER_DECAY_TIME * flow.typical_rate,
        )
        if system.layers > 1:  # freezing weakens a shear, whose dispersion goes with its square
            accurate_step /= 2
        cheapest_step = self._cheapest_step(accurate_step, crossing_rate)
        self.step = step or cheapest_step
        longest_frozen = 0 if precise else tuning.FROZEN_SHARE * accurate_step
        repeats = longest_frozen / max(self.step, cheapest_step)
        self._most_repeats = int(np.clip(repeats, 1, _MOST_REPEATS))

        is_single = not precise and flow.typical_rate * self.step > tuning.SINGLE_DECAY
        self._dtype = np.float32 if is_single else np.float64
        # Layers fill the lanes themselves.
        self._lanes = CACHE_LINE // np.dtype(self._dtype).itemsize if system.layers == 1 else 1
        self._cached_factors: dict[bytes, Any] = {}
        self._arranged_terms: dict[tuple[_Scheme, bool], np.ndarray] = {}

    def _cheapest_step(self, accurate_step: float, crossing_rate: float) -> float:
        """Return the longest explicit step or the longest implicit one, whichever costs less."""
        flow = self.space.flow
        explicit = min(self._stable_step, accurate_step)
        implicit = 1 / max(1 / accurate_step, crossing_rate / _MOST_CELLS_CROSSED)
        steps = np.array([explicit, implicit] if explicit else [implicit])
        if flow.driving == 1:  # whole steps to a period, so that the same matrices come round
            period = 1 / abs(flow.alpha[0])
            steps = period / np.ceil(period / steps)
        return float(min(steps, key=lambda step: self._step_seconds(step) / step))

    def _step_seconds(self, step: float) -> float:
        """Return the modelled work of one step of this length, for one batch."""
        nodes, alpha = self.index_map.size, self._system.alpha
        if self._system.layers > 1:
            return work.split_step_seconds(
                nodes, has_factors=len(alpha) <= 1 and not self.space.flow.span
            )
        if step <= self._stable_step:
            return work.explicit_step_seconds(nodes, self._system.terms.at_once)
        if len(alpha) == 1:
            period_bytes = 4 * work.step_factor_entries(nodes) / (step * abs(alpha[0]))
            has_factors = period_bytes < _CACHED_BYTES
        else:  # a steady flow has one matrix, and several angles never repeat one
            has_factors = len(alpha) == 0
        return work.implicit_step_seconds(nodes, has_factors)

    def seconds_per_time(self, batch: int, together: bool = True) -> float:
        """Return the modelled core-seconds to carry `batch` states through one unit of time.

        `together` says that they all have the same θ, and so can share the lanes.
        """
        batches = math.ceil(batch / self._lanes) if together else batch
        return batches * self._step_seconds(self.step) / self.step

    def for_own_orbits(self) -> Stepper:
        """Return a stepper on the whole mesh if all ranks can hold it: that needs no messages."""
        copied_nodes = self.index_map.size * self.index_map.comm.size
        if not self.index_map.is_spread or copied_nodes > tuning.MOST_COPIED_NODES:
            return self
        return self.space.flow.gathered().space().stepper(self.step)

    def batches(self, thetas: np.ndarray) -> list[slice]:
        """Return the runs of states, one state at each θ, that are stepped at the price of one."""
        return [rows for group in self._batches_by_theta(thetas) for rows in group]

    def _batches_by_theta(self, thetas: np.ndarray) -> list[list[slice]]:
        """Return the rows of each batch, in groups that share a θ and so their steps' matrices."""
        if not len(thetas):
            return []
        changes = np.flatnonzero(np.diff(thetas, axis=0).any(axis=1)) + 1
        return [
            [slice(k, min(k + self._lanes, stop)) for k in range(first, stop, self._lanes)]
            for first, stop in pairwise([0, *changes, len(thetas)])
        ]

    def states(self, functions: np.ndarray) -> np.ndarray:
        """Return the states of the real parts of functions [function, own node]."""
        return functions.real.take(self._system.free, axis=1) * self._roots

    def functions(self, states: np.ndarray) -> np.ndarray:
        """Return the states' c as [state, own node], with 0 on the open sides."""
        shape = len(states), len(self.space.labels)
        functions = np.full(shape, 0, np.result_type(states, float))  # unlike zeros, on huge pages
        for function, state in zip(functions, states, strict=True):
            function[self._system.free] = state / self._roots
        return functions

    def mean_free(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the states less the means of c by volume at θ; unchanged if water can leave."""
        if self.space.flow.is_open:
            return states
        volumes = self._volumes
        if self._surface_moves:
            blend = self._system.terms.blend(np.atleast_2d(theta))
            volumes = blend.weights @ volumes[blend.terms]
        masses = self.index_map.sum((states / self._roots * volumes).sum(axis=1))
        means = masses / self.index_map.sum(volumes.sum(axis=1))
        return states - np.outer(means, self._roots)

    def weighing(self, theta: np.ndarray) -> np.ndarray:
        """Return √(V(θ)/V̄) for each own unknown, which weighs a state by the volumes at θ."""
        return np.sqrt(self._system.terms.at(theta, self._volumes) / self._mean_volumes)

    def orthonormal(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return orthonormal rows Q and the upper triangle R, with states = RᵀQ."""
        return orthonormal(states, self.index_map)

    def advance(
        self, states: np.ndarray, theta: np.ndarray, duration: float, transposed: bool = False
    ) -> np.ndarray:
        """Return each state after this time from θ, or with the transpose of that map applied.

        θ is one row for all states or one for each. The steps are implicit if they are longer than
        the longest stable explicit one.
        """
        steps = math.ceil(duration / self.step - 1e-6)  # rounding must not add a step
        if steps <= 0:
            return states
        scheme: _Scheme
        if duration / steps > self._stable_step:
            scheme, repeats = self._implicit, 1
        else:
            scheme, repeats = self._explicit, self._cheapest_repeats(steps)
        intervals = math.ceil(steps / repeats)

        states = np.ascontiguousarray(states, float)
        thetas = np.broadcast_to(theta, (len(states), theta.shape[-1]))
        # Each function is scaled to a peak of 1, so that it fits the range of single precision.
        peaks = self.index_map.max(_peaks(states, self._roots)) + 1e-300
        moved = np.empty_like(states)
        for group in self._batches_by_theta(thetas):
            batches = [scheme.new_batch(self._lanes) for _ in group]
            for rows, lines in zip(group, batches, strict=True):
                _into_lanes(states[rows], self._roots, 1 / peaks[rows], scheme.places, lines)
            start = thetas[group[0].start]
            self._march(scheme, batches, start, duration, intervals, repeats, transposed)
            for rows, lines in zip(group, batches, strict=True):
                _out_of_lanes(lines, scheme.places, self._roots, peaks[rows], moved[rows])
        return moved

    def _cheapest_repeats(self, steps: int) -> int:
        """Return how many of these explicit steps should share each frozen matrix."""
        return min(
            range(1, self._most_repeats + 1),
            key=lambda repeats: math.ceil(steps / repeats) * (repeats + _FREEZING_COST),
        )

    def _march(
        self,
        scheme: _Scheme,
        batches: list[np.ndarray],
        theta: np.ndarray,
        duration: float,
        intervals: int,
        repeats: int,
        transposed: bool,
    ) -> None:
        """Advance the batches in place from θ, by `repeats` steps in each frozen interval.

        The transpose takes the intervals in reverse, each as V R(dt V⁻¹Aᵀ) V⁻¹. So between two
        intervals, it multiplies by the ratio of their volumes; and V̄ stands before and after all.
        """
        flow = self.space.flow
        interval = duration / intervals
        step = interval / repeats
        direction = -1 if transposed else 1
        reweighs = transposed and self._surface_moves
        volumes = self._mean_volumes
        scales = scheme.arrange_rows(step / volumes)
        for first in range(0, intervals, _INTERVALS_AT_ONCE)[::direction]:
            stop = min(first + _INTERVALS_AT_ONCE, intervals)
            thetas = flow.theta(theta, interval * np.arange(first, stop))
            blend = flow.terms.blend(thetas, flow.alpha * interval)
            if not isinstance(scheme, ExplicitSteps):
                factors = self._factors(thetas, blend, step, transposed)
            for index in range(len(thetas))[::direction]:
                if self._surface_moves:
                    last_volumes, volumes = volumes, blend.of(self._volumes, index)
                    scales = scheme.arrange_rows(step / volumes)
                    if reweighs:
                        _scale_rows(batches, scheme.arrange_rows(last_volumes / volumes))
                if isinstance(scheme, ExplicitSteps):
                    entries = blend.of(self._terms(scheme, transposed), index)
                    scheme.step(StepMatrix(entries, scales), batches, repeats)
                else:
                    scheme.step(factors[index], batches, repeats)
        if reweighs:
            _scale_rows(batches, scheme.arrange_rows(volumes / self._mean_volumes))

    def _terms(self, scheme: _Scheme, transposed: bool) -> np.ndarray:
        """Return the terms in time of A or of Aᵀ, in the layout that this scheme takes."""
        if (scheme, transposed) not in self._arranged_terms:
            entries = self._system.entries
            places = self._system.pattern.transposed if transposed else slice(None)
            terms = (scheme.arrange_entries(term[places]) for term in entries)
            self._arranged_terms[scheme, transposed] = spill.stack(terms, len(entries))
        return self._arranged_terms[scheme, transposed]

    @cached_property
    def _explicit(self) -> ExplicitSteps:
        return ExplicitSteps(self._system.pattern, self._dtype)

    @cached_property
    def _implicit(self) -> ImplicitSteps | SplitSteps:
        return self._system.implicit_steps(self._dtype)

    def _frozen(self, blend: Blend, time: int, transposed: bool) -> np.ndarray:
        """Return A or Aᵀ at one of a blend's times, as the implicit steps take it."""
        if isinstance(self._implicit, ImplicitSteps):
            return blend.of(self._terms(self._implicit, transposed), time)
        matrix = self._system.matrix(blend, time)  # in layers, a copy of all terms would not fit
        return matrix[self._system.transposed] if transposed else matrix

    def _factors(
        self, thetas: np.ndarray, blend: Blend, step: float, transposed: bool
    ) -> list[Any]:
        """Return the factors of the implicit steps that start at these angles.

        With one angle or none the same steps come round again, so they are kept while they fit.
        """
        cached = self._cached_factors
        kind = f"{transposed}{step:.8g}".encode()
        rounded = np.rint(thetas * _ANGLE_RESOLUTION) % _ANGLE_RESOLUTION
        keys = [angles.tobytes() + kind for angles in rounded]
        missing = {key: index for index, key in enumerate(keys) if key not in cached}
        steps = (
            (self._frozen(blend, index, transposed), step / blend.of(self._system.volumes, index))
            for index in missing.values()
        )
        made = dict(zip(missing, self._implicit.prepare(steps), strict=True))
        if thetas.shape[1] <= 1 and len(cached) * self._implicit.matrix_bytes < _CACHED_BYTES:
            cached.update(made)
        return [made[key] if key in made else cached[key] for key in keys]


def _scale_rows(batches: list[np.ndarray], factors: np.ndarray) -> None:
    """Multiply the leading lines of each batch in place, each by its factor."""
    for lines in batches:
        lines[: len(factors)] *= factors[:, None]


@kernel
def _peaks(states: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return the largest |c| of each state on this rank."""
    peaks = np.zeros(len(states))
    for lane, state in enumerate(states):
        peak = 0.0
        for node in range(len(roots)):
            if abs(state[node]) > peak * roots[node]:  # seldom true, which spares the division
                peak = abs(state[node]) / roots[node]
        peaks[lane] = peak
    return peaks


@kernel
def _into_lanes(
    states: np.ndarray, roots: np.ndarray, scales: np.ndarray, places: np.ndarray, lines: np.ndarray
) -> None:
    """Write each state's c, times its scale, into one lane of the lines at `places`."""
    for node in range(len(roots)):
        prefetch(lines, CACHE_LINE * places[min(node + _PREFETCH_NODES, len(roots) - 1)])
        inverse_root = 1 / roots[node]
        place = np.uint64(places[node])
        for lane in range(len(states)):
            lines[place, lane] = states[lane, node] * inverse_root * scales[lane] + _ALMOST_ZERO


@kernel
def _out_of_lanes(
    lines: np.ndarray, places: np.ndarray, roots: np.ndarray, scales: np.ndarray, states: np.ndarray
) -> None:
    """Write each lane's c, times its scale, into one of the states."""
    for node in range(len(roots)):
        prefetch(lines, CACHE_LINE * places[min(node + _PREFETCH_NODES, len(roots) - 1)])
        root = roots[node]
        place = np.uint64(places[node])
        for lane in range(len(states)):
            states[lane, node] = lines[place, lane] * scales[lane] * root
