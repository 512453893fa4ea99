"""One question, solved at ever finer resolutions until its figures and maps have settled.

The resolution in time is raised on the first mesh, and tested again on the last. Those between are
solved at the coarser of the last two, which is cheaper and shows the error in space as well. A mesh
has twice the nodes where it matters, so at second order it is about as far off as the two differ.

Several studies share one sequence of meshes, which `settle` makes. The first is refined everywhere.
Later ones are refined only where the errors of the unsettled figures arise.

A mesh that the case gives is tested by the next finer. But if it is large, it is approached from
the next coarser, as one of our own choice is, and needs no finer if it meets the tolerance.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mather_hpc import tuning
from mather_hpc.errors import InputError, MatherError, Stopped
from mather_hpc.refinement import Axis
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.timescales.answers import Answer, Change, Figure
from mather_hpc.timescales.fields import Field
from mather_hpc.timescales.method import Resolution

_SHARES = {Axis.HARMONICS: 0.4, Axis.STEP: 0.5, Axis.SPACE: 0.75}  # of the tolerance
_LEFT_ALONE = 0.15  # of the tolerance: the error that a local refinement may leave as it is
_MOSTLY = 0.7  # of the nodes: refining more is no cheaper than refining all
_TOO_LONG = "the next would take too long. Raise check.effort."

Changes = dict[str, Change]
R = TypeVar("R", bound=Resolution)
R_contra = TypeVar("R_contra", bound=Resolution, contravariant=True)


class Question(Protocol[R_contra]):
    """What is to be solved, on any mesh and by any method."""

    @property
    def title(self) -> str:
        """In words, for messages."""

    @property
    def region(self) -> str | None:
        """The region on whose own mesh it is solved; None for the whole flow."""

    def answer(self, flow: NodalFlow, method: R_contra, guesses: Sequence[Field]) -> Answer:
        """Collective. Return the answer, starting from the fields of an earlier one."""


class Solve(NamedTuple, Generic[R]):
    """A resolution at which a study has solved, and the figures that it gave."""

    flow: NodalFlow
    method: R
    figures: dict[str, Figure]


@dataclass(frozen=True)
class Goal:
    """When a study ends."""

    tolerance: float  # of a mean's relative error, along all axes together
    budget: float  # the modelled seconds of a solve, or of all solves on one mesh
    given: frozenset[Axis] = frozenset()  # which the case fixes: these are tested, but not raised

    def limit(self, axis: Axis) -> float:
        """Return the error allowed along one axis. The 2-norm of all is under the tolerance."""
        return self.tolerance * _SHARES[axis]


@dataclass(eq=False)
class Study(Generic[R]):
    """`errors` are those of `answer`, and an axis that has none was never tested.

    Axis.STEP stands for the resolution in time, whether that is in steps or in the harmonics of Γ,
    and Axis.HARMONICS for that in the slow angles of several tides. All methods are collective.
    """

    question: Question[R]
    method: R  # the coarser of the last two resolutions in time
    goal: Goal
    note: Callable[[str], None]

    answer: Answer = field(init=False)
    settings: dict[str, float] = field(init=False)  # the resolution of `answer`
    errors: dict[Axis, Changes] = field(init=False, default_factory=dict)
    obstacles: dict[Axis, str] = field(init=False, default_factory=dict)  # why it is no finer
    is_settled: bool = field(init=False, default=False)
    # The solves on the first two meshes and on the last. Those between would only hold memory.
    history: list[Solve[R]] = field(init=False, default_factory=list)

    def start(self, whole: NodalFlow) -> None:
        """Solve on the first mesh."""
        flow = self._flow_in(whole)
        self._coarse = self._solved(flow, self.method, ())  # by `method`, on the last mesh
        self._earlier: Answer | None = None  # the same on the mesh before
        self._unrefined: dict[str, float] = {}  # errors that arise where meshes were left alone
        self._needs_finer_time = True
        self._is_pending = False  # whether a mesh is finer than that of `answer`
        self._settle_fibres(flow)
        self._settle_in_time(flow)

    def go_on(self, whole: NodalFlow, is_uniform: bool) -> None:
        """Solve on the next mesh, and find the errors in space."""
        flow = self._flow_in(whole)
        solved = self._solved(flow, self.method, self._coarse.fields)
        self._earlier, self._coarse, self._flow = self._coarse, solved, flow
        changes = self._compared(solved, self._earlier, self.method)
        limit = self.goal.limit(Axis.SPACE)
        of_last_mesh = {name: each._replace(size=2 * each.size) for name, each in changes.items()}
        if Axis.SPACE in self.goal.given:
            self.errors[Axis.SPACE], self.is_settled = of_last_mesh, True
            return
        is_first = Axis.SPACE not in self.errors
        errors = self._errors_in_space(changes, is_uniform or self.question.region is not None)
        is_faithful = self._omitted(flow) <= limit
        is_costly = self._needs_finer_time and self.method.seconds(flow) > tuning.BRIEF_SECONDS
        if is_first and is_costly and is_faithful and worst(of_last_mesh) <= limit:
            self.errors[Axis.SPACE], self.is_settled = of_last_mesh, True  # so that mesh will do
            return
        self.errors[Axis.SPACE] = errors
        self.is_settled = is_faithful and worst(errors) <= limit
        self._is_pending = True

    def arrive(self, whole: NodalFlow) -> None:
        """Take as the answer that of the given mesh, after a start on the next coarser."""
        solved = self._solved(whole, self.method, self._coarse.fields)
        changes = self._compared(solved, self._coarse, self.method)
        self._coarse = solved
        self._settle_in_time(whole)
        if max(worst(changes), self._omitted(whole)) <= self.goal.limit(Axis.SPACE):
            self.errors[Axis.SPACE], self.is_settled = changes, True

    def finish(self) -> None:
        """Make the last mesh's solution the answer. Only now is it needed at the finer time."""
        if self._is_pending:
            self._settle_in_time(self._flow)

    @property
    def seconds(self) -> float:
        """The modelled work on the last mesh."""
        seconds = self.method.seconds(self._coarse.fields[0].flow)
        return 2 * seconds if self._needs_finer_time else seconds

    @property
    def solves_until_answer(self) -> list[Solve]:
        """The history, up to the solve that gave the answer. Any later ones only tested that."""
        figures = self.answer.figures
        last = next(k for k, solve in enumerate(self.history) if solve.figures is figures)
        return self.history[: last + 1]

    def nodes_to_refine(self, whole: NodalFlow) -> np.ndarray:
        """Return the own nodes of the last mesh round which the next must be finer."""
        if self.question.region is not None:
            return whole.cover(self.question.region) > 0
        limit, everywhere = self.goal.limit(Axis.SPACE), np.ones(len(whole.labels), bool)
        if self._earlier is None or self._omitted(whole) > limit:
            return everywhere
        wanted = np.zeros(len(whole.labels), bool)
        worst_of_fields: dict[tuple[int, int | None], Change] = {}
        for name, error in self.errors[Axis.SPACE].items():
            if error.weight <= limit:
                continue
            if name in self._coarse.undershoots:
                wanted |= self._coarse.undershoots[name].of_nodes > error.size / 4
                continue
            key = error.field, error.dual
            worst_of_fields[key] = max(error, worst_of_fields.get(key, error), key=_weight)
            if name in self._coarse.maps:
                wanted |= self._coarse.where_map_changes(self._earlier, name, limit * error.slack)
        for error in worst_of_fields.values():
            share = 1 - self._allowance / error.weight
            wanted |= self._coarse.where_error_arises(self._earlier, error, share)
        return wanted

    @property
    def _allowance(self) -> float:
        """The error that the next local refinement may leave. All together leave half the limit."""
        limit = self.goal.limit(Axis.SPACE)
        rest = limit / 2 - max(self._unrefined.values(), default=0)
        return min(_LEFT_ALONE * limit, rest / 2)

    def _flow_in(self, whole: NodalFlow) -> NodalFlow:
        region = self.question.region
        return whole if region is None else whole.in_region(region)

    def _solved(self, flow: NodalFlow, method: R, guesses: Sequence[Field]) -> Answer:
        """Return the question's answer at one resolution, and add that to the history."""
        answer = self.question.answer(flow, method, guesses)
        kept = [*list(dict.fromkeys(solve.flow for solve in self.history))[:2], flow]
        self.history = [solve for solve in self.history if solve.flow in kept]
        self.history.append(Solve(flow, method, answer.figures))
        return answer

    def _compared(self, answer: Answer, coarser: Answer, method: R) -> Changes:
        """Return the changes from a coarser answer, and tell the user of the worst."""
        changes = answer.changes_from(coarser)
        name, change = max(changes.items(), key=lambda item: item[1].weight)
        flow = answer.fields[0].flow
        sizes = [f"{flow.index_map.size // flow.layers:,} nodes"]
        sizes += [f"{key.split('.')[-1]} = {value}" for key, value in method.settings.items()]
        if answer.solution.periods:
            sizes.append(f"{answer.solution.periods} periods")
        self.note(f"{', '.join(sizes)}: {name} changes by {change.size:.1%}")
        return changes

    def _take(self, answer: Answer, method: R) -> None:
        size = answer.fields[0].flow.size
        self.answer, self.settings = answer, method.settings | {size.key: size.value}

    def _settle_fibres(self, flow: NodalFlow) -> None:
        """Raise the harmonics of the slow angles while steps are few, until more change little."""
        self.errors[Axis.HARMONICS], limit = {}, self.goal.limit(Axis.HARMONICS)
        while more := self.method.with_more_fibres():
            if more.seconds(flow) > self.goal.budget:
                self.obstacles[Axis.HARMONICS] = _TOO_LONG
                if not self.errors[Axis.HARMONICS]:
                    del self.errors[Axis.HARMONICS]
                return
            fuller = self._solved(flow, more, self._coarse.fields)
            self.errors[Axis.HARMONICS] = self._compared(fuller, self._coarse, more)
            if worst(self.errors[Axis.HARMONICS]) <= limit:
                return
            self.method, self._coarse = more, fuller

    def _settle_in_time(self, flow: NodalFlow) -> None:
        """Take as the answer that of the last mesh, once it has settled in time."""
        limit = self.goal.limit(Axis.STEP)
        self._take(self._coarse, self.method)
        while self._needs_finer_time:
            finer = self.method.finer(flow)
            if finer is None:  # the flow is steady
                self.errors[Axis.STEP], self._needs_finer_time = {}, False
                return
            try:
                if finer.seconds(flow) > self.goal.budget:
                    raise MatherError(_TOO_LONG)
                fine = self._solved(flow, finer, self._coarse.fields)
            except Stopped:
                raise
            except MatherError as error:  # the last answer stands
                self.obstacles[Axis.STEP], self._needs_finer_time = str(error), False
                return
            changes = self._compared(fine, self._coarse, finer)
            if Axis.STEP in self.goal.given:
                self.errors[Axis.STEP], self._needs_finer_time = changes, False
                return
            self._take(fine, finer)
            factor = finer.error_per_change
            errors = {
                name: each._replace(size=factor * each.size) for name, each in changes.items()
            }
            self.errors[Axis.STEP] = errors
            of_coarser = {
                name: each._replace(size=each.size + errors[name].size)
                for name, each in changes.items()
            }
            if worst(of_coarser) <= limit:  # so later meshes need no finer time
                self.errors[Axis.STEP], self._needs_finer_time = of_coarser, False
            elif worst(errors) <= limit / 2:  # with a margin, as a map may converge at first order
                return
            else:
                self.method, self._coarse = finer, fine

    def _errors_in_space(self, changes: Changes, is_uniform: bool) -> Changes:
        """Return the errors on the new mesh: its changes, and what earlier ones left unrefined."""
        limit, errors, allowance = self.goal.limit(Axis.SPACE), {}, self._allowance
        for name, change in changes.items():
            before = self.errors.get(Axis.SPACE, {}).get(name, change._replace(size=0)).weight
            left = self._unrefined.get(name, 0)
            if is_uniform:
                left = 0
            elif before > limit:
                left += allowance
            self._unrefined[name] = left
            # A figure that had settled was not refined for, and so keeps its error.
            is_kept = not is_uniform and before <= limit
            least = before if is_kept else before / tuning.FASTEST_FALL
            errors[name] = change._replace(size=change.slack * max(change.weight + left, least))
        return errors

    @staticmethod
    def _omitted(flow: NodalFlow) -> float:
        """Return the effect of what this mesh lacks of the input, and a finer one would have."""
        return max((item.effect for item in flow.omissions if item.refinement_helps), default=0)


