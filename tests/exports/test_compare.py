"""Scenarios side by side, whose changes have closed forms."""

import base64
import csv
import io
import shutil

import numpy as np
import pyproj
import pytest
import xarray
from browsing import opened
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from support import mather, unpacked

import mather_hpc as mh
from mather_hpc.exports.comparison.changes import Finding, quantities_of
from mather_hpc.exports.comparison.differences import difference, fields_in_common
from mather_hpc.exports.comparison.outputs import comparison_text
from mather_hpc.exports.comparison.places import moved_places
from mather_hpc.exports.comparison.scenarios import scenarios_of
from mather_hpc.results.tabulation.table import PLAIN, Estimate, Table, column_of

NASTY = '=1+1 <img src=x onerror=alert(1)> $\\frac$ "{{ 7*7 }}"'


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def row(rows, quantity, name=""):
    return next(each for each in rows if (each["Quantity"], each["Name"]) == (quantity, name))


def strait(path, diffusivity, regions, north=5e3, east=5e5, metres=1, title=None):
    """Still water between open ends that are 20 km apart, where τ = (10⁸ − x²)/2κ in SI.

    Its middle is at (`east`, 0) on its map. `regions` are bands between two values of x.
    """
    x, y = np.linspace(-1e4, 1e4, 21), np.linspace(-5e3, north, 11)
    unit = {"units": "m" if metres == 1 else "km"}
    zero = (("y", "x"), np.zeros((len(y), len(x))), {"units": "m/s"})
    axes = {"x": ("x", (east + x) / metres, unit), "y": ("y", y / metres, unit)}
    xarray.Dataset({"u": zero, "v": zero}, axes).to_netcdf(path.with_suffix(".nc"))
    crs = pyproj.CRS(f"+proj=tmerc +lon_0=3 +lat_0=54 +x_0={east} +datum=WGS84").to_wkt()
    bands = {
        name: (np.array([[a, -6e3], [b, -6e3], [b, 6e3], [a, 6e3]]) + np.array([east, 0])) / metres
        for name, (a, b) in regions.items()
    }
    case = {
        "title": title,
        "flow": {"file": str(path.with_suffix(".nc")), "diffusivity": diffusivity, "crs": crs},
        "domain": {"open": ["x1_min", "x1_max"]},
        "regions": {name: corners.tolist() for name, corners in bands.items()},
    }
    mh.run(case, path, until="residence")
    return path


@pytest.fixture(scope="module")
def straits(tmp_path_factory):
    """The second has half the diffusivity, another coast, another map and other regions."""
    first, second = (tmp_path_factory.mktemp(name) / "o.h5" for name in ("wide", "narrow"))
    regions = {NASTY: (-2e3, 2e3), "harbour": (4e3, 6e3)}
    changed = regions | {"harbour": (4e3, 8e3), "new": (-8e3, -6e3)}
    return [
        strait(first, 100, regions),
        strait(second, 50, changed, north=2e3, east=1e5, metres=1e3),
    ]


@pytest.mark.slow
def test_the_changes_between_two_coasts_and_maps(straits, tmp_path):
    path = mh.compare(straits, tmp_path / "o.csv")
    rows = rows_of(path)
    assert str(straits[0].parent.parent) not in path.read_text()
    assert [row(rows, "flow.diffusivity")[f"In o ({n})"] for n in (1, 2)] == ["100", "50"]
    assert row(rows, "verdict")["In o (2)"] == "confirmed"

    def mean(name):
        return row(rows, "Mean residence time", name)

    # A band of width L has the mean time L²/12κ.
    band = mean(f"'{NASTY}")
    assert band["Unit"] == "hours" and not band["Note"]
    assert float(band["In o (1)"]) == pytest.approx(4e3**2 / 1200 / 3600, rel=0.02)
    for name, change in ((f"'{NASTY}", 100), ("the whole domain", 100), ("harbour", 700)):
        assert float(mean(name)["Change to o (2) (%)"]) == pytest.approx(change, rel=0.03)
    assert "another outline" in mean("harbour")["Note"]
    assert mean("new")["In o (2)"] and not mean("new")["In o (1)"]
    assert not mean("new")["Change to o (2) (%)"]


@pytest.mark.slow
def test_the_difference_at_known_places(straits):
    scenarios = scenarios_of(straits, list(map(mh.load, straits)))
    versions = fields_in_common(scenarios)[0]
    x, y = np.array([[-7e3, 0, 3e3, 0], [-4e3, 1e3, 0, 3e3]])
    images = [each.at(np.c_[5e5 + x, y], scenarios[0].result.flow) for each in versions]
    change = difference(*images).values
    assert change[:3] == pytest.approx((1e8 - x[:3] ** 2) / 200, rel=0.02)
    assert np.isnan(change[3]) and images[0].values[3] > 0  # the second has land there


