"""The stages, from checked settings to the mathematical modules. Files are the pipeline's job."""

from functools import cached_property
from pathlib import Path

import numpy as np

from mather_hpc.case.schema import (
    CheckTable,
    ModesTable,
    ParticlesTable,
    SetsTable,
    SpectrumTable,
    require_length,
)
from mather_hpc.case.table import read_table
from mather_hpc.cocycle.lyapunov import Exponents, lyapunov_exponents
from mather_hpc.cocycle.resolution import Resolution, choose_resolution
from mather_hpc.errors import InputError
from mather_hpc.flow.field import Flow
from mather_hpc.modes import Balls, ModeSet, default_resolution
from mather_hpc.particles.schedule import Schedule, make_schedule, particle_grid, time_steps
from mather_hpc.runtime.memory import INTERPRETER_BYTES, gigabytes, memory_per_rank
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import Comm, on_root
from mather_hpc.sets.build import Fibres, carried_by_cocycle, evaluate_fibres, independent_fibres
from mather_hpc.sets.family import Recipe, Sets
from mather_hpc.spectrum.eigenpairs import Spectrum
from mather_hpc.spectrum.selection import Request, default_window
from mather_hpc.verdict import resonance_warning

EIGENPAIRS = 10
_BYTES_PER_PARTICLE = 80


def warn_about(flow: Flow, monitor: Monitor) -> None:
    if resonance := resonance_warning(flow.alpha):
        monitor.warn(resonance)
    if flow.report.get("projected"):
        monitor.note(
            f"flow: removed the divergent part, {flow.report['divergent_share']:.3%} (rms)"
        )
    if (unexplained := flow.report.get("unexplained_share")) is not None:
        message = (
            f"harmonics up to {flow.report['harmonics']} leave {unexplained:.3%} (rms) of the "
            "flow unexplained"
        )
        if unexplained > 0.01:
            monitor.warn(f"{message}. Check flow.alpha, or raise flow.harmonics.")
        else:
            monitor.note(f"flow: {message}")


def choose_modes(flow: Flow, table: ModesTable, comm: Comm) -> Balls | ModeSet:
    dimension = flow.domain.dimension
    if (file := table.file) is not None:
        rows = on_root(comm, lambda: read_table(Path(file)).modes(flow.driving, dimension))
        return ModeSet.from_rows(rows, flow.driving)
    require_length("modes.follow", table.follow, flow.driving, "driving frequency")
    for row in table.follow or ():
        require_length("a row of modes.follow", row, dimension, "space dimension")
    K, r = default_resolution(flow)
    if table.r is not None and table.r < flow.domain.wave_scales.min():
        raise InputError(
            f"modes.r = {table.r:g} keeps only the neutral modes n = 0. Raise it to 1 or more."
        )
    follow = np.array(table.follow) if table.follow else None
    return Balls(
        K if table.K is None else table.K,
        table.r or r,
        table.driving_norm,
        table.physical_norm,
        follow,
    )


def eigenpairs_for(sets: SetsTable) -> int:
    """The default count. SEBA needs many, since most eigenpairs are near-copies of a few."""
    return max(EIGENPAIRS, sets.mode + (8 * sets.count if sets.method == "SEBA" else 1))


def make_request(flow: Flow, table: SpectrumTable, default_count: int, comm: Comm) -> Request:
    return Request(
        table.count or default_count,
        None if table.shift is None else complex(*table.shift),
        default_window(flow) if table.window is None else table.window,
        table.solver,
        table.symmetry,
        1e9 * table.memory_gb if table.memory_gb else memory_per_rank(comm),
    )


class Cocycle:
    """The cocycle's resolution and exponents, each worked out when first needed."""

    def __init__(
        self, flow: Flow, table: CheckTable, monitor: Monitor, known: Exponents | None = None
    ) -> None:
        self._flow, self._table, self._monitor, self._exponents = flow, table, monitor, known

    @cached_property
    def resolution(self) -> Resolution:
        return choose_resolution(self._flow, self._table.effort, self._monitor)

    def exponents(self) -> Exponents:
        if self._exponents is None:
            table = self._table
            self._exponents = lyapunov_exponents(
                self._flow,
                self.resolution,
                table.functions,
                table.trajectories,
                table.effort,
                self._monitor,
            )
        return self._exponents


def starting_angles(flow: Flow, table: SetsTable) -> np.ndarray:
    require_length("sets.theta0", table.theta0, flow.driving, "driving frequency")
    return np.array(table.theta0 or [0.0] * flow.driving, float)


def build_sets(
    spectrum: Spectrum, table: SetsTable, cocycle: Cocycle, monitor: Monitor
) -> tuple[Sets, Fibres]:
    theta0 = starting_angles(spectrum.flow, table)
    spectrum.index(table.mode)
    modes, imaginary = np.array([table.mode]), np.array([False])
    if table.method == "SEBA":
        modes, imaginary = independent_fibres(spectrum, theta0, table.mode, table.count - 1)
    recipe = Recipe(table.method, table.source, table.q, table.sign, theta0, modes, imaginary)
    report: dict[str, float] = {}
    if table.source != "eigenfunction":
        recipe, report = carried_by_cocycle(
            recipe,
            spectrum,
            cocycle.resolution,
            cocycle.exponents,
            table.horizon,
            table.dimension,
            monitor,
        )
    sets = Sets(spectrum, recipe)
    fibres = evaluate_fibres(sets, report, monitor.comm)
    for index, minimum in enumerate(fibres.report.get("minima", ())):
        if minimum < -0.2:
            monitor.warn(
                f"SEBA's set {index} is not reliable (minimum {minimum:.2f}). Try another "
                "sets.count."
            )
    return sets, fibres


def particle_bytes(flow: Flow, table: ParticlesTable, comm: Comm) -> float:
    """Collective: the memory of a rank. It refuses particles that cannot be run."""
    time_steps(flow, table.dt, table.check_every)
    count = np.prod(particle_grid(table.count, flow.domain), dtype=float)
    frames = 3 if table.snapshots is None else len(table.snapshots)
    needed = INTERPRETER_BYTES + _BYTES_PER_PARTICLE * (
        count / comm.size + frames * min(count, table.stored)
    )
    if needed > (available := memory_per_rank(comm)):
        raise InputError(
            f"the particles do not fit in memory: {count:,.0f} need {gigabytes(needed)} a rank, "
            f"and {gigabytes(available)} is there. Lower particles.count or particles.stored, or "
            "use more nodes."
        )
    return float(needed)


def schedule_particles(sets: Sets, table: ParticlesTable, monitor: Monitor) -> Schedule:
    # Rounded, so that the last digits of λ cannot move a snapshot.
    rate = abs(float(f"{sets.eigenvalue.real:.8g}"))
    schedule = make_schedule(sets.flow, rate, **table.model_dump())
    end = schedule.last_check * schedule.check_every
    if any(time > end + schedule.check_every / 2 for time in table.snapshots or ()):
        monitor.note(f"survival: snapshots after the end, t = {end:.4g}, are left out")
    if table.dt and schedule.dt < 0.999 * table.dt:
        monitor.note(f"survival: dt is {schedule.dt:.4g}, so that it divides particles.check_every")
    usual = time_steps(sets.flow, None, None)[0]
    if schedule.dt > 10 * usual:
        monitor.warn(
            f"particles.dt = {schedule.dt:.3g} is too long for this flow. Use about {usual:.2g}."
        )
    return schedule
