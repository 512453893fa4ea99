"""The benchmark's part on ranks: times on 1 and 2, and counts on up to 16."""

import json
import time
from pathlib import Path

from benchmark_tools import execute, python, require, row, table

_LONG_STAGE = 10  # seconds on 1 rank
_ITERATIONS = ("inner_steps", "passes", "maps")  # of GMRES, block Lanczos or the return map


def _run(words: list, ranks: int, folder: Path, *options: str) -> dict:
    """The summary, with each rank's ledger and the time from launch to exit."""
    counts, output = folder / "counts.json", folder / "counted.h5"
    command = [*python("counted_run.py"), counts, *words, "--json", "-o", output]
    began = time.perf_counter()
    summary = json.loads(execute(command, ranks, mpi_options=options))
    return summary | {
        "whole": time.perf_counter() - began,
        "ledgers": json.loads(counts.read_text()),
    }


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


def speed_up(name: str, words: list, repeats: int, folder: Path) -> dict:
    """Prints the rows of a case, and returns a run on 1 rank."""
    runs = [[_run([*words, "--force"], n, folder) for n in (1, 2)] for _ in range(repeats)]
    require(all(_agree(*pair) for pair in runs), name)
    seconds = [[run["seconds"] | {"launch to exit": run["whole"]} for run in pair] for pair in runs]
    for stage in seconds[0][0]:
        one, two = (min(pair[side][stage] for pair in seconds) for side in (0, 1))
        if one > _LONG_STAGE or stage == "launch to exit":
            row(name, stage, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}")
    return runs[0][0]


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
    return str(next(run[key] for key in _ITERATIONS if key in run))


def counts(name: str, words: list, alone: dict, ranks: list[int], folder: Path) -> None:
    """Each cell has the largest rank's memory, its share of the work, its messages and bytes."""
    stages = list(alone["seconds"])
    table(name, *stages, "iterations")
    peaks = (f"{_largest(alone, 'peak', stage) / 1e6:.0f} MB" for stage in stages)
    row("1 rank", *peaks, _iterations(alone))
    for count in ranks:
        cells = []
        for stage in stages:
            run = _messages(words, stage, count, folder)
            require(_agree(run, alone), f"{name} on {count} ranks")
            work = _largest(run, "work", stage) / max(_largest(alone, "work", stage), 0.01)
            cells.append(
                f"{_largest(run, 'peak') / 1e6:.0f} MB, {work:.0%}, "
                f"{run['messages'] / 1e3:.3g}k, {run['sent'] / 1e6:.0f} MB"
            )
        row(f"{count} ranks", *cells, _iterations(run))


def memory(name: str, words: list, alone: dict, folder: Path) -> None:
    """An idle rank has loaded the libraries and run the smallest case."""
    idle = ["drifting-gyres", "--set", "particles.t_max=1", "--force"]
    loaded = [_largest(_run(idle, ranks, folder), "peak") for ranks in (1, 8)]
    peaks = [_largest(run, "peak") for run in (alone, _run([*words, "--force"], 8, folder))]
    share = (peaks[1] - loaded[1]) / (peaks[0] - loaded[0])
    row(name, *(f"{size / 1e6:.0f} MB" for size in (*peaks, *loaded)), f"{share:.2f}")


def scaling(meshes: dict[str, list], boxes: dict[str, list], quick: bool, folder: Path) -> None:
    cases, repeats = meshes | boxes, 1 if quick else 3
    table("default settings", "stage", "1 rank", "2 ranks", "ratio")
    alone = {name: speed_up(name, words, repeats, folder) for name, words in cases.items()}
    table("the largest rank", "1 rank", "of 8", "idle, 1", "idle, of 8", "share beyond idle")
    for name, words in meshes.items():
        memory(name, words, alone[name], folder)
    for name in [*meshes, *list(boxes)[:1]]:
        counts(name, cases[name], alone[name], [2, 8] if quick else [2, 4, 8, 16], folder)
