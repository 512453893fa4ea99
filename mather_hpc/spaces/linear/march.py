"""Time steps of the transport equation with sources, through a whole period or span.

    forward      V dc/dt  = (A − kV) c + V r
    backward    −V dc/dt  = (Aᵀ + dV/dt − kV) c + V r

Each is the other's adjoint, and both keep constants. The time is divided into equal intervals, in
each of which V, A and r are frozen at their means. An interval takes explicit steps, or implicit
ones where a few small cells would make those too many. The same intervals come round in every
period, so their matrices or factors are kept, as far as memory allows.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mather_hpc import tuning
from mather_hpc.spaces import work
from mather_hpc.spaces.linear.explicit import ExplicitSteps
from mather_hpc.spaces.linear.outflow import outflow_losses
from mather_hpc.spaces.linear.system import LinearSystem

_ALMOST_ZERO = 1e-18  # added to all values, to keep far corners clear of slow denormal numbers
_INTERVALS_AT_ONCE = 16  # their factors fill the vector lanes
_WITH_OUTFLOW = 1.5  # the most by which the loss beside an open side raises a row's bound
_SPLITS = 2  # of an interval in layers, whose steps err more than the freezing does
_STEPS_IN_RANGE = 32  # after which a decaying field is scaled up again

# The sources r, indexed [own unknown, field]: constant, or their mean from θ to θ + sweep
Rates = np.ndarray | Callable[[np.ndarray, np.ndarray], np.ndarray]
Leg = tuple[Any, int]  # a matrix as the scheme takes it, and the steps that are taken with it


class Schedule(NamedTuple):
    """How the time is divided."""

    duration: float
    intervals: int
    steps: int  # in each interval
    is_implicit: bool
    repeats: bool  # whether there are many passes, which share their factors

    @classmethod
    def cheapest(
        cls,
        system: LinearSystem,
        duration: float,
        intervals: int,
        steps: int,
        decay: float,
        repeats: bool = True,
    ) -> "Schedule":
        """Collective. Return the schedule with `steps` implicit steps, or with enough explicit."""
        if not system.has_explicit_steps:
            return cls(duration, intervals, _SPLITS * steps, is_implicit=True, repeats=repeats)
        stable = system.stable_step(_WITH_OUTFLOW, decay)
        explicit_steps = max(math.ceil(duration / intervals / stable), steps)
        explicit = cls(duration, intervals, explicit_steps, is_implicit=False, repeats=repeats)
        implicit = cls(duration, intervals, steps, is_implicit=True, repeats=repeats)
        size = system.unknowns.size
        return min(explicit, implicit, key=lambda schedule: schedule.seconds(size))

    def seconds(self, unknowns: int) -> float:
        """Return the modelled work of one pass."""
        if self.is_implicit:
            step = work.implicit_step_seconds(unknowns, has_factors=self.repeats)
        else:
            step = work.explicit_step_seconds(unknowns, terms_at_once=0)
        return self.intervals * self.steps * step

    def precision(self, rate: float) -> type:
        """Return single precision, unless it would lose a step's decay at this rate in rounding."""
        step = self.duration / self.intervals / self.steps
        return np.float32 if rate * step > tuning.SINGLE_DECAY else np.float64


