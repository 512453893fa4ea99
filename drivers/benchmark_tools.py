"""Running the benchmark's processes, and printing its tables."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import scipy.io

import mather_hpc as mh

MATHER = [sys.executable, "-m", "mather_hpc"]


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    row(*["---"] * len(headings))


def execute(
    command: list[Any], ranks: int = 0, threads: int = 1, mpi_options: tuple[str, ...] = ()
) -> str:
    launcher = ["mpirun", "-n", str(ranks), *mpi_options] if ranks else []
    if ranks and (cores := len(os.sched_getaffinity(0))) < max(ranks, 2):
        # The ranks keep to our cores, and one that waits counts as little work.
        launcher += ["--bind-to", "none", "--mca", "mpi_yield_when_idle", str(int(ranks > cores))]
    environment = os.environ | dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)
    )
    done = subprocess.run(
        [*launcher, *map(str, command)], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    return done.stdout


def python(script: str) -> list[Any]:
    return [sys.executable, Path(__file__).with_name(script)]


def task(kind: str, ranks: int, **keys: Any) -> dict:
    return json.loads(execute([*python("benchmark_tasks.py"), kind, json.dumps(keys)], ranks))


def geometric_mean(ratios: list[float]) -> str:
    return f"{statistics.geometric_mean(ratios):.2f}"


def cost(result: dict) -> str:
    return f"{result['seconds']:.3g} s, {result['bytes'] / 1e9:.2f} GB"


def ratio(baseline: dict, ours: dict) -> str:
    return f"{baseline['seconds'] / ours['seconds']:.2f}"


def require(agree: bool, what: str) -> None:
    if not agree:
        sys.exit(f"The answers disagree: {what}.")


def octave(flow: mh.Flow, modes: dict, count: int, shift: complex, keep_neutral: bool) -> dict:
    """`eigs` alone, on both cores."""
    matrix, labels = mh.generator_matrix(flow, **modes)
    kept = labels[:, 2:].any(axis=1) | keep_neutral
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(f"{folder}/matrix.mat", {"A": matrix[kept][:, kept]})
        script = f"""load("{folder}/matrix.mat");
            tic; [V, D] = eigs(A, {count}, {shift}); t = toc;
            z = diag(D); printf("%.17g\\n", t, getrusage().maxrss, real(z), imag(z));"""
        printed = execute(["octave-cli", "--norc", "--eval", script], threads=2)
    seconds, kilobytes, *parts = map(float, printed.split())
    return {
        "seconds": seconds,
        "bytes": 1024 * kilobytes,
        "real": parts[:count],
        "imag": parts[count:],
    }