@pytest.mark.slow
def test_the_page_on_a_phone_and_on_paper(browser, straits, tmp_path):
    path = mh.compare(straits, tmp_path / "o.html")
    assert str(straits[0].parent.parent) not in path.read_text()
    page, faults = opened(browser, path)
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.locator(".verdict.confirmed").count() == 2
    assert "regions.harbour" in page.inner_text("#settings")
    table = page.locator("#leading figure").first
    cells = {
        line.locator("th").inner_text(): line.locator("td").all_inner_texts()
        for line in table.locator("tbody tr").all()
    }
    assert cells[NASTY][2] == "+100%" and cells["new"][::2] == ["–", "–"]
    assert "harbour †" in cells and "another outline" in table.inner_text()

    assert "place in all scenarios: harbour." in page.inner_text("#maps-2 + p")
    picture = page.locator("figure:has(img)", has_text="the whole domain: o (2) minus o (1)")
    assert "higher by up to 5.8 days" in picture.inner_text()  # 10⁸/200 s
    jpeg = base64.b64decode(picture.locator("img").get_attribute("src").partition(",")[2])
    red, green, blue = imread(io.BytesIO(jpeg), "jpeg").reshape(-1, 3).T / 255
    is_higher, is_land_in_second = red > blue + 0.05, (blue > red + 0.05) & (red > green + 0.2)
    assert is_land_in_second.sum() / is_higher.sum() == pytest.approx(3 / 7, rel=0.2)

    for medium, width in (("screen", 360), ("print", 680)):
        page.emulate_media(media=medium)
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not faults


@pytest.mark.slow
def test_other_places(straits, tmp_path):
    elsewhere = tmp_path / "far.h5"
    case = {
        "flow": {"velocity": [0, 0], "diffusivity": "1 m2/s"},
        "domain": {"size": [20, 10], "open": ["x1_min"]},
    }
    mh.run(case, elsewhere, until="residence")
    with pytest.raises(mh.InputError, match="different places"):
        mh.compare([straits[0], elsewhere], tmp_path / "o.csv")


@pytest.mark.slow
def test_the_terminal_and_titles(tmp_path):
    paths = [strait(tmp_path / f"k{k}.h5", k, {}, title=t) for k, t in ((80, "Calm"), (81, None))]
    text = mather("compare", *paths, paths[1]).stdout
    assert "80 in Calm (1); 81 in k81 (2); 81 in k81 (3)" in text
    assert "≈ -1%" in text and "within the results' own error" in text
    page = mh.compare([paths[0], paths[0]], tmp_path / "o.html").read_text()
    assert "<h1>Calm (k80 (1) compared with k80 (2))</h1>" in page


@pytest.mark.slow
def test_receptors_and_regions_that_have_moved(outfall, outfall_case, tmp_path):
    changes = {"regions": {"bed": "0.1 - abs(x1 - 0.6)"}, "receptors": {"beach": [1.4, 0.05]}}
    mh.run(outfall_case | changes, moved := tmp_path / "moved.h5", until="tracers")
    assert moved_places(mh.load(outfall), mh.load(moved)) == {"bed", "beach"}
    assert moved_places(mh.load(outfall), mh.load(outfall)) == set()
    beach = row(rows_of(mh.compare([outfall, moved], tmp_path / "o.csv")), "Mean", "beach")
    decline = np.exp(-0.1 / np.sqrt(0.02)) - 1
    assert float(beach["Change to moved (%)"]) == pytest.approx(100 * decline, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", [("format-1", "format-2-mesh"), ("format-2-record",) * 2, ("format-3", "format-4")]
)
def test_released_formats(tmp_path, names):
    page = mh.compare([unpacked(tmp_path, name) for name in names], tmp_path / "o.html").read_text()
    assert "The coherent sets of format-" in page and "The most lasting pattern" in page
    assert "domain.gaps" not in page and "settling" not in page  # keys that the older one lacks


@pytest.mark.slow
def test_a_plume_from_the_bed_is_shown_at_the_bed(tmp_path):
    paths = [unpacked(tmp_path, "format-4-layers")] * 2
    fields = fields_in_common(scenarios_of(paths, list(map(mh.load, paths))))
    plume = next(each[1] for each in fields if each[1].map.kind == "mean_concentration")
    flow, outfall = plume.map.space.flow, np.array([[0.3, 0.03]])
    bed, mean, surface = (plume.at(outfall, flow, sigma).values for sigma in (-1, None, 0))
    assert bed > mean > surface
    assert "dye at the bed: format" in mh.compare(paths, tmp_path / "o.html").read_text()


