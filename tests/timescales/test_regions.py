"""Regions and diffusivities as people give them, what is refused, and the result file."""

import json
import os
import tomllib

import h5py
import numpy as np
import pytest
import xarray
from summaries import shown
from support import SHARED, mather, needs_data, sets, summary_of, the_message

import mather_hpc as mh

STILL = """
[flow]
velocity = ["0", "0"]
diffusivity = 0.1
[domain]
size = [1, 0.2]
walls = [true, true]
open = ["x1_min", "x1_max"]
spacing = 0.025
inside = "(x1 - 0.9)^2 + (x2 - 0.1)^2 - 0.05^2"
"""
CORNERS = [[0.2, -1], [0.6, -1], [0.6, 1], [0.2, 1]]
STAY = 0.4**2 / 12 / 0.1  # of that strip


def feature(corners, name):
    geometry = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def still(regions, **domain):
    case = tomllib.loads(STILL)
    return mh.flow_from_case(case | {"regions": regions, "domain": case["domain"] | domain})


def test_corners_a_formula_a_function_and_geojson_agree(tmp_path):
    other = [[0.7, 0], [0.8, 0], [0.8, 0.1]]
    features = [feature(other, "dock"), feature(CORNERS, "file")]
    path = tmp_path / "regions.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8-sig")
    regions = {
        "corners": CORNERS[::-1],
        "formula": "0.2 - abs(x1 - 0.4)",
        "function": lambda x: 0.2 - np.abs(x[0] - 0.4),
        "file": path,
    }
    found = mh.residence(still(regions)).summary["regions"]
    for figures in found.values():
        assert figures["residence"] == pytest.approx(STAY, rel=0.01)
        assert figures["volume"] == pytest.approx(0.08, rel=1e-3)
    assert list(found) == list(regions)


def test_within_gives_the_rate_and_the_sets_of_a_region():
    spectrum = mh.solve(still({"strip": CORNERS}, within="strip"), count=1)
    assert spectrum.leading == pytest.approx(-0.1 * (np.pi / 0.4) ** 2, rel=0.01)
    held = mh.find_sets(spectrum).contains(0, [[0.4, 0.1], [0.21, 0.1], [0.7, 0.1]])
    assert held.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ([[0, 0], [1, 0.2]], "is empty: it has fewer than 3 corners"),
        ([[0, 0], [0.1, 0.1], [0.2, 0.2]], "is empty: its corners lie on a line"),
        ("-1 - x1", "is empty: its formula is positive nowhere"),
        ([[0, 0], [0.2, 0.2], [0.2, 0], [0, 0.2]], r"crosses itself at \(0.1, 0.1\)"),
        ([[0.89, 0.09], [0.91, 0.09], [0.9, 0.11]], "lies on land"),
        ([[0, 0.4], [0.2, 0.4], [0.2, 0.6]], "with x1 and x2 swapped"),
        ([1, 2, 3], "must be a list of corners"),
        ({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}, "holds no polygon"),
        ({"kind": "Polygon"}, "is not GeoJSON"),
        (feature([[0, 0], [1, 0], [np.inf, 1]], "bay"), "not a finite number"),
        ("missing.geojson", "missing.geojson"),
    ],
)
def test_a_bad_region_gets_one_message(region, message):
    with pytest.raises(mh.InputError, match=message):
        still({"bay": region})


def test_a_region_that_is_not_there_or_cannot_be_left():
    with pytest.raises(mh.InputError, match=r"no 'stirp'. The nearest is .?strip"):
        still({"strip": CORNERS}, within="stirp")
    with pytest.raises(mh.InputError, match="nothing can leave it"):
        still({"all": "1"}, open=False, within="all")
    with pytest.raises(mh.InputError, match=r"nothing can leave.*domain.open"):
        mh.residence(still({}, open=False))
    with pytest.raises(mh.InputError, match="nothing can leave"):
        mh.residence(mh.flow_from_case("shear"))


def test_rivers_that_cannot_be():
    with pytest.raises(mh.InputError, match="no water comes in"):
        still({}, open=["x1_max"], rivers=["x1_min"])
    current = {"flow.velocity": ["1", "0"], "domain.open": False, "domain.rivers": ["x1_min"]}
    with pytest.raises(mh.InputError, match="none can leave"):
        mh.flow_from_case(tomllib.loads(STILL), current)


