"""The public functions. Keyword arguments are the keys of the case file, and are checked alike.

With a communicator of several ranks, every rank makes the same call and gets the same result.

The steps of a run are `flow_from_*`, `solve`, `find_sets`, `run_particles` and `check`, each of
which takes an earlier one's result; `residence` and `tracers` need only the flow. `run` does them
all from a case, and saves. `comm` is an MPI communicator, `quiet` hides the progress, and
`overrides` maps "table.key" to a value that replaces the case's.

Inside, `started` starts MPI and PETSc and gives the libraries (`stack`) and the ranks and messages
(`monitor`). `spread` deals an object out to the ranks, and `gathered` makes it whole on each again.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_matrix, vstack

from mather_hpc.errors import InputError
from mather_hpc.inputs import build
from mather_hpc.inputs.case import schema
from mather_hpc.inputs.case.files import inputs_of, remember_files
from mather_hpc.inputs.case.reader import CaseSource, read_case
from mather_hpc.inputs.case.schema import validated
from mather_hpc.inputs.regions import with_regions
from mather_hpc.inputs.sampling import Function
from mather_hpc.particles.experiment import Experiment
from mather_hpc.particles.survival import Survival
from mather_hpc.plumes.result import Tracer
from mather_hpc.results.convergence import Convergence
from mather_hpc.results.result import Result
from mather_hpc.results.stages import STAGES
from mather_hpc.results.summary import flow_summary
from mather_hpc.runtime.launcher import launched_ranks
from mather_hpc.runtime.parallel import Comm, SerialComm, abort_on_lone_exception, on_root
from mather_hpc.runtime.stack import world
from mather_hpc.runtime.startup import started
from mather_hpc.sets.family import Sets
from mather_hpc.spaces.interface import Flow
from mather_hpc.spectrum.result import Spectrum
from mather_hpc.store.layout import read_result
from mather_hpc.store.workspace import Workspace
from mather_hpc.store.xdmf import write_xdmf
from mather_hpc.timescales.result import Residence
from mather_hpc.trust.verdict import Check, assess
from mather_hpc.workflow.analysis import analysis_of
from mather_hpc.workflow.convergence import study
from mather_hpc.workflow.job import Job, flow_of
from mather_hpc.workflow.notices import warn_about
from mather_hpc.workflow.pipeline import Pipeline
from mather_hpc.workflow.residence_stage import find_residence
from mather_hpc.workflow.sets_stage import build_sets
from mather_hpc.workflow.settings import make_context, truncation_options
from mather_hpc.workflow.survival_stage import particle_bytes, schedule_particles
from mather_hpc.workflow.tracer_stage import TracerTask
from mather_hpc.workflow.user_times import times_in

FileName = str | os.PathLike[str]
Line = Sequence[Sequence[float]] | np.ndarray
_Keys = TypeVar("_Keys", bound=schema.FlowKeys)


def _require(value: Any, kind: type, origin: str) -> None:
    """Raise an InputError that names where to get a `kind`, unless the value is one."""
    if not isinstance(value, kind):
        raise InputError(
            f"this takes a {kind.__name__}, not {type(value).__name__}. Get one from {origin}."
        )


def _flow_keys(keys: Mapping[str, Any], model: type[_Keys]) -> _Keys:
    """Return keyword arguments, sorted into [flow], [domain] and [regions], and checked."""
    if launched_ranks()[0] > 1:  # a user's function may fail on one rank alone
        abort_on_lone_exception(world())
    flow = dict(keys)
    domain = _pop_keys_of(schema.DomainTable, flow)
    regions = flow.pop("regions", {})
    return schema.validate_case({"flow": flow, "domain": domain, "regions": regions}, model)


def _pop_keys_of(model: type[schema.CaseTable], keys: dict[str, Any]) -> dict[str, Any]:
    """Remove the keyword arguments that belong to one table from `keys`, and return them."""
    return {key: keys.pop(key) for key in list(keys) if key in model.model_fields}


def _pop_table(model: type[schema.TableT], keys: dict[str, Any], name: str) -> schema.TableT:
    """Remove one table's keyword arguments from `keys`, and return the checked table."""
    return validated(model, _pop_keys_of(model, keys), name)


