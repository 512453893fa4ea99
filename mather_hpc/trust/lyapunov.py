"""Lyapunov exponents and Sacker–Sell segments of the cocycle on mean-free densities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from mather_hpc.cocycle.bundle import Bundles, plain_growth, sorted_growth
from mather_hpc.cocycle.floquet import TYPICAL_DECAY_TIMES, floquet, map_length
from mather_hpc.cocycle.orbits import INTERVALS, starting_angles
from mather_hpc.cocycle.resolution import WORK, Resolution
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spaces.stepping import Stepper

# Lengths in decay times, 1/|λ|
_SPIN_UP = 3
_WINDOW = 4
_MOST_WINDOWS = 5
_GOOD_ENOUGH = 0.015  # the relative error of the top exponent at which to stop
_MANY_TURNS = 10  # of every angle in a decay time: all orbits are then much alike
_TRIFLE, _CHEAP = 0.5, 2.0  # core-seconds, as modelled


@dataclass(frozen=True, eq=False)
class Exponents:
    lyapunov: np.ndarray  # descending
    errors: (
        np.ndarray
    )  # the 95% interval of the mean, plus those of finite time and the discretisation
    ranges: np.ndarray  # of each one's averages over long windows: [low, high]
    time: float  # averaged over, all trajectories together
    radius: int  # the space's resolution: the largest wave, or the number of nodes
    step: float
    verified: bool  # resolution, step and length were all within reach

    @property
    def segments(self) -> np.ndarray:
        """The Sacker–Sell segments [low, high], from the right. The last may be cut short."""
        merged: list[list[float]] = []
        for low, high in self.ranges[np.argsort(-self.ranges[:, 1])].tolist():
            if merged and high >= merged[-1][0] - 1e-3 * abs(high):
                merged[-1][0] = min(merged[-1][0], low)
            else:
                merged.append([low, high])
        return np.array(merged)

    @property
    def gaps(self) -> np.ndarray:
        """[low, high] between neighbouring segments: each is an exponential dichotomy."""
        return np.stack([self.segments[1:, 1], self.segments[:-1, 0]], axis=1)


def lyapunov_exponents(
    resolution: Resolution, functions: int, trajectories: int, effort: float, monitor: Monitor
) -> Exponents:
    """Collective. The result does not depend on the number of ranks."""
    fine, rate = resolution.stepper, resolution.rate
    functions = min(functions, resolution.coarse.dimension // 2)
    length = map_length(fine.space.flow, rate)
    decay_times = TYPICAL_DECAY_TIMES if length else 4 * (_SPIN_UP + _WINDOW)
    # The trials have measured what the finer space changes, so long work may take the coarser.
    expensive = fine.seconds_per_time(functions) * decay_times / rate > _CHEAP * effort
    stepper = resolution.coarse if expensive else fine
    affordable = WORK * effort / (stepper.seconds_per_time(2 * functions) / 2)  # in the flow's time
    if length:
        found = top = resolution.floquet
        if found is None or len(found.exponents) < functions:
            found = floquet(
                stepper, functions, length, affordable / 2, monitor.must_stop, monitor.comm
            )
            monitor.stop_if_asked()
        means, errors = found.exponents[:functions].copy(), found.errors[:functions].copy()
        if top is not None and expensive:
            means[0], errors[0] = top.exponents[0], top.errors[0]
            means = np.minimum(means, means[0])
        ranges, time = np.stack([means, means], axis=1), found.time
        whole = (top if top and expensive else found).converged
    else:
        if expensive and np.abs(fine.space.flow.alpha).min() > _MANY_TURNS * rate:
            trajectories = max(trajectories // 2, 2)
        means, errors, ranges, time, whole = _along_orbits(
            stepper, rate, functions, trajectories, affordable, effort, monitor
        )
        if expensive:
            means, ranges = means * resolution.ratio, ranges * resolution.ratio
    verified = bool(resolution.verified and whole)
    errors = errors + resolution.error * (1 if verified else 3) * means / means[0]
    radius = round(fine.space.size.resolution)
    return Exponents(means, errors, ranges, float(time), radius, float(fine.step), verified)


def _along_orbits(
    stepper: Stepper,
    rate: float,
    functions: int,
    trajectories: int,
    affordable: float,
    effort: float,
    monitor: Monitor,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, bool]:
    comm = monitor.comm
    groups = starting_angles(stepper.space.flow, rate, trajectories)
    starts = groups.reshape(-1, groups.shape[2])
    # Four trajectories set the length; more of them cost more, for users with ranks to spare.
    allowed = affordable / (4 * groups.shape[1]) * rate
    cheap = int(allowed * _TRIFLE / (WORK * effort) // _WINDOW)  # windows that cost next to nothing
    most = np.clip(cheap, _MOST_WINDOWS, 4 * _MOST_WINDOWS) * max(effort, 1)
    windows = int(np.clip((allowed - _SPIN_UP) // _WINDOW, 1, most))
    squeeze = min(1.0, allowed / (_SPIN_UP + _WINDOW))
    interval = squeeze / rate / INTERVALS

    time = squeeze * (_SPIN_UP + _WINDOW * windows) * len(starts) / rate
    if (seconds := time / affordable * WORK * effort / min(comm.size, len(starts))) > 30:
        monitor.note(f"check: up to about {seconds:.0f} s more. Lower check.effort to shorten it")
    mine = range(comm.rank, len(starts), comm.size)
    bundles = Bundles(stepper, starts[mine], functions, (index + 1 for index in mine))
    factors: dict[int, list[np.ndarray]] = {index: [] for index in mine}

    def gathered(growth: Callable[[np.ndarray], np.ndarray], window: int) -> np.ndarray:
        """A longer orbit gets a longer spin-up."""
        first = INTERVALS * (_SPIN_UP + _WINDOW * ((window + 1) // 4))
        own = {index: growth(np.array(factors[index])) / interval for index in mine}
        everyone = {index: rates for part in comm.allgather(own) for index, rates in part.items()}
        return np.array([everyone[index][first:] for index in range(len(starts))])

    with monitor.progress("check: exponents", INTERVALS * (_SPIN_UP + _WINDOW)) as bar:
        for window in range(windows):
            bar.total = INTERVALS * (_SPIN_UP + _WINDOW * (window + 1))  # one is often enough
            for _ in range(INTERVALS * (_WINDOW + (0 if window else _SPIN_UP))):
                for index, growth in zip(mine, bundles.advance(interval), strict=True):
                    factors[index].append(growth)
                monitor.stop_if_asked()
                bar.update()
            rates = gathered(sorted_growth, window)
            rates = np.take_along_axis(rates, np.argsort(-rates.mean(axis=1))[:, None], axis=2)
            means, errors, ranges = _statistics(rates, trajectories)
            if groups.shape[1] > 1:
                # Under slow driving the functions take turns at being the slowest. Sorting would
                # pick each window's winner with hindsight, which no single function keeps up with.
                hindsight = means
                means, errors, ranges = _statistics(gathered(plain_growth, window), trajectories)
                errors = errors + np.abs(means - hindsight) / 2
            good = errors[0] <= _GOOD_ENOUGH / max(effort, 1) * abs(means[0])
            if good and window + 1 >= min(cheap, _MOST_WINDOWS):
                break
    # Over a finite time, sorting pushes apart exponents that are too close to be told apart.
    gaps = -np.diff(means)
    blur = gaps * np.exp(-np.maximum(gaps, 0) * rates.shape[1] * interval) / 2
    errors = errors + np.maximum(np.append(blur, 0), np.append(0, blur))
    errors = errors + (1 - squeeze) * np.abs(means)  # fast functions have not died away
    return means, errors, ranges, rates.shape[0] * rates.shape[1] * interval, squeeze == 1


def _statistics(rates: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From growth rates indexed [orbit, interval, function]."""
    length = INTERVALS * _WINDOW
    rates = rates[:, :, np.argsort(-rates.mean(axis=(0, 1)), kind="stable")]
    # With slow driving a whole group is one sample; otherwise half a window is.
    per_batch = length // 2 if len(rates) == groups else rates[:, :, 0].size // groups
    batches = rates.reshape(-1, per_batch, rates.shape[2]).mean(axis=1)
    errors = stdtrit(len(batches) - 1, 0.975) * batches.std(axis=0, ddof=1) / len(batches) ** 0.5
    sliding = np.lib.stride_tricks.sliding_window_view(rates, length, axis=1).mean(axis=-1)
    ranges = np.stack([sliding.min(axis=(0, 1)), sliding.max(axis=(0, 1))], axis=1)
    return batches.mean(axis=0), errors, ranges
