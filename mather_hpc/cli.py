"""The `mather` command: a thin layer on the public functions.

Each subcommand is a function here, and imports what it needs when it runs, so that `--help` and
`mather show` start at once. Under mpirun only rank 0 prints.

The functions `_run`, `_show` and so on take the parsed arguments, and return an exit status or None
for 0. `launched_rank` is this process's rank as the launcher gave it, without starting MPI.
"""

import argparse
import atexit
import gc
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import mather_hpc
from mather_hpc.errors import InputError, Stopped, exit_status, explain
from mather_hpc.runtime.launcher import launched_rank
from mather_hpc.workflow.report import describe

Arguments = argparse.Namespace

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)  # which a scheduler sends before a time limit
_INTERRUPTED = 130  # the shell's exit status for Ctrl-C


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are InputErrors, and so are printed once like any other."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mather",
        description="Find coherent sets of a quasi-periodically driven flow, and test them.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input, 75 stopped early and resumable.",
    )
    parser.add_argument(
        "--version", action="version", version=f"mather_hpc {mather_hpc.__version__}"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        action: Callable[[Arguments], int | None], summary: str, epilog: str | None = None
    ) -> argparse.ArgumentParser:
        """Add the subcommand that has the function's name."""
        name = action.__name__.removeprefix("_")
        # No abbreviations: a later flag would make a script's shortened one ambiguous.
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        sub.set_defaults(action=action)
        return sub

    run = command(
        _run, "run a case and write a result file", epilog="Options after -- go to PETSc."
    )
    converge = command(
        _converge, "raise the resolution step by step until the eigenvalue is confirmed"
    )
    calibrate = command(_calibrate, "fit the diffusivity to measured salinity or dye")
    show = command(_show, "print the summary of a result file")
    plot = command(_plot, "draw the figures of a result file")
    report = command(_report, "write a result as one HTML page, which needs no network")
    export = command(
        _export,
        "write the tables as .csv, a map as .tif, all fields as .nc, or outlines as .geojson",
    )
    compare = command(_compare, "set the results of several scenarios side by side")
    new = command(_new, "print a case to start from: for your data files, or a built-in one")
    inspect = command(_inspect, "say what was understood of a case's flow, and map it")
    command(_doctor, "say what is installed, what is wrong and how to repair it")

    for sub in (run, converge, calibrate, inspect):
        sub.add_argument("case", metavar="CASE", help="a case file, or the name of a built-in case")
    for sub in (run, converge, calibrate, inspect, new):
        sub.add_argument(
            "--set", action="append", default=[], metavar="TABLE.KEY=VALUE", help="override a key"
        )
    for sub in (run, converge, calibrate, show, inspect):
        sub.add_argument("--json", action="store_true", help="print the summary as JSON")
    for sub in (show, plot, report, export):
        sub.add_argument("result", metavar="OUT.h5", type=Path)
    for sub in (plot, converge, inspect):
        sub.add_argument(
            "-o",
            "--output",
            metavar="DIR",
            type=Path,
            default=Path(),
            help="folder for the figures",
        )
        sub.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    report.add_argument("-o", "--output", metavar="FILE", type=Path, help="OUT.html")
    export.add_argument("-o", "--output", metavar="FILE", type=Path, required=True)
    compare.add_argument(
        "results", metavar="OUT.h5", nargs="+", type=Path, help="changes are from the first"
    )
    compare.add_argument(
        "-o", "--output", metavar="FILE", type=Path, help=".html or .csv; or else the terminal"
    )
    for sub in (report, export, compare, plot, converge, inspect):
        sub.add_argument("--force", action="store_true", help="replace a file of another origin")
    for sub in (plot, report, inspect):
        sub.add_argument(
            "--section",
            nargs="+",
            type=float,
            metavar="X1 X2",
            help="the points of a line for vertical sections (the deepest channel)",
        )
    _add_run_options(run)
    converge.add_argument("--steps", type=_natural, default=6, help="the most refinements (6)")
    converge.add_argument(
        "--max-modes", type=_natural, default=300_000, help="the largest set tried (300000)"
    )
    calibrate.add_argument("points", metavar="POINTS.csv", help="the samples' places and values")
    calibrate.add_argument("--tracer", metavar="NAME", help="which of [tracers] was measured")
    plot.add_argument("--video", action="store_true", help="add a film: MP4, or GIF without ffmpeg")
    plot.add_argument("--width", type=float, metavar="INCHES", help="of each figure")
    for sub in (plot, export):
        sub.add_argument(
            "--times", nargs="+", metavar="T", help='of the maps, such as 0 "6 h" 2000-07-15'
        )
    _add_map_options(export)
    new.add_argument(
        "names",
        metavar="FILE",
        nargs="*",
        help="data files, or a built-in case's name; nothing lists those",
    )
    return parser


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument("-o", "--output", metavar="OUT.h5", type=Path, help="the result file")
    run.add_argument(
        "--until",
        metavar="STAGE",
        help="spectrum, fibres, survival or check; or residence or tracers alone",
    )
    run.add_argument(
        "--resume", action="store_true", help="reuse whatever was saved and still holds"
    )
    run.add_argument(
        "--force", action="store_true", help="replace the output once the new one is whole"
    )
    run.add_argument(
        "--dry-run", action="store_true", help="print the size, solver and memory, and stop"
    )
    run.add_argument(
        "--save-every", type=float, default=10.0, metavar="SECONDS", help="of unfinished work (10)"
    )


