"""The benchmark's estuary in layers: its mean age beside pyGETM's own tracer, and a large mesh."""

import math
import subprocess
import time
from itertools import pairwise
from pathlib import Path

from benchmark_tides import measured_run
from benchmark_tools import MATHER, execute, require, row, table

_DAY = 86_400
_TIDES = 3  # that the peer runs. The first has its start-up and the last its output.
# After these, the peer's mean age at refinement 2 is within 2% of its limit of 4.84 days. That
# is from one run of 56 tides, whose last steps fell by a steady factor of 0.917.
_TIDES_TO_SETTLE = 49
_AREA = 30_000 * 1_500
_RESIDENCE = "--until", "residence"


def _case_for(data: Path, folder: Path) -> Path:
    """As a user would make it: by `mather new`, and with the model's diffusivity."""
    case = folder / f"{data.stem}.toml"
    case.write_text(execute([*MATHER, "new", data]))
    return case


def _run(case: Path, *keys: str) -> tuple[float, float, dict]:
    words = [word for key in ("flow.diffusivity=20", *keys) for word in ("--set", key)]
    return measured_run([str(case), *words, *_RESIDENCE], case.with_suffix(".h5"))


def _peer_tide(refinement: int, output: Path, folder: Path) -> float:
    """Run pyGETM, and return the seconds of its fastest tide after the first."""
    execute(["micromamba", "create", "-y", "-p", folder / "getm", "-c", "conda-forge", "pygetm"])
    script = Path(__file__).with_name("getm_estuary.py")
    command = [folder / "getm/bin/python", script, output, str(_TIDES), str(refinement)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder) as run:
        ends = [time.perf_counter() for line in run.stdout if line[:1].isdigit()]
    require(len(ends) == _TIDES and not run.returncode, "pyGETM's tides")
    return min(later - earlier for earlier, later in pairwise(ends))


def age_against_getm(quick: bool, folder: Path) -> None:
    refinement, data = 1 if quick else 2, folder / "estuary.nc"
    seconds_a_tide = _peer_tide(refinement, data, folder)
    case = _case_for(data, folder)
    seconds, peak, summary = min((_run(case) for _ in range(2)), key=lambda run: run[0])
    require(summary["verdict"] == "confirmed", "the estuary is confirmed")
    age = summary["residence"]["mean_age"]
    peer = _TIDES_TO_SETTLE * seconds_a_tide
    table(f"the mean age at refinement {refinement}", "time", "ratio")
    row(
        f"pyGETM on 1 core, {_TIDES_TO_SETTLE} tides of {seconds_a_tide:.3g} s", f"{peer:.0f} s", ""
    )
    row(
        f"ours on 2 ranks: {age / _DAY:.3g} days, {peak / 1e9:.2g} GB",
        f"{seconds:.3g} s",
        f"{peer / seconds:.0f}",
    )


def large_estuary(shared: Path, nodes: int, folder: Path) -> None:
    case = _case_for(shared / "data/layered/getm_estuary.nc", folder)
    seconds, peak, summary = _run(case, f"domain.spacing={math.sqrt(_AREA / nodes):.4g}")
    table(
        "the estuary in layers, 2 ranks", "verdict", "age", "the stage", "launch to exit", "memory"
    )
    row(
        f"{summary['flow']['nodes']:,} nodes, {summary['flow']['layers']} layers",
        summary["verdict"],
        f"{summary['residence']['mean_age'] / _DAY:.3g} days",
        f"{summary['seconds']['residence']:.3g} s",
        f"{seconds:.3g} s",
        f"{peak / 1e9:.3g} GB",
    )
