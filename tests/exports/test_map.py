"""The report's map: its gestures in a real browser, and the meshes that it draws."""

import json
import re

import numpy as np
import pytest
import shapely
from browsing import DRAWN, PHONE, map_pixel, opened, read_off, readout
from matplotlib import colormaps
from support import unpacked

import mather_hpc as mh
from mather_hpc.exports.viewer import map_data
from mather_hpc.exports.viewer.meshes import DrawnMesh

# The residence time at the middle of a square of still water, over its area / κ
AT_MIDDLE = 0.0736713
NOWHERE = np.empty((0, 2))


def extent(page):
    """x1 at the map's middle, x2 there, and the length of half its width."""
    left, right = read_off(page, 0.25, 0.5), read_off(page, 0.75, 0.5)
    return np.array([(left[0] + right[0]) / 2, left[1], right[0] - left[0]])


def scale_bar(page):
    """The metres that the scale bar says, over its share of the map's width."""
    page.wait_for_selector(DRAWN)
    number, unit = page.inner_text("#scale-bar").split()[:2]
    bar, whole = (page.locator(name).bounding_box()["width"] for name in ("#scale-bar", "#map"))
    return float(number.replace(",", "")) * {"m": 1, "km": 1000}[unit] * whole / bar


@pytest.mark.slow
def test_a_dock_of_20_m_on_a_shelf_of_100_km(browser, shelf_report):
    page, faults = opened(browser, shelf_report)
    assert page.inner_text("h1") == "Shelf: residence times"
    assert 34_000 < scale_bar(page) < 50_000  # it opens on the regions
    layers = page.locator("#layer option").all_text_contents()
    for name in ("dock", *(f"basin {k}" for k in range(1, 7))):
        assert {f"residence time in {name}", f"exposure time to {name}"} <= set(layers)

    page.select_option("#layer", label="residence time in dock")
    x, y, latitude, longitude, seconds = read_off(page, 0.5, 0.5)
    assert (x, y) == pytest.approx((500_000, 0), abs=0.3)
    # Zone 18's central meridian, on the equator
    assert (latitude, longitude) == pytest.approx((0, 75), abs=1e-5)
    assert page.inner_text("#readout").split(":")[0].endswith("°W")
    assert seconds == pytest.approx(AT_MIDDLE * 20**2, rel=0.02)
    assert scale_bar(page) == pytest.approx(2 * extent(page)[2], rel=0.01) and scale_bar(page) < 70
    read_off(page, 0.02, 0.5)
    assert page.inner_text("#readout").endswith("outside the region")

    # The pixels have the colours of the values.
    seconds = read_off(page, 0.5, 0.25)[-1]
    pixel = page.eval_on_selector(
        "#map", "c => [...c.getContext('2d').getImageData(c.width / 2, c.height / 4, 1, 1).data]"
    )
    colour = colormaps["viridis"](seconds / (AT_MIDDLE * 20**2), bytes=True)
    assert pixel == pytest.approx(np.array(colour, float), abs=8)

    page.select_option("#place", label="basin 6")  # which brings that region's own field
    x, y, *_, days = read_off(page, 0.5, 0.5)
    assert (x, y) == pytest.approx((516_000, 9000), abs=60)
    assert "basin 6" in page.inner_text("#subject")
    unit = {"hours": 3600, "days": 86_400}[page.inner_text("#readout").split()[-1]]
    assert days * unit == pytest.approx(AT_MIDDLE * 4000**2, rel=0.02)
    assert not faults


@pytest.mark.slow
def test_mouse_keys_and_buttons_move_the_map(browser, shelf_report):
    page, faults = opened(browser, shelf_report)
    first = extent(page)
    metres = 2 * first[2] / page.locator("#map").bounding_box()["width"]  # in a pixel

    def moved_by(x1, x2, factor):
        expected = np.array([first[0] + x1 * metres, first[1] + x2 * metres, first[2] * factor])
        assert extent(page) == pytest.approx(expected, abs=2.5 * metres)
        assert scale_bar(page) == pytest.approx(2 * expected[2], rel=0.01)
        page.click("#reset")

    page.click("#zoom-in")
    moved_by(0, 0, 1 / 2)
    page.click("#zoom-out")
    moved_by(0, 0, 2)
    for key in ("ArrowRight", "ArrowRight", "ArrowDown", "+"):
        page.press("#map", key)
    assert readout(page)[0] == pytest.approx(first[0] + 80 * metres, abs=2 * metres)
    moved_by(80, -40, 1 / 2)

    x, y = map_pixel(page, 0.5, 0.5)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 120, y - 50, steps=2)
    page.mouse.up()
    moved_by(-120, -50, 1)
    x, y = map_pixel(page, 0.5, 0.5)
    page.mouse.dblclick(x + 200, y)  # the place under the pointer stays there
    moved_by(100, 0, 1 / 2)
    x, y = map_pixel(page, 0.5, 0.5)
    page.mouse.move(x, y + 100)
    page.mouse.wheel(0, -250)
    page.wait_for_function("document.getElementById('scale-bar').innerText === '2 km'")
    moved_by(0, -50, 1 / 2)

    page.select_option("#layer", label="residence time in the domain")
    page.wait_for_selector(DRAWN)
    assert page.inner_text("#ticks span") == "0"
    page.check("#fit-colours")  # the regions are far from the open sides
    page.wait_for_selector(DRAWN)
    assert page.inner_text("#ticks span") != "0" and not faults


