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
@pytest.mark.parametrize("kind", range(len(hard_flows.KINDS)))
def test_hard_flows_are_right_or_not_confirmed(kind):
    rows, errors = HARD_RATES[HARD_RATES[:, 0] % len(hard_flows.KINDS) == kind], []
    for seed, rate, _ in rows:
        spectrum = mh.solve(mh.flow_from_case(hard_flows.hard_flow(int(seed)).case()), count=1)
        if mh.check(spectrum).verdict == "confirmed":
            errors.append(abs(spectrum.leading.real / rate - 1))
    assert max(errors) < 0.1 and np.sum(np.array(errors) < 0.03) >= 0.9 * len(rows) >= 8
