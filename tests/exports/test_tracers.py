"""Concentrations, footprints and receptors' values, in everything that is made from a result."""

import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import shapely
import xarray
import xugrid
from matplotlib.figure import Figure
from shapely.geometry import shape

import mather_hpc as mh

# A load of 3 in a channel of section 0.1, with a decay of 1, and κ = 0.02. The tide only sways it
# across, so that a little way from the pipe c = 3 exp(−|x − 1|/L) / (2 × 0.1 L), with L = √κ.
LENGTH = np.sqrt(0.02)


def plume(x, load=3):
    return load * np.exp(-np.abs(x - 1) / LENGTH) / (0.2 * LENGTH)


@pytest.fixture(scope="module")
def dataset(outfall, tmp_path_factory):
    return mh.export(outfall, tmp_path_factory.mktemp("export") / "o.nc")


def test_netcdf_has_the_fields_on_their_own_meshes(dataset):
    with xugrid.open_dataset(dataset) as data:
        assert len(data.ugrid.grids) == 2  # one for each decay rate
        for name in ("concentration_coli", "mean_concentration_coli", "peak_concentration_coli"):
            x = data[name].ugrid.grid.node_x
            far = (np.abs(x - 1) > 0.15) & (np.abs(x - 1) < 0.4)
            assert np.abs(data[name].values[..., far] / plume(x[far]) - 1).max() < 0.03
        footprint = data["footprint_coli_beach"]
        x = footprint.ugrid.grid.node_x
        far = (x > 0.8) & (x < 1.1)
        assert footprint.values[far] == pytest.approx(plume(x[far] - 0.3, load=1), rel=0.03)
        assert data["mean_concentration_salt"].values == pytest.approx(35, rel=1e-3)


def test_the_receptors_are_labelled_by_name(outfall, dataset, nasty):
    with xarray.open_dataset(dataset) as exported:
        for data in (exported, mh.load(outfall).to_xarray()):
            beach = data.sel(tracer="coli", receptor="beach")
            for name in ("receptor_mean", "receptor_peak", "receptor_series"):
                assert beach[name].values == pytest.approx(plume(1.3), rel=0.02)
            parts = beach["receptor_by_source"]
            assert parts.sel(source=nasty) == beach["receptor_mean"]
            assert np.isnan(parts.sel(source="sea")) and float(beach["receptor_x1"]) == 1.3


def test_geojson_has_contours_and_points(outfall, nasty, tmp_path):
    features = json.loads(mh.export(outfall, tmp_path / "o.geojson").read_text())["features"]
    found = [(shape(each["geometry"]), each["properties"]) for each in features]
    assert all(geometry.is_valid for geometry, _ in found)

    def of_coli(**wanted):
        wanted["tracer"] = "coli"
        return [pair for pair in found if wanted.items() <= pair[1].items()]

    for level, load, wanted in (
        (10, 3, {"kind": "plume", "statistic": "mean"}),
        (10, 1, {"kind": "footprint", "receptor": "beach"}),
    ):
        [(band, _)] = of_coli(above=level, **wanted)
        reach = LENGTH * np.log(plume(1, load) / level)
        assert band.area == pytest.approx(2 * reach * 0.1, rel=0.02)
    [(point, facts)] = of_coli(kind="receptor", name="beach")
    assert point == shapely.Point(1.3, 0.05) and facts["verdict"] == "confirmed"
    assert facts["mean"] == pytest.approx(plume(1.3), rel=0.02)
    [(point, facts)] = of_coli(kind="source", name=nasty)
    assert point == shapely.Point(1, 0.05) and facts["load"] == 3


def test_xdmf_describes_what_the_file_holds(outfall):
    grids = ElementTree.parse(outfall.with_suffix(".xdmf")).findall("Domain/Grid")
    assert [grid.get("Name") for grid in grids] == ["tracers 0", "tracers 1"]
    with h5py.File(outfall) as file:

        def read(item):
            values = file[item.text.rpartition(":")[2]][()]
            assert " ".join(map(str, values.shape)) == item.get("Dimensions")
            assert values.itemsize == int(item.get("Precision"))
            return values

        assert all(read(item).size for grid in grids for item in grid.iter("DataItem"))
        frame = grids[0].findall("Grid")[-1]
        x = read(frame.find("Geometry/DataItem"))[:, 0]
        values = read(frame.find("Attribute[@Name='concentration_coli']/DataItem"))
    far = (x > 1.15) & (x < 1.4)
    assert values[far] == pytest.approx(plume(x[far]), rel=0.03)


