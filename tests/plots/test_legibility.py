"""In every figure, each number has its unit, each region can be read, and has its own colour."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from support import unpacked

import mather_hpc as mh
from mather_hpc.plots.colours import region_colours, set_colours, source_colours
from mather_hpc.plots.flow_map import flow_figure
from mather_hpc.plots.gallery import figures_of
from mather_hpc.plots.labels import Name, write_names
from mather_hpc.plots.marks import ASTRAY, Mark
from mather_hpc.plots.style import style
from mather_hpc.plots.ticks import number
from mather_hpc.results.tables import tables_of

M2 = 44714.16
UNIT = r"(ms|s|min|hours?|days?|years?|k?m|per m³|m/s|m²/s|%|°[NSEW]?)"
# A number that is no part of a word, with its unit if it has one
QUANTITY = re.compile(rf"(?<![\w.,])(\d[\d.,]*(?:×?10?[⁻⁰¹²³⁴-⁹]+)?)( ?{UNIT}(?!\w))?")
LABEL_WITH_UNIT = re.compile(rf"^{UNIT}$|\((per )?{UNIT}[ )]|no unit|water has \d|^share that")
# Counts, a value with its error before its unit, coordinates before theirs, and mathematics
PLAIN = re.compile(r"set \d+|[\d.]+ ± |\([-\d., ]+\) m|\$.*\$|phase θ = [\d., ]+")


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side]]


BAY = {
    "flow": {
        "velocity": ["-0.02*sin(2*pi*theta1 - 2)*(1 - x1/4000)", 0],
        "tides": ["M2"],
        "depth": 7,
        "elevation": "0.25*cos(2*pi*theta1 - 2)",
        "diffusivity": "5 m2/s",
    },
    "domain": {"size": [4000, 2000], "open": ["x1_min"], "walls": [True, True], "spacing": 400},
    "regions": {"head": square(2000, 0, 2000), "bed": square(1000, 900, 150)},
    "tracers": {
        "coli": {"t90": "1 day", "sources": {"pipe": {"at": [1500, 500], "load": 1e9}}},
        "salt": {"sea": 35},
    },
    "receptors": {"beach": [1500, 1500]},
    "modes": {"K": 2},
    "spectrum": {"count": 1},
    "particles": {"count": 300},
    "check": {"effort": 0.05},
}


def laid_out(draw):
    with style():
        figure = draw()
        figure.draw_without_rendering()
    return figure


def all_axes(figure):
    return [each for axes in figure.axes if axes.get_visible() for each in (axes, *axes.child_axes)]


def sentences(figure):
    """Yield each title, annotation and entry of a legend."""
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    texts = [text for legend in legends for text in legend.get_texts()]
    texts += [text for axes in all_axes(figure) for text in (axes.title, *axes.texts)]
    yield from (" ".join(text.get_text().split()) for text in [*texts, *figure.texts])


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
    ticks = [tick for tick in ticks if low <= tick.get_loc() <= high]
    labels = [label for tick in ticks for label in (tick.label1, tick.label2)]
    return [label for label in labels if label.get_visible() and label.get_text()]


def without_unit(figure, is_relative=False):
    """Return what has a number and no unit. A relative tracer's unit is on its axis alone."""
    faults = []
    for text in sentences(figure):
        has_bare = any(not match[2] for match in QUANTITY.finditer(PLAIN.sub("", text)))
        if has_bare and not (is_relative and re.search("mean .* peak|water has", text)):
            faults.append(text)
    for axes in all_axes(figure):
        for axis, shared in ((axes.xaxis, ""), (axes.yaxis, figure.get_supylabel())):
            ticks = [label.get_text() for label in shown_ticks(axis)]
            if any(not match[2] for tick in ticks for match in QUANTITY.finditer(tick)):
                label = axis.get_label_text() or shared
                if not label and axis is axes.xaxis:  # the lowest panel of a column has it
                    label = figure.axes[-1].get_xlabel()
                if not LABEL_WITH_UNIT.search(label) or axis.get_offset_text().get_text():
                    faults.append(f"the axis '{label}'")
    return faults


def overlapping(texts):
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_visible()]
    return [
        (a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)
    ]


def colours_by_region(figure, names):
    """Yield the name and the colour of each line that stands for a region."""
    for axes in figure.axes:
        for line in axes.lines:
            name = line.get_label().removeprefix("_").removeprefix("in ")
            name = axes.get_title() if name == "mean of releases" else name
            if name in names:
                yield name, to_hex(line.get_color())


@pytest.fixture(scope="module")
def bay(tmp_path_factory):
    path = tmp_path_factory.mktemp("bay") / "o.h5"
    mh.run(BAY, path)
    return mh.load(path)


