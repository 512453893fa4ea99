"""Where a dataset's values lie: on a grid, or on the nodes or faces of a mesh."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray

from mather_hpc.errors import InputError
from mather_hpc.inputs.data import names
from mather_hpc.inputs.data.catalogue import Catalogue
from mather_hpc.inputs.formats.contents import Contents
from mather_hpc.inputs.formats.lazy import numbers

_CONNECTIVITY = ("nv", "element", "elements", "ele", "tri", "triangles", "faces", "face_nodes")


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid's first axis is along x1, or along its rows if it is curvilinear."""

    dims: tuple[Hashable, ...]
    coordinates: list[np.ndarray]  # one vector for each axis, or each as a whole array
    names: tuple[str, ...]
    geographic: bool
    polygons: np.ndarray | None = None  # of a mesh: rows of nodes, padded with −1
    face_dim: Hashable | None = None
    window: dict[Hashable, np.ndarray] = field(default_factory=dict)  # the indices that are used
    # Where the components do not point along the coordinates: [*points, component, coordinate]
    axes: np.ndarray | None = None
    on_map: np.ndarray | None = None  # the file's own points, if they were put on the globe
    crs: str | None = None  # of the file's own coordinates, as WKT
    cut: np.ndarray | None = None  # of a mesh's nodes: those of the faces that are left out

    @property
    def separable(self) -> bool:
        return self.polygons is None and self.coordinates[0].ndim == 1

    @property
    def points(self) -> np.ndarray:
        """With the coordinates along the last axis."""
        arrays = (
            np.meshgrid(*self.coordinates, indexing="ij") if self.separable else self.coordinates
        )
        return np.stack(arrays, axis=-1).astype(float)

    def taken(self, axis: int, indices: np.ndarray) -> "Geometry":
        dim = self.dims[axis]
        coordinates = [
            (values[indices] if own == axis else values)
            if self.separable
            else values.take(indices, axis)
            for own, values in enumerate(self.coordinates)
        ]
        window = self.window | {dim: self.window[dim][indices] if dim in self.window else indices}
        axes, on_map = (
            None if a is None else a.take(indices, axis) for a in (self.axes, self.on_map)
        )
        return replace(self, coordinates=coordinates, window=window, axes=axes, on_map=on_map)


def locate(catalogue: Catalogue, name: str, dims: tuple[Hashable, ...] | None = None) -> Geometry:
    """Of one variable, or of the points that have these dimensions."""
    if (mesh := _mesh(catalogue, name)) is not None:
        return mesh
    x, y, geographic = catalogue.horizontal(name, dims)
    pair = [_at_rest(catalogue, x), _at_rest(catalogue, y)]
    own = [
        dim
        for dim in dims or catalogue.variables[name].dims
        if dim in (*pair[0].dims, *pair[1].dims)
    ]
    if len(own) != 2:
        raise InputError(
            f"{catalogue.source}: the coordinates {x} and {y} span {len(own)} dimensions, and the "
            "file names no triangles. Give a 2D grid, or a mesh with UGRID's "
            "face_node_connectivity."
        )
    if pair[0].ndim == pair[1].ndim == 1:
        vectors = [_stored_precision(numbers(item), item) for item in pair]
        return _checked(
            Geometry((*pair[0].dims, *pair[1].dims), vectors, (x, y), geographic), catalogue
        )
    sizes = {dim: {**pair[0].sizes, **pair[1].sizes}[dim] for dim in own[::-1]}
    a, b = (numbers(item.load().set_dims(sizes)) for item in pair)
    for order in ((0, 1), (1, 0)):  # a meshgrid
        across, along = a.transpose(order), b.transpose(order)
        if np.ptp(across, axis=1).max() <= 1e-6 * np.ptp(a) and np.ptp(
            along, axis=0
        ).max() <= 1e-6 * np.ptp(b):
            vectors = [
                _stored_precision(v, item)
                for v, item in zip((across[:, 0], along[0]), pair, strict=True)
            ]
            return _checked(
                Geometry(tuple(own[1 - k] for k in order), vectors, (x, y), geographic), catalogue
            )
    return _checked(Geometry(tuple(sizes), [a, b], (x, y), geographic), catalogue)


