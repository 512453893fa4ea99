"""The public functions. Keyword arguments are the keys of the case file, and are checked alike.

With a communicator of several ranks, every rank makes the same call and gets the same result.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc import stages
from mather_hpc.case import schema
from mather_hpc.case.reader import CaseSource, read_case
from mather_hpc.case.schema import Case, validated
from mather_hpc.convergence import Convergence, study
from mather_hpc.errors import InputError
from mather_hpc.flow import build
from mather_hpc.flow.datafile import in_memory
from mather_hpc.flow.field import Flow
from mather_hpc.flow.sampling import Function, require_analytic, velocity_of_stream
from mather_hpc.generator import Generator
from mather_hpc.job import Job
from mather_hpc.modes import Balls
from mather_hpc.particles.experiment import Experiment
from mather_hpc.particles.survival import Survival
from mather_hpc.pipeline import Pipeline
from mather_hpc.result import Result
from mather_hpc.runtime.parallel import Comm, SerialComm, on_root
from mather_hpc.runtime.startup import started
from mather_hpc.sets.family import Sets
from mather_hpc.spectrum.eigenpairs import Spectrum
from mather_hpc.spectrum.problem import Problem
from mather_hpc.store.format import STAGES
from mather_hpc.store.layout import read_result
from mather_hpc.store.workspace import Workspace
from mather_hpc.store.xdmf import write_xdmf
from mather_hpc.verdict import Check, assess

FileName = str | os.PathLike[str]


def _tables(keys: Mapping[str, Any], **models: Any) -> list[Any]:
    """Deal keyword arguments out to the tables they belong to; the last reports unknown ones."""
    tables, rest = [], dict(keys)
    for position, (name, model) in enumerate(models.items(), 1):
        names = [key for key in rest if key in model.model_fields or position == len(models)]
        tables.append(validated(model, {key: rest.pop(key) for key in names}, name))
    return tables


def flow_from_function(
    velocity: Function | None = None, *, stream: Function | None = None, **keys: Any
) -> Flow:
    """A flow from velocity(theta, x) or stream(theta, x), with x[0] = x1 and so on as arrays.

    Keys: epsilon, alpha, threshold, project, size, walls, origin. Three sizes make it 3D.
    """
    box, dynamics = _tables(keys, domain=schema.DomainTable, flow=schema.DynamicsTable)
    if stream is None and velocity is not None:
        dimension = 3 if len(box.size or box.walls or ()) == 3 else 2
        return build.from_function(velocity, dynamics, build.make_domain(box, dimension))
    if stream is None or velocity is not None:
        raise InputError("give exactly one of velocity and stream.")
    domain = build.make_domain(box, 2)
    require_analytic(stream, len(dynamics.alpha), domain)
    return build.from_function(
        velocity_of_stream(stream, domain), dynamics, domain, solenoidal=True
    )


def flow_from_arrays(components: Sequence[Any], axes: Mapping[str, Any], **keys: Any) -> Flow:
    """A flow from one array per component. `axes` maps each axis, in order, to its coordinates.

    Keys: epsilon, alpha, harmonics, threshold, project, size, walls.
    """
    box, dynamics = _tables(keys, domain=schema.DomainTable, flow=schema.DynamicsTable)
    if len(components) not in (2, 3):
        raise InputError(
            f"there are {len(components)} components. Give 2 or 3 arrays, one for each."
        )
    named = {f"v{index + 1}": component for index, component in enumerate(components)}
    arrays = {name: in_memory(values) for name, values in {**named, **axes}.items()}
    return build.from_arrays(arrays, list(named), list(axes), dynamics, box, "the data")


def flow_from_case(case: CaseSource, overrides: Mapping[str, Any] | None = None) -> Flow:
    """The flow of a case file, a built-in case or a dictionary."""
    return _flow_of(read_case(case, overrides or {}), None, SerialComm())


def _flow_of(case: Case, flow: Flow | None, comm: Comm) -> Flow:
    table = case.flow
    if flow is not None and table is None:
        return flow
    if flow is not None:
        raise InputError(
            "the flow is given twice. Remove the case's [flow] table, or the argument."
        )
    if table is None:
        raise InputError("the case has no [flow] table. `mather new shear` prints an example.")
    return on_root(comm, lambda: build.from_case(table, case.domain))


def generator_matrix(flow: Flow, **keys: Any) -> tuple[csr_matrix, np.ndarray]:
    """The whole of Γ_S on this process, and its modes. Keys: those of [modes].

    With walls it acts on the odd functions too.
    """
    modes = stages.choose_modes(flow, validated(schema.ModesTable, keys, "modes"), SerialComm())
    listed = modes.modes(flow) if isinstance(modes, Balls) else modes
    return Generator(flow, listed).rows(np.arange(len(listed))), listed.table


def solve(flow: Flow, *, comm: Comm | None = None, quiet: bool = True, **keys: Any) -> Spectrum:
    """Eigenpairs of Γ_S. Keys: those of [modes] and [spectrum]."""
    with started(comm, quiet) as (stack, monitor):
        shape, table = _tables(keys, modes=schema.ModesTable, spectrum=schema.SpectrumTable)
        stages.warn_about(flow, monitor)
        modes = stages.choose_modes(flow, shape, monitor.comm)
        request = stages.make_request(flow, table, stages.EIGENPAIRS, monitor.comm)
        spectrum = Problem(flow, modes, request, stack.backend, monitor).solve()
        return replace(
            spectrum,
            vectors=np.array([spectrum.vectors[row] for row in range(len(spectrum.eigenvalues))]),
        )


def find_sets(
    spectrum: Spectrum, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Sets:
    """Moving sets. Keys: those of [sets], and of [check] for sources that use the cocycle."""
    with started(comm, quiet) as (_, monitor):
        effort, table = _tables(keys, check=schema.CheckTable, sets=schema.SetsTable)
        return stages.build_sets(
            spectrum, table, stages.Cocycle(spectrum.flow, effort, monitor), monitor
        )[0]


def run_particles(
    sets: Sets, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Survival:
    """The particle test. Keys: those of [particles]."""
    with started(comm, quiet) as (_, monitor):
        table = validated(schema.ParticlesTable, keys, "particles")
        stages.particle_bytes(sets.flow, table, monitor.comm)
        return Experiment(sets, stages.schedule_particles(sets, table, monitor), monitor).run()


def check(
    spectrum: Spectrum, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Check:
    """Hold the leading eigenvalue against the Lyapunov exponents. Keys: those of [check]."""
    with started(comm, quiet) as (_, monitor):
        table = validated(schema.CheckTable, keys, "check")
        return assess(spectrum, stages.Cocycle(spectrum.flow, table, monitor).exponents())


def run(
    case: CaseSource,
    output: FileName,
    *,
    overrides: Mapping[str, Any] | None = None,
    flow: Flow | None = None,
    until: str = STAGES[-1],
    resume: bool = False,
    force: bool = False,
    petsc_options: Sequence[str] = (),
    save_every: float = 10.0,
    stop: Callable[[], bool] = lambda: False,
    comm: Comm | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """`mather run`: write a result file and return its summary.

    `flow` stands in for the case's [flow] and [domain]. Once `stop()` is true on any rank, the run
    saves and raises Stopped.
    """
    with started(comm, quiet, petsc_options) as (stack, monitor):
        if until not in STAGES:
            raise InputError(f"there is no stage '{until}'. Use one of {', '.join(STAGES)}.")
        checked = on_root(monitor.comm, lambda: read_case(case, overrides or {}))
        data = (checked.flow.file, checked.flow.coefficients) if checked.flow else ()
        workspace = Workspace(Path(output), monitor.comm, stack.parallel_hdf5)
        workspace.refuse_inputs(case, checked.modes.file, *data)
        with workspace.claimed(resume, force):
            monitor.stop_requested = lambda: workspace.stop_requested(stop())
            job = Job(checked, _flow_of(checked, flow, monitor.comm), stack, monitor, until)
            return Pipeline(job, workspace, petsc_options, save_every).run(resume).summary


def dry_run(
    case: CaseSource, *, overrides: Mapping[str, Any] | None = None, comm: Comm | None = None
) -> dict[str, Any]:
    """`mather run --dry-run`: modes, nonzeros, blocks, solver and memory per rank."""
    with started(comm, quiet=False) as (stack, monitor):
        checked = on_root(monitor.comm, lambda: read_case(case, overrides or {}))
        job = Job(checked, _flow_of(checked, None, monitor.comm), stack, monitor)
        problem = job.problem(exact=True)
        if problem.plan.note:
            monitor.note(problem.plan.note)
        memory = max(problem.plan.bytes_per_rank, job.particle_bytes)
        return problem.details() | {"memory_per_rank": int(memory), "ranks": monitor.comm.size}


def converge(
    case: CaseSource,
    *,
    overrides: Mapping[str, Any] | None = None,
    steps: int = 6,
    max_modes: int = 300_000,
    comm: Comm | None = None,
    quiet: bool = False,
) -> Convergence:
    """`mather converge`: raise K and r in turn, from the case's own, until λ is confirmed."""
    with started(comm, quiet) as (stack, monitor):
        checked = on_root(monitor.comm, lambda: read_case(case, overrides or {}))
        job = Job(checked, _flow_of(checked, None, monitor.comm), stack, monitor, until="spectrum")
        return study(job, steps, max_modes)


def load(path: FileName) -> Result:
    """A result file, whole. It needs neither MPI nor PETSc."""
    return read_result(Path(path))


def plot(
    path: FileName, folder: FileName, *, video: bool = False, format: str = "png"
) -> list[Path]:
    """`mather plot`: draw what the result file holds, and return the files written."""
    from mather_hpc.plots.gallery import draw_all  # Matplotlib is slow to import

    result = load(path)
    if os.access(Path(path).parent, os.W_OK):  # the result may have been renamed
        write_xdmf(result, Path(path))
    return draw_all(result, Path(folder), video, format)
