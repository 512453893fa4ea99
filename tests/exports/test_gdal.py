"""The exports as GDAL reads them: the values of closed forms, at known places."""

import shutil

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray
from basins import KAPPA, spinning_sphere
from rasterio.warp import reproject
from support import mather, the_message, unpacked

import mather_hpc as mh

DEGREE = 6.371e6 * np.pi / 180


def at(raster, *places, crs=None):
    """Each place's bands. The places are in the raster's coordinates, or in those of `crs`."""
    with rasterio.open(raster) as file:
        x, y = np.transpose(places)
        if crs:
            x, y = pyproj.Transformer.from_crs(crs, file.crs, always_xy=True).transform(x, y)
        return np.squeeze(list(file.sample(zip(x, y, strict=True))))


def test_the_main_map_in_the_flows_own_coordinates(channel, tmp_path):
    path = mh.export(channel, tmp_path / "o.tif")
    x = np.array([0.2, 1, 1.5])
    assert at(path, *zip(x, (0.1, 0.5, 0.9), strict=True)) == pytest.approx(
        x * (2 - x) / 0.1, abs=0.06
    )
    with rasterio.open(path) as file:
        assert file.crs is None and file.count == 1 and file.bounds == pytest.approx((0, 0, 2, 1))
        wanted = {"field": "residence_time", "verdict": "confirmed", "diffusivity": "0.05"}
        assert wanted.items() <= file.tags().items()


def test_a_region_has_its_own_map_and_no_data_outside(channel, nasty, tmp_path):
    path = mh.export(channel, tmp_path / "o.tif", field=f"Residence in {nasty}")
    with rasterio.open(path) as file:
        assert nasty in file.descriptions[0]
        assert file.bounds == pytest.approx((0.7, 0.2, 1.3, 0.8), abs=0.005)
        is_land = file.read(1, masked=True).mask
    assert is_land[0, 0] and is_land.mean() == pytest.approx(1 - np.pi / 4, abs=0.01)


def test_a_plume_and_a_footprint(outfall, tmp_path):
    length = np.sqrt(0.02)  # a load of 1 gives exp(−distance/length) / (0.2 length)
    at_distance = np.exp(-0.3 / length) / (0.2 * length)
    for field, x, load in (("peak_coli", 1.3, 3), ("footprint_coli_beach", 1, 1)):
        path = mh.export(outfall, tmp_path / "o.tif", field=field)
        assert at(path, (x, 0.03)) == pytest.approx(load * at_distance, rel=0.03)
    meta, _, _, fields = pyogrio.raw.read(mh.export(outfall, tmp_path / "o.csv"))
    table = dict(zip(meta["fields"], fields, strict=True))
    beach = table["coli: Mean"][list(table["Name"]).index("beach")]
    assert float(beach) == pytest.approx(3 * at_distance, rel=0.03)


