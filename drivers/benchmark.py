"""mather_hpc beside GNU Octave's eigs and vectorised NumPy, on the same matrices and flows.

Every pair of answers is checked to agree. Run it alone on the machine, without mpirun. It takes
about two hours, or a quarter of an hour with --quick, which uses smaller problems:

    python drivers/benchmark.py [--quick] [PART ...] [--cases CASE ...] [--altimetry FILE]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from benchmark_defaults import leading_rates, three_angles, whole_runs
from benchmark_estuaries import real_estuaries, subdivided_shinnecock
from benchmark_flows import WEAKLY_MIXED_GYRES, agulhas_case, saved, three_frequencies
from benchmark_layers import age_against_getm, large_estuary
from benchmark_outfalls import outfalls
from benchmark_scaling import scaling
from benchmark_tides import residence_against_particles, sizes
from benchmark_tools import MATHER, cost, execute, octave, python, ratio, require, row, table, task

import mather_hpc as mh

SHARED = Path(__file__).parents[2] / "shared"  # where the tests look for data too
METHODS = {"shear": "CS1", "oscillating-gyres": "CS3"}


class Benchmark:
    def __init__(self, arguments: argparse.Namespace, folder: Path) -> None:
        self.quick = quick = arguments.quick
        self.folder, self.data = folder, arguments.altimetry
        self.cases = arguments.cases
        self.modes = {"K": 3, "r": 5} if quick else {"K": 6, "r": 8}
        self.repeats = 1 if quick else 3

    def _octave(self, name: str, count: int, shift: complex, keep_neutral: bool) -> dict:
        return octave(mh.flow_from_case(name), self.modes, count, shift, keep_neutral)

    def leading(self) -> None:
        """The peer gets hindsight: its best time over shifts chosen by knowing the answer."""
        table(
            "leading eigenpair",
            "Octave",
            "ours, 2 ranks",
            "ratio",
            "2 ranks against 1",
            "symmetry off",
            "ratio",
        )
        for name in METHODS:
            keys = {"name": name, "count": 1, **self.modes}
            ours, alone = (
                task("spectrum", ranks, repeats=self.repeats, **keys) for ranks in (2, 1)
            )
            plain = task("spectrum", 2, repeats=1, symmetry=False, **keys)
            rate = ours["real"][0]
            shifts = [complex(share * rate, ours["imag"][0]) for share in (0.5, 0.9, 0.99)]
            trials = [self._octave(name, 3, shift, False) for shift in shifts]
            peer = min(trials, key=lambda trial: trial["seconds"])
            require(
                max(abs(max(each["real"]) - rate) for each in (peer, alone, plain)) < 1e-8, name
            )
            row(
                name,
                cost(peer),
                cost(ours),
                ratio(peer, ours),
                ratio(alone, ours),
                cost(plain),
                ratio(peer, plain),
            )

    def hundred(self) -> None:
        table("100 eigenvalues nearest 1", "Octave", "ours, 2 ranks", "ratio", "2 ranks against 1")
        for name in METHODS:
            keys = {"name": name, "count": 100, "shift": 1, "repeats": 1, **self.modes}
            ours, alone = (task("spectrum", ranks, **keys) for ranks in (2, 1))
            recipe = self._octave(name, 100, 1, True)
            mine, theirs = (
                np.add(each["real"], 1j * np.abs(each["imag"])) for each in (ours, recipe)
            )
            gaps = np.abs(mine[:, None] - theirs)
            require(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-8, name)
            row(name, cost(recipe), cost(ours), ratio(recipe, ours), ratio(alone, ours))

    def particles(self) -> None:
        steps = {}
        table("a particle's step", "NumPy", "ours, 1 core", "ratio", "2 ranks against 1")
        for name, method in METHODS.items():
            keys = {"name": name, "method": method, **self.modes}
            baseline = task("numpy_particles", 1, t_max=0.4 if self.quick else 1, **keys)
            keys |= {
                "count": 10**5 if self.quick else 4 * 10**5,
                "t_max": 4,
                "repeats": self.repeats,
            }
            alone, both = (task("particles", ranks, **keys) for ranks in (1, 2))
            gap = np.abs(np.subtract(baseline["p"], alone["p"][: len(baseline["p"])])).max()
            require(gap < 2 / baseline["started"] ** 0.5 and alone["p"] == both["p"], name)
            slow, fast = (1e9 * each["seconds"] / each["steps"] for each in (baseline, alone))
            steps[name] = fast
            row(name, f"{slow:.0f} ns", f"{fast:.1f} ns", f"{slow / fast:.1f}", ratio(alone, both))
        table("a particle's step in many modes, 1 core", "ours", "over the shear's")
        for size in (16, 48):
            many = task("many_modes", 1, size=size)
            step = 1e9 * many["seconds"] / many["steps"]
            row(f"{many['modes']:,} modes", f"{step:.1f} ns", f"{step / steps['shear']:.1f}")
        table("particles, the shear to t = 1, 2 ranks", "ours")
        for count in np.array([10**5, 10**6]) * (1 if self.quick else 10):
            keys = {
                "name": "shear",
                "method": "CS1",
                "t_max": 1,
                "repeats": self.repeats,
                **self.modes,
            }
            row(f"{count:,}", cost(task("particles", 2, count=int(count), **keys)))

    def matrix(self) -> None:
        table("the matrix", "ours")
        row(
            "assembly, oscillating-gyres, 1 rank",
            cost(task("assembly", 1, name="oscillating-gyres", **self.modes)),
        )
        large = self.modes if self.quick else {"K": 15, "r": 19}
        for name, modes in (("shear", large), ("oscillating-gyres", self.modes)):
            rates = task("bandwidth", 2, name=name, seconds=self.repeats, **modes)
            product, stream = rates["product"] / 1e9, rates["stream"] / 1e9
            label = f"product, {name}, K = {modes['K']}, r = {modes['r']}, 2 ranks"
            row(label, f"{product:.1f} of {stream:.1f} GB/s: {product / stream:.0%}")

    def meshes(self) -> None:
        table(
            "the disc, 1 rank", "assembly", "a particle's step", "to λ", "scikit-fem, eigs", "ratio"
        )
        for spacing in (0.06, 0.019) if self.quick else (0.019, 0.006):
            built, ours, peer = (
                task(kind, 1, spacing=spacing) for kind in ("disc_assembly", "disc", "disc_peer")
            )
            require(abs(ours["rate"] / peer["rate"] - 1) < 0.01, "the disc")
            row(
                f"{built['nodes']:,} nodes",
                cost(built),
                f"{ours['step']:.0f} ns",
                cost(ours),
                cost(peer),
                ratio(peer, ours),
            )

    def tides(self) -> None:
        sizes(self.quick, self.folder)

    def residence(self) -> None:
        residence_against_particles(self.quick, self.folder)

    def outfalls(self) -> None:
        outfalls(self.quick, self.folder)

    def estuaries(self) -> None:
        real_estuaries(SHARED, self.folder)

    def large(self) -> None:
        subdivided_shinnecock(SHARED, 3 if self.quick else 10, self.folder)

    def layers(self) -> None:
        age_against_getm(self.quick, self.folder)

    def large_layers(self) -> None:
        large_estuary(SHARED, 5_000 if self.quick else 50_000, self.folder)

    def records(self) -> None:
        table("reading and fitting a record of 64 × 64 points", "ours")
        for snapshots in (200, 2000) if self.quick else (2000, 20000):
            keys = {"path": str(self.folder / "record.nc")}
            task("write_record", 1, snapshots=snapshots, **keys)
            row(f"{snapshots:,} snapshots", cost(task("read_record", 1, **keys)))

    def defaults(self) -> None:
        cases = self.cases or [Path("wandering-vortices")]
        whole_runs([*cases, Path("estuary")], self.repeats, self.folder)

    def three(self) -> None:
        three_angles(range(1 if self.quick else 6), self.folder)

    def rate(self) -> None:
        leading_rates(1 if self.quick else 8)

    def ranks(self) -> None:
        meshes = {"the bay": ["tidal-bay", "--set", f"domain.spacing={400 if self.quick else 30}"]}
        if self.data.exists():
            record = agulhas_case(self.data.resolve(), "12 km" if self.quick else "4 km")
            meshes["the Agulhas record"] = [saved(record, self.folder / "agulhas.toml")]
        boxes = {"three frequencies": [saved(three_frequencies(0), self.folder / "three.toml")]}
        if not self.quick:
            boxes["one fibre"] = [saved(WEAKLY_MIXED_GYRES, self.folder / "gyres.toml")]
            boxes["Γ_S"] = ["oscillating-gyres", "--set", "modes.K=6", "--set", "modes.r=11"]
        scaling(meshes, boxes, self.quick, self.folder)

    def altimetry(self) -> None:
        if not self.data.exists():
            return
        table("12 singular vectors", "SciPy's svds", "ours, 2 ranks", "ratio")
        for spacing in ("30 km",) if self.quick else ("15 km", "8 km"):
            keys = {"path": str(self.data), "spacing": spacing}
            ours, peer = task("singular", 2, **keys), task("singular_peer", 1, **keys)
            require(np.allclose(ours["sigma"], peer["sigma"], rtol=0.01), "singular values")
            row(f"{peer['nodes']:,} nodes", cost(peer), cost(ours), ratio(peer, ours))
        table("the same stepper, 1 rank", "SLEPc's Krylov–Schur", "our block Lanczos", "ratio")
        ours, slepc = task("singular", 1, **keys), task("singular_slepc", 1, **keys)
        require(np.allclose(ours["sigma"][:6], slepc["sigma"][:6], rtol=0.01), "singular values")
        row(f"{peer['nodes']:,} nodes", cost(slepc), cost(ours), ratio(slepc, ours))

    def engines(self) -> None:
        for ranks in (1, 2):
            print(execute(python("benchmark_engines.py"), ranks), end="", flush=True)

    def startup(self) -> None:
        table("start to finish", "ours")
        output = self.folder / "small.h5"
        for words in (
            ["run", "drifting-gyres", "--set", "particles.t_max=5", "--force", "-o", output],
            ["show", output],
            ["--help"],
        ):
            times = []
            for _ in range(4):
                began = time.perf_counter()
                execute([*MATHER, *words])
                times.append(time.perf_counter() - began)
            row(f"`mather {words[0]}`", f"{min(times):.2f} s")


if __name__ == "__main__":
    parts = [
        "defaults",  # first, since a process's peak memory starts from that of its parent
        "ranks",
        "rate",
        "three",
        "altimetry",
        "meshes",
        "tides",
        "residence",
        "outfalls",
        "estuaries",
        "large",
        "layers",
        "large_layers",
        "leading",
        "hundred",
        "particles",
        "matrix",
        "records",
        "engines",
        "startup",
    ]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    cases, data = sorted(SHARED.glob("cases/defaults/*.toml")), SHARED / "data/agulhas.nc"
    parser.add_argument("--cases", nargs="+", type=Path, default=cases, help="for whole runs")
    parser.add_argument("--altimetry", type=Path, default=data, help="as agulhas.py reads it")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}. Use {', '.join(parts)}.")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(arguments, Path(scratch))
        failed = []
        for part in arguments.parts or parts:
            print(f"{time.strftime('%X')} {part}", file=sys.stderr)
            try:
                getattr(benchmark, part)()
            except SystemExit as failure:  # the other parts are still worth having
                print(failure, file=sys.stderr)
                failed.append(part)
    sys.exit(f"These parts failed: {', '.join(failed)}." if failed else 0)
