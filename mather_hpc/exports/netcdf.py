"""A result's fields as netCDF, by the CF conventions and, on a mesh, by UGRID.

It is `Result.to_xarray`, with the further attributes by which GIS programs and viewers place it.

`flow.reading` is what the input said of itself: `start` is the date at which a record begins,
and `crs` the map projection of its coordinates.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from xarray import Dataset

from mather_hpc.durations import in_seconds
from mather_hpc.exports.georeference import crs_of, crs_scale, metres_per_coordinate
from mather_hpc.exports.output import GENERATOR, NAME, PAPER
from mather_hpc.inputs.case.writer import case_text
from mather_hpc.results.dates import date_of
from mather_hpc.results.labelled import mesh_suffixes
from mather_hpc.results.result import Result
from mather_hpc.results.units import coordinate_unit
from mather_hpc.spaces.chart import CellKind
from mather_hpc.spaces.interface import Flow
from mather_hpc.workflow.report import findings

if TYPE_CHECKING:
    from pyproj import CRS

_GRID_DIMS = ("x3", "x2", "x1")  # in CF's order
_NOT_A_RASTER = (
    "This is a mesh, and GDAL places only grids. Add it to QGIS as a mesh layer, or get a raster "
    "with `mather export OUT.h5 -o map.tif --field NAME`."
)


def is_ours(path: Path) -> bool:
    """Return whether we wrote this netCDF file."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return str(getattr(file, "source", "")).startswith(NAME)


def write(result: Result, path: Path) -> None:
    """Write the result's fibres, labels, time scales and tracers.

    The fibres are the sets' functions at the stored times, and a label is the number of a
    point's set, or −1. The time scales are residence times, ages and exposure times.
    """
    flow = result.flow
    # θ becomes a plain variable, or is dropped for a steady flow, which has no angles.
    dataset = result.to_xarray().reset_coords("theta", drop=not flow.driving)
    suffixes = mesh_suffixes(dataset)
    space_dims = [*_GRID_DIMS, *(f"point{suffix}" for suffix in suffixes)]
    dataset = dataset.transpose(..., *space_dims, missing_dims="ignore")
    fields = [name for name in dataset.data_vars if set(space_dims) & set(dataset[name].dims)]
    if "fibres" in dataset:
        dataset["fibres"].attrs["long_name"] = "the sets' functions, scaled to a level of 1"
    _describe_time(dataset, flow)
    for suffix in suffixes or [""]:
        _describe_axes(dataset, suffix)

    conventions = "CF-1.8"
    chart = flow.space().chart
    if cells := (chart.columns.plane if chart.columns else chart).cells:
        conventions += " UGRID-1.0"
        for suffix in suffixes:
            _describe_mesh(dataset, suffix, cells.kind, flow.domain.geographic)
    _describe_crs(dataset, flow, fields)

    dataset.attrs = {
        "Conventions": conventions,
        "title": "Coherent sets, transport time scales and tracers",
        "source": GENERATOR,
        "references": PAPER,
        "comment": findings(result.summary),
        "case": case_text(result.case),
    }
    if cells:
        dataset.attrs["gis"] = _NOT_A_RASTER
    # Fields are compressed. Of the rest, only what has missing values gets a fill value.
    encoding: dict[Any, Any] = {
        name: {"zlib": True} if name in fields else {"_FillValue": None}
        for name in dataset.variables
        if name in fields or not dataset[name].isnull().any()
    }
    for name in fields:  # layers make a file many times larger, and no solve has seven digits
        if chart.columns and dataset[name].dtype == float:
            encoding[name]["dtype"] = "float32"
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def _describe_time(dataset: Dataset, flow: Flow) -> None:
    """Give a dated record CF's time axis. A driven flow's times are only samples of its phases."""
    if not (flow.units and date_of(flow, 0)):
        return
    attributes = {
        "standard_name": "time",
        "axis": "T",
        "units": f"seconds since {flow.reading.start}",
        "calendar": flow.reading.calendar,
    }
    for name in {"time", "series_time"} & dataset.coords.keys():
        dataset.coords[name] = (name, dataset[name].values * in_seconds(flow.units), attributes)


