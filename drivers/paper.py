"""The three examples of Chemnitz, Engel and Koltai, with our values beside the published ones.

With a folder of the authors' data (NAME-eigenvalues.csv and NAME-survival.csv, from the figure
files of github.com/RobinChemnitz/MatherCoherent), it also compares the 100 eigenvalues nearest 1
and the nine survival curves. It exits with 1 if any of them disagrees. A few minutes:

    mpirun -n 2 python drivers/paper.py [--reference FOLDER] [NAME ...]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from printing import say
from scipy.optimize import linear_sum_assignment

import mather_hpc as mh

# The case, its modes, and the published λ, method and C
EXAMPLES = {
    "translated-gyres": (
        "translated-gyres",
        {"K": 2, "r": 11, "follow": np.eye(2, dtype=int)},
        -0.089,
        "CS3",
        6.070,
    ),
    "oscillating-gyres": ("oscillating-gyres-148", {"K": 6, "r": 8}, -0.071, "CS3", 6.158),
    "shear": ("shear", {"K": 6, "r": 8}, -0.097, "CS1", 5.680),
}
PARTICLES = {"count": 22_500, "dt": 0.001, "check_every": 0.02, "snapshots": []}


def eigenvalue_distance(ours: np.ndarray, path: Path) -> float:
    """Matched one to one. The last may be either member of a conjugate pair."""
    published = np.loadtxt(path, delimiter=",", skiprows=1) @ [1, 1j]
    distances = np.abs(published[:, None] - ours)
    distances[-1] = np.minimum(distances[-1], np.abs(published[-1].conjugate() - ours))
    return float(distances[linear_sum_assignment(distances)].max())


def curve_distance(survival: mh.Survival, published: np.ndarray, method: str) -> float:
    ours = np.interp(published["t"], survival.time, survival.probability)
    return float(np.abs(ours - published[method]).max())


def compare(name: str, reference: Path | None) -> bool:
    case, modes, rate, quoted_method, cumulative = EXAMPLES[name]
    spectrum = mh.solve(mh.flow_from_case(case), shift=1, count=100, **modes)
    check = mh.check(spectrum)
    say(f"{name}: {len(spectrum.modes):,} modes")
    say(f"  λ = {spectrum.leading.real:.10f}, published {rate}")
    say(
        f"  top Lyapunov exponent {check.exponents.lyapunov[0]:.4f} ± "
        f"{check.exponents.errors[0]:.4f}: {check.verdict}"
    )
    agrees = True
    if reference:
        distance = eigenvalue_distance(spectrum.eigenvalues, reference / f"{name}-eigenvalues.csv")
        say(f"  100 eigenvalues: at most {distance:.1e} from the published ones")
        agrees = distance < 1e-8
    for method, signs in (("CS1", (1, -1)), ("CS2", (1,)), ("CS3", (1,))):
        distances = []
        for sign in signs:
            survival = mh.run_particles(
                mh.find_sets(spectrum, method=method, sign=sign), **PARTICLES
            )
            line = (
                f"  {method}, sign {sign:+}: C = {survival.cumulative:.3f} ± "
                f"{survival.cumulative_error:.3f}"
            )
            if reference:
                published = np.genfromtxt(
                    reference / f"{name}-survival.csv", delimiter=",", names=True
                )
                distances.append(curve_distance(survival, published, method))
                line += f"; p(t) at most {distances[-1]:.3f} from the published curve"
            say(line + f"; published C = {cumulative:.3f}" * (method == quoted_method))
        agrees = agrees and min(distances, default=0) < 0.05
    return agrees


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXAMPLES))
    parser.add_argument("--reference", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXAMPLES):
        parser.error(f"there is no example {unknown.pop()}. Use {', '.join(EXAMPLES)}.")
    agreements = [compare(name, arguments.reference) for name in arguments.names or EXAMPLES]
    sys.exit(0 if all(agreements) else 1)