def flow_from_function(
    velocity: Function | None = None, *, stream: Function | None = None, **keys: Any
) -> Flow:
    """Return the flow of velocity(theta, x) or stream(theta, x), where x[0] is an array of x1.

    Keys: those of [flow] and [domain]. Three sizes make it 3D.
    """
    if (velocity is None) == (stream is None):
        raise InputError("give exactly one of velocity and stream.")
    checked = _flow_keys(keys, schema.FlowKeys)
    if stream is not None:
        return build.from_function(stream, is_stream=True, keys=checked, dimension=2)
    assert velocity is not None
    is_3d = len(checked.domain.size or checked.domain.walls or ()) == 3
    return build.from_function(velocity, is_stream=False, keys=checked, dimension=3 if is_3d else 2)


def flow_from_arrays(components: Sequence[Any], axes: Mapping[str, Any], **keys: Any) -> Flow:
    """Return the flow with one array for each component of the velocity.

    `axes` maps each axis, in order, to its coordinates. Keys: those of [flow] and [domain].
    """
    from mather_hpc.inputs.arrays import dataset_of  # xarray is slow to import
    from mather_hpc.inputs.from_data import from_dataset

    checked = _flow_keys(keys, schema.DataKeys)
    return from_dataset(dataset_of(components, axes), checked, "the data")


def flow_from_dataset(dataset: Any, **keys: Any) -> Flow:
    """Return the flow in an xarray Dataset. Keys: those of [flow] and [domain]."""
    from mather_hpc.inputs.from_data import from_dataset

    flow = from_dataset(dataset, _flow_keys(keys, schema.DataKeys))
    # xarray notes the file that each variable came from. No later output may replace those.
    sources = (item.encoding.get("source") for item in (dataset, *dataset.variables.values()))
    remember_files(flow, {name for name in sources if isinstance(name, str)})
    return flow


def flow_from_case(case: CaseSource, overrides: Mapping[str, Any] | None = None) -> Flow:
    """Return the flow of a case file, a built-in case or a dictionary."""
    checked = read_case(case, overrides or {})
    flow = flow_of(checked, None, SerialComm())
    remember_files(flow, inputs_of(case, checked).names)
    return flow


def generator_matrix(flow: Flow, **keys: Any) -> tuple[csr_matrix, np.ndarray]:
    """Return the whole of Γ_S on this process, and its modes. Keys: those of [modes].

    With walls it acts on the odd functions too. On a mesh it is B^−½ Γ_S B^−½.

    The modes have one row for each row of the matrix, in its order.
    """
    _require(flow, Flow, "flow_from_case or its like")
    if flow.span:
        raise InputError(
            "a record with flow.span has no Γ_S. Give the flow its frequencies instead."
        )
    options = truncation_options(flow, validated(schema.ModesTable, keys, "modes"), SerialComm())
    # No guess at λ is given, and the matrix is left unsplit by symmetries and conjugate blocks.
    matrix = flow.truncation(options).assemble(SerialComm(), None, symmetry=False, twins=False)
    pieces = [rows for _, rows in matrix.pieces(slice(0, len(matrix.modes)))]
    return vstack(pieces, "csr"), matrix.modes


def solve(flow: Flow, *, comm: Comm | None = None, quiet: bool = True, **keys: Any) -> Spectrum:
    """Return eigenpairs, or a span's singular vectors. Keys: those of [modes] and [spectrum].

    The `Spectrum` has the `eigenvalues`, and in `vectors` a row for each, with its coefficients on
    the `modes`. For a span, log(σ)/T stands for the eigenvalue.
    """
    _require(flow, Flow, "flow_from_case or its like")
    with started(comm, quiet) as (stack, monitor):
        modes = _pop_table(schema.ModesTable, keys, "modes")
        table = validated(schema.SpectrumTable, keys, "spectrum")
        warn_about(flow, monitor)
        analysis = analysis_of(flow.spread(monitor.comm))
        task = analysis.task(
            modes, table, schema.SetsTable(), effort=1.0, stack=stack, monitor=monitor
        )
        return task.solve().gathered()