def _describe_axes(dataset: Dataset, suffix: str) -> None:
    """Give the coordinates of a flat domain CF's attributes. `suffix` is that of one mesh."""
    for name, axis in (("x1", "X"), ("x2", "Y"), ("x3", "Z")):
        if name + suffix not in dataset:
            continue
        attributes = dataset[name + suffix].attrs | {"long_name": name, "axis": axis}
        if axis != "Z":
            attributes["standard_name"] = f"projection_{axis.lower()}_coordinate"
        if axis == "X" and attributes.get("units") != "m" and dataset[name + suffix].min() > 180:
            del attributes["axis"]  # or GDAL takes it for a longitude, and may subtract 360
        dataset[name + suffix].attrs = attributes


def _describe_mesh(dataset: Dataset, suffix: str, kind: CellKind, geographic: bool) -> None:
    """Put one mesh as UGRID's readers want it: in 32 bits, with faces anticlockwise."""
    mesh, cells, point = dataset[f"mesh{suffix}"].attrs, kind.plural + suffix, f"point{suffix}"
    corners = dataset[cells].values.astype(np.int32)
    if kind.dimension == 2:
        # A convex face turns the way that its first two edges do.
        x, y = (dataset[name].values[corners] for name in mesh["node_coordinates"].split())
        dx, dy = np.diff(x, axis=1), np.diff(y, axis=1)
        if geographic:
            dx = (dx + 180) % 360 - 180  # the short way round the globe
        is_clockwise = dx[:, 0] * dy[:, 1] < dx[:, 1] * dy[:, 0]
        corners[is_clockwise] = corners[is_clockwise, ::-1]
    dataset[cells] = dataset[cells].copy(data=corners)
    dataset[cells].attrs["start_index"] = np.int32(0)
    dataset[f"mesh{suffix}"].attrs |= {
        "topology_dimension": np.int32(kind.dimension),
        f"{kind.ugrid_element}_dimension": kind.value + suffix,
    }
    for name in dataset.data_vars:
        if point in dataset[name].dims:
            dataset[name].attrs |= {"mesh": f"mesh{suffix}", "location": "node"}


def _describe_crs(dataset: Dataset, flow: Flow, fields: list[Any]) -> None:
    """Add CF's grid mapping, if the flow has a place on the Earth."""
    crs = crs_of(flow)
    if crs is None:
        return
    attributes = crs.to_cf()
    if not np.isclose(
        crs_scale(flow), 1, rtol=1e-9
    ):  # readers take coordinates to be in the WKT's unit
        attributes["crs_wkt"] = _with_unit(crs, flow).to_wkt()
        for key in attributes.keys() & {"false_easting", "false_northing"}:
            attributes[key] /= crs_scale(flow)
    # QGIS finds a mesh's projection through its nodes' coordinates, and only in "wkt".
    dataset["crs"] = ((), np.int32(0), attributes | {"wkt": attributes["crs_wkt"]})
    meshes = [dataset[f"mesh{suffix}"] for suffix in mesh_suffixes(dataset)]
    nodes = [name for mesh in meshes for name in mesh.attrs["node_coordinates"].split()]
    for name in (*fields, *nodes):
        dataset[name].attrs = dataset[name].attrs | {"grid_mapping": "crs"}


def _with_unit(crs: "CRS", flow: Flow) -> "CRS":
    """Return the same projection with its axes in the unit of the flow's coordinates."""
    description = crs.to_json_dict()
    projected = description.get("source_crs", description)  # it may be bound to a datum shift
    projected = projected.get("components", [projected])[0]  # or be joined to a height
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {
            "type": "LinearUnit",
            "name": coordinate_unit(flow),
            "conversion_factor": metres_per_coordinate(flow),
        }
    return crs.from_json_dict(description)
