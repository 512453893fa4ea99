"""Raising the resolution until the leading λ has settled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spaces.truncation import Refinable
from mather_hpc.spectrum.result import Spectrum

Level = TypeVar("Level", bound=Refinable)
_IN_M, _IN_SPACE = 0, 1
_SHARES = np.array([0.25, 0.75])  # of the tolerance, for errors that are measured
_LEFT_OF_CHANGE = 0.15  # the least error that is left, over the change that a finer space made
_MINOR = 0.1  # of the error in m: a smaller one in space is not worth mending
_PATIENCE = 3  # raises in m, before one that changes nothing is taken to be of no use
_DEAR = "the next would take too long. Raise check.effort."
_ROUGH = "more harmonics do not help, as the eigenfunction is rough in θ. See the check's exponent."


class Trial(NamedTuple):
    rate: float
    edge: float  # grows with the eigenfunction's part in the highest harmonics
    errors: np.ndarray  # in m and in space, as far as one solve can tell; otherwise NaN
    spectrum: Callable[[], Spectrum]  # of the leading pair


@dataclass(frozen=True)
class Settling(Generic[Level]):
    """Collective."""

    solve: Callable[[Level], Trial]
    affordable: Callable[[Level], bool]
    tolerance: float
    monitor: Monitor

    def __call__(self, level: Level) -> tuple[Level, Trial, float]:
        """The resolution, its trial, and the relative error of λ that is left."""
        trial = self._tried(level)
        search = self._by_estimates if np.isfinite(trial.errors).all() else self._by_changes
        level, trial, errors = search(level, trial)
        return level.aimed_at(trial.rate), trial, min(float(np.linalg.norm(errors)), 1.0)

    def _tried(self, level: Level) -> Trial:
        trial = self.solve(level)
        settings = (
            f"{key.partition('.')[2]} = {value:.4g}"
            for key, value in level.settings.items()
            if not isinstance(value, str | None)
        )
        self.monitor.note(f"spectrum: {', '.join(settings)}: λ = {-trial.rate:.5g}")
        return trial

    def _give_up(self, errors: np.ndarray, reason: object = _DEAR) -> None:
        left = (
            f"it may be {errors.max():.0%} off"
            if np.isfinite(errors).all()
            else "no finer one was tried"
        )
        self.monitor.warn(
            f"λ has not settled to {self.tolerance:.1%} at this resolution: {left}, and {reason}"
        )

    def _by_estimates(self, level: Level, trial: Trial) -> tuple[Level, Trial, np.ndarray]:
        """An estimate can miss what the space lacks, so a large last change counts as well."""
        allowed, useful, change = 0.75 * self.tolerance, np.array(level.free), 1.0
        reason, raises = _DEAR, 0
        while True:
            errors = trial.errors * level.free
            doubts = np.maximum(errors, [0, _LEFT_OF_CHANGE * change]) * useful
            ways = np.flatnonzero(doubts > max(allowed, _MINOR * errors[_IN_M]))
            larger = level = level.aimed_at(trial.rate)
            for way in ways[np.argsort(-doubts[ways])]:
                if self.affordable(raised := larger.raised(way == _IN_M)):
                    larger = raised
                else:
                    useful[way] = False
            if larger is level:
                break
            finer = self._tried(larger)
            moved = abs(trial.rate / finer.rate - 1)
            if useful[_IN_SPACE] and _IN_SPACE in ways:
                change = moved
            elif raises >= _PATIENCE and moved < self.tolerance < finer.errors[_IN_M]:
                useful[_IN_M], reason = False, _ROUGH  # they only bring near-copies closer
                continue
            level, trial, raises = larger, finer, raises + (_IN_M in ways)
        if errors.max() > self.tolerance:
            self._give_up(errors, reason)
        return level, trial, errors

    def _by_changes(self, level: Level, trial: Trial) -> tuple[Level, Trial, np.ndarray]:
        """At second order, the finer of two meshes is about as far off as they differ."""
        errors, allowed, tested_edge = (
            np.where(level.free, np.inf, 0),
            self.tolerance * _SHARES,
            0.0,
        )
        while (errors > allowed).any():
            way = int((errors > allowed).argmax())
            try:
                larger = level.aimed_at(trial.rate).raised(way == _IN_M)
                if not self.affordable(larger):
                    self._give_up(errors)
                    break
                finer = self._tried(larger)
            except InputError as error:
                self._give_up(errors, error)
                break
            errors[way] = abs(trial.rate / finer.rate - 1)
            tested_edge = trial.edge if way == _IN_M else tested_edge
            if errors[way] * (1 + way) <= allowed[way]:  # the smaller will do, and is the cheaper
                errors[way] *= 1 + way
                continue
            level, trial = larger, finer
            # Finer detail brings higher harmonics.
            grown = errors[_IN_M] * trial.edge / max(tested_edge, 1e-12)
            if way == _IN_SPACE and level.free[_IN_M] and grown > allowed[_IN_M]:
                errors[_IN_M] = grown
        return level, trial, errors