def find_sets(
    spectrum: Spectrum, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Sets:
    """Return the coherent sets. Keys: those of [sets]; and of [check], for sources that step.

    The sets move: `label(t, x)` gives the number of the set that each point is in at time t, or −1.
    """
    _require(spectrum, Spectrum, "solve(flow)")
    with started(comm, quiet) as (stack, monitor):
        check_table = _pop_table(schema.CheckTable, keys, "check")
        table = validated(schema.SetsTable, keys, "sets")
        spectrum = spectrum.spread(monitor.comm)
        flow = spectrum.flow
        checker = analysis_of(flow).checker(flow, check_table, stack, monitor, spectrum)
        sets, _ = build_sets(spectrum, table.in_units(flow.units), checker, monitor)
        return sets.gathered()


def run_particles(
    sets: Sets, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Survival:
    """Return how long the sets keep their particles. Keys: those of [particles].

    The `Survival` has p(t) as `probability` at each `time`, the mean lifetime C as `cumulative`,
    and the `escape_rate`. These pool all sets, and `sets` has the same for each.
    """
    _require(sets, Sets, "find_sets(spectrum)")
    with started(comm, quiet) as (_, monitor):
        table = validated(schema.ParticlesTable, keys, "particles").in_units(sets.flow.units)
        sets = sets.spread(monitor.comm)
        particle_bytes(sets.flow, table, monitor.comm)  # refuses particles that do not fit
        return Experiment(sets, schedule_particles(sets, table, monitor), monitor).run()


def check(
    spectrum: Spectrum, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Check:
    """Return the verdict on the leading eigenvalue, and its evidence. Keys: those of [check]."""
    _require(spectrum, Spectrum, "solve(flow)")
    with started(comm, quiet) as (stack, monitor):
        table = validated(schema.CheckTable, keys, "check")
        spread = spectrum.spread(monitor.comm)
        checker = analysis_of(spread.flow).checker(spread.flow, table, stack, monitor, spread)
        return assess(spectrum, checker.exponents, checker.input_tests)


def residence(
    flow: Flow, *, comm: Comm | None = None, quiet: bool = True, **keys: Any
) -> Residence:
    """Return the residence time, age and exposure time of the water.

    Keys: regions, within, tolerance, effort, and those of [modes].

    The `Residence` evaluates each at any θ and x, by `time`, `age` and `exposure`; its `summary`
    has their means and the verdict, and `dye` gives a region's dye test. `regions` names parts of
    the water, as [regions] does, and `within` is the name of one that is to stand in for the whole
    domain. `tolerance` is the relative error at which refinement ends, and `effort` the factor on
    its budget.
    """
    _require(flow, Flow, "flow_from_case or its like")
    with started(comm, quiet) as (stack, monitor):
        named = _pop_table(schema.RegionKeys, keys, "regions")
        table = _pop_table(schema.SpectrumTable, keys, "spectrum")
        effort = _pop_table(schema.CheckTable, keys, "check").effort
        modes = validated(schema.ModesTable, keys, "modes")
        flow = with_regions(
            flow.spread(monitor.comm), named.regions, named.within, {}, monitor.comm
        )
        context = make_context(
            flow, table, default_count=1, effort=effort, stack=stack, monitor=monitor
        )
        options = truncation_options(flow, modes, monitor.comm)
        return find_residence(flow, options, context).gathered()


def tracers(
    flow: Flow,
    tracers: Mapping[str, Mapping[str, Any]],
    receptors: Mapping[str, Sequence[float]] | None = None,
    *,
    comm: Comm | None = None,
    quiet: bool = True,
    **keys: Any,
) -> dict[str, Tracer]:
    """Return each tracer's concentration and footprints. Keys: regions, tolerance and effort.

    `tracers` and `receptors` are the case's tables of those names. A `Tracer` evaluates its fields
    by `concentration` and `footprint`; its `summary` has the receptors' figures and the verdict.
    """
    _require(flow, Flow, "flow_from_case or its like")
    with started(comm, quiet) as (stack, monitor):
        asked = {"tracers": tracers, "receptors": receptors or {}}
        tables = validated(schema.TracerKeys, asked).in_units(flow.units)
        named = _pop_table(schema.RegionKeys, keys, "regions")
        effort = _pop_table(schema.CheckTable, keys, "check").effort
        table = validated(schema.SpectrumTable, keys, "spectrum")
        flow = with_regions(flow.spread(monitor.comm), named.regions, None, {}, monitor.comm)
        task = TracerTask.of(flow, tables.tracers, tables.receptors)
        context = make_context(
            flow, table, default_count=1, effort=effort, stack=stack, monitor=monitor
        )
        return {name: tracer.gathered() for name, tracer in task.solve(context).items()}


def run(
    case: CaseSource,
    output: FileName,
    *,
    overrides: Mapping[str, Any] | None = None,
    flow: Flow | None = None,
    until: str | None = None,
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

    `until` names the last stage to run. `resume` reuses the saved stages that still hold, and
    `force` replaces an existing output. `save_every` is the seconds between saves of unfinished
    work.
    """
    with started(comm, quiet, petsc_options) as (stack, monitor):
        if until not in (None, *STAGES):
            raise InputError(f"there is no stage '{until}'. Use one of {', '.join(STAGES)}.")
        checked = on_root(monitor.comm, lambda: read_case(case, overrides or {}))
        inputs = on_root(monitor.comm, lambda: inputs_of(case, checked, flow))
        workspace = Workspace(Path(output), monitor.comm, stack.parallel_hdf5)
        workspace.require_free(inputs)
        with workspace.claimed(resume, force):
            monitor.stop_requested = lambda: workspace.stop_requested(stop())
            job = Job(checked, flow_of(checked, flow, monitor.comm), stack, monitor, until)
            return Pipeline(job, workspace, inputs, petsc_options, save_every).run(resume)


def dry_run(
    case: CaseSource, *, overrides: Mapping[str, Any] | None = None, comm: Comm | None = None
) -> dict[str, Any]:
    """`mather run --dry-run`: return the sizes, solver, memory per rank and rough times."""
    with started(comm, quiet=False) as (stack, monitor):
        checked = on_root(monitor.comm, lambda: read_case(case, overrides or {}))
        job = Job(checked, flow_of(checked, None, monitor.comm), stack, monitor)
        sizes = job.task.first.sizes()
        memory = max(sizes["memory_per_rank"], job.particle_bytes)
        if job.task.tolerances:
            monitor.note("these are the first trial's sizes: the run refines until λ has converged")
        return (
            flow_summary(job.flow)
            | sizes
            | {"estimated_seconds": job.seconds()}
            | {"memory_per_rank": int(memory), "ranks": monitor.comm.size}
        )


def converge(
    case: CaseSource,
    *,
    overrides: Mapping[str, Any] | None = None,
    steps: int = 6,
    max_modes: int = 300_000,
    comm: Comm | None = None,
    quiet: bool = False,
) -> Convergence:
    """`mather converge`: raise K and r in turn, from the case's own, until λ is confirmed.

    It returns each resolution's leading eigenvalue and verdict, with the Lyapunov exponents that
    judged them. It ends early after `steps` raises, or before a set S of more than `max_modes`.
    """
    with started(comm, quiet) as (stack, monitor):
        checked = on_root(monitor.comm, lambda: read_case(case, overrides or {}))
        job = Job(checked, flow_of(checked, None, monitor.comm), stack, monitor, until="spectrum")
        return study(job, steps, max_modes)


def calibrate(
    case: CaseSource,
    points: FileName,
    tracer: str | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    flow: Flow | None = None,
    comm: Comm | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """`mather calibrate`: return the diffusivity that fits a table of measured concentrations.

    The summary has the "diffusivity", its plausible "range", the rms "misfit", and a "verdict" that
    says whether the measurements can tell. `tracer` names one of the case's, if it has several. The
    case needs no diffusivity, and `flow` stands in for its [flow] and [domain].
    """
    from mather_hpc.workflow.calibration import calibration  # its reader of tables loads xarray

    with started(comm, quiet) as (stack, monitor):
        checked = on_root(
            monitor.comm, lambda: read_case(case, overrides or {}, noise_needed=False)
        )
        return calibration(checked, flow, Path(points), tracer, stack, monitor)


def load(path: FileName) -> Result:
    """Return all that a result file holds. This needs neither MPI nor PETSc."""
    return read_result(Path(path))


def plot(
    path: FileName,
    folder: FileName,
    *,
    video: bool = False,
    format: str = "png",
    width: float | None = None,
    times: Sequence[float | str] | None = None,
    section: Line | None = None,
    force: bool = False,
) -> list[Path]:
    """`mather plot`: draw what the result file holds, and return the files written.

    It replaces earlier figures, and with `force` any other file but an input.

    `width` is each figure's, in inches. `times` are those of the maps: numbers in the result's
    unit, texts such as "6 h", or dates. `video` adds a film. In layers, `section` has the points
    of a line for the vertical sections, which otherwise follow the deepest channel.
    """
    from mather_hpc.plots.gallery import draw_all  # Matplotlib is slow to import

    result = load(path)
    result.inputs = result.inputs.with_names(path)
    moments = None if times is None else times_in(result.flow, times)
    paths = draw_all(result, Path(folder), video, format, width, moments, force, section)
    if os.access(Path(path).parent, os.W_OK):  # the result may have been renamed
        write_xdmf(result, result.maps, Path(path))
    return paths


def draw(
    result: Result,
    kind: str,
    ax: Any,
    *,
    time: float | str | None = None,
    tracer: str | None = None,
    receptor: str | None = None,
    sigma: float | None = None,
    section: Line | bool = False,
) -> Any:
    """Draw one figure on your Matplotlib axes.

    The kinds are "spectrum", "fibres", "survival", "particles", "residence", "age", "river",
    "release" and "dye".

    Those of a `tracer` are "plume" and "peak", and for a `receptor` "footprint" and "receptor"; by
    default the first of each is drawn. Without a `time`, a plume, the age and the river's share are
    means, and other maps are at 0.

    In layers, a map is at `sigma`, or else of the mean over the depth. `section` draws a vertical
    section instead: along these points, or if True along the deepest channel.

    For a map in colours it returns the image, for a colour bar; otherwise None.
    """
    from mather_hpc.plots.gallery import draw_one

    _require(result, Result, "load(path)")
    moment = None if time is None else times_in(result.flow, [time])[0]
    return draw_one(result, kind, ax, moment, tracer, receptor, sigma, section)


def report(
    path: FileName, output: FileName, *, section: Line | None = None, force: bool = False
) -> Path:
    """`mather report`: write one HTML file, which needs no network.

    It replaces an earlier report, and with `force` any other file but an input. `section` is as
    for `plot`.

    The path of that file is returned.
    """
    from mather_hpc.exports.report import write_report

    return write_report(Path(path), Path(output), force, section)


def export(
    path: FileName,
    output: FileName,
    *,
    field: str | None = None,
    times: Sequence[float | str] | None = None,
    height: str | float | None = None,
    window: Sequence[float] | None = None,
    force: bool = False,
) -> Path:
    """`mather export`: write tables as .csv, a map as .tif, fields as .nc, outlines as .geojson.

    The map is of the `field` with that name in `Result.to_xarray`. It has a band for each of the
    `times`, which are as for `plot`. `height` is "surface", "bed", "mean", a σ or an x3, and
    `window` has x1 and x2 of the lowest corner, and then of the highest.

    It replaces an earlier export, and with `force` any other file but an input.

    The path of that file is returned.
    """
    from mather_hpc.exports.formats import write_export
    from mather_hpc.exports.geotiff import MapChoice

    return write_export(Path(path), Path(output), force, MapChoice(field, times, height, window))


def compare(paths: Sequence[FileName], output: FileName, *, force: bool = False) -> Path:
    """`mather compare`: set results side by side, as a page in .html or as tables in .csv.

    Every change is from the first result. It replaces what `export` may, and returns the path.
    """
    from mather_hpc.exports.comparison.outputs import write_comparison

    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return write_comparison(list(map(Path, several)), Path(output), force)


def inspect(
    case: CaseSource,
    folder: FileName | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    format: str = "png",
    section: Line | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """`mather inspect`: return what was understood of the flow, and draw its map in `folder`.

    A flow in layers gets a vertical section too, along `section` as for `plot`.
    """
    from mather_hpc.workflow.inspection import inspect_case

    figures = None if folder is None else Path(folder)
    return inspect_case(case, overrides or {}, figures, format, force, section)
