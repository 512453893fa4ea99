import pytest

import mather_hpc as mh

NASTY = '<img src=x onerror=alert(1)></script>&amp; $\\frac$ "{{ 7*7 }}"'


@pytest.fixture(scope="session")
def nasty():
    return NASTY


@pytest.fixture(scope="session")
def channel(tmp_path_factory):
    """Still water between two open ends, where τ = x(2 − x)/2κ; the tide only sways it across."""
    path = tmp_path_factory.mktemp("channel") / "<b>&.h5"
    case = {
        "flow": {"velocity": [0, "0.3*sin(2*pi*theta1)"], "periods": [4], "diffusivity": 0.05},
        "domain": {
            "size": [2, 1],
            "walls": [True, False],
            "open": ["x1_min", "x1_max"],
            "spacing": 0.07,
        },
        "regions": {NASTY: "0.3 - sqrt((x1 - 1)^2 + (x2 - 0.5)^2)"},
        "modes": {"K": 2},
        "spectrum": {"count": 2},
        "particles": {"count": 500},
        "check": {"functions": 2},
    }
    mh.run(case, path)
    return path
