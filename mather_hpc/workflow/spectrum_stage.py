"""From the settings to eigenpairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.schema import ModesTable, SpectrumTable, require_length
from mather_hpc.inputs.case.table import read_table
from mather_hpc.runtime.memory import memory_per_rank
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import Comm, on_root
from mather_hpc.runtime.stack import Stack
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.truncation import Refinable, Truncation, TruncationOptions
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.matrix.eigenproblem import Eigenproblem
from mather_hpc.spectrum.matrix.wanted import Request, default_window
from mather_hpc.spectrum.result import Spectrum
from mather_hpc.spectrum.return_map.solver import ReturnMap
from mather_hpc.spectrum.singular.solver import SingularValueProblem
from mather_hpc.workflow.record_stage import RecordTask
from mather_hpc.workflow.settling import Settling, Trial

EIGENPAIRS = 10
# The largest trial of the search for a resolution, at an effort of 1
_TRIAL_SECONDS = 40.0  # of the return map on one core, as modelled
_MOST_MODES = 250_000  # about a minute of shift-and-invert on a mesh
_MOST_K = 24  # beyond this, near-copies crowd the leading eigenvalue, and it takes many more maps
_FIRST_RADIUS = 6


def truncation_options(flow: Flow, table: ModesTable, comm: Comm) -> TruncationOptions:
    dimension = flow.domain.dimension
    if (file := table.file) is not None:
        return TruncationOptions(
            listed=on_root(comm, lambda: read_table(Path(file)).modes(flow.driving, dimension))
        )
    require_length("modes.follow", table.follow, flow.driving, "driving frequency")
    for row in table.follow or ():
        require_length("a row of modes.follow", row, dimension, "space dimension")
    follow = np.array(table.follow) if table.follow else None
    return TruncationOptions(table.K, table.r, table.driving_norm, table.physical_norm, follow)


@dataclass(frozen=True, eq=False)
class Task:
    """An eigenproblem with its defaults filled in. All methods are collective."""

    options: TruncationOptions
    first: Truncation
    record: RecordTask | None  # for a span, which has no eigenproblem
    return_map: ReturnMap | None  # in the place of Γ_S
    request: Request
    table: SpectrumTable
    stack: Stack
    monitor: Monitor

    @classmethod
    def of(
        cls,
        flow: Flow,
        modes: ModesTable,
        table: SpectrumTable,
        default_count: int,
        stack: Stack,
        monitor: Monitor,
    ) -> "Task":
        options = truncation_options(flow, modes, monitor.comm)
        request = Request(
            table.count or default_count,
            None if table.shift is None else complex(*table.shift),
            default_window(flow) if table.window is None else table.window,
            table.solver,
            table.symmetry,
            1e9 * table.memory_gb if table.memory_gb else memory_per_rank(monitor.comm),
        )
        first = flow.truncation(options)
        record = RecordTask.of(flow, options, table, default_count, monitor) if flow.span else None
        return cls(
            options,
            first,
            record,
            None if record else _return_map(first, options, table),
            request,
            table,
            stack,
            monitor,
        )

    @property
    def without_matrix(self) -> ReturnMap | SingularValueProblem | None:
        return self.record.first if self.record else self.return_map

    @property
    def free(self) -> tuple[bool, bool]:
        """Whether the run finds the resolution: in the harmonics, and in space."""
        if level := self.without_matrix:
            return level.free
        return self.first.free if self.request.shift is None else (False, False)

    def dry_run(self) -> tuple[dict[str, Any], str | None]:
        """The sizes of the first eigenproblem, and any note on the choice of its solver."""
        if level := self.without_matrix:
            return level.details(self.request.count, self.monitor.comm.size), None
        problem = self.problem(self.first, exact=True)
        return problem.details(), problem.plan.note

    def problem(
        self, truncation: Truncation, leading_only: bool = False, exact: bool = False
    ) -> Eigenproblem:
        request = self.request
        if leading_only and request.shift is None:
            # In an open basin the leading eigenfunction is positive, so its eigenvalue is real.
            window = truncation.flow.diffusive_rate if truncation.flow.is_open else request.window
            request = replace(request, count=1, window=min(window, request.window))
        return Eigenproblem(truncation, request, self.stack.backend, self.monitor, exact)

    def solve(
        self,
        effort: float = 1.0,
        journal: Callable[[object], Journal] | None = None,
        always_krylov: bool = False,
    ) -> Spectrum:
        """`journal` gives the place for the saved work of each eigenproblem on the way."""
        if self.record:
            return self.record.solve(effort, journal)
        count, monitor = self.request.count, self.monitor

        def saved(level: Refinable, trial: bool) -> Journal | None:
            return journal([level.settings, trial, count]) if journal else None

        def by_matrix(level: Truncation) -> Trial:
            spectrum = self.problem(level, True).solve(saved(level, True), always_krylov, False)
            edge = spectrum.edge_weights[spectrum.index(0), 0]
            return Trial(-spectrum.leading.real, edge, np.full(2, np.nan), lambda: spectrum)

        def by_map(level: ReturnMap) -> Trial:
            found = level.solve(1, False, self.stack.shell_backend, monitor, saved(level, True))
            errors = found.errors()
            return Trial(-found.z[0].real, errors[0], errors, found.as_spectrum)

        def affordable(level: Any) -> bool:
            if self.return_map is None:
                return bool(level.size < _MOST_MODES * effort)
            return bool(level.seconds < _TRIAL_SECONDS * effort and _MOST_K * effort >= level.K)

        level: Any = self.return_map or self.first
        trial, found = None, {}
        if any(self.free):
            settling = Settling[Any](
                by_map if self.return_map else by_matrix, affordable, self.table.tolerance, monitor
            )
            level, trial, found["settled_to"] = settling(level)
        if trial and (count == 1 or (self.return_map and level.is_slow)):
            spectrum = trial.spectrum()
        elif self.return_map:
            repeats = count > 2 and (self.table.count is not None or count > EIGENPAIRS)
            spectrum = level.solve(
                count, repeats, self.stack.shell_backend, monitor, saved(level, False)
            ).as_spectrum()
        else:
            spectrum = self.problem(level).solve(saved(level, False), always_krylov)
        spectrum.details.update(found, resolution=level.settings)
        return spectrum


def _return_map(
    first: Truncation, options: TruncationOptions, table: SpectrumTable
) -> ReturnMap | None:
    """The return map, if it is asked for or will be the faster.

    It is in Fourier space, where LU's fill grows far faster than the modes. On a mesh, few
    harmonics are needed and time steps are short, so there Γ_S is.
    """
    flow, own_set = first.flow, options.listed is not None or options.follow is not None
    chosen = table.shift is not None or table.window is not None
    if table.solver == "return-map":
        if not flow.driving or own_set or chosen:
            raise InputError(
                "the return map finds the rightmost eigenvalues of a driven flow, on modes of "
                "its own. Remove spectrum.solver, or else spectrum.shift, spectrum.window, "
                "modes.follow and modes.file."
            )
    elif (
        table.solver != "auto"
        or chosen
        or own_set
        or any(first.free)
        or options != TruncationOptions()
        or not 1 <= flow.driving <= 3
    ):
        return None
    space = flow.space().widened(options.r or _FIRST_RADIUS)
    free_in_space = first.free[1] if space.size.key == "domain.spacing" else options.r is None
    free = (options.K is None and flow.driving > 1, free_in_space)
    level = ReturnMap(space, 3 if options.K is None else options.K, free, flow.typical_rate)
    # Under a slow driving Γ_S would need hundreds of harmonics, so the map is worth waiting for.
    allowed = _TRIAL_SECONDS * (3 if level.is_slow else 1 / 4)
    return level if table.solver == "return-map" or level.seconds < allowed else None
