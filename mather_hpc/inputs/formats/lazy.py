"""Arrays that xarray reads only as far as they are asked for."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

Key = tuple[slice, ...]
_UNNAMED = "#"
_VALUES_AT_ONCE = 2**21


class _Sliced(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[Key], Any]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._basic)

    def _basic(self, key: tuple) -> np.ndarray:
        slices = tuple(part if isinstance(part, slice) else slice(part, part + 1) for part in key)
        dropped = tuple(slice(None) if isinstance(part, slice) else 0 for part in key)
        return np.asarray(np.asarray(self._read(slices))[dropped])


def lazy(
    dims: Sequence[str],
    shape: tuple[int, ...],
    dtype: Any,
    read: Callable[[Key], Any],
    attributes: Mapping[str, Any] | None = None,
) -> xarray.Variable:
    data = indexing.LazilyIndexedArray(_Sliced(shape, dtype, read))
    return xarray.Variable(tuple(dims), data, attributes)


def unnamed(name: str, count: int) -> list[str]:
    """Dimensions for an array whose file does not name them."""
    return [f"{name}{_UNNAMED}{axis}" for axis in range(count)]


def is_unnamed(dim: Any) -> bool:
    return _UNNAMED in dim


def stacked(
    pieces: Sequence[xarray.Variable], dim: str, order: np.ndarray | None = None
) -> xarray.Variable:
    """The pieces joined along `dim`, which becomes the first axis, and then in `order`."""
    first = pieces[0]
    rest = [name for name in first.dims if name != dim]
    lengths = [piece.sizes.get(dim, 1) for piece in pieces]
    places = np.array([(index, row) for index, count in enumerate(lengths) for row in range(count)])
    places = places if order is None else places[order]

    def read(key: Key) -> np.ndarray:
        wanted = places[key[0]]
        parts = [
            np.empty(
                (0, *(len(range(first.sizes[n])[k]) for n, k in zip(rest, key[1:], strict=True)))
            )
        ]
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted[:, 0])) + 1)[: len(wanted)]:
            piece = pieces[run[0, 0]]
            own = dict(zip((name for name in piece.dims if name != dim), key[1:], strict=True))
            if dim in piece.dims:
                parts.append(numbers(piece.isel(own | {dim: run[:, 1]}).transpose(dim, ...)))
            else:
                parts.append(numbers(piece.isel(own))[None])
        return np.concatenate(parts)

    shape = (len(places), *(first.sizes[name] for name in rest))
    variable = lazy([dim, *map(str, rest)], shape, float, read, description(first))
    variable.encoding = _inherited(first)
    return variable


def film(cells: list[Any]) -> xarray.Variable | None:
    """A cell array of pictures, as PIVlab exports a film."""
    if not cells or any(
        cell is None or cell.ndim != 2 or cell.shape != cells[0].shape for cell in cells
    ):
        return None
    return stacked(cells, f"frame of {len(cells)}")


def derived(
    function: Callable[..., xarray.Variable],
    inputs: Sequence[xarray.Variable],
    sizes: Mapping[Any, int] | None = None,
    across: Collection[Any] = (),
    **attributes: Any,
) -> xarray.Variable:
    """`function` of the inputs' numbers. It has these `sizes`, or else those of the first input.

    The function is given only the part that is asked for, but all of the dimensions `across`.
    """
    sizes = dict(inputs[0].sizes if sizes is None else sizes)
    shared = [dim for dim in sizes if dim not in across and any(dim in v.dims for v in inputs)]

    def block(cut: dict[Any, slice]) -> np.ndarray:
        parts = [
            item.isel({dim: cut[dim] for dim in shared if dim in item.dims}) for item in inputs
        ]
        lead = next(iter(sizes))
        rows = range(sizes[lead])[cut[lead]]
        if max(part.size for part in parts) > _VALUES_AT_ONCE and lead in shared and len(rows) > 1:
            halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
            return np.concatenate(
                [block(cut | {lead: slice(r.start, r.stop, r.step)}) for r in halves]
            )
        with np.errstate(all="ignore"):
            result = function(*(xarray.Variable(part.dims, numbers(part)) for part in parts))
        rest = {dim: cut[dim] for dim in sizes if dim not in shared}
        return result.isel(rest).transpose(*sizes).values

    variable = lazy(
        list(sizes),
        tuple(sizes.values()),
        float,
        lambda key: block(dict(zip(sizes, key, strict=True))),
        attributes,
    )
    variable.encoding = _inherited(inputs[0])
    return variable


def replaced(
    function: Callable[..., xarray.Variable], variable: xarray.Variable, *more: xarray.Variable
) -> xarray.Variable:
    """With new values under the old description."""
    return derived(function, [variable, *more], **description(variable))


def description(variable: xarray.Variable) -> dict[str, Any]:
    """`numbers` has applied the valid range already."""
    return {str(k): value for k, value in variable.attrs.items() if not str(k).startswith("valid_")}


def _inherited(variable: xarray.Variable) -> dict[Any, Any]:
    """The file that it came from, and how it was rounded there."""
    own = variable.encoding
    stored = own.get("rounding", own | {"dtype": own.get("dtype", variable.dtype)})
    return {"rounding": stored} | {key: own[key] for key in ("file", "coordinates") if key in own}


# What netCDF leaves in the parts of a variable that were never written
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


def numbers(variable: xarray.Variable) -> np.ndarray:
    """The values in double precision, with NaN for what CF calls missing and xarray passes over."""
    values, encoding = np.array(variable.values, float), variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = (
        float(np.ravel(encoding.get(key, usual))[0])
        for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    slack = abs(scale) / 2 * (stored.kind in "iu")
    missing = ~(np.abs(values) < 1e30)
    if stored.str[1:] in _UNWRITTEN and "_FillValue" not in encoding and not unsigned:
        missing |= np.abs(values - (_UNWRITTEN[stored.str[1:]] * scale + offset)) < slack
    given = variable.attrs
    limits = np.ravel(given.get("valid_range", [None, None]))
    for sign, limit in (
        (-1, given.get("valid_min", limits[0])),
        (1, given.get("valid_max", limits[-1])),
    ):
        if (bound := np.ravel(limit)[:1]).dtype.kind not in "fiu":
            continue
        if bound.dtype.kind in "iu" or stored.kind == "f":  # it is in packed units
            bound = (bound % 256.0**stored.itemsize if unsigned else bound) * scale + offset
        missing |= sign * np.sign(scale) * (values - bound[0]) > slack + 1e-6 * abs(bound[0])
    values[missing] = np.nan
    return values


def rounding(variable: xarray.Variable, top: float) -> float:
    """The error that storage has put into values of up to this size."""
    encoding = variable.encoding.get("rounding", variable.encoding)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind == "f":
        return float(np.finfo(stored).eps * top)
    return abs(float(np.ravel(encoding.get("scale_factor", 0))[0]))
