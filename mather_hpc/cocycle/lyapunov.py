"""Lyapunov exponents and Sacker–Sell segments of the cocycle on mean-free densities."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.cocycle.bundle import Bundle, sorted_growth
from mather_hpc.cocycle.propagator import Propagator
from mather_hpc.cocycle.resolution import INTERVALS, WORK, Resolution
from mather_hpc.flow.field import Flow
from mather_hpc.runtime.monitor import Monitor

# Lengths in decay times, 1/|λ|
_SPIN_UP = 3
_WINDOW = 4
_MOST_WINDOWS = 5
_GOOD_ENOUGH = 0.015  # the relative error of the top exponent at which to stop


@dataclass(frozen=True, eq=False)
class Exponents:
    lyapunov: np.ndarray  # descending
    errors: np.ndarray  # two standard errors, plus those of finite time and the discretisation
    ranges: np.ndarray  # of each one's averages over long windows: [low, high]
    time: float  # averaged over, all trajectories together
    radius: int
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
    flow: Flow,
    resolution: Resolution,
    functions: int,
    trajectories: int,
    effort: float,
    monitor: Monitor,
) -> Exponents:
    """Collective. Each trajectory runs whole on one rank, so their number does not matter."""
    comm = monitor.comm
    propagator = Propagator(flow, resolution.radius, resolution.step)
    functions = min(functions, (len(propagator.waves) - 1) // 2 ** len(flow.domain.wall_axes))
    # Four trajectories set the length; more of them cost more, for users with ranks to spare.
    allowed = (
        WORK * effort / (4 * (functions + 1) // 2 * propagator.work_per_time) * resolution.rate
    )
    windows = int(np.clip((allowed - _SPIN_UP) // _WINDOW, 1, _MOST_WINDOWS * max(effort, 1)))
    squeeze = min(1.0, allowed / (_SPIN_UP + _WINDOW))
    interval = squeeze / resolution.rate / INTERVALS

    starts = np.random.default_rng(1).random((trajectories, flow.driving))
    mine = range(comm.rank, trajectories, comm.size)
    bundles = {index: Bundle(propagator, starts[index], functions, index + 1) for index in mine}
    factors: dict[int, list[np.ndarray]] = {index: [] for index in mine}
    with monitor.progress("cocycle: exponents", INTERVALS * (_SPIN_UP + _WINDOW * windows)) as bar:
        for window in range(windows):
            for _ in range(INTERVALS * (_WINDOW + (0 if window else _SPIN_UP))):
                for index, bundle in bundles.items():
                    factors[index].append(bundle.advance(interval))
                monitor.stop_if_asked()
                bar.update()
            own = {index: sorted_growth(np.array(factors[index])) / interval for index in mine}
            everyone = {
                index: rates for part in comm.allgather(own) for index, rates in part.items()
            }
            rates = np.array(
                [everyone[index][INTERVALS * _SPIN_UP :] for index in range(trajectories)]
            )
            means, errors, ranges = _statistics(rates)
            if errors[0] <= _GOOD_ENOUGH / max(effort, 1) * abs(means[0]):
                break
    # Over a finite time, sorting pushes apart exponents that are too close to be told apart.
    gaps = -np.diff(means)
    blur = gaps * np.exp(-np.maximum(gaps, 0) * rates.shape[1] * interval) / 2
    errors = errors + np.maximum(np.append(blur, 0), np.append(0, blur))
    verified = resolution.verified and squeeze == 1
    errors = errors + resolution.error * (1 if verified else 3) * means / means[0]
    if squeeze < 1:  # fast functions have not died away
        errors = errors + (1 - squeeze) * np.abs(means)
    time = rates.shape[0] * rates.shape[1] * interval
    return Exponents(means, errors, ranges, time, resolution.radius, resolution.step, verified)


def _statistics(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From growth rates indexed [trajectory, interval, function]."""
    length = INTERVALS * _WINDOW
    rates = np.take_along_axis(rates, np.argsort(-rates.mean(axis=1, keepdims=True)), axis=2)
    batches = rates.reshape(-1, length // 2, rates.shape[2]).mean(axis=1)
    errors = 2 * batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    sliding = np.lib.stride_tricks.sliding_window_view(rates, length, axis=1).mean(axis=-1)
    ranges = np.stack([sliding.min(axis=(0, 1)), sliding.max(axis=(0, 1))], axis=1)
    return batches.mean(axis=0), errors, ranges