@pytest.fixture(scope="module")
def figures(bay):
    drawn = {stem: laid_out(draw) for stem, draw in figures_of(bay).items()}
    return drawn | {"flow": laid_out(lambda: flow_figure(mh.flow_from_case(BAY)))}


@pytest.fixture(scope="module")
def crowd(bay):
    """The bay with 40 copies of its bed, whose times grow by a fifth from each to the next."""
    residence = bay.residence
    field, dye, figures = (
        each["bed"] for each in (residence.times, residence.dyes, residence.summary["regions"])
    )
    times, dyes, regions = {}, {}, {}
    for index in range(40):
        name, factor = f"bed{index}", 1.2**index
        times[name] = replace(field, values=factor * field.values)
        dyes[name] = replace(
            dye, **{key: factor * getattr(dye, key) for key in ("time", "t50", "t90")}
        )
        keys = ("residence", "longest", "mean_range", "flushing_time")
        regions[name] = {key: np.multiply(factor, figures[key]).tolist() for key in keys}
    times[None], summary = residence.times[None], residence.summary | {"regions": regions}
    residence = replace(residence, times=times, dyes=dyes, summary=summary)
    result = replace(bay, residence=residence, tracers=None, spectrum=None)
    return regions, {stem: laid_out(draw) for stem, draw in figures_of(result).items()}


@pytest.mark.slow
def test_every_number_has_its_unit(figures, crowd):
    kinds = {"residence", "release", "dye", "plume", "receptors", "footprint", "spectrum"}
    assert kinds | {"fibres", "survival", "particles"} < {stem.split("-")[0] for stem in figures}
    for stem, figure in [*figures.items(), *crowd[1].items()]:
        assert without_unit(figure, is_relative="salt" in stem) == [], stem


@pytest.mark.slow
def test_figures_quote_the_digits_of_the_tables(bay, figures):
    tables = {table.key: table for table in tables_of(bay.summary)}
    regions, receptors = tables["regions"], tables["receptors:coli"]
    stays = regions.column("residence")
    for text in stays.texts[:2]:
        assert f"mean {text} {stays.unit}" in sentences(figures["residence-by-region"])
    releases = tables["releases"]
    worst = releases.column("longest_after_high_water").texts[releases.rows.index("head")]
    assert f"released {worst} hours after" in " ".join(sentences(figures["residence-head"]))
    means = dict(zip(receptors.rows, receptors.column("mean").texts, strict=True))
    start = f"beach mean {means['beach']} per m³"
    assert any(text.startswith(start) for text in sentences(figures["receptors-coli"]))


@pytest.mark.slow
def test_so_has_every_number_of_a_section(tmp_path):
    drawers = figures_of(mh.load(unpacked(tmp_path, "format-4-layers")))
    for stem in ("section-residence", "section-plume-dye", "section-river", "age"):
        assert without_unit(laid_out(drawers[stem])) == [], stem


def test_a_bare_number_is_noticed():
    figure = Figure()
    figure.subplots().set(title="bed01: mean 13.2, t50 3 min", xlabel="time (hours)", ylabel="mean")
    figure.draw_without_rendering()
    assert without_unit(figure) == ["bed01: mean 13.2, t50 3 min", "the axis 'mean'"]


@pytest.mark.slow
def test_each_of_forty_regions_fills_its_axis_and_its_colours(crowd):
    regions, figures = crowd
    heights = {}
    for axes in figures["release"].axes:
        for line in axes.lines:
            heights[line.get_label()] = line.get_ydata().max() / axes.get_ylim()[1]
    assert all(heights[f"in {name}"] > 0.3 for name in regions)

    dyes, maps = {}, {}
    for stem, figure in figures.items():
        for axes in figure.axes if stem.startswith("dye") else ():
            t90 = [line for line in axes.lines if line.get_marker() == "o"][-1].get_xdata()[0]
            dyes[axes.get_title()] = t90 / axes.get_xlim()[1]
        for axes in figure.axes if stem.startswith("residence-small-maps") else ():
            [image] = axes.images
            maps[axes.get_title().split(":")[0]] = image.norm(image.get_array().max())
            assert min(axes.bbox.size) > 0.7 * figure.dpi
    assert dyes.keys() == maps.keys() == regions.keys()
    assert min(dyes.values()) > 0.25 and min(maps.values()) > 0.8


@pytest.mark.slow
def test_no_names_or_ticks_overlap(figures, crowd):
    regions, crowded = crowd
    for stem, figure in [*figures.items(), *crowded.items()]:
        texts = [axes.title for axes in figure.axes if axes.get_title()]
        for axes in all_axes(figure):
            texts += [*axes.texts, *shown_ticks(axes.xaxis), *shown_ticks(axes.yaxis)]
        assert overlapping(texts) == [], stem
    names = crowded["residence-by-region"].axes[0].texts  # which all point at one place
    assert {name.get_text() for name in names if name.get_visible()} == regions.keys()