def test_a_plume_on_the_users_axes(outfall):
    result, axes = mh.load(outfall), Figure().subplots()
    image = mh.draw(result, "plume", axes)
    left, right, *_ = image.get_extent()
    row = image.get_array()[len(image.get_array()) // 2]
    x = left + (right - left) * (np.arange(len(row)) + 0.5) / len(row)
    assert np.interp(1.3, x, row) == pytest.approx(plume(1.3), rel=0.03)
    assert "beach" in [text.get_text() for text in axes.texts]
    with pytest.raises(mh.InputError, match="The nearest is beach"):
        mh.draw(result, "footprint", axes, receptor="bech")
    with pytest.raises(mh.InputError, match="The nearest is coli"):
        mh.draw(result, "peak", axes, tracer="colli")


@pytest.mark.slow
def test_the_figures(outfall, tmp_path):
    stems = {f"{kind}-{name}" for kind in ("plume", "receptors") for name in ("coli", "salt")}
    stems |= {"footprint-coli-beach", "footprint-coli-bed"}  # salt has no load
    assert {path.stem for path in mh.plot(outfall, tmp_path)} == stems


def test_inspect_places_the_sites(outfall_case, nasty):
    sites = mh.inspect(outfall_case)["sites"]
    assert sites["sources"] == [{"name": nasty, "tracer": "coli", "at": [1, 0.05]}]
    assert sites["receptors"] == [{"name": "beach", "at": [1.3, 0.05]}]
    with pytest.raises(mh.InputError, match="beach"):
        mh.inspect(outfall_case, overrides={"receptors.beach": [5, 0.05]})


@pytest.mark.slow
def test_a_resumed_run_within_a_region_keeps_the_whole_plume(outfall_case, tmp_path):
    path, changes = tmp_path / "o.h5", {"domain.within": "bed"}
    for stage in ("tracers", "residence"):
        mh.run(outfall_case, path, overrides=changes, until=stage, resume=True)
        with xugrid.open_dataset(mh.export(path, tmp_path / "o.nc")) as data:
            mean = data["mean_concentration_coli"]
            assert mean.ugrid.grid.area.sum() == pytest.approx(0.2)
            x = mean.ugrid.grid.node_x
            far = (x > 1.15) & (x < 1.4)
            assert mean.values[far] == pytest.approx(plume(x[far]), rel=0.03)
            if stage != "tracers":
                assert data["residence_time"].ugrid.grid.area.sum() < 0.05


PIPE = {"decay": 1, "sources": {"pipe": {"at": [1, 0.05], "load": 3}}}
SWAY = [0, "0.1*sin(2*pi*t)"]
VARIETIES = {
    "steady": {"flow": {"velocity": [0, 0.1]}, "tracers": {"coli": PIPE, "shed": {"decay": 2}}},
    "span": {"flow": {"velocity": SWAY, "span": [0, 2]}, "tracers": {"coli": PIPE}},
    "cycle": {
        "flow": {"velocity": SWAY, "cycle": [0, 1]},
        "tracers": {"coli": PIPE, "larvae": {"decay": 1, "sources": "regions"}},
    },
    "no receptor": {
        "flow": {"velocity": [0, 0.1]},
        "tracers": {"coli": PIPE},
        "regions": {},
        "receptors": {},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("variety", VARIETIES)
def test_every_driving_and_kind_of_tracer(outfall_case, variety, tmp_path):
    case = outfall_case | VARIETIES[variety]
    case["flow"] = case["flow"] | {"diffusivity": 0.02}
    mh.run(case, path := tmp_path / "o.h5", until="tracers")
    assert 'alt="plume-coli' in mh.report(path, tmp_path / "o.html").read_text()
    assert '"plume"' in mh.export(path, tmp_path / "o.geojson").read_text()
    with xugrid.open_dataset(mh.export(path, tmp_path / "o.nc")) as data:
        mean = data["mean_concentration_coli"]
        mass = mean.ugrid.to_face().mean("nmax").values @ mean.ugrid.grid.area
    # In a span it grows as 3(1 − exp(−t)).
    assert mass == pytest.approx(3 + 1.5 * np.expm1(-2) if variety == "span" else 3, rel=0.02)
