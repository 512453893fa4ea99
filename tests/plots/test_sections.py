"""Maps and vertical sections of flows in layers, read off at known places."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from shapely import Polygon
from support import mather, the_message, unpacked

import mather_hpc as mh
from mather_hpc.plots import film
from mather_hpc.plots.flow_section import flow_section_figure
from mather_hpc.plots.gallery import figures_of
from mather_hpc.results.section import section_line, section_through

# At x1 = 0.5 and σ = −0.9 and −0.1, from a finite-volume code
EXPECTED = {"residence": [3.928, 2.013], "age": [3.746, 4.182]}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """An exchange flow of length and depth 1, whose surface is at 0.01 cos 4πt. The sea is at 1."""
    return unpacked(tmp_path_factory.mktemp("layers"), "format-4-layers")


@pytest.fixture(scope="module")
def result(path):
    return mh.load(path)


def read_off(image, across, up):
    left, right, low, high = image.get_extent()
    pixels = image.get_array()
    row = round((up - low) / (high - low) * (pixels.shape[0] - 1))
    return pixels[row, round((across - left) / (right - left) * (pixels.shape[1] - 1))]


def drawn(result, kind, **keys):
    return mh.draw(result, kind, Figure().subplots(), **keys)


def in_seconds(image, across, up):
    return read_off(image, across, up) / 1000  # times this short are drawn in ms


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_section_and_the_maps_have_the_known_times(result, kind):
    section = drawn(result, kind, section=True)
    times = [in_seconds(section, 0.5, height) for height in (-0.9, -0.1)]
    assert times == pytest.approx(EXPECTED[kind], rel=0.03)
    times = [in_seconds(drawn(result, kind, sigma=sigma), 0.5, 0.03) for sigma in (-0.9, -0.1)]
    assert times == pytest.approx(EXPECTED[kind], rel=0.03)
    column = [in_seconds(section, 0.5, height) for height in np.arange(-0.95, 0, 0.1)]
    assert in_seconds(drawn(result, kind), 0.5, 0.03) == pytest.approx(np.mean(column), rel=0.01)


def test_a_given_line_and_the_moving_surface(result):
    line = [[0.2, 0.03], [0.4, 0.03], [3, 0.03]]  # which runs on beyond the water
    for time, elevation in ((0, 0.01), (0.25, -0.01)):
        image = drawn(result, "residence", section=line, time=time)
        assert image.get_extent()[:2] == pytest.approx([0, 0.8], abs=0.01)
        assert in_seconds(image, 0.3, -0.9) == pytest.approx(3.928, rel=0.03)
        bed, surface = (edge.get_ydata() for edge in image.axes.lines)
        assert bed == pytest.approx(-1, abs=1e-4) and surface == pytest.approx(elevation, abs=1e-4)


def test_sections_of_tracers_and_sets(result):
    dye, x = result.tracers["dye"], [[0.3, 0.03, -0.9], [0.3, 0.03, -0.1]]
    line = [[0, 0.03], [1, 0.03]]
    expected = np.mean([dye.concentration([k / 8], x) for k in range(8)], axis=0)
    image = drawn(result, "plume", section=line)
    assert [read_off(image, 0.3, z) for z in (-0.9, -0.1)] == pytest.approx(expected, rel=0.02)
    [source] = image.axes.lines[2].get_xydata()
    assert source == pytest.approx([0.3, -0.9], abs=0.002)
    image = drawn(result, "fibres", section=line)
    assert read_off(image, 0.5, -0.9) > 1 > read_off(image, 0.5, -0.1)


@pytest.mark.slow
def test_a_run_within_a_region_that_the_channel_misses(tmp_path):
    """Still water between open ends, where a footprint is that of a line load, at every height."""
    case = {
        "flow": {
            "velocity": ["1e-4*(sigma + 0.5)", 0],
            "depth": "1 + 0.02*x2",
            "diffusivity": 0.05,
            "vertical_diffusivity": 1,
            "layers": 2,
        },
        "domain": {"size": [2, 0.4], "open": ["x1_min", "x1_max"], "spacing": 0.1, "within": "bay"},
        "regions": {"bay": [[0.8, 0], [1.2, 0], [1.2, 0.1], [0.8, 0.1]]},
        "tracers": {"coli": {"decay": 0.05}},
        "spectrum": {"count": 1},
        "particles": {"count": 200},
        "check": {"effort": 0.1},
    }
    mh.run(case, path := tmp_path / "o.h5")
    result = mh.load(path)
    image = drawn(result, "footprint", section=True)
    for x in (0.3, 1.6):  # Green's function of c″ = c, over κ and the cross-section
        exact = np.sinh(min(x, 2 - x)) * np.sinh(1) / np.sinh(2) / (0.05 * 0.4)
        assert read_off(image, x, -0.2) == pytest.approx(exact, rel=0.03)
    stems = {"section-residence", "section-age", "section-fibres", "section-footprint-coli-bay"}
    assert stems <= figures_of(result).keys()
    assert "section-fibres" not in figures_of(result, section=[[0, 0.3], [2, 0.3]])
    assert drawn(result, "residence", section=True).get_extent()[1] < 0.5


@pytest.mark.slow
def test_a_span_has_tracks_cores_and_a_film(tmp_path, monkeypatch):
    """Two vortices in a periodic strip, which are faster above, and drift along it at 0.1."""
    x = "pi*(x1 - 0.1*t)"
    case = {
        "flow": {
            "velocity": [
                f"0.1 - (1.5 + sigma)*sin({x})*cos(pi*x2)",
                f"(1.5 + sigma)*cos({x})*sin(pi*x2)",
            ],
            "depth": 0.1,
            "span": [0, 2],
            "diffusivity": 0.004,
            "vertical_diffusivity": 0.01,
            "layers": 2,
        },
        "domain": {"size": [2, 1], "walls": [False, True], "spacing": 0.08},
        "spectrum": {"count": 2},
        "sets": {"count": 2},
        "particles": {"count": 600},
    }
    summary = mh.run(case, path := tmp_path / "o.h5", until="survival")
    for tracks in (summary["sets"]["tracks"], [core["track"] for core in summary["cores"]]):
        ends = np.array(sorted([*track[0], *track[-1]] for track in tracks))
        assert ends == pytest.approx(
            np.array([[0.5, 0.5, 0.7, 0.5], [1.5, 0.5, 1.7, 0.5]]), abs=0.05
        )
    for core in mh.load(path).fibres.report["cores"]:
        assert core["area"] == pytest.approx(Polygon(core["outlines"][0]).area, rel=0.15)
    assert all(core["kept"] > 0.5 for core in summary["cores"])
    monkeypatch.setattr(film, "_FRAMES", 3)
    assert film.write_film(mh.load(path), tmp_path).stat().st_size > 10_000


def layered(domain, **flow):
    flow = {"diffusivity": 0.1, "vertical_diffusivity": 0.1, "layers": 4} | flow
    return mh.flow_from_case({"flow": flow, "domain": domain})


@pytest.mark.parametrize("sides", [{"open": ["x1_max"]}, {"open": ["x1_min", "x1_max"]}])
def test_the_deepest_channel_follows_a_meander(sides):
    depth = "1 + (4 + x1)*exp(-((x2 - 1 - 0.5*sin(pi*x1/2))/0.3)^2)"
    domain = {"size": [4, 2], "walls": [True, True], "spacing": 0.08} | sides
    flow = layered(domain, velocity=["sigma + 0.5", 0], depth=depth)
    section = section_through(flow, section_line(flow))
    x1, x2 = section.x.T
    assert x1[0] == pytest.approx(4) and x1[-1] < 0.15
    assert np.abs(x2 - 1 - 0.5 * np.sin(np.pi * x1 / 2)).max() < 0.15
    arc = np.hypot(np.diff(x1), np.diff(0.5 * np.sin(np.pi * x1 / 2))).sum()
    assert section.distances[-1] == pytest.approx(arc, rel=0.03)  # the edges' zigzag is longer
    assert np.median(section.bed / -(5 + x1)) == pytest.approx(1, abs=0.04)


def test_the_section_of_a_piece_of_sea_crosses_all_of_it():
    domain = {"size": [2, 1], "open": ["x1_min", "x1_max", "x2_min", "x2_max"], "spacing": 0.1}
    flow = layered(domain, velocity=["1.5 + sigma", 0], depth="1 + exp(-(4*x2 - 3)^2)")
    x1, x2 = section_line(flow).T
    assert np.ptp(x1) > 1.9 and np.median(x2) == pytest.approx(0.75, abs=0.06)


def test_a_section_keeps_off_an_open_side_that_is_deepest():
    domain = {"size": [2, 1], "open": ["x1_min", "x1_max", "x2_min"], "spacing": 0.1}
    flow = layered(domain, velocity=["1.5 + sigma", 0], depth="2 - x2")
    x1, x2 = section_line(flow).T
    assert np.ptp(x1) > 1.9 and np.median(x2) > 0.2


def test_the_bed_of_a_flat_lies_above_the_mean_surface():
    flow = layered(
        {"size": [1, 0.1], "open": ["x1_min"], "walls": [True, True], "spacing": 0.05},
        velocity=["-1.3*sin(2*pi*theta)*(1.5 + sigma)", 0],
        depth="2 - 2.3*x1",
        elevation="0.5*cos(2*pi*theta)",
        periods=[1],
    )
    section = section_through(flow, np.array([[0, 0.05], [1, 0.05]]))
    assert section.bed == pytest.approx(2.3 * section.distances - 2, abs=0.03)


def test_inspect_has_the_mean_current_along_the_line_and_the_mixing():
    flow = layered(
        {"size": [1, 1], "walls": [False, True], "spacing": 0.2},
        velocity=["(sigma + 0.5)*(1 + sin(2*pi*theta))", 0],
        vertical_diffusivity="0.02*exp(4*sigma)*sin(2*pi*theta)^2 + 1e-6",
        depth=2,
        periods=[1],
    )
    section = section_through(flow, np.array([[0.9, 0.1], [0.1, 0.7]]))
    current, mixing = (axes.images[0] for axes in flow_section_figure(section).axes[:2])
    for sigma in (-0.75, -0.5, -0.3):
        assert read_off(current, 0.5, 2 * sigma) == pytest.approx(-0.8 * (sigma + 0.5), abs=0.003)
        assert read_off(mixing, 0.5, 2 * sigma) == pytest.approx(0.01 * np.exp(4 * sigma), rel=0.05)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("age", {"section": [[5, 5], [6, 6]]}, r"crosses no water.*\(1, 0.0625\)"),
        ("age", {"section": [[0.5, 0.03]]}, "no length"),
        ("age", {"section": [[0, 0], [1]]}, "two coordinates"),
        ("age", {"section": [[0, 0], [1, np.nan]]}, "two coordinates"),
        ("age", {"section": True, "sigma": -1}, "only one"),
        ("age", {"sigma": 0.5}, "from -1 at the bed"),
        ("survival", {"section": True}, "takes no sigma"),
    ],
)
def test_bad_sections(result, kind, keys, message):
    with pytest.raises(mh.InputError, match=message):
        drawn(result, kind, **keys)


def test_a_flow_without_layers_has_no_section(tmp_path):
    path = unpacked(tmp_path, "format-3")
    with pytest.raises(mh.InputError, match="need layers"):
        drawn(mh.load(path), "residence", sigma=-1)
    with pytest.raises(mh.InputError, match="no river"):
        drawn(mh.load(path), "river")
    with pytest.raises(mh.InputError, match="needs layers"):
        mh.plot(path, tmp_path, section=[[0, 0.2], [1, 0.2]])


@pytest.mark.slow
def test_the_command_draws_every_section_along_its_line(path, tmp_path):
    words = ["plot", path, "-o", tmp_path, "--format", "svg", "--section", -1, 0.02, 0.5]
    assert "two coordinates" in the_message(mather(*words, status=2))
    mather(*words, 0.02)
    for stem in ("residence", "age", "river", "fibres", "plume-dye"):
        assert "from (-1, 0.02)" in (tmp_path / f"section-{stem}.svg").read_text()
        maps = (tmp_path / f"{stem}.svg").read_text()
        assert all(words in maps for words in ("at the surface", "over the depth", "at the bed"))
