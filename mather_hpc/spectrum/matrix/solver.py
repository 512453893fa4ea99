"""Γ_S at one resolution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mather_hpc.cocycle.passage import passage_time
from mather_hpc.refinement import Axis, Trial
from mather_hpc.spaces.space import Space
from mather_hpc.spaces.truncation import Truncation, TruncationOptions
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.matrix.eigenproblem import Eigenproblem
from mather_hpc.spectrum.matrix.sizing import Factors
from mather_hpc.spectrum.matrix.travelling import out_of_reach, with_travelling_patterns
from mather_hpc.spectrum.near_copies import with_copies_marked
from mather_hpc.spectrum.result import Spectrum
from mather_hpc.spectrum.solver import Context, Request

_SECONDS_PER_MODE = 2e-4  # of shift-and-invert with small factors, to within a factor of five
_SECONDS_PER_OPERATION = 3e-10  # of a complex LU factorisation, with its solves


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixTrial(Trial):
    spectrum: Spectrum
    analysed: Factors | None


@dataclass(frozen=True, eq=False)
class MatrixProblem:
    truncation: Truncation
    context: Context
    rate: float | None = None  # of the last answer, which places the shifts
    operations: float = 0.0  # of its LU factorisation, as foreseen from the last one

    @property
    def space(self) -> Space:
        return self.truncation.space

    @property
    def settings(self) -> dict[str, Any]:
        return self.truncation.settings

    @property
    def seconds(self) -> float:
        return max(
            _SECONDS_PER_MODE * self.truncation.size, _SECONDS_PER_OPERATION * self.operations
        )

    def raised(self, axis: Axis, last: MatrixTrial) -> "MatrixProblem":
        """Nested dissection in 2D costs nodes^1.5 times the cube of the harmonics."""
        finer = self.truncation.raised(axis is Axis.HARMONICS)
        growth = (finer.size / self.truncation.size) ** (3 if axis is Axis.HARMONICS else 1.5)
        operations = last.analysed.operations * growth if last.analysed else 0.0
        return replace(self, truncation=finer, rate=last.rate, operations=operations)

    def sizes(self) -> dict[str, Any]:
        problem = self._problem(self.context.request, exact=True)
        if problem.plan.note:
            self.context.monitor.note(problem.plan.note)
        return problem.details()

    def load(self) -> None:
        """The solver's libraries and kernels, so that a timing leaves them out."""
        self._problem(self.context.request)

    def solve(self, last: MatrixTrial | None) -> MatrixTrial:
        """The leading pair, looked for no higher up than it was last time."""
        flow, request = self.space.flow, self.context.request
        if request.shift is None:
            window, count = request.window, 1
            if flow.is_open:  # the leading eigenfunction is then positive, and its eigenvalue real
                window = min(window, flow.diffusive_rate)
            elif last is not None:
                window = min(window, 1.1 * abs(last.spectrum.leading.imag) + last.rate)
            elif flow.driving and request.is_default_list:
                count = 4  # enough to tell the leading pattern from its near-copies
            request = replace(request, count=count, window=window)
        problem = self._problem(request)
        found = problem.solve(self._journal(request, is_final=False), self.context.always_krylov)
        spectrum, monitor = self._marked(found), self.context.monitor
        rate = -spectrum.leading.real
        return MatrixTrial(
            rate=rate,
            converged=spectrum.converged,
            outer_weight=spectrum.edge_weights[spectrum.index(0), 0],
            passage=last.passage if last else passage_time(self.space, rate, monitor),
            spectrum=spectrum,
            analysed=problem.plan.analysed,
        )

    def spectrum(self, trial: MatrixTrial | None) -> Spectrum:
        request = self.context.request
        if trial and (trial.futility or (request.count == 1 and self.space.flow.is_open)):
            return trial.spectrum
        informed = replace(self, rate=trial.rate) if trial else self
        problem = informed._problem(request, analysed=trial.analysed if trial else None)
        problem.announce()
        # Travelling patterns take places in the list, so that fewer are looked for in the window.
        travelling = self._travelling(problem) if self._is_slowly_driven else []
        in_window = problem.solve(
            self._journal(request, is_final=True),
            self.context.always_krylov,
            request.count - len(travelling),
        )
        return self._marked(with_travelling_patterns(in_window, travelling, request.window))

    @property
    def _is_slowly_driven(self) -> bool:
        request, rate = self.context.request, self.rate or self.space.flow.typical_rate
        return request.is_default_list and request.window < request.count * rate

    def _travelling(self, problem: Eigenproblem) -> list[Spectrum]:
        """The eigenpair nearest to each of the mean flow's that the window cannot reach."""
        flow, request = self.space.flow, self.context.request
        options = TruncationOptions(K=0, r=self.settings.get("modes.r"))
        mean = replace(self, truncation=flow.truncation(options))
        of_mean_flow = mean._problem(replace(request, window=np.inf)).solve()
        guesses = out_of_reach(of_mean_flow, problem.parts.modes[:, : flow.driving], request.window)
        return [
            self._problem(replace(request, count=1, shift=z)).solve()
            for z in guesses[: request.count - 1]
        ]

    def _problem(
        self, request: Request, exact: bool = False, analysed: Factors | None = None
    ) -> Eigenproblem:
        backend, monitor = self.context.stack.backend, self.context.monitor
        return Eigenproblem(self.truncation, request, backend, monitor, self.rate, exact, analysed)

    def _journal(self, request: Request, is_final: bool) -> Journal | None:
        return self.context.journal([self.settings, is_final, request.count])

    def _marked(self, spectrum: Spectrum) -> Spectrum:
        context = self.context
        return with_copies_marked(spectrum, context.request.is_default_list, context.monitor.comm)