def _at_rest(catalogue: Catalogue, name: str) -> xarray.Variable:
    """A coordinate, which must be the same in all the snapshots that are used."""
    item = catalogue.variables[name]
    if (dim := catalogue.dim(item, "t")) is None:
        return item.squeeze()
    rows = np.arange(item.sizes[dim]) if catalogue.snapshots is None else catalogue.snapshots
    first = numbers(item.isel({dim: rows[0]}))
    for count, row in enumerate(rows[1:], 1):
        if not np.allclose(numbers(item.isel({dim: row})), first, 0, 1e-4 * np.nanstd(first), True):
            clock = catalogue.clock()
            times = np.arange(item.sizes[dim]) if clock is None else clock.values
            start, end = times[rows[[0, count - 1]]]
            choice = f"{start:.12g}" if count == 1 else f"[{start:.12g}, {end:.12g}]"
            raise InputError(
                f"{catalogue.source}: the grid moves, as a nest that follows a storm does: "
                f"'{name}' changes at the time {times[row]:.12g}. Use the parent grid, or only "
                f"times at which it stands still: flow.select = {{ time = {choice} }}."
            )
    return item.isel({dim: rows[0]}).squeeze()


def values_on(geometry: Geometry, catalogue: Catalogue, name: str) -> np.ndarray:
    """Another coordinate, at the geometry's points."""
    item, sizes = _at_rest(catalogue, name), catalogue.data.sizes | dict(catalogue.first.sizes)
    whole = item.load().set_dims({dim: sizes[dim] for dim in geometry.dims})
    return numbers(whole.isel(geometry.window))


def _stored_precision(values: np.ndarray, item: object) -> np.ndarray:
    """Keeps the hint that they were rounded."""
    stored = getattr(item, "encoding", {}).get("dtype", getattr(item, "dtype", float))
    return values.astype(np.float32) if np.dtype(stored).str[1:] == "f4" else values


def _checked(geometry: Geometry, catalogue: Catalogue) -> Geometry:
    for name, values in zip(geometry.names, geometry.coordinates, strict=True):
        if min(values.shape) < 2 or not np.isfinite(values).all():
            raise InputError(
                f"{catalogue.source}: the coordinate {name} needs two or more values along each "
                "axis, and none missing. Correct it."
            )
    if geometry.geographic and np.abs(geometry.coordinates[1]).max() > 90.001:
        raise InputError(
            f"{catalogue.source}: '{geometry.names[1]}' reaches "
            f"{np.abs(geometry.coordinates[1]).max():.6g}, so it is no latitude. Give both "
            "coordinates their unit in flow.units."
        )
    return geometry


def _topology(catalogue: Catalogue, velocity: xarray.Variable) -> dict[str, Any] | None:
    """UGRID's, or else one made from a table with a usual name."""
    variables = catalogue.variables
    own = variables.get(catalogue.find(names.text(velocity, "mesh")) or "")
    listed = [variables.get("topology"), own, *variables.values()]
    for item in (item for item in listed if item is not None):
        if table := catalogue.find(names.text(item, "face_node_connectivity")):
            nodes = map(catalogue.find, names.text(item, "node_coordinates").split())
            return item.attrs | {
                "face_node_connectivity": table,
                "node_coordinates": " ".join(filter(None, nodes)),
            }
    roles = [
        n for n, v in variables.items() if names.text(v, "cf_role") == "face_node_connectivity"
    ]
    for table in filter(None, map(catalogue.find, (*roles, *_CONNECTIVITY))):
        if variables[table].ndim == 2 and (
            table in roles or 3 <= min(variables[table].shape) <= 12
        ):
            return {"face_node_connectivity": table}
    return None


