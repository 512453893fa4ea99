import os
from pathlib import Path

import hard_flows
import numpy as np
import pytest
from random_flows import SEEDS, RandomFlow

import mather_hpc as mh

RATES = np.loadtxt(Path(__file__).parents[1] / "data/rates.csv", delimiter=",", skiprows=1)
HARD_RATES = np.loadtxt(
    Path(__file__).parents[1] / "data/hard-rates.csv", delimiter=",", skiprows=1
)


@pytest.mark.slow
def test_the_error_bars_cover_and_no_confirmed_rate_is_far_off():
    covered, confirmed = [], []
    for seed, rate, error in RATES:
        spectrum = mh.solve(mh.flow_from_case(RandomFlow(int(seed)).case()), count=1)
        check = mh.check(spectrum)
        top, bar = check.exponents.lyapunov[0], check.exponents.errors[0]
        covered.append(abs(top - rate) <= np.hypot(bar, error))
        if check.verdict == "confirmed":
            confirmed.append(abs(spectrum.leading.real / rate - 1))
    print(
        f"{sum(covered)} bars cover; {len(confirmed)} confirmed, {max(confirmed):.1%} off at most"
    )
    assert len(covered) == len(SEEDS) and np.mean(covered) >= 0.95
    assert len(confirmed) >= 0.8 * len(SEEDS) and max(confirmed) < 0.1


@pytest.mark.slow
def test_hard_flows_are_right_or_not_confirmed():
    """Two of each kind. MATHER_TEST_FAMILY=all takes all 47, in about five minutes."""
    whole = os.environ.get("MATHER_TEST_FAMILY") == "all"
    rates = {int(seed): rate for seed, rate, _ in HARD_RATES}
    quick = (3000, 3001, 3002, 3003, 3005, 3006, 3007, 3008, 3029, 3044)
    seeds, errors = hard_flows.SEEDS if whole else quick, []
    for seed in seeds:
        spectrum = mh.solve(mh.flow_from_case(hard_flows.hard_flow(seed).case()), count=1)
        if mh.check(spectrum).verdict == "confirmed":
            errors.append(abs(spectrum.leading.real / rates[seed] - 1))
    print(f"{len(errors)} of {len(seeds)} confirmed, {max(errors):.1%} off at most")
    assert max(errors) < 0.1 and np.sum(np.array(errors) < 0.03) >= 0.9 * len(seeds)