@pytest.mark.slow
def test_a_region_has_one_colour_of_its_own(bay, figures, crowd):
    for names, drawn, least in ((bay.residence.dyes, figures, 6), (*crowd, 3)):
        found = [set(colours_by_region(figure, names)) for figure in drawn.values()]
        pairs = set().union(*found)
        assert len(pairs) == len({colour for _, colour in pairs}) == len(names)
        assert sum(map(bool, found)) >= least
    [coli], [salt] = (
        {
            to_hex(each.get_facecolor()[0])
            for axes in figures[stem].axes
            for each in axes.collections
        }
        for stem in ("receptors-coli", "receptors-salt")
    )
    assert coli != salt


@pytest.mark.slow
def test_times_count_from_high_water(bay, figures):
    """The surface is highest at θ = 1/π, and is level."""
    tide = figures["release"].axes[-1]
    hours, volume = tide.lines[0].get_xydata().T
    assert tide.get_xlim() == pytest.approx((0, M2 / 3600), rel=1e-4)
    assert volume == pytest.approx(100 + 25 / 7 * np.cos(2 * np.pi * hours * 3600 / M2), abs=0.1)

    beach = figures["receptors-coli"].axes[0]
    hours, values = (
        next(line for line in beach.lines if line.get_label() == "in all").get_xydata().T
    )
    thetas = (1 / np.pi + hours * 3600 / M2) % 1
    expected = [bay.tracers["coli"].concentration([theta], [1500, 1500]) for theta in thetas]
    # A receptor is a small disc, whose mean differs from its centre's value by a constant.
    assert np.ptp(values - expected) < 0.1 * np.ptp(expected)
    assert beach.get_xlim() == pytest.approx(tide.get_xlim())

    longest = figures["residence-head"].axes[1].get_title().replace("\n", " ")
    worst = bay.residence.summary["regions"]["head"]["after_high_water"][1]
    assert float(re.match(r"released (\S+) hours after high water", longest)[1]) == pytest.approx(
        worst / 3600, abs=0.15
    )
    assert (
        figures["flow"].axes[0].get_title() == figures["fibres"].axes[0].get_title() == "high water"
    )


def test_colours_differ_and_stay_as_more_are_added():
    names = [f"place {index}" for index in range(60)]
    regions, sources = region_colours(names), source_colours(names)
    kinds = [list(regions.values()), list(sources.values()), list(set_colours(60))]
    assert len({colour.lower() for kind in kinds for colour in kind}) == 181
    assert region_colours(names[:13]).items() <= regions.items()
    for kind in kinds:
        rgb = np.array([to_rgb(colour) for colour in kind[:40]])
        assert np.linalg.norm(rgb[:, None] - rgb, axis=2)[np.triu_indices(40, 1)].min() > 0.06


def test_names_make_room_or_are_left_out():
    for count, size, least in ((20, 4, 20), (40, 0.8, 3)):
        figure = Figure((size, size))
        axes = figure.add_axes((0, 0, 1, 1))
        places = np.random.default_rng(0).uniform(0.45, 0.55, (count, 2))
        write_names(axes, [Name(f"outfall {index}", at) for index, at in enumerate(places)])
        figure.draw_without_rendering()
        assert overlapping(axes.texts) == []
        assert sum(text.get_visible() for text in axes.texts) >= least


def test_numbers_as_people_write_them():
    texts = [number(value) for value in (1_954_321, 0.01234, 6.8e-6, 1e12, -0.0, -2e-7)]
    assert texts == ["1,950,000", "0.0123", "6.8×10⁻⁶", "10¹²", "0", "−2×10⁻⁷"]


@pytest.mark.slow
def test_inspect_maps_the_point_that_it_refuses(tmp_path):
    with pytest.raises(mh.InputError, match=r"receptors.beach .* on land.*See the map .*flow.svg"):
        mh.inspect(BAY, tmp_path, format="svg", overrides={"receptors.beach": [1500, 2600]})
    assert "not in the water" in (tmp_path / "flow.svg").read_text()
    astray = Mark(ASTRAY, "beach", np.array([1500, 2600]))
    maps = [axes for axes in flow_figure(mh.flow_from_case(BAY), [astray]).axes if axes.images]
    assert all(axes.get_ylim()[1] > 2600 for axes in maps)
    assert ("beach", (1500, 2600)) in [(text.get_text(), text.xy) for text in maps[0].texts]