def _add_map_options(export: argparse.ArgumentParser) -> None:
    export.add_argument(
        "--field", metavar="NAME", help="of a .tif, such as age; a wrong name lists them all"
    )
    export.add_argument("--height", help="in layers: surface, bed, a sigma, or mean (the default)")
    export.add_argument(
        "--window",
        nargs=4,
        type=float,
        metavar=("WEST", "SOUTH", "EAST", "NORTH"),
        help="a part of the map, in the flow's coordinates",
    )


def _natural(text: str) -> int:
    """Return an option's value as a whole number of 0 or more, for argparse."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of 0 or more")
    return int(text)


def _overrides(arguments: Arguments) -> dict[str, Any]:
    """Return the values of all --set options, by "table.key"."""
    from mather_hpc.inputs.case.reader import parse_override

    return dict(map(parse_override, arguments.set))


def _section(arguments: Arguments) -> list[list[float]] | None:
    """Return the numbers after --section in pairs."""
    numbers = arguments.section
    return numbers and [numbers[first : first + 2] for first in range(0, len(numbers), 2)]


def _print(summary: dict[str, Any], arguments: Arguments, text: str | None = None) -> None:
    """Print the summary as JSON if --json asks for that, and else `text` or a description."""
    if launched_rank() == 0:
        print(json.dumps(summary) if arguments.json else text or describe(summary), flush=True)


def _run(arguments: Arguments) -> None:
    if arguments.dry_run:
        _print(mather_hpc.dry_run(arguments.case, overrides=_overrides(arguments)), arguments)
        return
    if arguments.output is None:
        raise InputError("the run has nowhere to write. Add -o OUT.h5.")
    # The handlers only note a signal. The run asks `stop` for them, and saves before it ends.
    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, frame: signals.append(number))
    run = mather_hpc.run  # this loads the numerical libraries
    gc.freeze()  # so that the collector never scans their objects again
    summary = run(
        arguments.case,
        arguments.output,
        overrides=_overrides(arguments),
        until=arguments.until,
        resume=arguments.resume,
        force=arguments.force,
        petsc_options=arguments.petsc_options,
        save_every=arguments.save_every,
        stop=lambda: bool(signals),
    )
    for number in _STOP_SIGNALS:  # Python's exit would restore the fatal default
        signal.signal(number, signal.SIG_IGN)
    _print(summary, arguments, describe(summary, arguments.output))


def _converge(arguments: Arguments) -> None:
    from mather_hpc.inputs.case.files import inputs_of
    from mather_hpc.inputs.case.reader import read_case
    from mather_hpc.plots.curves import convergence_figure
    from mather_hpc.plots.files import make_folder, require_free, save

    make_folder(arguments.output)
    path = arguments.output / f"converge.{arguments.format}"
    if path.exists():
        inputs = inputs_of(arguments.case, read_case(arguments.case, _overrides(arguments)))
        require_free([path], inputs, arguments.force)
    study = mather_hpc.converge(
        arguments.case,
        overrides=_overrides(arguments),
        steps=arguments.steps,
        max_modes=arguments.max_modes,
    )
    if launched_rank() == 0:
        save(lambda: convergence_figure(study), path)
        print(f"mather: wrote {path}", file=sys.stderr)
    _print(study.summary, arguments, str(study))


def _calibrate(arguments: Arguments) -> None:
    from mather_hpc.workflow.report.calibration_lines import calibration_lines
    from mather_hpc.workflow.report.terminal import text_of

    summary = mather_hpc.calibrate(
        arguments.case, arguments.points, arguments.tracer, overrides=_overrides(arguments)
    )
    _print(summary, arguments, text_of(calibration_lines(summary)))


def _show(arguments: Arguments) -> None:
    from mather_hpc.store.format import read_summary

    summary = read_summary(arguments.result)
    _print(summary, arguments, describe(summary, arguments.result))


def _plot(arguments: Arguments) -> None:
    if launched_rank() == 0:
        paths = mather_hpc.plot(
            arguments.result,
            arguments.output,
            video=arguments.video,
            format=arguments.format,
            width=arguments.width,
            times=arguments.times,
            section=_section(arguments),
            force=arguments.force,
        )
        print(*paths, sep="\n")


def _report(arguments: Arguments) -> None:
    if launched_rank() == 0:
        output = arguments.output or arguments.result.with_suffix(".html")
        section = _section(arguments)
        print(mather_hpc.report(arguments.result, output, section=section, force=arguments.force))


def _export(arguments: Arguments) -> None:
    if launched_rank() == 0:
        path = mather_hpc.export(
            arguments.result,
            arguments.output,
            field=arguments.field,
            times=arguments.times,
            height=arguments.height,
            window=arguments.window,
            force=arguments.force,
        )
        print(path)


def _compare(arguments: Arguments) -> None:
    from mather_hpc.exports.comparison.outputs import comparison_text

    if launched_rank() != 0:
        return
    if arguments.output:
        print(mather_hpc.compare(arguments.results, arguments.output, force=arguments.force))
    else:
        print(comparison_text(arguments.results))


def _new(arguments: Arguments) -> None:
    from mather_hpc.inputs.case.builtin import builtin_names, template

    names = arguments.names
    if not names:
        print(*builtin_names(), sep="\n")
    elif len(names) == 1 and (names[0] in builtin_names() or not _looks_like_file(names[0])):
        print(template(names[0]).rstrip())  # which suggests the nearest for a misspelt name
    else:
        from mather_hpc.inputs.suggest import case_for

        print(case_for(names, _flow_overrides(arguments)))


def _looks_like_file(name: str) -> bool:
    return any(character in name for character in "./*") or os.path.isfile(name)


def _flow_overrides(arguments: Arguments) -> dict[str, Any]:
    """Return the keys of [flow] that --set gives, and refuse any other."""
    keys = {}
    for dotted_key, value in _overrides(arguments).items():
        table, _, key = dotted_key.partition(".")
        if table != "flow" or "." in key:
            raise InputError(
                f"`mather new` takes whole keys of [flow] only. Put {dotted_key} in the case that "
                "it prints."
            )
        keys[key] = value
    return keys


def _inspect(arguments: Arguments) -> None:
    if launched_rank() == 0:
        summary = mather_hpc.inspect(
            arguments.case,
            arguments.output,
            overrides=_overrides(arguments),
            format=arguments.format,
            section=_section(arguments),
            force=arguments.force,
        )
        _print(summary, arguments)


def _doctor(arguments: Arguments) -> int:
    from mather_hpc.runtime.doctor import examine

    report, healthy = examine()
    if launched_rank() == 0:
        print(report, flush=True)
    return 0 if healthy else 1


def _drop_unwritable_output() -> None:
    """Discard output that cannot be written, or Python would retry at exit and complain."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _prepare_process() -> None:
    """Set what must be set before the numerical libraries load."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the ranks already fill the cores
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # our lock and renames protect files
    # InfiniBand, or HPE's Slingshot (cxi)
    has_fast_network = any(Path("/sys/class/infiniband").glob("*")) or any(
        Path("/dev").glob("cxi*")
    )
    if not has_fast_network:  # the ^ excludes transports that Open MPI would probe for 0.1 s each
        os.environ.setdefault("OMPI_MCA_mtl", "^psm,psm2,ofi")
    # Loading the libraries makes a million objects, none of them garbage.
    # So the collector runs rarely, and at exit not at all.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _parse(words: list[str]) -> Arguments:
    """Return the parsed command line, with the words after -- as `petsc_options`."""
    end = words.index("--") if "--" in words else len(words)
    arguments = _parser().parse_args(words[:end])
    arguments.petsc_options = words[end + 1 :]
    if arguments.petsc_options and arguments.action is not _run:
        raise InputError("only `mather run` takes options after --. Use PETSC_OPTIONS here.")
    return arguments


def main() -> int:
    """Run the command in `sys.argv`, and return its exit status."""
    _prepare_process()
    try:
        arguments = _parse(sys.argv[1:])
        status = int(arguments.action(arguments) or 0)
        print(end="", flush=True)  # so that a failure to write is handled below
        return status
    except BrokenPipeError:  # as in `mather show OUT.h5 | head`
        _drop_unwritable_output()
        return 0
    except KeyboardInterrupt:
        print("mather: interrupted. --resume goes on from what was saved.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        _drop_unwritable_output()
        if launched_rank() == 0:
            kind = "" if isinstance(error, Stopped) else "error: "
            print(f"mather: {kind}{explain(error)}", file=sys.stderr, flush=True)
        elif "mpi4py.MPI" not in sys.modules or sys.modules["mpi4py.MPI"].COMM_WORLD.size == 1:
            # The launcher kills all ranks when one fails. Without MPI_Finalize to wait in, this
            # rank must give rank 0 the time to print the message.
            time.sleep(2)
        return exit_status(error)