@pytest.mark.slow
def test_fingers_move_the_map(browser, shelf_report):
    page, faults = opened(browser, shelf_report, **PHONE)
    x, y = map_pixel(page, 0.5, 0.5)
    screen = page.context.new_cdp_session(page)

    def swipe(starts, ends):
        for kind, columns in (("touchStart", starts), ("touchMove", ends), ("touchEnd", [])):
            points = [{"x": x + each, "y": y, "id": k} for k, each in enumerate(columns)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def middle():
        page.touchscreen.tap(x, y)
        return readout(page)[0]

    before, width = middle(), scale_bar(page)
    swipe([0], [-84])  # a quarter of the map
    assert middle() - before == pytest.approx(width / 4, rel=0.03)
    swipe([-30, 30], [-90, 90])
    assert middle() - before == pytest.approx(width / 4, rel=0.03)
    assert scale_bar(page) == pytest.approx(width / 3, rel=0.02) and not faults


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    """A solid rotation of the air."""
    import xarray as xr

    folder = tmp_path_factory.mktemp("globe")
    lat, lon = np.linspace(-90, 90, 19), np.arange(0, 360, 10.0)
    u = np.cos(np.radians(lat))[:, None] + 0 * lon
    xr.Dataset(
        {
            "u": (("lat", "lon"), u, {"units": "m/s"}),
            "v": (("lat", "lon"), 0 * u, {"units": "m/s"}),
        },
        {
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
    ).to_netcdf(folder / "wind.nc")
    flow = {"file": str(folder / "wind.nc"), "diffusivity": 1e6}
    case = {"flow": flow, "domain": {"spacing": "1000 km"}, "spectrum": {"count": 3}}
    mh.run(case, folder / "o.h5", until="fibres")
    return folder / "o.h5"


@pytest.mark.slow
def test_the_globe_has_no_gap_and_a_true_scale(browser, globe):
    drawn = DrawnMesh.of(mh.load(globe).flow.space().chart, 10**6, NOWHERE)
    covered = shapely.union_all(shapely.polygons(drawn.points[drawn.triangles]))
    assert shapely.box(0, -90, 360, 90).difference(covered).area < 1e-6
    assert not len(drawn.shores()[0])

    page, faults = opened(browser, mh.report(globe, globe.with_suffix(".html")))
    for key in ["ArrowUp"] * 4 + ["ArrowRight"] + ["+"] * 6:
        page.press("#map", key)
    (latitude, west, _), (_, east, _) = read_off(page, 0.25, 0.5), read_off(page, 0.75, 0.5)
    assert 40 < latitude < 80 and "°N" in page.inner_text("#readout")
    along_parallel = np.radians(abs(east - west)) * 6371e3 * np.cos(np.radians(latitude))
    assert scale_bar(page) == pytest.approx(2 * along_parallel, rel=0.02) and not faults


def signed_areas(mesh):
    a, b, c = (mesh.points[mesh.triangles] @ [1, 1j]).T
    return ((b - a).conj() * (c - a)).imag / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_thinned_mesh_covers_the_same_water(seed):
    hole, place = np.random.default_rng(seed).uniform([0.3, 0.3], [0.7, 0.7], (2, 2))
    inside = "(x1 - {})^2 + (x2 - {})^2 - 0.01".format(*hole)
    domain = {"size": [1, 1], "walls": [True, True], "inside": inside, "spacing": 0.02}
    case = {"flow": {"velocity": [0, 0], "diffusivity": 1}, "domain": domain}
    chart = mh.flow_from_case(case).space().chart
    whole, thin = (DrawnMesh.of(chart, most, place[None]) for most in (10**6, 1000))
    assert len(thin.points) <= 1000 < len(whole.points) / 2 and thin.is_thinned
    assert signed_areas(thin).sum() == pytest.approx(signed_areas(whole).sum(), rel=1e-9)
    assert np.abs(signed_areas(thin)).sum() == pytest.approx(1 - np.pi * 0.01, rel=0.01)
    assert len(thin.shores()[0]) == len(whole.shores()[0])
    nearest = np.linalg.norm(chart.points - place, axis=1).argsort()[:200]
    assert set(nearest) <= set(thin.originals)
    assert (thin.sampled(chart.points.T, None) == thin.points.T).all()


def test_a_periodic_box_is_drawn_whole_and_has_no_shore():
    drawn = DrawnMesh.of(mh.flow_from_case("shear").space().chart, 10**6, NOWHERE)
    assert signed_areas(drawn).min() > 0 and signed_areas(drawn).sum() == pytest.approx(1)
    assert not len(drawn.shores()[0])


def test_a_map_that_would_be_too_large_keeps_every_layer(tmp_path):
    result = mh.load(unpacked(tmp_path, "format-3"))
    whole, small = map_data(result), map_data(result, most_values=1000)
    assert [layer["name"] for layer in small["layers"]] == [
        each["name"] for each in whole["layers"]
    ]
    for data, times in ((whole, 12), (small, 0)):
        [exposure] = (each for each in data["layers"] if re.match("exposure", each["name"]))
        assert len(exposure["times"]) == times and exposure["stills"] == ["mean over time"]
    assert len(json.dumps(small)) < len(json.dumps(whole))


@pytest.mark.slow
def test_only_a_map_that_would_be_too_large_is_thinned(shelf):
    result = mh.load(shelf)
    whole, small = map_data(result), map_data(result, most_values=50_000)
    assert small["is_thinned"] and not whole["is_thinned"]
    sizes = [len(json.dumps([data["meshes"], data["fields"]])) for data in (small, whole)]
    assert sizes[0] < 0.8 * sizes[1] and len(small["layers"]) == len(whole["layers"])
