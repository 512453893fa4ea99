"""The benchmark's part on ranks: times on 1 and 2, and counts on up to 16."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import Queue
from pathlib import Path
from typing import Any

from benchmark_tools import execute, python, require, row, table

_LONG_STAGE = 10  # seconds on 1 rank
_IDLE = ["drifting-gyres", "--set", "particles.t_max=1"]  # loads the libraries, and does little
_ITERATIONS = ("inner_steps", "passes", "maps")  # of GMRES, block Lanczos or the return map


def _run(words: list, ranks: int, folder: Path, *options: str) -> dict:
    """The summary, with each rank's ledger and the time from launch to exit."""
    counts, output = folder / "counts.json", folder / "counted.h5"
    command = [*python("counted_run.py"), counts, *words, "--json", "-o", output]
    began = time.perf_counter()
    summary = json.loads(execute(command, ranks, mpi_options=options))
    whole = time.perf_counter() - began
    times = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in summary["seconds"].items())
    print(f"{Path(words[0]).stem} on {ranks}: {whole:.1f} s ({times})", file=sys.stderr)
    return summary | {"whole": whole, "ledgers": json.loads(counts.read_text())}


def _largest(run: dict, count: str, stage: str | None = None) -> float:
    """Of any rank, in one stage or in any."""
    return max(
        entries[count]
        for ledger in run["ledgers"]
        for name, entries in ledger.items()
        if stage in (None, name)
    )


def _agree(run: dict, other: dict) -> bool:
    return abs(run["leading"][0] / other["leading"][0] - 1) < 4e-3


def _speed_up(name: str, words: list, repeats: int, folder: Path) -> dict:
    """Prints the rows of a case. It returns a run on 1 rank, with its best spectrum time."""
    runs = [[_run([*words, "--force"], n, folder) for n in (1, 2)] for _ in range(repeats)]
    require(all(_agree(*pair) for pair in runs), name)
    seconds = [[run["seconds"] | {"launch to exit": run["whole"]} for run in pair] for pair in runs]
    for stage in seconds[0][0]:
        one, two = (min(pair[side][stage] for pair in seconds) for side in (0, 1))
        if one > _LONG_STAGE or stage == "launch to exit":
            row(name, stage, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}")
    # The first may have compiled kernels, which takes memory.
    return runs[-1][0] | {"best": min(pair[0]["spectrum"] for pair in seconds)}


def _messages(words: list, stage: str, ranks: int, folder: Path) -> dict:
    """Open MPI counts for a whole process, so a stage is run alone, from the one before."""
    log = folder / f"messages-{ranks}-{stage}"
    settings = {"enable": 1, "enable_output": 3, "filename": log}
    options = (w for k, v in settings.items() for w in ("--mca", f"pml_monitoring_{k}", str(v)))
    start = "--force" if stage == "spectrum" else "--resume"
    run = _run([*words, start, "--until", stage], ranks, folder, *options)
    lines = [
        [line.split() for line in path.read_text().splitlines() if line.startswith("E\t")]
        for path in folder.glob(f"{log.name}.*")
    ]
    sent, messages = (max(sum(int(w[k]) for w in own) for own in lines) for k in (3, 5))
    for path in folder.glob(f"{log.name}.*"):
        path.unlink()
    return run | {"sent": sent, "messages": messages}


def _iterations(run: dict) -> str:
    return next((str(run[key]) for key in _ITERATIONS if key in run), "none")


def _counted(words: list, alone: dict, ranks: int, folder: Path) -> list[str]:
    """Each cell has the largest rank's memory, its share of the work, its messages and bytes."""
    cells = []
    for stage in alone["seconds"]:
        run = _messages(words, stage, ranks, folder)
        require(_agree(run, alone), f"{words[0]} on {ranks} ranks")
        work = _largest(run, "work", stage) / max(_largest(alone, "work", stage), 0.01)
        cells.append(
            f"{_largest(run, 'peak') / 1e6:.0f} MB, {work:.0%}, "
            f"{run['messages'] / 1e3:.3g}k, {run['sent'] / 1e6:.0f} MB"
        )
    return [*cells, _iterations(run)]


def _peak(words: list, ranks: int, folder: Path) -> float:
    return _largest(_run([*words, "--force"], ranks, folder), "peak")


def _core_each() -> ProcessPoolExecutor:
    """For runs that are counted, not timed. Ranks that share a core take turns at little cost."""
    cores: Queue = Queue()
    for core in os.sched_getaffinity(0):
        cores.put(core)
    return ProcessPoolExecutor(min(cores.qsize(), 2), initializer=_keep_to_one, initargs=(cores,))


def _keep_to_one(cores: Queue) -> None:
    os.sched_setaffinity(0, [cores.get()])


def _in_own_folder(parent: Path, job: Callable, *arguments: Any) -> Any:
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        return job(*arguments, Path(folder))


def _side_by_side(name: str, words: list, alone: float, repeats: int, folder: Path) -> None:
    """Two runs that need nothing of each other show what the machine allows two ranks."""
    job = partial(_in_own_folder, folder, _run, [*words, "--until", "spectrum"], 1)
    with _core_each() as pool:
        pairs = [
            [each.result() for each in [pool.submit(job) for _ in range(2)]] for _ in range(repeats)
        ]
    both = min(max(run["seconds"]["spectrum"] for run in pair) for pair in pairs)
    row(
        name,
        "two spectra side by side",
        f"{2 * alone:.1f} s",
        f"{both:.1f} s",
        f"{2 * alone / both:.2f}",
    )


def scaling(meshes: dict[str, list], boxes: dict[str, list], quick: bool, folder: Path) -> None:
    cases, repeats = meshes | boxes, 1 if quick else 3
    table("default settings", "stage", "1 rank", "2 ranks", "ratio")
    alone = {name: _speed_up(name, words, repeats, folder) for name, words in cases.items()}
    for name, words in meshes.items():
        _side_by_side(name, words, alone[name]["best"], repeats, folder)
    with _core_each() as pool:
        submit = partial(pool.submit, _in_own_folder, folder)
        idle = [submit(_peak, _IDLE, ranks) for ranks in (1, 8)]
        of_eight = {name: submit(_peak, words, 8) for name, words in meshes.items()}
        counts = {
            name: {
                ranks: submit(_counted, cases[name], alone[name], ranks)
                for ranks in ([4] if quick else [4, 16])
            }
            for name in [*meshes, *list(boxes)[:1]]
        }
        table("the largest rank", "1 rank", "of 8", "idle, 1", "idle, of 8", "share beyond idle")
        for name, future in of_eight.items():
            peaks = [_largest(alone[name], "peak"), *(each.result() for each in (future, *idle))]
            share = (peaks[1] - peaks[3]) / (peaks[0] - peaks[2])
            row(name, *(f"{size / 1e6:.0f} MB" for size in peaks), f"{share:.2f}")
        for name, rows in counts.items():
            run, stages = alone[name], list(alone[name]["seconds"])
            table(name, *stages, "iterations")
            sizes = (
                f"{_largest(run, 'peak', stage) / 1e6:.0f} MB, {_largest(run, 'work', stage):.1f} s"
                for stage in stages
            )
            row("1 rank", *sizes, _iterations(run))
            for ranks, cells in rows.items():
                row(f"{ranks} ranks", *cells.result())
