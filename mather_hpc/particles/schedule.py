"""Where particles start, and when they step, are checked and are recorded."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.flow.domain import Domain
from mather_hpc.flow.field import Flow

_MOST_CHECKS = 10**8


@dataclass(frozen=True)
class Schedule:
    grid: tuple[int, ...]  # particles along each side of the box
    dt: float
    steps_per_check: int
    last_check: int
    snapshots: tuple[int, ...]  # the checks at which positions are stored
    stride: int  # snapshots show every stride-th particle along each axis
    seed: int

    @property
    def check_every(self) -> float:
        return self.dt * self.steps_per_check

    @property
    def count(self) -> int:
        return int(np.prod(self.grid))

    def start(self, ids: np.ndarray, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
        """Positions in turns, at the centres of the grid's cells; and which are in snapshots."""
        cells = np.array(np.unravel_index(ids, self.grid))
        x = (cells + 0.5) * (domain.size / domain.periods / self.grid)[:, None]
        return x - np.rint(x), ~(cells % self.stride).any(axis=0)


def particle_grid(count: int | None, domain: Domain) -> tuple[int, ...]:
    """Cells as nearly square, and as nearly `count` in number, as whole numbers allow."""
    left = count or (22_500 if domain.dimension == 2 else 27_000)
    sides, grid = np.array(domain.size), np.ones(domain.dimension, int)
    order = np.argsort(sides, kind="stable")
    for position, axis in enumerate(order):
        rest = sides[order[position:]] / sides[axis]
        grid[axis] = max(round((left / grid.prod() / rest.prod()) ** (1 / len(rest))), 1)
    return tuple(grid.tolist())


def time_steps(flow: Flow, dt: float | None, check_every: float | None) -> tuple[float, int]:
    """The step, and the steps between checks. A given step shrinks to divide the checks evenly."""
    side = min(flow.domain.size)
    # Between checks, the drift covers at most 2% of a side and the noise about 1%.
    usual_check = 1 / max(flow.speed / (0.02 * side), (flow.epsilon / (0.01 * side)) ** 2)
    if dt is None:
        felt = flow.above(0.01)
        gradients = np.linalg.norm(flow.modes[felt, flow.driving :] / flow.domain.periods, axis=1)
        frequencies = np.abs(flow.modes[felt, : flow.driving] @ flow.alpha)
        fastest = 2 * np.pi * max(flow.speed * gradients.max(initial=0), frequencies.max(initial=0))
        check_every = check_every or usual_check
        dt = 1 / max(2 / min(check_every, usual_check), 10 * fastest)
    check_every = check_every or dt * max(round(usual_check / dt), 1)
    if check_every / dt > _MOST_CHECKS:
        raise InputError(
            f"particles.dt gives {check_every / dt:.3g} steps between checks. Raise it."
        )
    steps = int(np.ceil(check_every / dt * (1 - 1e-6)))
    return check_every / steps, steps


def make_schedule(
    flow: Flow,
    rate: float,
    count: int | None,
    dt: float | None,
    check_every: float | None,
    t_max: float | None,
    snapshots: list[float] | None,
    stored: int,
    seed: int,
) -> Schedule:
    """`rate` is |λ|, from which the defaults for the end and the snapshots follow."""
    grid = particle_grid(count, flow.domain)
    dt, steps = time_steps(flow, dt, check_every)
    interval = dt * steps
    end = t_max or max([40 / rate, *(snapshots or [])])
    last = int(np.clip(round(end / interval), 1, _MOST_CHECKS))
    times = np.array([0, 0.5, 1]) * min(1 / rate, end) if snapshots is None else snapshots
    checks = sorted({round(time / interval) for time in times if time / interval < last + 0.5})
    stride = int(np.ceil((np.prod(grid) / stored) ** (1 / len(grid)) - 1e-9))
    return Schedule(grid, dt, steps, last, tuple(checks), stride, seed)
