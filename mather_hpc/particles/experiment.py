"""Follow the particles that start in a set until they have left it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.particles.schedule import Schedule
from mather_hpc.particles.survival import Snapshots, Survival
from mather_hpc.particles.swarm import INSIDE, SHOWN, Swarm
from mather_hpc.runtime.monitor import Monitor, Pacer
from mather_hpc.runtime.parallel import SerialComm, concatenate, reduce_array, share
from mather_hpc.sets.family import Sets

_LEG_STEPS = 4e8  # particle steps between two meetings of the ranks, at most
_LEG_CHECKS = 128
_LEG_COEFFICIENTS = 2**21  # of the functions at all checks of a leg

State = dict[str, Any]  # "swarm" holds this rank's rows; the rest is the same on all ranks


class Experiment:
    """Collective. Ranks meet once a leg of checks, to add up counts and perhaps to save."""

    def __init__(
        self, sets: Sets, schedule: Schedule, monitor: Monitor, saved: State | None = None
    ) -> None:
        self._sets, self._schedule, self._monitor = sets, schedule, monitor
        self._counts: list[np.ndarray] = []
        self._sizes: list[np.ndarray] = []
        self._frames: list[dict[str, np.ndarray]] = []
        self._checks = self._steps = 0  # checks done, the one at t = 0 included; particle steps
        sets.recall({})
        self._tracker = tracker = sets.space.tracker(
            sets.recipe.theta0, schedule.dt, schedule.seed, schedule.count, sets.on_chart(0)[1] >= 0
        )
        terms = None if sets.flow.is_spread else sets.as_sum()
        self._sum = terms and (terms[1], tracker.blender(terms[0]))
        if saved is None:
            ids = np.arange(monitor.comm.rank, tracker.count, monitor.comm.size)
            self._swarm = Swarm.seeded(
                ids, tracker, schedule.stored, self._shapes(np.arange(1))[0][0], sets.rule
            )
            self._leg(1)
            self._require_particles()
        else:
            self._restore(saved)

    def run(
        self, save: Callable[[State], None] | None = None, save_every: float = np.inf
    ) -> Survival:
        schedule, monitor = self._schedule, self._monitor
        pacer = Pacer(monitor.comm, save_every)
        started = self._counts[0][0].sum()
        with monitor.progress("survival", 1) as bar:
            while self._checks <= schedule.last_check and (self._left or self._snapshots_ahead):
                most = min(
                    int(_LEG_STEPS / schedule.count / schedule.steps_per_check),
                    _LEG_COEFFICIENTS // (self._sets.space.index_map.size * self._sets.count),
                )
                self._leg(min(max(most, 1), _LEG_CHECKS, schedule.last_check + 1 - self._checks))
                # Most work goes with the particles left, and some with the time to the last one.
                done = (
                    1 - 0.7 * self._left / started - 0.3 * np.log1p(self._left) / np.log1p(started)
                )
                bar.update(max(done, self._checks / (schedule.last_check + 1)) - bar.n)
                stopping = monitor.must_stop()
                if save and stopping:
                    save(self._state())
                elif save:
                    pacer.save_if_due(lambda: save(self._state()))
                if stopping:
                    monitor.stop_if_asked()
        return self._result()

    @property
    def _left(self) -> int:
        return int(self._counts[-1][-1].sum())

    @property
    def _snapshots_ahead(self) -> bool:
        return len(self._frames) < len(self._schedule.snapshots)

    def _shapes(self, checks: np.ndarray) -> tuple[Sequence, np.ndarray]:
        """What the tracker needs at these checks. Ranks share out independent times."""
        comm, times = (
            self._sets.space.index_map.spare(self._monitor.comm),
            checks * self._schedule.check_every,
        )
        alone = self._sets.is_sequential or len(times) < comm.size
        own = times if alone else times[share(len(times), comm)]
        gather = partial(concatenate, comm=SerialComm() if alone else comm)
        if self._sum:
            weights, blend = self._sum
            return blend(weights(own), gather), np.empty(0)
        shape = self._sets.shape(own)
        return self._tracker.prepare(shape.functions, gather), shape.mean_size

    def _leg(self, length: int) -> None:
        """Do up to `length` more checks. A leg ends at a snapshot."""
        schedule, swarm, comm = self._schedule, self._swarm, self._monitor.comm
        upcoming = schedule.snapshots[len(self._frames) :][:1]
        checks = np.arange(
            self._checks, min([self._checks + length, *(check + 1 for check in upcoming)])
        )
        prepared, sizes = self._shapes(checks)
        tally = np.zeros((len(checks), self._sets.count + 1), np.int64)  # survivors, and steps
        for check, row, survivors in zip(checks.tolist(), prepared, tally, strict=True):
            if check and swarm.count:
                steps = schedule.steps_per_check
                self._tracker.move(swarm.x, swarm.ids, swarm.count, (check - 1) * steps, steps)
                survivors[-1] = swarm.count * steps
            swarm.check(
                self._tracker.classify(swarm.x, swarm.count, row, self._sets.rule), survivors
            )
        tally = reduce_array(tally, comm)
        self._counts.append(tally[:, :-1])
        self._steps += int(tally[:, -1].sum())
        self._checks += len(checks)
        if self._sets.has_bound:
            self._sizes.append(sizes)
        if checks[-1] in upcoming:
            self._frames.append(self._frame(checks[-1] * schedule.check_every))
        if not self._snapshots_ahead:
            swarm.flags[: swarm.count] &= INSIDE

    def _frame(self, time: float) -> dict[str, np.ndarray]:
        own = self._swarm.arrays()
        shown = own["flags"] & SHOWN > 0
        frame = {name: concatenate(array[shown], self._monitor.comm) for name, array in own.items()}
        order = np.argsort(frame["ids"])
        return {name: array[order] for name, array in frame.items()} | {
            "labels": self._sets.space.chart.index_map.gathered(self._sets.on_chart(time)[1])
        }

    def _require_particles(self) -> None:
        if not self._counts[0].all():
            raise InputError(
                f"none of the {self._tracker.count:,} particles starts in a set: it is empty or "
                'very small. Raise particles.count, lower sets.q, or try sets.method = "CS1".'
            )

    def _state(self) -> State:
        return {
            "swarm": self._swarm.arrays(),
            "counts": np.concatenate(self._counts),
            "sizes": np.concatenate([np.empty(0), *self._sizes]),
            "steps": self._steps,
            "frames": {f"{index:06}": frame for index, frame in enumerate(self._frames)},
            "sets": self._sets.memory(),
        }

    def _restore(self, saved: State) -> None:
        own = saved["swarm"]
        self._swarm = Swarm(
            np.ascontiguousarray(own["x"].T),
            own["ids"],
            own["homes"],
            own["flags"],
            len(own["ids"]),
        )
        self._counts, self._sizes = [saved["counts"]], [saved["sizes"]]
        self._checks, self._steps = len(saved["counts"]), int(saved["steps"])
        self._frames = [saved["frames"][name] for name in sorted(saved["frames"])]
        self._sets.recall(saved["sets"])
        self._monitor.note(
            f"survival: going on from t = {(self._checks - 1) * self._schedule.check_every:.4g}"
        )

    def _result(self) -> Survival:
        schedule, sets, frames = self._schedule, self._sets, self._frames
        counts = np.concatenate(self._counts)
        counts = counts[: np.count_nonzero(counts.sum(axis=1)) + 1]
        time = np.arange(len(counts)) * schedule.check_every
        bound = (
            np.concatenate(self._sizes)[: len(time)] * sets.bound_factor()
            if sets.has_bound
            else None
        )
        domain = sets.flow.domain
        first = (
            frames[0] if frames else {"ids": np.empty(0, np.int64), "homes": np.empty(0, np.int8)}
        )
        size = (len(frames), len(first["ids"]))
        snapshots = Snapshots(
            np.array(schedule.snapshots) * schedule.check_every,
            first["ids"],
            first["homes"],
            np.array([self._tracker.coordinates(frame["x"]) for frame in frames]).reshape(
                *size, domain.dimension
            ),
            np.array([frame["flags"] & INSIDE for frame in frames], bool).reshape(size),
            np.array([frame["labels"] for frame in frames], np.int8),
        )
        return Survival(
            time,
            counts.sum(axis=1),
            counts,
            snapshots,
            bound,
            self._tracker.count,
            schedule.dt,
            self._steps,
        )