def test_the_surface_and_the_bed(tmp_path):
    """The values are a finite-volume code's, of the exchange flow without its faint tide."""
    result = unpacked(tmp_path, "format-4-layers")
    keys = {"field": "age", "height": -0.9}
    path = mh.export(result, tmp_path / "o.tif", **keys)
    assert at(path, (0.5, 0.03)) == pytest.approx(3.746, rel=0.03)
    assert at(mh.export(result, path, height="surface"), (0.5, 0.03)) < 2.013 * 1.03  # at σ = −0.1
    with rasterio.open(mh.export(result, path)) as file:
        assert file.units == ("s",) and "mean over the depth" in file.descriptions[0]
        assert file.read(1).mean() == pytest.approx(3.040, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1", "format-2-mesh", "format-2-record", "format-4"])
def test_every_field_of_xarray_has_its_map(tmp_path, name):
    data = mh.load(result := unpacked(tmp_path, name)).to_xarray()
    time = float(data["time"][1])
    for field, variable in data.data_vars.items():
        space_dims = [dim for dim in variable.dims if dim.startswith(("point", "x"))]
        if not space_dims:
            continue
        times = [0, time] if "time" in variable.dims else None
        path = mh.export(result, tmp_path / "o.tif", field=field, times=times)
        if times:
            variable = variable.isel(time=1)
        variable = variable.squeeze()
        axes = sorted(axis for axis in variable.coords if axis.startswith("x"))
        x, y, values = (
            each.transpose(*space_dims).values.ravel()
            for each in xarray.broadcast(*(variable[axis] for axis in axes), variable)
        )
        with rasterio.open(path) as file:
            west, south, east, north = file.bounds
        inner = (x > west) & (x < east) & (y > south) & (y < north)
        found = at(path, *zip(x[inner], y[inner], strict=True)).reshape(inner.sum(), -1)[:, -1]
        is_close = np.abs(found - values[inner]) <= 0.02 * np.nanmax(np.abs(values))
        assert is_close[np.isfinite(values[inner])].mean() > (0.95 if field == "labels" else 0.99)


def still_strait(places, **keys):
    """Still water, 20 km by 10, open at its ends. τ = (10⁸ − x²)/2κ from its middle, in SI."""
    x, y = np.linspace(-1e4, 1e4, 21), np.linspace(-5e3, 5e3, 11)
    coordinates = places(x, y)
    zero = (list(coordinates)[::-1], np.zeros((len(y), len(x))), {"units": "m/s"})
    data = xarray.Dataset({"u": zero, "v": zero}, coordinates)
    return mh.flow_from_dataset(data, diffusivity=100, open=["x1_min", "x1_max"], **keys)


def in_degrees(middle):
    return lambda x, y: {"lon": middle + x / DEGREE / 0.5, "lat": 60 + y / DEGREE}


def on_utm(unit, metres):
    return lambda x, y: {
        "x": ("x", (5e5 + x) / metres, {"units": unit}),
        "y": ("y", (6e6 + y) / metres, {"units": unit}),
    }


def from_utm(x):
    return pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(5e5 + x, 6e6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "places, keys, degrees",
    [
        (in_degrees(290), {}, lambda x: (-70 + x / DEGREE / 0.5, 60)),
        (in_degrees(180), {}, lambda x: ((360 + x / DEGREE / 0.5) % 360 - 180, 60)),
        (on_utm("m", 1), {"crs": "EPSG:32631"}, from_utm),
        (on_utm("km", 1e3), {"crs": "EPSG:32631"}, from_utm),
    ],
    ids=["degrees east", "date line", "UTM", "UTM in km"],
)
def test_a_strait_on_the_earth(tmp_path, places, keys, degrees):
    mh.run({}, result := tmp_path / "o.h5", flow=still_strait(places, **keys), until="residence")
    path = mh.export(result, tmp_path / "o.tif")
    for x in (-8e3, -2e3, 5e3):
        lon, lat = degrees(x)
        tile = rasterio.Affine(1e-4, 0, lon - 5e-5, 0, -1e-4, lat + 5e-5)
        pixel = np.zeros((1, 1))
        with rasterio.open(path) as file:
            reproject(rasterio.band(file, 1), pixel, dst_crs="EPSG:4326", dst_transform=tile)
            assert pixel[0, 0] == pytest.approx((1e8 - x**2) / 200, rel=0.02)
            assert file.crs.to_epsg() == (32631 if keys else 4326) and file.units == ("s",)

    meta, _, shapes, fields = pyogrio.raw.read(mh.export(result, tmp_path / "o.geojson"))
    levels = dict(zip(meta["fields"], fields, strict=True))["longer_than"]
    holds_place = shapely.contains_xy(shapely.from_wkb(shapes), *degrees(-8e3))
    assert meta["crs"] == "EPSG:4326" and list(holds_place) == list(levels < 1.8e5)

    with xarray.open_dataset(mh.export(result, tmp_path / "o.nc")) as data:
        assert ".tif" in data.attrs["gis"]
        x, y = (data[name] for name in data["mesh"].attrs["node_coordinates"].split())
        crs = data[x.attrs["grid_mapping"]].attrs["wkt"]
        lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
        gaps = pyproj.Geod(ellps="WGS84").inv(lon, lat, *np.outer(degrees(0), np.ones(len(x))))[2]
        assert gaps.max() == pytest.approx(np.hypot(1e4, 5e3), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("unit, metres", [("m", 1), ("km", 1e3)])
def test_a_grid_in_netcdf(tmp_path, unit, metres):
    """In a closed box of still water, the slowest pattern is a cosine along the longer side."""
    x, y = np.linspace(-5e3, 5e3, 11), np.linspace(-1e4, 1e4, 21)
    zero = (("y", "x"), np.zeros((len(y), len(x))), {"units": "m/s"})
    data = xarray.Dataset({"u": zero, "v": zero}, on_utm(unit, metres)(x, y))
    keys = {"crs": "EPSG:32631", "walls": [True, True], "space": "waves"}
    flow = mh.flow_from_dataset(data, diffusivity=100, **keys)
    case = {"modes": {"r": 2}, "spectrum": {"count": 1}, "sets": {"method": "CS1"}}
    mh.run(case, result := tmp_path / "o.h5", flow=flow, until="fibres")
    north = np.array([9e3, 3e3, -6e3])
    grid = f'NETCDF:"{mh.export(result, tmp_path / "o.nc")}":fibres'
    for raster in (grid, mh.export(result, tmp_path / "o.tif")):
        values = at(raster, *((502e3, 6e6 + y) for y in north), crs="EPSG:32631")
        sines = np.sin(np.pi * north / 2e4)
        assert values / values[0] == pytest.approx(sines / sines[0], abs=0.03)


@pytest.mark.slow
def test_the_globe_has_no_gap(tmp_path):
    flow = mh.flow_from_dataset(spinning_sphere(10), diffusivity=KAPPA, spacing="1200 km")
    mh.run({"spectrum": {"count": 1}}, tmp_path / "o.h5", flow=flow, until="fibres")
    with rasterio.open(mh.export(tmp_path / "o.h5", tmp_path / "o.tif", field="sets")) as file:
        assert file.bounds == pytest.approx((-180, -90, 180, 90))
        labels = file.read(1)
    weights = np.sin(np.pi * (np.arange(len(labels)) + 0.5) / len(labels))
    assert set(np.unique(labels)) == {-1, 0}
    assert np.average((labels == 0).mean(axis=1), weights=weights) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"field": "peak_concentration_koli"}, "is peak_concentration_coli.*footprint_salt_beach"),
        ({"field": "peak_coli", "times": [0]}, "does not change in time"),
        ({"height": "bed"}, "no layers"),
        ({"window": [1, 0, 0, 1]}, "lowest corner"),
        ({"window": [5, 5, 6, 6]}, "no value there.*--window 0 0 2 0.1"),
    ],
)
def test_a_map_that_there_is_not(outfall, tmp_path, keys, cause):
    with pytest.raises(mh.InputError, match=cause):
        mh.export(outfall, tmp_path / "o.tif", **keys)
    with pytest.raises(mh.InputError, match="is for one map"):
        mh.export(outfall, tmp_path / "o.nc", **keys)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_command_and_what_it_replaces(tmp_path):
    result, path = unpacked(tmp_path, "format-4-layers"), tmp_path / "a b!.TIF"
    mather("export", result, "-o", path, "--height", "-0.9", "--window", 0.4, 0, 0.6, 0.05)
    assert at(path, (0.5, 0.03)) == pytest.approx(3.928, rel=0.03)
    refused = mather("export", result, "-o", path, "--height", "top", status=2)
    assert "surface, bed, mean" in the_message(refused)

    overviews = shutil.copy(path, f"{path}.ovr")
    with rasterio.open(mh.export(result, path, field="river share"), "r+") as file:
        assert file.units == ("1",) and overviews not in file.files
        file.update_tags(TIFFTAG_SOFTWARE="a survey")
    for content in (path.read_bytes(), b"no image"):
        path.write_bytes(content)
        with pytest.raises(mh.InputError, match="--force"):
            mh.export(result, path)
        assert path.read_bytes() == content
    assert np.isfinite(at(mh.export(result, path, force=True), (0.5, 0.03)))
