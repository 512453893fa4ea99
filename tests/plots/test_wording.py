"""Words and figures that fit the data: noise, a camera's image, and air on the globe."""

import numpy as np
import pytest
import xarray
from basins import KAPPA, spinning_sphere
from matplotlib.figure import Figure
from summaries import shown
from support import unpacked

import mather_hpc as mh
from mather_hpc.plots.canvas import Canvas
from mather_hpc.plots.panel import Panel
from mather_hpc.plots.projections import Polar
from mather_hpc.workflow.report import describe


def film(noise=0.0, second=0.0, way=1, **attributes):
    y = np.arange(16.0)[::way]
    t, b, a = np.meshgrid(np.arange(200) / 10, y / 16, np.arange(16) / 16, indexing="ij")
    strength = 1 + 0.5 * np.sin(2 * np.pi * t) + second * np.sin(2 * np.pi * t / 0.4)
    a, b, random = 2 * np.pi * a, 2 * np.pi * b, np.random.default_rng(0)
    parts = {"u": -np.sin(a) * np.cos(b), "v": np.cos(a) * np.sin(b)}
    fields = {
        name: (("t", "y", "x"), strength * part + noise * random.normal(size=t.shape))
        for name, part in parts.items()
    }
    axes = {"t": t[:, 0, 0], "y": ("y", y, attributes), "x": ("x", np.arange(16.0), attributes)}
    return mh.flow_from_dataset(
        xarray.Dataset(fields, axes), periods=[1], diffusivity=1, project=True
    )


@pytest.mark.parametrize(
    ("noise", "second", "said", "unsaid"),
    [
        (0.1, 0, "like noise, so no period is missing", "Check the frequencies"),
        (0, 0.2, "period near 0.4. Check the frequencies", "noise"),
        (0.1, 0.1, "period near 0.4. Check the frequencies", "noise"),
    ],
)
def test_noise_is_told_from_a_missing_frequency(capsys, noise, second, said, unsaid):
    mh.solve(film(noise, second), K=1, r=2, count=1)
    warnings = capsys.readouterr().err
    assert said in warnings and unsaid not in warnings


def test_much_noise_is_not_blamed_on_the_frequencies():
    check = mh.check(mh.solve(film(0.25), K=1, r=3, count=1), functions=2)
    assert "data" in check.failed and "noise" in check.headline
    assert "frequencies" not in check.headline


@pytest.mark.parametrize(
    ("keys", "is_down"),
    [({"units": "px"}, True), ({"units": "px", "way": -1}, False), ({}, False)],
)
def test_an_image_is_drawn_as_it_was_filmed(keys, is_down):
    canvas, axes = Canvas(film(**keys).space()), Figure().subplots()
    Panel(canvas, axes, None)
    assert axes.yaxis_inverted() == is_down


def test_a_table_in_pixels_and_the_key_that_overrules(tmp_path):
    rows = [f"{x},{y},1,0" for y in range(5) for x in range(6)]
    for order, keys, is_down in ((1, {}, True), (-1, {}, False), (-1, {"y_down": True}, True)):
        (path := tmp_path / "piv.csv").write_text("\n".join(["x [px],y [px],u,v", *rows[::order]]))
        flow = mh.flow_from_case({"flow": {"file": str(path), "diffusivity": 1} | keys})
        assert Canvas(flow.space()).y_down == is_down


@pytest.fixture(scope="module")
def winds(tmp_path_factory):
    days = ("time", np.arange(12) * 30.4375, {"units": "days since 2000-01-01"})
    seasons = xarray.DataArray(1 + 0.2 * np.cos(np.arange(12) * np.pi / 6), {"time": days}, "time")
    data = (spinning_sphere(10) * seasons).rename(u="uwnd", v="vwnd")
    keys = {"periods": ["365.25 days"], "harmonics": 1, "spacing": "1500 km"}
    regions = {"arctic": "x2 - 50"}
    flow = mh.flow_from_dataset(data, diffusivity=KAPPA, regions=regions, **keys)
    case = {"modes": {"K": 1}, "spectrum": {"count": 1}, "particles": {"count": 500}}
    path = tmp_path_factory.mktemp("winds") / "o.h5"
    mh.run(case | {"check": {"functions": 2}}, path, flow=flow)
    return path


def test_air_is_not_water_and_times_have_units(winds):
    text = describe(mh.load(winds).summary, winds)
    assert (
        shown(text, "How long air stays", "arctic")
        and "water" not in text
        and "current" not in text
    )
    assert all(" days" in line for line in text.splitlines() if "C = " in line) and "C = " in text


def test_a_date_picks_its_phase_and_the_map_has_coasts(winds, tmp_path):
    result, axes = mh.load(winds), Figure().subplots()
    mh.draw(result, "fibres", axes, time="2004-07-02")
    assert "2004-07-02" in axes.get_title() and axes.get_title().endswith("= 0.50")
    coast = max((line.get_xydata() for line in axes.lines), key=len)
    cape_town = Canvas(result.flow.space()).on_page(np.array([[18.4, -33.9]]))
    assert np.nanmin(np.linalg.norm(coast - cape_town, axis=1)) < 0.02
    with pytest.raises(mh.InputError, match="no date of the standard calendar"):
        mh.draw(result, "fibres", axes, time="2004-02-31")
    with pytest.raises(mh.InputError, match="has no dates"):
        mh.draw(mh.load(unpacked(tmp_path, "format-1")), "fibres", axes, time="2004-02-01")


@pytest.mark.slow
def test_the_globe_is_also_shown_from_its_poles(winds, tmp_path):
    assert "poles.png" in {path.name for path in mh.plot(winds, tmp_path, times=["2000-07-15"])}


@pytest.mark.parametrize("way", [1, -1])
def test_a_polar_cap_is_seen_from_above(way):
    cap = spinning_sphere().sel(lat=slice(90, 50) if way > 0 else slice(-50, -90))
    canvas = Canvas(mh.flow_from_dataset(cap, diffusivity=KAPPA).space())
    assert isinstance(canvas.projection, Polar) and canvas.projection.hemisphere == way
    # Seen from space, east is to the right when north is up.
    here, east, north = canvas.projection.forward(np.add([0, 70 * way], np.eye(3, 2, -1)))
    assert np.linalg.det([east - here, north - here]) > 0
    assert canvas.projection.inverse(here)[0] == pytest.approx([0, 70 * way])