def _mesh(catalogue: Catalogue, name: str) -> Geometry | None:
    variables, velocity = catalogue.variables, catalogue.variables[name]
    if (topology := _topology(catalogue, velocity)) is None:
        return None
    polygons, face_dim = Contents(variables).polygons(topology)
    if nodes := topology.get("node_coordinates", "").split():
        dims = variables[nodes[0]].dims
    else:
        lengths = {d: n for v in variables.values() for d, n in v.sizes.items() if d != face_dim}
        dims = tuple(dim for dim, length in lengths.items() if length == polygons.max() + 1)
        dims = dims or tuple(dim for dim in velocity.dims if dim != face_dim)
    x, y, geographic = catalogue.horizontal(name, dims)
    coordinates = [numbers(_at_rest(catalogue, own)).ravel() for own in (x, y)]
    node_dim = variables[x].dims[-1]
    if polygons.max() >= len(coordinates[0]):
        raise InputError(
            f"{catalogue.source}: the mesh's faces name node {polygons.max()}, counting from 0, "
            f"but there are {len(coordinates[0])}. Correct the connectivity's start_index or "
            "_FillValue."
        )
    if not {node_dim, face_dim} & set(velocity.dims):
        raise InputError(
            f"{catalogue.source}: '{name}' lies neither on the mesh's nodes nor on its faces. Name "
            "components that do in flow.variables."
        )
    return Geometry((node_dim,), coordinates, (x, y), geographic, polygons, face_dim)


def unwrapped(geometry: Geometry) -> tuple[Geometry, bool]:
    """Longitudes that rise without a jump or a halo, and whether they go round the globe."""
    if not geometry.geographic or geometry.polygons is not None:
        return geometry, False
    lon = geometry.coordinates[0].astype(float)
    row = np.unwrap(lon if geometry.separable else lon[:, lon.shape[1] // 3], period=360)
    step = np.abs(np.diff(row)).max()
    if geometry.separable:
        # A region that straddles the file's seam comes as two ends with a gap between them.
        _, order = np.unique(np.round((lon - lon.min() + 1e-3) % 360, 3), return_index=True)
        gaps = np.diff(lon[order], append=lon[order[0]]) % 360
        wraps = bool(gaps.max() < 1.5 * np.sort(gaps)[-2]) and len(order) > 3
        geometry = geometry.taken(0, order if wraps else np.roll(order, -1 - int(gaps.argmax())))
        lon = np.unwrap(geometry.coordinates[0].astype(float), period=360)
        return replace(geometry, coordinates=[lon, geometry.coordinates[1]]), wraps
    if np.ptp(row) + 1.5 * step < 360:
        return geometry, False
    return geometry.taken(0, np.flatnonzero(np.abs(row - row[0]) < 360 - step / 4)), True


def cropped(geometry: Geometry, axis: int, low: float, high: float) -> Geometry | None:
    """The part where one coordinate is in a range; None if that is too small."""
    values = geometry.coordinates[axis].astype(float)
    slack = 1e-6 * np.abs(values).max()
    if geometry.geographic and axis == 0:
        values, high = low + (values - low + slack) % 360 - slack, high + 360 * (high < low)
    inside = (values >= min(low, high) - slack) & (values <= max(low, high) + slack)
    if geometry.polygons is not None:
        kept = (inside[geometry.polygons] | (geometry.polygons < 0)).all(axis=1)
        cut = np.isin(np.arange(len(values)), geometry.polygons[~kept])
        cut |= False if geometry.cut is None else geometry.cut
        polygons = np.where(kept[:, None], geometry.polygons, -1)
        return replace(geometry, polygons=polygons, cut=cut) if kept.any() else None
    if geometry.separable:
        indices = np.flatnonzero(inside)
        if geometry.geographic and axis == 0:
            indices = indices[np.argsort(values[indices], kind="stable")]
            geometry = replace(geometry, coordinates=[values, geometry.coordinates[1]])
        return geometry.taken(axis, indices) if len(indices) > 2 else None
    for own in (0, 1):
        if len(indices := np.flatnonzero(inside.any(axis=1 - own))) < 3:
            return None
        geometry = geometry.taken(own, np.arange(indices[0], indices[-1] + 1))
    return geometry
