"""Choosing the cocycle's space and step, and verifying them by refinement."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.cocycle.bundle import Bundles, sorted_growth
from mather_hpc.cocycle.floquet import (
    TYPICAL_DECAY_TIMES,
    Floquet,
    floquet,
    has_spare_lanes,
    map_length,
)
from mather_hpc.cocycle.orbits import INTERVALS, starting_angles
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import SerialComm, map_over_ranks, root_first
from mather_hpc.spaces.space import Space
from mather_hpc.spaces.stepping import Stepper

WORK = 400.0  # core-seconds, as modelled, that an effort of 1 allows the whole check
_TRIAL_SHARE = 0.2  # of that, for one trial
_PILOT_DECAY_TIMES = 4
_CHEAP = 1.0  # seconds: a trial this short is no reason to trust a first agreement
_LARGEST = 2**19  # states
_MARGIN = 1.5  # an error over the change that one refinement makes, before the full order sets in


@dataclass(frozen=True, eq=False)
class Resolution:
    rate: float  # a first value of the slowest decay rate
    stepper: Stepper
    coarse: Stepper  # the one before it
    ratio: float  # of the rates by the two, from the same start
    error: float  # by how much refining the space and the step changed it
    verified: bool
    floquet: Floquet | None  # the trial's own exponents, if the flow repeats


class _Trials:
    """The slowest rate by each stepper, over the same time from the same start."""

    def __init__(self, rate: float, allowance: float, monitor: Monitor) -> None:
        self.guess, self._allowance, self._monitor = rate, allowance, monitor
        self._known: dict[Stepper, tuple[float, Floquet | None]] = {}
        self._squeeze = 1.0

    def aim_at(self, rate: float) -> bool:
        """Whether the trials had the wrong length for this rate, and must be made again."""
        wrong = not 0.4 < rate / self.guess < 2.5
        if wrong:
            self.guess, self._known = rate, {}
        return wrong

    def _batch(self, stepper: Stepper) -> int:
        return 8 if has_spare_lanes(stepper) else 2

    def seconds(self, stepper: Stepper) -> float:
        flow = stepper.space.flow
        times: float = _PILOT_DECAY_TIMES * starting_angles(flow, self.guess, 1).shape[1]
        times = TYPICAL_DECAY_TIMES if map_length(flow, self.guess) else times
        return stepper.seconds_per_time(self._batch(stepper)) * times / self.guess

    def affordable(self, stepper: Stepper) -> bool:
        return bool(self.seconds(stepper) <= self._allowance and stepper.dimension < _LARGEST)

    def __call__(self, *steppers: Stepper) -> list[tuple[float, Floquet | None]]:
        """Collective. Every trial runs whole on one rank, so their number does not matter."""
        squeeze = min(1.0, self._allowance / max(map(self.seconds, steppers)))
        if squeeze != self._squeeze:
            self._squeeze, self._known = squeeze, {}
        missing = sorted((s for s in steppers if s not in self._known), key=self.seconds)[::-1]
        if missing and (seconds := squeeze * self.seconds(missing[0])) > 15:
            self._monitor.note(
                f"check: a trial of about {seconds:.0f} s. Lower check.effort to shorten the check"
            )
        if len(missing) == 3:  # on two ranks, the most expensive goes alone
            missing[:2] = missing[1::-1]
        found = map_over_ranks(self._monitor.comm, self._measure, missing)
        self._monitor.stop_if_asked()
        self._known |= dict(zip(missing, found, strict=True))
        self._known = {stepper: self._known[stepper] for stepper in steppers}  # frees the others
        return list(self._known.values())

    def _measure(self, stepper: Stepper) -> tuple[float, Floquet | None]:
        flow, batch = stepper.space.flow, min(self._batch(stepper), stepper.dimension)
        if length := map_length(flow, self.guess):
            most = 2 * self._allowance / stepper.seconds_per_time(batch)
            found = floquet(
                stepper, batch, length, most, self._monitor.stop_requested, SerialComm()
            )
            return float(-found.exponents[0]), found
        steps, interval = INTERVALS * _PILOT_DECAY_TIMES, self._squeeze / self.guess / INTERVALS
        thetas = starting_angles(flow, self.guess, 1)[0]
        bundles = Bundles(stepper, thetas, min(batch, 3), range(len(thetas)))
        orbits = np.array([bundles.advance(interval) for _ in range(steps)]).swapaxes(0, 1)
        tops = [sorted_growth(factors)[steps // 2 :].mean(axis=0).max() for factors in orbits]
        return float(-np.mean(tops) / interval), None


def choose_resolution(
    space: Space, effort: float, monitor: Monitor, rate: float | None = None
) -> Resolution:
    """Collective. From `space` on, where a solver may have found the `rate` to have settled."""
    flow, coarse = space.flow, space.stepper()
    with root_first(monitor.comm):  # fills Numba's cache once
        Bundles(coarse, np.zeros((1, flow.driving)), 1, [0]).advance(coarse.step)
    trials = _Trials(rate or flow.typical_rate, _TRIAL_SHARE * WORK * effort, monitor)
    before = None if rate is None else 0.0

    def partners() -> tuple[Stepper, Stepper]:
        finer = coarse.space.finer()
        usual = finer.stepper()
        fine = usual if usual.step <= coarse.step else finer.stepper(coarse.step)
        return fine, coarse.space.stepper(coarse.step / 2)

    fine, shorter = partners()
    with monitor.progress("check: resolution", None) as bar:
        while True:
            verified = trials.affordable(fine)
            (first, _), (rate, found), (refined, _) = trials(coarse, fine, shorter)
            rate = max(rate, 0.1 * flow.diffusive_rate)
            in_space, in_time = abs(first / rate - 1), abs(first - refined) / rate
            pair = fine, coarse
            bar.update()
            wanted = space.accuracy
            # Two spaces can agree by chance, so the pair before them must not have been far apart.
            seconds = trials.seconds(fine)
            near = wanted * (1 if seconds < _CHEAP / 10 else 8)
            settled = in_space <= wanted and (
                seconds > _CHEAP if before is None else before <= near
            )
            again = verified and trials.aim_at(rate)
            if not verified or (settled and in_time <= wanted / 2 and not again):
                break
            if in_time > wanted / 2 and (settled or in_time > in_space / 2):
                coarse = shorter
            elif not settled:
                coarse, before = fine, in_space
            else:
                continue
            next_fine, shorter = partners()
            if not trials.affordable(next_fine):
                verified = in_space + in_time <= 3 * wanted
                break
            fine = next_fine
    verified = verified and (found is None or found.converged)
    error = _MARGIN * (in_space + in_time) * rate
    return Resolution(rate, *pair, rate / max(first, 0.5 * rate), error, bool(verified), found)
