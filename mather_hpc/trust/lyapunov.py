"""Lyapunov exponents and Sacker–Sell segments of the cocycle on mean-free densities."""

from dataclasses import dataclass, replace

import numpy as np

from mather_hpc import tuning
from mather_hpc.cocycle.convergence import Converged
from mather_hpc.cocycle.floquet import floquet, map_length
from mather_hpc.cocycle.qr_iteration import Averages, Orbits, averaged, orbit_seconds
from mather_hpc.runtime.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Exponents:
    lyapunov: np.ndarray  # descending
    errors: np.ndarray  # the 95% interval of the mean, plus the errors of time and space
    ranges: np.ndarray  # of each one's averages over long windows: [low, high]
    time: float  # averaged over, all trajectories together; 0 if none was stepped
    radius: int  # the space's resolution: the largest wave, or the number of nodes
    step: float
    verified: bool  # space, step and iteration have all converged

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
    cocycle: Converged, functions: int, trajectories: int, effort: float, monitor: Monitor
) -> Exponents:
    """Collective. The result does not depend on the number of ranks."""
    functions = min(functions, cocycle.stepper.dimension // 2)
    if length := map_length(cocycle.stepper.space.flow, cocycle.rate):
        found, complete = _by_floquet(cocycle, functions, length, effort, monitor)
    else:
        found, complete = _by_orbits(cocycle, functions, trajectories, effort, monitor)
    exponents = cocycle.correction * found.exponents
    return Exponents(
        exponents,
        found.errors + cocycle.error * np.abs(exponents),
        cocycle.correction * found.ranges,
        float(found.time),
        round(cocycle.finest.space.size.resolution),
        float(cocycle.finest.step),
        bool(cocycle.verified and complete),
    )


def _by_floquet(
    cocycle: Converged, functions: int, length: float, effort: float, monitor: Monitor
) -> tuple[Averages, bool]:
    stepper, found = cocycle.stepper, cocycle.floquet
    if found is None or len(found.exponents) < functions:
        most_time = tuning.CHECK_SECONDS * effort / 2 / stepper.seconds_per_time(functions)
        found = floquet(stepper, functions, length, most_time, monitor, start=found)
    exponents, errors = found.exponents[:functions], found.errors[:functions]
    ranges = np.stack([exponents, exponents], axis=1)
    return Averages(exponents, errors, ranges, found.time), found.converged


def _by_orbits(
    cocycle: Converged, functions: int, groups: int, effort: float, monitor: Monitor
) -> tuple[Averages, bool]:
    stepper, rate, shortest = cocycle.stepper, cocycle.rate, tuning.SPIN_UP + tuning.WINDOW
    # The usual four groups set the length. More of them cost more, for users with ranks to spare.
    seconds = orbit_seconds(stepper, rate, functions, 4)
    affordable, brief = tuning.CHECK_SECONDS * effort / seconds, tuning.BRIEF_SECONDS / seconds
    if brief < shortest and np.abs(stepper.space.flow.alpha).min() > tuning.FAST_DRIVING * rate:
        groups = max(groups // 2, 2)
    wanted = np.clip(brief // tuning.WINDOW, 5, 20) * max(effort, 1)
    most = int(np.clip((affordable - tuning.SPIN_UP) // tuning.WINDOW, 1, wanted))
    least = int(min(brief // (4 * tuning.WINDOW), 5))
    share = min(affordable / shortest, 1.0)  # of the shortest orbit that means anything
    if (longest := seconds * share * (tuning.SPIN_UP + tuning.WINDOW * most)) > 60:
        monitor.note(f"check: up to about {longest:.0f} s more. Lower check.effort to shorten it")
    orbits = Orbits(stepper, share / rate, functions, groups, monitor)
    found = averaged(orbits, least, most, tuning.EXPONENT_ERROR / max(effort, 1), monitor)
    # Over a finite time, sorting pushes apart exponents that are too close to be told apart.
    gaps = -np.diff(found.exponents)
    blur = gaps * np.exp(-np.maximum(gaps, 0) * found.time / orbits.count) / 2
    errors = found.errors + np.maximum(np.append(blur, 0), np.append(0, blur))
    errors = errors + (1 - share) * np.abs(found.exponents)  # fast functions have not died away
    return replace(found, errors=errors), share == 1
