"""netCDF as xarray and xugrid read it, and GeoJSON as Shapely does."""

import json

import numpy as np
import pyproj
import pytest
import shapely
import xarray
import xugrid
from basins import KAPPA, spinning_sphere
from shapely.geometry import shape

import mather_hpc as mh


def features(result, kind, folder):
    found = json.loads(mh.export(result, folder / "o.geojson").read_text())["features"]
    shapes = [shape(feature["geometry"]) for feature in found]
    assert all(each.is_valid and not each.is_empty for each in shapes)
    polygons = [part for part in shapely.get_parts(shapes) if part.area]
    assert all(polygon.exterior.is_ccw for polygon in polygons)
    pairs = zip(shapes, (feature["properties"] for feature in found), strict=True)
    return [(each, properties) for each, properties in pairs if properties["kind"] == kind]


def test_a_mesh_by_ugrid(channel, tmp_path):
    for _ in range(2):  # its own export may be replaced
        mh.export(channel, tmp_path / "o.nc")
    with xugrid.open_dataset(tmp_path / "o.nc") as data:
        grid, time = data.ugrid.grid, data["residence_time"]
        assert time.ugrid.grid.node_dimension in time.dims and time.attrs["location"] == "node"
        assert grid.area.sum() == pytest.approx(2)
        assert np.abs(time.values - grid.node_x * (2 - grid.node_x) / 0.1).max() < 0.05


def test_bands_of_residence_time_and_a_sets_edge(channel, tmp_path):
    bands = [pair for pair in features(channel, "residence", tmp_path) if not pair[1]["region"]]
    assert len(bands) > 3
    for band, properties in bands:
        if (level := properties["longer_than"]) < 9:
            assert band.area == pytest.approx(2 * np.sqrt(1 - level / 10), rel=0.01)
    edge = 2 / np.pi * np.arcsin(2 / np.pi)  # where sin(πx/2) exceeds its mean
    for outline, _ in features(channel, "set", tmp_path):
        assert outline.bounds == pytest.approx((edge, 0, 2 - edge, 1), abs=0.01)


def test_a_box_by_cf(tmp_path):
    changes = {"modes.K": 1, "modes.r": 5, "flow.threshold": 1e-2}
    mh.run("double-gyre", tmp_path / "o.h5", overrides=changes, until="fibres")
    with xarray.open_dataset(mh.export(tmp_path / "o.h5", tmp_path / "o.nc")) as data:
        assert data["labels"].dims == ("time", "x2", "x1") and data["x1"].attrs["axis"] == "X"
        assert (float(data["x1"][-1]), float(data["x2"][-1])) == (2, 1)
        assert (data["labels"][0, 5, 5] >= 0) != (data["labels"][0, 5, -5] >= 0)
    for half, _ in features(tmp_path / "o.h5", "set", tmp_path):
        assert half.area == pytest.approx(1, abs=0.1)


def drifting_vortex(x, y, days):
    """On a plane in metres: 60 km wide, and carried 200 km along x in 10 days."""
    t, y, x = np.meshgrid(days, y, x, indexing="ij")
    along, drift = x - 2e4 * (t - 5), 2e4 / 86400
    swirl = 2e-5 * np.exp(-(along**2 + y**2) / 6e4**2)
    return drift - swirl * y, swirl * along


@pytest.mark.slow
@pytest.mark.parametrize("projected", [False, True])
def test_a_vortex_that_crosses_the_date_line(tmp_path, projected):
    x, y, days = np.linspace(-25e4, 25e4, 51), np.linspace(-15e4, 15e4, 31), np.arange(0, 10.1, 0.5)
    degree, crs = 6.371e6 * np.pi / 180, "+proj=tmerc +lon_0=180 +x_0=500000"
    places = {"lon": 180 + x / degree, "lat": y / degree}
    if projected:
        places = {"x": ("x", x / 1e3 + 500, {"units": "km"}), "y": ("y", y / 1e3, {"units": "km"})}
    dims, clock = ("time", *list(places)[::-1]), {"units": "days since 2020-03-01"}
    parts = zip("uv", drifting_vortex(x, y, days), strict=True)
    data = xarray.Dataset(
        {name: (dims, part, {"units": "m/s"}) for name, part in parts},
        places | {"time": ("time", days, clock)},
    )
    keys = {"spacing": "8 km"} | ({"crs": crs} if projected else {})
    flow = mh.flow_from_dataset(data, span="all", diffusivity=300, open=True, **keys)
    case = {"spectrum": {"count": 4}, "sets": {"count": 1}}
    mh.run(case, result := tmp_path / "o.h5", flow=flow, until="fibres")

    track, _ = features(result, "core track", tmp_path)[0]
    ends = sorted(shapely.get_coordinates(track.boundary)[:, 0])
    assert ends == pytest.approx([-180, -179.1, 179.1, 180], abs=0.1)
    cores = [pair for pair in features(result, "core", tmp_path) if pair[1]["rank"] == 1]
    middle, facts = cores[6]
    assert facts["date"] == "2020-03-06T00:00:00" and len(middle.geoms) == 2
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(middle)[0]
    assert area == pytest.approx(facts["area"], rel=0.04)
    for outline, _ in features(result, "set", tmp_path):
        assert np.abs(shapely.get_coordinates(outline)[:, 0]).min() > 177
        assert outline.bounds[0] >= -180 and outline.bounds[2] <= 180
    with xugrid.open_dataset(mh.export(result, tmp_path / "o.nc")) as data:
        assert data["time"].values[-1] == np.datetime64("2020-03-11")
    with xarray.open_dataset(tmp_path / "o.nc") as data:
        mapping = data[data["fibres"].attrs["grid_mapping"]].attrs
        assert pyproj.CRS.from_cf(mapping).is_projected == projected


def test_half_of_the_globe(tmp_path):
    flow = mh.flow_from_dataset(spinning_sphere(10), diffusivity=KAPPA, spacing="1200 km")
    mh.run({"spectrum": {"count": 1}}, tmp_path / "o.h5", flow=flow, until="fibres")
    for half, _ in features(tmp_path / "o.h5", "set", tmp_path):
        equal_area = shapely.transform(
            half.segmentize(1), lambda x: np.c_[x[:, 0] / 360, np.sin(np.radians(x[:, 1])) / 2]
        )
        assert equal_area.area == pytest.approx(0.5, abs=0.02) and half.bounds[0] >= -180


def test_what_cannot_be_exported(tmp_path):
    changes = {"modes.K": 1, "modes.r": 2, "spectrum.count": 1}
    for stage, cause in (("spectrum", "no sets or times.*--resume"), ("fibres", "3D.*\\.nc")):
        mh.run("abc", tmp_path / "o.h5", overrides=changes, until=stage, resume=True)
        with pytest.raises(mh.InputError, match=cause):
            mh.export(tmp_path / "o.h5", tmp_path / "o.geojson")
    assert not list(tmp_path.glob("*.part")) + list(tmp_path.glob("*.geojson"))
