"""The published results of Chemnitz, Engel and Koltai. drivers/paper.py has the long ones."""

import sys

import numpy as np
import pytest
from support import REFERENCE, ROOT, execute, needs_reference

import mather_hpc as mh


@pytest.mark.parametrize(
    ("name", "leading"),
    [
        ("translated-gyres", -0.0886114180),
        ("shear", -0.0974309395),
        ("oscillating-gyres", -0.07141978),
        pytest.param("oscillating-gyres-148", -0.0711181601, marks=pytest.mark.slow),
    ],
)
def test_leading_eigenvalues(paper_spectrum, name, leading):
    assert paper_spectrum(name).leading == pytest.approx(leading, abs=1e-7)


def test_the_shear_as_the_papers_text_states_it():
    flow = mh.flow_from_case(
        "shear", {"flow.parameters.amplitude": 1, "flow.alpha": [0.2, "0.2*sqrt(2)"]}
    )
    assert mh.solve(flow, K=6, r=8, count=1).leading == pytest.approx(
        -0.171937 + 0.330659j, abs=1e-6
    )


@needs_reference
@pytest.mark.slow
def test_the_driver_reproduces_the_translated_gyres():
    done = execute(
        [sys.executable, ROOT / "drivers/paper.py", "--reference", REFERENCE, "translated-gyres"]
    )
    assert done.stdout.count("from the published") == 5


@needs_reference
@pytest.mark.parametrize("method", ["CS1", "CS2", "CS3"])
@pytest.mark.parametrize(
    "name", ["shear", pytest.param("oscillating-gyres-148", marks=pytest.mark.slow)]
)
def test_survival_curves(paper_spectrum, name, method):
    path = REFERENCE / f"{name.removesuffix('-148')}-survival.csv"
    published = np.genfromtxt(path, delimiter=",", names=True)[method]
    gaps = []
    for sign in (1, -1) if method == "CS1" else (1,):
        sets = mh.find_sets(paper_spectrum(name), method=method, sign=sign)
        survival = mh.run_particles(sets, dt=0.002, check_every=0.02, t_max=9.98, snapshots=[])
        gaps.append(np.abs(survival.probability - published).max())
    assert min(gaps) < 0.05
