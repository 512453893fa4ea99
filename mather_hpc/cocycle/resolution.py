"""Choosing the cocycle's resolution and step, and verifying them by refinement."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.cocycle.bundle import Bundle, sorted_growth
from mather_hpc.cocycle.propagator import Propagator
from mather_hpc.flow.field import Flow
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import map_over_ranks, root_first

TOLERANCE = 0.005  # the relative change in the decay rate that refinement may make
WORK = 400.0  # core-seconds, as modelled, that an effort of 1 allows the whole check
INTERVALS = 4  # between orthogonalisations, per decay time
_PILOT_DECAY_TIMES = 3
_PILOT_FUNCTIONS = 4
_MOST_WAVES = 2**19


@dataclass(frozen=True)
class Resolution:
    radius: int
    step: float
    rate: float  # a first value of the slowest decay rate
    error: float  # by how much refining the radius and the step changed it
    verified: bool


def choose_resolution(flow: Flow, effort: float, monitor: Monitor) -> Resolution:
    """Collective. Every trial runs whole on one rank, so their number does not matter."""
    comm = monitor.comm
    coarse = Propagator(flow, max(4, round(1.5 * flow.finest_wave(0.02))))
    with root_first(comm):  # fills Numba's cache once
        coarse.advance(np.zeros((1, len(coarse.waves))), np.zeros(flow.driving), coarse.step)
    allowance = WORK * effort / 15  # for one trial
    rate = flow.typical_rate

    def compare(first: Propagator, second: Propagator) -> tuple[float, float]:
        """The second one's rate and the difference, over the same time from the same start."""
        monitor.stop_if_asked()
        duration = min(_PILOT_DECAY_TIMES / rate, allowance / (2 * second.work_per_time))
        one, other = map_over_ranks(
            comm, lambda trial: _decay_rate(trial, duration), [first, second]
        )
        return max(other, flow.diffusive_rate), abs(one - other)

    def affordable(trial: Propagator) -> bool:
        work = 2 * trial.work_per_time * _PILOT_DECAY_TIMES / rate
        return work <= allowance and len(trial.waves) < _MOST_WAVES

    with monitor.progress("cocycle: resolution", 1) as bar:
        while True:
            fine = Propagator(flow, round(1.35 * coarse.radius + 1))
            guess, verified = rate, affordable(fine)
            rate, in_space = compare(coarse, fine)
            bar.update(0)
            if not verified or (in_space <= TOLERANCE * rate and 0.4 < rate / guess < 2.5):
                break
            if in_space > TOLERANCE * rate or coarse.radius < 16:
                coarse = fine
            elif rate > guess:  # the trial was longer than it had to be
                break
        while True:
            fine = Propagator(flow, coarse.radius, coarse.step / 2)
            in_time = compare(coarse, fine)[1]
            if in_time <= TOLERANCE * rate / 2 or not affordable(fine):
                break
            coarse = fine
    verified = verified and in_time <= TOLERANCE * rate / 2
    return Resolution(int(coarse.radius), coarse.step, rate, in_space + in_time, verified)


def _decay_rate(propagator: Propagator, duration: float) -> float:
    """Of the slowest of a few functions, once the fast parts have gone."""
    theta = np.full(propagator.flow.driving, 0.1)
    bundle = Bundle(propagator, theta, _PILOT_FUNCTIONS, seed=0)
    steps = INTERVALS * _PILOT_DECAY_TIMES
    growth = sorted_growth(np.array([bundle.advance(duration / steps) for _ in range(steps)]))
    return float(-growth[steps // 2 :].mean(axis=0).max() * steps / duration)
