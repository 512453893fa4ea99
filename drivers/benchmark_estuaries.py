"""The benchmark's real estuaries: residence times beside an earlier release, and a large mesh."""

import compileall
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import xarray as xr
from benchmark_defaults import whole_run
from benchmark_flows import saved
from benchmark_tides import measured_run
from benchmark_tools import cost, geometric_mean, ratio, require, row, table
from scipy.sparse import csr_matrix

_BY_HARMONICS = "62ea7b5"  # the last release that solved for harmonics in time
_CASES = ("faults/answers/marina.toml", "faults/answers/beds.toml", "cases/regions/mersey.toml")
_RESIDENCE = "--until", "residence"
_DAY = 86_400


def _checkout_of(commit: str, folder: Path) -> Path | None:
    """Of an earlier release, if the history is at hand."""
    root, archive = Path(__file__).parents[1], folder / "release.tar"
    if subprocess.run(["git", "-C", root, "archive", "-o", archive, commit]).returncode:
        return None
    shutil.unpack_archive(archive, folder / commit)
    for tree in (root, folder / commit):
        compileall.compile_dir(tree / "mather_hpc", quiet=1)
    return folder / commit


def real_estuaries(shared: Path, folder: Path) -> None:
    """The first case is run twice in each checkout, which compiles the kernels."""
    earlier = _checkout_of(_BY_HARMONICS, folder)
    require(earlier is not None and (shared / "data").is_dir(), "the history and the real data")
    for checkout in (None, earlier):
        whole_run(shared / _CASES[0], folder, checkout, *_RESIDENCE)
    table("--until residence, 2 ranks", "verdict", "ours", _BY_HARMONICS, "its verdict", "ratio")
    gains = []
    for case in (shared / name for name in _CASES):
        ours, theirs = (whole_run(case, folder, each, *_RESIDENCE) for each in (None, earlier))
        require(ours.get("verdict") == "confirmed", f"{case.name} is confirmed")
        verdict = theirs["residence"]["verdict"] if "residence" in theirs else "stopped"
        row(case.stem, ours["verdict"], cost(ours), cost(theirs), verdict, ratio(theirs, ours))
        gains.append(theirs["seconds"] / ours["seconds"])
    row("geometric mean", *[""] * 4, geometric_mean(gains))


def _subdivision(triangles: np.ndarray, parts: int) -> tuple[csr_matrix, np.ndarray]:
    """Return the interpolation to a mesh with each side cut in so many parts, and its triangles."""
    pairs = [(i, j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    place = {pair: index for index, pair in enumerate(pairs)}
    upright = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in pairs if i + j < parts]
    inverted = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in pairs if i + j < parts - 1]
    pattern = np.array([[place[corner] for corner in small] for small in upright + inverted])
    weights = np.array([(parts - i - j, i, j) for i, j in pairs])
    # A new node is known by its old nodes with their weights, from whichever triangle it is seen.
    codes = np.where(weights > 0, triangles[:, None] * (parts + 1) + weights, 0)
    keys, numbers = np.unique(np.sort(codes).reshape(-1, 3), axis=0, return_inverse=True)
    nodes, shares = np.divmod(keys, parts + 1)
    matrix = csr_matrix((shares.ravel() / parts, nodes.ravel(), 3 * np.arange(len(keys) + 1)))
    return matrix, numbers.reshape(len(triangles), -1)[:, pattern].reshape(-1, 3)


def subdivided_shinnecock(shared: Path, parts: int, folder: Path) -> None:
    case = tomllib.loads((shared / "cases/regions/shinnecock-bay.toml").read_text())
    with xr.open_dataset(shared / "data/shinnecock.nc", decode_times=False) as data:
        first = data.element.attrs.get("start_index", 0)
        matrix, triangles = _subdivision(data.element.values.astype(int) - first, parts)
        fine = data.drop_dims(["node", "nele"])
        for name, variable in data.variables.items():
            if "node" in variable.dims:
                fine[name] = variable.dims, (matrix @ variable.values.T).T, variable.attrs
        fine["open_sea"] = fine.open_sea.copy(data=(fine.open_sea > 0.999).values.astype(np.int8))
        fine["element"] = data.element.dims, triangles + first, data.element.attrs
        fine.to_netcdf(folder / "fine.nc")
    case["flow"]["file"] = str(folder / "fine.nc")
    words = [str(saved(case, folder / "fine.toml")), *_RESIDENCE]
    seconds, peak, summary = measured_run(words, folder / "fine.h5")
    table("Shinnecock Bay, 2 ranks", "verdict", "stay", "the stage", "launch to exit", "memory")
    row(
        f"{matrix.shape[0]:,} nodes",
        summary["verdict"],
        f"{summary['residence']['mean'] / _DAY:.3g} days",
        f"{summary['seconds']['residence']:.3g} s",
        f"{seconds:.3g} s",
        f"{peak / 1e9:.3g} GB",
    )
