"""The benchmark's parts in which the run finds its own resolution."""

import json
import os
import subprocess
import time
from collections.abc import Iterable
from itertools import count, product
from operator import itemgetter
from pathlib import Path

import numpy as np
from benchmark_flows import five_waves, saved, three_frequencies
from benchmark_tools import MATHER, cost, geometric_mean, octave, ratio, require, row, table, task

import mather_hpc as mh

_CAP = 240  # seconds
_ACCURACY = 0.02
_WORTH_COUNTING, _PATIENCE = 5, 30  # seconds of Octave


def whole_run(case: Path, folder: Path, checkout: Path | None = None, *options: str) -> dict:
    """The summary, if it ends, with the time and twice the memory of the larger rank."""
    words = ["run", case.resolve() if case.exists() else case, "--json", "--force", *options]
    command = ["timeout", "-k", 5, _CAP, "mpirun", "-n", 2, *MATHER, *words, "-o", folder / "o.h5"]
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), cwd=checkout, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = min(time.perf_counter() - began, _CAP)
    summary = {} if status else json.loads(printed)
    return summary | {"seconds": seconds, "bytes": 2048 * usage.ru_maxrss}


def _cells(run: dict) -> tuple[str, ...]:
    check = run["check"]
    exponent = f"{check['lyapunov'][0]:.4g} ± {check['lyapunov_error'][0]:.1g}"
    return f"{run['leading'][0]:.4g}", exponent, check["verdict"], cost(run)


def whole_runs(cases: list[Path], repeats: int, folder: Path) -> None:
    """The best of several. The first compiles the kernels, and is seldom that."""
    table("every stage, 2 ranks", "λ", "exponent", "verdict", "ours")
    for case in cases:
        best = min((whole_run(case, folder) for _ in range(repeats)), key=itemgetter("seconds"))
        require("check" in best, f"{case} did not end")
        row(case.stem, *_cells(best))


def three_angles(seeds: Iterable[int], folder: Path) -> None:
    table("three frequencies, every stage, 2 ranks", "λ", "exponent", "verdict", "ours")
    for seed in seeds:
        run = whole_run(saved(three_frequencies(seed), folder / "three.toml"), folder)
        row(f"seed {seed}", *(_cells(run) if "check" in run else ["", "", "stopped", cost(run)]))


def _smallest_accurate(flow: mh.Flow, true: complex, radius: int) -> tuple[dict, str]:
    """Octave is told the answer for its shift and its radius, and only its last solve is timed."""
    sizes = product(range(2, 9), (radius, radius + 1))
    for harmonics, r in sorted(sizes, key=lambda size: (2 * size[0] + 1) * size[1]):
        peer = octave(flow, {"K": harmonics, "r": r}, 3, complex(0.9 * true.real, true.imag), False)
        if abs(np.nanmax(peer["real"]) / true.real - 1) < _ACCURACY:
            return peer, f"{harmonics}, {r}"
        if peer["seconds"] > _PATIENCE:
            break
    return peer, f"{harmonics}, {r}, not yet within 2%"


def leading_rates(flows: int) -> None:
    """Of the first seeds for which Octave needs some seconds."""
    table("λ within 2%, no symmetry", "true λ", "Octave", "its K, r", "ours", "our λ", "ratio")
    gains: list[float] = []
    for seed in count():
        flow = mh.flow_from_case(case := five_waves(seed))
        known = task("true_rate", 2, case=case, accuracy=_ACCURACY)
        true, ours = complex(*known["z"]), task("default_rate", 2, case=case)
        peer, size = _smallest_accurate(flow, true, known["radius"])
        is_counted, error = peer["seconds"] >= _WORTH_COUNTING, ours["rate"] / true.real - 1
        gains += [peer["seconds"] / ours["seconds"]] * is_counted
        row(
            f"seed {seed}, speed {flow.speed:.1f}",
            f"{true.real:.4g}",
            cost(peer),
            size,
            cost(ours),
            f"{error:+.1%}",
            ratio(peer, ours) + ", not counted" * (not is_counted),
        )
        if len(gains) == flows:
            return row("geometric mean", *[""] * 5, geometric_mean(gains))