def _weight(change: Change) -> float:
    return change.weight


def worst(changes: Changes) -> float:
    """Return the largest change, as that of a mean."""
    return max((change.weight for change in changes.values()), default=0)


def _start(studies: Sequence[Study], whole: NodalFlow) -> None:
    """Collective. Solve each study on the first mesh, by way of a coarser if that is worth it."""
    of_whole = [study for study in studies if study.question.region is None]
    seconds = sum(study.method.seconds(whole) for study in of_whole)
    coarser = None
    if whole.size.is_given and seconds > tuning.COSTLY * tuning.TRIAL_SECONDS:
        with suppress(InputError):  # that mesh has lost something that the case needs
            coarser = whole.coarser()
    for study in studies:
        if coarser is not None and study in of_whole:
            study.start(coarser)
            study.arrive(whole)
        else:
            study.start(whole)


def settle(studies: Sequence[Study], whole: NodalFlow, budget: float) -> None:
    """Collective. Solve the studies on ever finer meshes, while any is unsettled."""
    _start(studies, whole)
    while unsettled := [study for study in studies if not study.is_settled]:
        try:
            wanted = np.any([study.nodes_to_refine(whole) for study in unsettled], axis=0)
            share = whole.index_map.sum(wanted.sum()) / whole.index_map.size
            is_uniform = bool(share > _MOSTLY)
            if 2 * (whole.work.setup + sum(study.seconds for study in unsettled)) > budget:
                raise MatherError(_TOO_LONG)
            whole = whole.finer() if is_uniform else whole.finer_at(wanted)
            while unsettled:
                unsettled[0].go_on(whole, is_uniform)
                unsettled.pop(0)
        except Stopped:
            raise
        except MatherError as error:  # too large, or unsolvable: the last answers stand
            for study in studies:
                if not study.is_settled:
                    study.obstacles[Axis.SPACE] = str(error)
            break
    for study in studies:
        study.finish()