def test_what_cannot_be_compared(outfall, tmp_path):
    box, layers = (unpacked(tmp_path, name) for name in ("format-1", "format-4-layers"))
    case = {"flow": {"velocity": [0, 0, 1], "epsilon": 0.1}, "modes": {"r": 1}}
    mh.run(case, untested := tmp_path / "untested.h5", until="spectrum")
    for paths, suffix, cause in (
        (box, ".csv", "two or more"),
        ([box, box], ".pdf", r"Use \.html"),
        ([box, layers], ".csv", "units are none, and m and s"),
        ([box, outfall], ".html", "no region, tracer or rate in common"),
        ([box, untested], ".csv", "untested.h5 is unfinished"),
    ):
        with pytest.raises(mh.InputError, match=cause):
            mh.compare(paths, tmp_path / f"out{suffix}")
    assert not list(tmp_path.glob("out*"))
    killed = mh.load(box)
    killed.provenance["stages"] = [*killed.stamps, "residence"]
    with pytest.raises(mh.InputError, match="unfinished"):
        scenarios_of([box, box], [mh.load(box), killed])


@pytest.mark.slow
def test_a_plane_beside_a_cube_or_the_globe(tmp_path):
    case = {"flow": {"velocity": [0, 0, 1], "epsilon": 0.1}, "modes": {"r": 1}}
    mh.run(case | {"particles": {"count": 200}}, cube := tmp_path / "cube.h5")
    with pytest.raises(mh.InputError, match="2D and the other 3D"):
        mh.compare([unpacked(tmp_path, "format-1"), cube], tmp_path / "o.csv")
    assert "middle plane" in mh.compare([cube, cube], tmp_path / "o.html").read_text()

    zero = (("lat", "lon"), np.zeros((9, 9)), {"units": "m/s"})
    axes = dict.fromkeys(("lat", "lon"), np.linspace(0, 0.1, 9))
    data = xarray.Dataset({"u": zero, "v": zero}, axes)
    flow = mh.flow_from_dataset(data, diffusivity=100, open=["x1_min"])
    mh.run({}, globe := tmp_path / "globe.h5", flow=flow, until="residence")
    text = comparison_text([globe, globe])
    assert "settings are not known" in " ".join(text.split()) and "No setting" not in text
    with pytest.raises(mh.InputError, match="names no projection"):
        mh.compare([globe, unpacked(tmp_path, "format-4-layers")], tmp_path / "o.csv")


def test_what_a_comparison_replaces(tmp_path):
    box, output = unpacked(tmp_path, "format-1"), tmp_path / "o.csv"
    for _ in range(2):
        mh.compare([box, box], output)
    output.write_text("a,survey\n")
    with pytest.raises(mh.InputError, match="--force"):
        mh.compare([box, box], output)
    assert row(rows_of(mh.compare([box, box], output, force=True)), "verdict")
    shutil.copy(box, output)
    with pytest.raises(mh.InputError, match="the result itself"):
        mh.compare([box, output], output, force=True)


def change_between(*estimates):
    columns = (column_of("mean", "Mean", PLAIN, [each]) for each in estimates)
    [quantity] = quantities_of([[Table("t", "", "", ("r",), (c,), "confirmed")] for c in columns])
    return quantity.change("r", 1)


@given(st.floats(1e-6, 1e9), st.floats(0.1, 10), st.floats(0.01, 0.05))
def test_a_change_is_clear_only_if_the_errors_leave_a_gap(value, ratio, error):
    low, high = sorted([value, value * ratio])
    change = change_between(*(Estimate(each, error * each) for each in (value, value * ratio)))
    overlaps = low < high and high * (1 - error) <= low * (1 + error)
    assert (change.finding is Finding.WITHIN_ERROR) == overlaps
    assert change.percent == pytest.approx(100 * (ratio - 1), abs=1e-9)


def test_a_bound_gives_no_number():
    faint, fainter = Estimate(0.5, 0.01, floor=1), Estimate(0.001, 0.01, floor=1)
    at_least = Estimate(5, 0.1, is_lower_bound=True)
    for first, second, text in (
        (faint, fainter, "?"),
        (faint, Estimate(9, 0.1), "up"),
        (Estimate(9, 0.1), fainter, "down"),
        (at_least, Estimate(9, 0.1), "?"),
    ):
        change = change_between(first, second)
        assert (change.text, change.percent) == (text, None)
