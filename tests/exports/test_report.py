"""The report, in a real browser that has no network."""

import json
import re
import tomllib
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from browsing import DRAWN, PHONE, opened, read_off
from support import mather, the_message, unpacked

import mather_hpc as mh
from mather_hpc.exports.report import title_of


def cells(page, key):
    """A table as {row: {heading: text}}."""
    rows = page.eval_on_selector_all(
        f"[data-key='{key}'] tr", "rows => rows.map(row => [...row.cells].map(c => c.textContent))"
    )
    return {row[0]: dict(zip(rows[0][1:], row[1:], strict=True)) for row in rows[1:]}


@pytest.mark.slow
def test_the_page_its_map_and_a_name_that_looks_like_code(browser, channel_report, channel, nasty):
    page, faults = opened(browser, channel_report)
    assert page.inner_text("h1") == page.title() == nasty
    assert page.inner_text("#verdict").startswith("Confirmed")
    order = page.eval_on_selector_all("section", "all => all.map(section => section.id)")
    assert order[:2] == ["answer", "viewer"] and order[-3:] == ["details", "case", "cite"]
    assert "0.05" in page.inner_text("#answer dl") and "period of 4" in page.inner_text("#answer")
    stays = cells(page, "regions")
    assert list(stays) == [nasty, "the whole domain"]
    mean = float(stays["the whole domain"]["Mean residence time"])
    assert mean == pytest.approx(2**2 / (12 * 0.05), rel=0.01)
    tests = page.locator("#outcomes tbody th").all_inner_texts()
    assert {"exponent", "particles", "omissions", "sign", "residence"} <= set(tests)
    assert float(cells(page, "particles")["the whole domain"]["Plain particles"]) == pytest.approx(
        mean, rel=0.1
    )
    assert "Koltai" in page.inner_text("#cite")
    widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
    assert len(widths) == 8 and min(widths) > 300

    page.select_option("#layer", label="residence time in the domain")
    page.select_option("#place", label="the whole domain")
    for across, down, height in ((0.5, 0.5, 0.5), (0.2, 0.3, 0.77)):
        x, y, time = read_off(page, across, down)
        assert (x, y) == pytest.approx((1 + (2 * across - 1) / 0.96, height), abs=0.01)
        assert time == pytest.approx(x * (2 - x) / 0.1, rel=0.01)

    # In the disc, water that the sway is about to carry towards the middle stays longer.
    page.select_option("#layer", label=f"residence time in {nasty}")
    residence, seen = mh.load(channel).residence, []
    for frame in (3, 9):
        page.locator("#time").fill(str(frame))
        *x, time = read_off(page, 0.5, 0.75)
        assert f"phase {frame / 12:.2f}" in page.inner_text("#subject")
        assert time == pytest.approx(residence.time([frame / 12], np.array(x), nasty), rel=0.02)
        seen.append(time)
    assert seen[0] > 1.5 * seen[1]

    case = tomllib.loads(page.inner_text("#case pre"))
    assert list(case["regions"]) == [nasty] and mh.dry_run(case)["flow"]["open"]
    assert not faults


@pytest.mark.slow
@pytest.mark.parametrize("name", ["channel_report", "shelf_report"])
def test_a_phone_and_paper_hold_the_page(browser, name, request):
    page, faults = opened(browser, request.getfixturevalue(name), **PHONE)
    page.wait_for_selector(DRAWN)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("#map").bounding_box()["width"] > 330
    assert page.pdf(format="A4").startswith(b"%PDF")

    page.set_viewport_size({"width": 680, "height": 1000})  # A4 within its margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") == 680
    assert page.is_visible("#scale-bar") and page.is_visible("#middle")
    assert page.is_hidden("#buttons") and page.is_hidden("#layer") and not faults


@pytest.mark.slow
def test_connectivity_is_a_table_and_a_heat_map(browser, shelf_report, shelf):
    page, _ = opened(browser, shelf_report)
    times = mh.load(shelf).summary["residence"]["connectivity"]
    table = cells(page, "connectivity")
    assert list(table) == list(times)
    for origin, row in table.items():
        heading = next(heading for heading in row if heading.startswith("In basin 3"))
        seconds = {"hours": 3600, "days": 86_400}[re.search(r"\((.*)\)", heading)[1]]
        shown = float(row[heading].replace(",", "")) * seconds
        assert shown == pytest.approx(times[origin]["basin 3"], rel=0.1)
    colours = page.eval_on_selector_all(
        "[data-key=connectivity] td", "all => all.map(cell => cell.style.backgroundColor)"
    )
    lightness = np.array([sum(map(int, re.findall(r"\d+", colour))) for colour in colours])
    by_time = np.argsort([times[origin][to] for origin in times for to in times])
    assert lightness[by_time[0]] == lightness.max() > lightness[by_time[-1]] == lightness.min()
    assert page.is_hidden(".heat")  # the table is seen whole
    page.set_viewport_size(PHONE["viewport"])
    assert page.is_visible(".heat") and page.locator(".heat i").count() == len(times) ** 2


