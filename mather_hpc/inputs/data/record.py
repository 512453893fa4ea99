"""A dataset understood: snapshots of the velocity on one set of places, in one system of units."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray

from mather_hpc.errors import InputError, nearest
from mather_hpc.inputs.axes import is_seamless
from mather_hpc.inputs.case.schema import DataTable
from mather_hpc.inputs.data import names
from mather_hpc.inputs.data.catalogue import Catalogue
from mather_hpc.inputs.data.formats import reading
from mather_hpc.inputs.data.geometry import Geometry, cropped, unwrapped
from mather_hpc.inputs.data.lazy import numbers, rounding
from mather_hpc.inputs.data.stagger import centres
from mather_hpc.inputs.data.unit_system import scales, unit_of
from mather_hpc.inputs.units import Dimension, in_si
from mather_hpc.runtime import hosts
from mather_hpc.runtime.parallel import Comm, SerialComm

T = TypeVar("T")

SLAB_VALUES = 2**19
_OUTLIER = 20  # times the next largest value: no flow does that


@dataclass(eq=False)
class Field:
    """One variable, with the dimensions of the snapshots first and those of the places last."""

    name: str
    variable: xarray.Variable
    leading: tuple[Hashable, ...]
    places: tuple[Hashable, ...]
    scale: float
    missing: float | None = None  # a fill value that the file does not declare
    lags: "Field | None" = None  # if it is a table of amplitudes

    def _numbers(self, variable: xarray.Variable) -> np.ndarray:
        order = [variable.get_axis_num(dim) for dim in (*self.leading, *self.places)]
        values = numbers(variable).transpose(order)
        if self.missing is not None:
            values[np.abs(values - self.missing) <= 1e-6 * abs(self.missing)] = np.nan
        return values.reshape(-1, *values.shape[len(self.leading) :]) * self.scale

    @cached_property
    def whole(self) -> np.ndarray:
        return self._numbers(self.variable)

    def read(self, rows: slice, turns: np.ndarray | None = None) -> np.ndarray:
        """A table of amplitudes is summed at `turns`, indexed [snapshot, constituent]."""
        if self.lags is not None and turns is not None:
            waves = self.whole * np.exp(-1j * self.lags.whole)
            return np.tensordot(np.exp(2j * np.pi * turns[rows]), waves, 1).real
        if len(self.leading) == 1:
            return self._numbers(self.variable.isel({self.leading[0]: rows}))
        return self.whole[rows] if self.leading else self.whole


class Record:
    def __init__(
        self,
        dataset: xarray.Dataset,
        table: DataTable,
        source: str,
        case_has_units: bool,
        comm: Comm | None = None,
    ) -> None:
        self.comm = comm or SerialComm()  # whose ranks take turns at its slabs
        self.catalogue = catalogue = Catalogue(dataset, table, source)
        self.source, self.notes, self._used = source, catalogue.notes, set[str]()
        first = catalogue.first
        geometry, grids, self._shifts = centres(catalogue)
        self._uncropped = geometry = self._with_depth_axis(geometry)
        self.geometry, self.wraps = unwrapped(self._selected(unwrapped(geometry)[0]))

        self.clock = catalogue.clock()
        self._time_rows = self._selected_times()
        self.scales = scales(catalogue, self.geometry, self.clock, case_has_units)
        self.units = self.scales.units
        self.times = None if self.clock is None else self.clock.values * self.scales.time
        angles = {catalogue.role(dim): dim for dim in first.dims if "theta" in catalogue.role(dim)}
        self._angle_roles = sorted(angles)
        self.angles = [self._vector(angles[role], role) for role in self._angle_roles]
        self.turns: np.ndarray | None = None  # at which a table of amplitudes is sampled

        self.span: tuple[float, float] | None = None  # its start and length, for formulas in t

        self._places = [grid.dims + geometry.dims[2:] for grid in (*grids, grids[0])]
        self.components = self._velocity_fields()
        for key in set(table.select) - self._used:
            choices = [*map(names.leaf, first.dims), *self.geometry.names]
            raise InputError(
                f"flow.select: the velocity has no coordinate '{key}'. The nearest of "
                f"{', '.join(dict.fromkeys(choices))} is {nearest(key, choices)}."
            )

    def _velocity_fields(self) -> list[Field]:
        parts = zip(self.catalogue.components, self.scales.speeds, self._places, strict=False)
        return [self._field(*part) for part in parts]

    def keep_snapshots(self, rows: np.ndarray) -> None:
        assert self.clock is not None and self.times is not None
        self._time_rows = rows if self._time_rows is None else self._time_rows[rows]
        self.clock, self.times = (
            replace(self.clock, values=self.clock.values[rows]),
            self.times[rows],
        )
        self.components = self._velocity_fields()

    @property
    def count(self) -> int:
        """Of the snapshots."""
        if self.turns is not None:
            return len(self.turns)
        return int(np.prod(list(map(len, self.angles)))) if self.times is None else len(self.times)

    @property
    def on_faces(self) -> bool:
        return self.components[0].places == (self.geometry.face_dim,)

    @property
    def is_staggered(self) -> bool:
        return bool(self._shifts)

    @property
    def has_levels(self) -> bool:
        return self.catalogue.first.squeeze().ndim > self.components[0].variable.squeeze().ndim

    def _vector(self, dim: Hashable, role: str) -> np.ndarray:
        if (name := self.catalogue.coordinate([dim], role, self.catalogue.first)) is None:
            raise InputError(
                f"{self.source} has no coordinates for the axis {role}. Add a one-dimensional "
                f"array named {role}."
            )
        return self.catalogue.variables[name].values.ravel()

    def _with_depth_axis(self, geometry: Geometry) -> Geometry:
        """A third component counts only in a box that has a third axis."""
        catalogue, third = self.catalogue, self.catalogue.components[2:]
        dim = catalogue.dim(catalogue.first, "x3")
        solid = dim and third and catalogue.variables[third[0]].shape == catalogue.first.shape
        cut = any(names.canonical(key) == "x3" for key in catalogue.table.select)
        if (
            not solid
            or cut
            or geometry.geographic
            or not geometry.separable
            or catalogue.first.sizes[dim] == 1
        ):
            if third and catalogue.table.variables:
                raise InputError(
                    f"{self.source}: three components need an even box with an axis x3. Correct "
                    "flow.variables."
                )
            del catalogue.components[2:]
            return geometry
        name = catalogue.coordinate([dim], "x3", catalogue.first) or "x3"
        coordinates = [*geometry.coordinates, self._vector(dim, "x3")]
        return replace(
            geometry,
            dims=(*geometry.dims, dim),
            coordinates=coordinates,
            names=(*geometry.names, name),
        )

    def _wish(self, *keys: Any) -> tuple[str, Any] | None:
        select = self.catalogue.table.select
        key = next(
            (key for key in map(names.leaf, keys) if key in select and key not in self._used), None
        )
        self._used |= {key} if key else set()
        return (key, select[key]) if key else None

    def _selected(self, geometry: Geometry) -> Geometry:
        usual = (
            [("lon", "longitude"), ("lat", "latitude")]
            if geometry.geographic
            else [("x", "x1"), ("y", "x2")]
        )
        for axis in (0, 1):
            by_value = self._wish(geometry.names[axis], *usual[axis])
            options = by_value or (
                self._wish(geometry.dims[axis]) if geometry.polygons is None else None
            )
            if options is None:
                continue
            key, limits = options
            if not isinstance(limits, list) or not all(isinstance(n, int | float) for n in limits):
                raise InputError(
                    f"flow.select.{key} must be [low, high], since the flow needs both axes."
                )
            indices = np.arange(geometry.points.shape[axis])[int(limits[0]) : int(limits[1]) + 1]
            part = cropped(geometry, axis, *limits) if by_value else geometry.taken(axis, indices)
            if part is None or (not by_value and len(indices) < 3):
                values = geometry.coordinates[axis]
                raise InputError(
                    f"flow.select.{key} = {limits} leaves too little: {geometry.names[axis]} runs "
                    f"from {values.min():.6g} to {values.max():.6g}. Widen it."
                )
            geometry = part
        return geometry

    def _selected_times(self) -> np.ndarray | None:
        if self.clock is None:
            return None
        catalogue, values = self.catalogue, self.clock.values
        dim = catalogue.dim(catalogue.first, "t")
        if not np.isfinite(values).all():
            raise InputError(f"{self.source}: the times hold NaN or fill values. Correct them.")
        if (
            options := self._wish(
                dim, catalogue.coordinate([dim], "t", catalogue.first), "time", "t"
            )
        ) is None:
            return None
        key, moments = options
        ends = [
            self.clock.value_of(m, f"flow.select.{key}")
            for m in (moments if isinstance(moments, list) else [moments])
        ]
        slack = 1e-3 * np.ptp(values) / len(values)
        rows = np.flatnonzero((values >= ends[0] - slack) & (values <= ends[-1] + slack))
        rows = np.abs(values - ends[0]).argmin(keepdims=True) if len(ends) == 1 else rows
        if not len(rows):
            raise InputError(
                f"flow.select.{key} holds no snapshot: the record runs from {self.clock.extent}. "
                "Widen it."
            )
        self.clock = replace(self.clock, values=values[rows])
        return rows

    def _field(
        self,
        name: str,
        scale: float,
        places: tuple[Hashable, ...] | None = None,
        table: bool = False,
    ) -> Field:
        catalogue, geometry, variable = (
            self.catalogue,
            self.geometry,
            self.catalogue.variables[name],
        )
        if geometry.face_dim in variable.dims:
            places = (geometry.face_dim,)
        cut: dict[Hashable, Any] = {}
        if places is None or not self._shifts:  # a staggered one is cropped once it is centred
            own = places or self._own_dims(name)
            cut = {
                mine: geometry.window[dim]
                for mine, dim in zip(own, geometry.dims, strict=True)
                if dim in geometry.window
            }
            places = own
        leading = [
            dim for role in ("t", *self._angle_roles) if (dim := catalogue.dim(variable, role))
        ]
        rest = [dim for dim in variable.dims if dim not in (*leading, *places)]
        if table or name in catalogue.table.phases:
            leading = [
                dim for dim in rest if not names.is_level(dim, catalogue.variables.get(str(dim)))
            ][:1]
        elif leading and self._time_rows is not None:
            cut[leading[0]] = self._time_rows
        for dim in (dim for dim in rest if dim not in leading):
            cut[dim] = catalogue.chosen(dim, catalogue.table.select, self._used)
        field = Field(
            name, variable.isel(cut), tuple(leading), places, scale, catalogue.table.missing
        )
        if name in catalogue.table.phases:
            lag = catalogue.find(catalogue.table.phases[name]) or ""
            in_radians = (catalogue.unit(lag) or "").lower().startswith("rad")
            field.lags = self._field(
                lag, 1.0 if in_radians else np.pi / 180, places if self._shifts else None, True
            )
        return field

    def _own_dims(self, name: str) -> tuple[Hashable, ...]:
        """A model may give the same points other dimensions in another variable."""
        variable, dims = self.catalogue.variables[name], self._uncropped.dims
        if set(dims) <= set(variable.dims):
            return dims
        shape = self._uncropped.points.shape[:-1]
        if variable.shape[-len(dims) :] != shape[::-1]:
            raise InputError(
                f"{self.source}: '{name}' has the shape {variable.shape}, and does not lie on the "
                f"velocity's {' by '.join(map(str, shape[::-1]))} points. Name one that does."
            )
        return variable.dims[::-1][: len(dims)]

    def scalar(self, name: str, dimension: Dimension | None = None) -> Field | None:
        """A variable beside the velocity, or None if there is none of that name."""
        if (found := self.catalogue.find(name)) is None:
            return None
        unit = unit_of(self.catalogue, found, dimension) if dimension and self.units else None
        if unit and dimension and self.units and (size := in_si(unit, dimension)):
            return self._field(found, size / self.units.size(dimension))
        return self._field(found, 1.0)

    def slabs(self) -> list[slice]:
        at_once = max(SLAB_VALUES // self._uncropped.points[..., 0].size, 1)
        return [
            slice(first, min(first + at_once, self.count))
            for first in range(0, self.count, at_once)
        ]

    def in_turns(self, read: Callable[[slice], T]) -> Iterator[tuple[slice | None, T | None]]:
        """Collective: this rank's slabs, and what is read of each. All hear of any one's fault."""
        return hosts.in_turns(self.comm, reading(self.source)(read), self.slabs())

    def stacked(self, read: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Collective: of all slabs, once on each host."""
        return hosts.stacked(self.comm, reading(self.source)(read), self.slabs())

    @cached_property
    def _seamless(self) -> list[bool]:
        """For each staggered component, whether it goes on across the end of its own axis."""
        return [
            (self.wraps and not shift.axis)
            if self.geometry.geographic
            else is_seamless(
                np.moveaxis(field.read(slice(0, 4), self.turns), 1 + shift.axis, 0), 0.0
            )
            for field, shift in zip(self.components, self._shifts, strict=False)
        ]

    def velocity(self, rows: slice) -> np.ndarray:
        """Indexed [snapshot, component, *places], with NaN where it is missing."""
        parts = [self._plausible(field, field.read(rows, self.turns)) for field in self.components]
        for index, shift in enumerate(self._shifts):
            if len(parts) == 3:
                raise InputError(
                    f"{self.source}: a 3D flow cannot be staggered. Put it on one grid."
                )
            parts[index] = shift.centred(parts[index], self._seamless[index])
            for axis, dim in enumerate(self.geometry.dims):
                if dim in self.geometry.window:
                    parts[index] = parts[index].take(self.geometry.window[dim], 1 + axis)
        if len({part.shape for part in parts}) > 1:
            raise InputError(
                f"{self.source}: the components differ in shape. Check flow.variables."
            )
        values = np.stack(parts, axis=1)
        known = ~np.isnan(values)
        if self._shifts:  # in a channel one cell wide, one component has coasts on both sides
            return np.where(known.any(axis=1, keepdims=True), np.nan_to_num(values), np.nan)
        return np.where(known.all(axis=1, keepdims=True), values, np.nan)

    def _plausible(self, field: Field, values: np.ndarray) -> np.ndarray:
        sizes = np.nan_to_num(np.abs(values))
        top = sizes.max(initial=0)
        if top >= 99 * field.scale and 0 < _OUTLIER * sizes.max(where=sizes < top, initial=0) < top:
            value = values.ravel()[sizes.argmax()] / field.scale
            raise InputError(
                f"{self.source}: '{field.name}' holds {value:g}, far beyond all its other values. "
                f"If that marks missing data, set flow.missing = {value:g}."
            )
        return values

    def rounding(self, top: float) -> float:
        return max(rounding(f.variable, top / f.scale) * f.scale for f in self.components)
