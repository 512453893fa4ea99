"""An eigenproblem, set up and sized but not yet solved."""

from importlib import import_module
from typing import Any, cast

import numpy as np

from mather_hpc.blocks import Decomposition
from mather_hpc.flow.field import Flow
from mather_hpc.generator import Generator
from mather_hpc.modes import Balls, ModeSet, rim_of_listed
from mather_hpc.report import counted
from mather_hpc.runtime.memory import gigabytes
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spectrum.backend import Backend
from mather_hpc.spectrum.eigenpairs import Spectrum, collect
from mather_hpc.spectrum.plan import baseline_bytes, make_plan, require_room
from mather_hpc.spectrum.search import Journal, Search
from mather_hpc.spectrum.selection import Nearest, Request, Rightmost, Selection

_TIE = 1e-10  # of Γ_S's largest entry


class Problem:
    """Construction is collective, and refuses what will not fit before allocating it."""

    def __init__(
        self,
        flow: Flow,
        modes: Balls | ModeSet,
        request: Request,
        backend: str,
        monitor: Monitor,
        exact: bool = False,
    ) -> None:
        self._request, self._monitor = request, monitor
        self._backend = cast(Backend, import_module(f"mather_hpc.spectrum.{backend}"))
        comm = monitor.comm
        size = len(modes) if isinstance(modes, ModeSet) else modes.estimated_size(flow)
        require_room(size, baseline_bytes(size, request.count, comm.size), request.memory)
        self._shape = modes
        generator = Generator(flow, modes if isinstance(modes, ModeSet) else modes.modes(flow))
        # Conjugate blocks share a solve only if conjugate eigenvalues are equally wanted.
        use_twins = request.shift is None or not request.shift.imag
        self.parts = Decomposition(generator, comm, request.symmetry, use_twins)
        self.plan = make_plan(
            self.parts, request.solver, request.count, request.memory, self._backend, comm, exact
        )

    def details(self) -> dict[str, Any]:
        sizes = self.parts.component_sizes
        return {
            "modes": len(self.parts.generator.modes),
            "nonzeros": self.parts.nonzeros,
            "velocity_modes": int(
                self.parts.generator.flow.above(self.parts.generator.flow.threshold).sum()
            ),
            "blocks": len(sizes),
            "largest_block": int(sizes.max(initial=0)),
            "sectors": len(self.parts.blocks),
            "largest_sector": max((block.size for block in self.parts.blocks), default=0),
            "solver": self.plan.solver,
            "memory_per_rank": int(self.plan.bytes_per_rank),
        }

    def solve(self, journal: Journal | None = None, always_krylov: bool = False) -> Spectrum:
        request, generator, monitor = self._request, self.parts.generator, self._monitor
        details = self.details()
        if self.plan.note:
            monitor.warn(self.plan.note)
        monitor.note(
            f"spectrum: {details['modes']:,} modes, {details['nonzeros']:,} nonzeros, "
            f"{counted(details['blocks'], 'block')}; {self.plan.solver}, up to "
            f"{gigabytes(self.plan.bytes_per_rank)} a rank"
        )
        tie = _TIE * generator.scale
        selection: Selection = (
            Rightmost(request.count, request.window, tie, generator.flow)
            if request.shift is None
            else Nearest(request.count, request.shift, tie, generator.flow)
        )
        always_krylov = always_krylov or request.solver == "filter"
        search = Search(
            self.parts, selection, self.plan, self._backend, monitor, journal, always_krylov
        )
        search.run()
        rim: tuple[np.ndarray, np.ndarray] = (
            rim_of_listed(self._shape)
            if isinstance(self._shape, ModeSet)
            else self._shape.rim(generator.modes, generator.flow)
        )
        return collect(search, rim, details, monitor.comm)
