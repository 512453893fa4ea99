"""What every solver is given, and what the workflow may ask of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from mather_hpc.refinement import Resolution, T
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.stack import Stack
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.result import Spectrum


@dataclass(frozen=True)
class Request:
    """What the user asks of the spectrum, with the defaults filled in."""

    count: int
    shift: complex | None
    window: float
    solver: str
    symmetry: bool
    memory: float  # bytes a rank
    is_default_list: bool  # the user gave no count, shift or window
    tolerance: float
    effort: float
    needed: int = 1  # of the eigenpairs, by the sets


@dataclass(frozen=True)
class Context:
    request: Request
    stack: Stack
    monitor: Monitor
    # The place for the saved work of the solve that these settings name
    journal: Callable[[object], Journal | None] = lambda settings: None
    always_krylov: bool = False  # PETSc's options were given, so LAPACK may not stand in


class Solver(Resolution[T], Protocol):
    """A trial finds no more than the search needs. All methods are collective."""

    @property
    def context(self) -> Context: ...

    @property
    def settings(self) -> dict[str, Any]:
        """The values of the case's keys that give this resolution, by table.key."""

    def sizes(self) -> dict[str, Any]:
        """For the summary of a dry run."""

    def spectrum(self, trial: T | None) -> Spectrum:
        """All that was asked for, with what the `trial` at this resolution has done."""