def test_the_models_own_diffusivity():
    x, y = np.linspace(0, 1, 41), np.linspace(0, 0.2, 9)
    zero = np.zeros((len(y), len(x)))
    fields = {"u": zero + 1e-6, "v": zero, "kh": zero + 0.01 * (1 + 3 * x) ** 2}
    data = xarray.Dataset({k: (("y", "x"), v) for k, v in fields.items()}, {"x": x, "y": y})
    keys = {"variables": ["u", "v"], "open": ["x1_min", "x1_max"]}
    found = mh.residence(mh.flow_from_dataset(data, diffusivity="kh", **keys))
    places = [[0.1, 0.1], [0.5, 0.1], [0.9, 0.1]]
    assert found.time([], places) == pytest.approx([1.824, 2.142, 0.450], rel=0.02)
    with pytest.raises(mh.InputError, match="no variable 'kv'"):
        mh.flow_from_dataset(data, diffusivity="kv", **keys)
    with pytest.raises(mh.InputError, match="not positive and finite at"):
        mh.flow_from_dataset(data, diffusivity="0.5 - x1", **keys)


@pytest.mark.slow
def test_the_file_paraview_xarray_and_the_figures_carry_the_times(tmp_path):
    case, output = tmp_path / "case.toml", tmp_path / "o.h5"
    case.write_text(f'{STILL}[regions]\n"the strip" = {CORNERS}')
    tide = sets('flow.velocity=["1e-3*cos(2*pi*theta1)", "0"]', "flow.periods=[1]")
    done = mather("run", case, *tide, "--until", "residence", "-o", output, ranks=3)
    assert (
        shown(done.stdout, "How long water stays", "the strip")["Mean residence time"][:4] == "0.13"
    )
    result = mh.load(output)
    assert result.spectrum is None and list(result.stamps) == ["residence"]
    assert summary_of(output)["residence"] == result.residence.summary
    middle = 0.4**2 / 8 / 0.1
    assert result.residence.time([0], [0.4, 0.1], "the strip") == pytest.approx(middle, rel=0.01)
    maps = result.to_xarray()
    assert float(maps.residence_time_the_strip.max()) == pytest.approx(middle, rel=0.01)
    assert {"residence_time", "age", "exposure_the_strip"} < set(maps)
    with h5py.File(output) as file:
        stored = file["/residence/maps/frames/0/residence_time"][:]
    assert stored == pytest.approx(maps.residence_time[0].values)
    assert "o.h5:/residence/maps/frames/0/age" in output.with_suffix(".xdmf").read_text()
    drawn = [path.stem for path in mh.plot(output, tmp_path)]
    assert sorted(drawn) == ["dye", "release", "residence", "residence-the_strip"]


def test_asking_a_closed_basin_for_its_residence_time(tmp_path):
    done = mather("run", "shear", "--until", "residence", "-o", tmp_path / "o.h5", status=2)
    assert "nothing can leave" in the_message(done)


@needs_data
def test_latitude_and_longitude_swapped():
    path = SHARED / "cases/regions/shinnecock-bay.toml"
    corners = tomllib.loads(path.read_text())["regions"]["bay"]
    with pytest.raises(mh.InputError, match="longitude and latitude swapped"):
        mh.flow_from_case(path, {"regions.bay": np.fliplr(corners).tolist()})


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("shinnecock-bay", [6.7, 8.5, 14]),
        pytest.param(
            "english-channel",
            [302, 333, 247],
            marks=pytest.mark.skipif(
                "MATHER_TEST_LARGE" not in os.environ, reason="set MATHER_TEST_LARGE: 7 minutes"
            ),
        ),
    ],
)
def test_real_bays_against_another_code(tmp_path, name, days):
    case = SHARED / f"cases/regions/{name}.toml"
    words = ["run", case, "--until", "residence", "--json", "-o", tmp_path / "o.h5"]
    done = mather(*words, ranks=2, timeout=1200)
    found = json.loads(done.stdout)["residence"]
    figures = found["regions"][found["within"]]
    times = [figures[key] / 86_400 for key in ("residence", "exposure", "flushing_time")]
    assert times == pytest.approx(days, rel=0.06) and found["verdict"] == "confirmed"
    assert found["mean_age"] == pytest.approx(found["mean"], rel=1e-3)