class March:
    """Passes through the time that begins at the angles `start`. All methods are collective.

    Values are indexed [own unknown, field]. There is a vector lane for each field, and any number
    of them. They should be of order 1, as single precision has a narrow range.
    """

    def __init__(
        self,
        system: LinearSystem,
        schedule: Schedule,
        start: np.ndarray,
        *,
        backward: bool,
        decay: float,
        dtype: DTypeLike,
        kept_bytes: float,
    ) -> None:
        self._system = system
        self.schedule = schedule
        self._backward = backward
        self._decay = decay
        self.dtype = dtype
        self._spare_bytes = kept_bytes  # of all ranks together
        self._interval = schedule.duration / schedule.intervals
        self._sweep = system.alpha * self._interval
        self._thetas = system.terms.wrapped(
            start + np.outer(range(schedule.intervals), self._sweep)
        )
        self._lossy, self._losses = outflow_losses(system, self._thetas, self._interval, backward)
        if backward:
            self._thetas, self._losses = self._thetas[::-1], self._losses[::-1]
        self._scheme = (
            system.implicit_steps(dtype)
            if schedule.is_implicit
            else ExplicitSteps(system.pattern, dtype)
        )
        self._kept: list[Any] = []  # the first intervals, as the scheme takes them

    def carried(self, values: np.ndarray, rates: Rates | None = None) -> np.ndarray:
        """Return the values after one pass."""
        return next(self.frames(values, rates, every=self.schedule.intervals))

    def frames(self, values: np.ndarray, rates: Rates | None, every: int) -> Iterator[np.ndarray]:
        """Yield the values after every so many intervals, in the order of the pass."""
        batches = self._into_lanes(values + _ALMOST_ZERO)
        sources = self._sources(rates) if isinstance(rates, np.ndarray) else None
        for index, matrix in enumerate(self._matrices()):
            if callable(rates):
                sources = self._sources(rates(self._thetas[index], self._sweep))
            self._scheme.step(matrix, batches, self.schedule.steps, sources)
            if (index + 1) % every == 0:
                yield self._out_of_lanes(batches, values.shape[1])

    def carried_in_scale(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the values after one pass with no source, divided by e^s, and that s.

        They are scaled up on the way, so they may decay beyond the range of any float.
        """
        batches, log_scale = self._into_lanes(values + _ALMOST_ZERO), 0.0
        (lines,) = batches
        for matrix in self._matrices():
            for done in range(0, self.schedule.steps, _STEPS_IN_RANGE):
                self._scheme.step(matrix, batches, min(self.schedule.steps - done, _STEPS_IN_RANGE))
                peak = np.abs(lines[self._scheme.places, 0]).max(initial=0)
                peak = float(self._system.unknowns.max(peak))
                lines /= peak
                log_scale += math.log(peak)
        return self._out_of_lanes(batches, 1), log_scale

    def through(
        self,
        legs: Iterator[Leg],
        values: np.ndarray,
        rows: np.ndarray,
        gauges: Iterable[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a leg for each gauge, and return the values then and the readings [leg, row, field].

        A gauge is a matrix, which after its leg multiplies the values of the own unknowns `rows`.
        """
        batches, places = self._into_lanes(values + _ALMOST_ZERO), self._scheme.places[rows]
        readings = []
        for gauge, (matrix, steps) in zip(gauges, legs, strict=False):
            self._scheme.step(matrix, batches, steps)
            weights = gauge.astype(self.dtype)
            readings.append(np.hstack([weights @ lines.take(places, axis=0) for lines in batches]))
        fields = values.shape[1]
        return self._out_of_lanes(batches, fields), np.array(readings, float)[..., :fields]

    def legs(self) -> Iterator[Leg]:
        """Yield a leg for each interval of one pass."""
        return ((matrix, self.schedule.steps) for matrix in self._matrices())

    def short_legs(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Leg]:
        """Yield forward legs that start at these times and last so long, both in intervals."""
        for first in range(0, len(starts), _INTERVALS_AT_ONCE):
            run = slice(first, first + _INTERVALS_AT_ONCE)
            counts = np.ceil(lengths[run] * self.schedule.steps).astype(int)
            frozen = map(self.frozen, starts[run], lengths[run])
            matrices = self._prepared(frozen, lengths[run] * self._interval / counts)
            yield from zip(matrices, counts, strict=True)

    def _prepared(self, frozen: Iterable[tuple], steps: Iterable[float]) -> list[Any]:
        """Return these results of `frozen` as the scheme takes them, for steps of these lengths.

        They are handed over one by one, as all at once would be the peak of a large run's memory.
        """
        return self._scheme.prepare(
            (self._scheme.arrange_entries(entries), step / volumes)
            for (entries, volumes), step in zip(frozen, steps, strict=True)
        )

    def _matrices(self) -> Iterator[Any]:
        """Yield each interval's matrix as the scheme takes it, and keep those that fit."""
        yield from list(self._kept)
        scheme, step = self._scheme, self._interval / self.schedule.steps
        for first in range(len(self._kept), len(self._thetas), _INTERVALS_AT_ONCE):
            run = range(len(self._thetas))[first:][:_INTERVALS_AT_ONCE]
            matrices = self._prepared(map(self.frozen, run), [step] * len(run))
            self._spare_bytes -= len(matrices) * scheme.matrix_bytes
            if self._spare_bytes >= 0:
                self._kept += matrices
            if not isinstance(scheme, ExplicitSteps) and len(self._kept) == len(self._thetas):
                scheme.release()
            yield from matrices

    def frozen(self, start: float, length: float = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries of the equation's matrix, and V, as means over one interval.

        Forward, `start` and `length` need not be whole intervals.
        """
        system, terms, interval = self._system, self._system.terms, int(start)
        theta = self._thetas[interval] + (start - interval) * self._sweep
        blend = terms.blend(theta[None], length * self._sweep)
        entries, volumes = system.matrix(blend), blend.of(system.volumes)
        gains = -self._decay * volumes
        if self._backward:
            before, after = (terms.at(at, system.volumes) for at in (theta, theta + self._sweep))
            entries = entries[system.transposed]
            gains = gains + (after - before) / self._interval
        else:
            entries = entries.copy()
        gains[self._lossy] -= self._losses[interval]
        entries[system.diagonal] += gains
        return entries, volumes

    def _sources(self, rates: np.ndarray) -> list[np.ndarray]:
        """Return what one step adds, as lines."""
        arranged = self._scheme.arrange_rows(rates * (self._interval / self.schedule.steps))
        return self._in_lines(arranged, np.arange(len(arranged)))

    def _into_lanes(self, values: np.ndarray) -> list[np.ndarray]:
        return self._in_lines(values, self._scheme.places)

    def _in_lines(self, values: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
        """Return batches of lines that have the values' rows at these places."""
        batches = []
        while values.shape[1]:
            lines = self._scheme.new_batch(values.shape[1])
            lanes = min(lines.shape[1], values.shape[1])
            lines[places, :lanes] = values[:, :lanes]
            batches.append(lines)
            values = values[:, lanes:]
        return batches

    def _out_of_lanes(self, batches: list[np.ndarray], fields: int) -> np.ndarray:
        columns = [lines[self._scheme.places, :fields] for lines in batches]
        return np.hstack(columns)[:, :fields].astype(float)
