"""Regions far smaller than the triangles, and regions near an open side."""

import json

import numpy as np
import pytest
from scipy.special import gamma
from spread import SPREAD
from summaries import shown
from support import execute, launcher, mather, summary_of

import mather_hpc as mh
from mather_hpc.plots.flow_map import flow_figure

SIDE, KAPPA = 10_000, 10


def basin(**regions):
    return {
        "flow": {"velocity": ["0", "0"], "diffusivity": f"{KAPPA} m2/s"},
        "domain": {"size": [SIDE, SIDE], "open": True},
        "regions": regions,
    }


def square(x, y, side):
    return (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * side + [x, y]).tolist()


def exposure(side):
    """Of a small square near the middle: A ln(R/d) / 2πκ.

    R is the basin's conformal radius, and d Maxwell's geometric mean distance within the square.
    """
    radius = 4 * np.pi**0.5 / gamma(0.25) ** 2 * SIDE
    return side**2 * np.log(radius / (0.44705 * side)) / (2 * np.pi * KAPPA)


@pytest.mark.parametrize(
    "dock",
    [
        (5030, 5040, 4),
        pytest.param((5100, 5200, 4), marks=pytest.mark.slow),
        pytest.param((5030, 5040, 20), marks=pytest.mark.slow),
    ],
)
def test_a_dock_is_refined_where_it_lies(dock):
    found = mh.residence(mh.flow_from_case(basin(dock=square(*dock))))
    figures = found.summary["regions"]["dock"]
    assert figures["exposure"] == pytest.approx(exposure(dock[2]), rel=0.015)
    assert found.whole.mesh.size < 10_000 and found.summary["verdict"] == "confirmed"
    assert "exposure_is_lower_bound" not in figures


@pytest.mark.slow
def test_a_channel_thinner_than_the_triangles():
    strip = [[4000, 5040], [6000, 5040], [6000, 5050], [4000, 5050]]
    figures = mh.residence(mh.flow_from_case(basin(strip=strip))).summary["regions"]["strip"]
    assert figures["volume"] == pytest.approx(2e4, rel=0.01)
    assert figures["residence"] == pytest.approx(10**2 / 12 / KAPPA, rel=0.04)


def test_a_region_that_only_touches_the_water():
    with pytest.raises(mh.InputError, match="only touches the water"):
        mh.residence(mh.flow_from_case(basin(dock=square(-50, 5000, 50))))


def channel(**driving):
    """Its tidal excursion is 2U/ω = 2 km."""
    angle = "2*pi*t/44714" if "span" in driving else "2*pi*theta1"
    velocity = [f"0.1405*cos({angle})", "0"]
    return {
        "flow": {"velocity": velocity, "diffusivity": "30 m2/s", **driving},
        "domain": {"size": [SIDE, 500], "walls": [True, True], "open": ["x1_min", "x1_max"]},
        "regions": {"near": "1000 - abs(x1 - 7200)", "far": "1000 - abs(x1 - 6700)"},
    }


@pytest.mark.parametrize("driving", [{"periods": [44714]}, {"span": [0, 90_000]}])
def test_an_open_side_within_a_tidal_excursion(driving):
    found = mh.flow_from_case(channel(**driving))
    assert found.is_within_excursion("near") and not found.is_within_excursion("far")


def test_inspect_draws_the_regions():
    flow = mh.flow_from_case(basin(dock=square(5030, 5040, 4), west="1000 - x1"))
    axes = flow_figure(flow).axes[0]
    places = {text.get_text(): text.xy for text in axes.texts}
    assert places["dock"] == pytest.approx([5032, 5042], abs=2) and places["west"][0] < 1000
    assert any([5034, 5044] in line.get_xydata().tolist() for line in axes.lines)
    near = flow_figure(mh.flow_from_case(basin(dock=square(5030, 5040, 4)))).axes[-1]
    assert np.ptp(near.get_xlim()) < SIDE / 5 and near.texts[0].get_text() == "dock"


@pytest.mark.slow
def test_regions_agree_on_1_and_3_ranks(tmp_path):
    shapes = {
        "dock": square(3000, 200, 10),
        "mouth": square(8500, -100, 700),
        "dry": square(0, 900, 9),
    }
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [corners]},
        }
        for name, corners in shapes.items()
    ]
    document = {"type": "FeatureCollection", "features": features}
    (tmp_path / "a.geojson").write_text(json.dumps(document))
    (case := tmp_path / "case.toml").write_text(
        '[flow]\nvelocity = ["0.1405*cos(2*pi*theta1)", "0"]\nperiods = [44714]\n'
        'diffusivity = "30 m2/s"\n[modes]\nK = 3\n[domain]\nsize = [10000, 500]\nspacing = 80\n'
        'walls = [true, true]\nopen = ["x1_min", "x1_max"]\n'
        '[regions]\nall = { file = "a.geojson", each = "name" }'
    )
    words = ["run", case, "--until", "residence", "-o"]
    text = mather(*words, tmp_path / "1.h5").stdout
    execute([*launcher(3), *SPREAD, *words, tmp_path / "3.h5"])
    one, three = (summary_of(tmp_path / f"{ranks}.h5")["residence"]["regions"] for ranks in (1, 3))
    assert list(one) == list(three) == ["dock", "mouth"]
    for name, figures in one.items():
        for key in ("volume", "residence", "exposure", "flushing_time"):
            assert three[name][key] == pytest.approx(figures[key], rel=1e-3)
        is_bound = name == "mouth"
        assert ("exposure_is_lower_bound" in three[name]) == is_bound
        row = shown(text, "How long water stays", name)
        (exposure,) = (cell for heading, cell in row.items() if heading.startswith("Exposure"))
        assert exposure.startswith("≥") == is_bound and "lower bound" in " ".join(text.split())