@pytest.mark.parametrize(
    ("case", "title"),
    [
        ({"title": " Berth 4 ", "flow": {"file": "a.nc"}}, "Berth 4"),
        ({"title": None, "flow": {"file": "west_bay.nc"}}, "West bay: residence times"),
        ({"flow": {"file": "Oslofjord_*.nc"}}, "Oslofjord: residence times"),
        ({"flow": {"file": ["bay_001.nc", "bay_002.nc"]}}, "Bay: residence times"),
        ({"flow": {"file": "*.nc"}}, "Residence times"),
        ({"flow": None}, "Residence times"),
    ],
)
def test_the_title_is_the_cases_or_else_from_its_data(case, title):
    assert title_of(SimpleNamespace(case=case, residence=True, tracers=None)) == title


@pytest.mark.slow
def test_a_plume_and_its_receptors(browser, outfall, nasty, tmp_path):
    """The concentration is 3 exp(−|x1 − 1|/L) / 0.2L, with L² = 0.02."""
    page, faults = opened(browser, mh.report(outfall, tmp_path / "report.html"))
    assert f"{nasty} adds 3 of coli" in page.inner_text("#assumptions")
    beach = cells(page, "receptors:coli")["beach"]
    texts = [beach[heading] for heading in ("Mean", "Peak", f"Mean from {nasty}")]
    assert len(set(texts)) == 1 and texts[0] in ("13", "12.7")  # 12.71, to the known digits
    page.select_option("#when", label="peak at any time")
    for layer, load, centre in (
        ("concentration of coli", 3, 1),
        ("footprint of beach, for coli", 1, 1.3),
    ):
        page.select_option("#layer", label=layer)
        x, _, value = read_off(page, 0.3, 0.5)
        true = load * np.exp(-abs(x - centre) / 0.02**0.5) / (0.2 * 0.02**0.5)
        assert value == pytest.approx(true, rel=0.05)
    page.select_option("#place", label=nasty)
    assert read_off(page, 0.5, 0.5)[:2] == pytest.approx([1, 0.05], abs=0.002)
    assert not faults


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1", "format-2-mesh", "format-2-record", "format-3"])
def test_results_of_every_format(browser, name, tmp_path):
    path = unpacked(tmp_path, name)
    page, faults = opened(browser, mh.report(path, tmp_path / "report.html"))
    assert len(read_off(page, 0.5, 0.4)) == 3 and not faults
    assert name not in page.inner_text("h1")
    assert mh.export(path, tmp_path / "fields.nc").stat().st_size
    assert "MultiPolygon" in mh.export(path, tmp_path / "outlines.geojson").read_text()


@pytest.mark.slow
def test_only_warnings_on_the_answer_lead_the_page(browser, tmp_path):
    path = unpacked(tmp_path, "format-3")
    with h5py.File(path, "r+") as file:
        warnings = ["The tide is odd.", "h5py is serial. See `mather doctor`."]
        provenance = json.loads(file["provenance"][()]) | {"warnings": warnings}
        file["provenance"][()] = json.dumps(provenance).encode()
    page, _ = opened(browser, mh.report(path, tmp_path / "report.html"))
    text = page.inner_text("main")
    assert text.index("The tide is odd") < text.index("The computation") < text.index("is serial")


@pytest.mark.slow
def test_a_failed_test_and_an_unfinished_run(browser, tmp_path):
    changes = {"modes.K": 2, "modes.r": 4, "particles.count": 500, "spectrum.count": 1}
    mh.run("shear", tmp_path / "o.h5", overrides=changes, until="spectrum")
    page, faults = opened(browser, mh.report(tmp_path / "o.h5", tmp_path / "o.html"))
    assert page.inner_text("#verdict").startswith("None yet") and not faults
    mh.run("shear", tmp_path / "o.h5", overrides=changes, resume=True)
    page, _ = opened(browser, mh.report(tmp_path / "o.h5", tmp_path / "o.html"))
    assert page.inner_text("#tests tbody tr").split()[:2] == ["exponent", "failed"]


@pytest.mark.parametrize(
    ("command", "output", "cause"),
    [
        ("report", "data.nc", "did not export it.*--force"),
        ("export", "data.nc", "did not export it.*--force"),
        ("export", "data.shp", "Use .*nc.*or .geojson"),
        ("report", "absent/report.html", "Create it"),
    ],
)
def test_no_one_elses_file_is_replaced(channel, tmp_path, command, output, cause):
    (tmp_path / "data.nc").write_text("a model's output")
    with pytest.raises(mh.InputError, match=cause):
        getattr(mh, command)(channel, tmp_path / output)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a model's output"]


def test_not_even_force_replaces_the_result(channel):
    done = mather("report", channel, "-o", channel, "--force", status=2)
    assert "the result itself" in the_message(done)


@pytest.mark.slow
def test_the_map_offers_the_surface_the_mean_and_the_bed(browser, tmp_path):
    path = unpacked(tmp_path, "format-4-layers")
    page, faults = opened(browser, mh.report(path, tmp_path / "report.html"))
    residence = mh.load(path).residence
    page.select_option("#layer", label="residence time in the domain")
    assert page.input_value("#height") == "mean over the depth"
    for label, sigma in (
        ("at the surface", [0]),
        ("mean over the depth", []),
        ("at the bed", [-1]),
    ):
        page.select_option("#height", label=label)
        *x, seconds = read_off(page, 0.5, 0.5)
        assert page.inner_text("#readout").endswith(" s")
        assert seconds == pytest.approx(residence.time([0], x + sigma), rel=0.01)
    assert page.locator("img[alt^=section-]").count() == 5 and not faults
    assert "10 layers" in page.inner_text("#assumptions")
