"""Arrays in netCDF, HDF5, NumPy and MATLAB files, read a slab at a time."""

import gc
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mather_hpc.errors import InputError, shorten
from mather_hpc.runtime.stack import import_h5py

_SLAB_VALUES = 2**22
_ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
# What netCDF leaves in the parts of a variable that were never written.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -2147483647}
_DAMAGE = (OSError, ValueError, EOFError, IndexError, KeyError, TypeError, RuntimeError)


@dataclass(frozen=True)
class Array:
    """A stored array. `read(start, stop)` gives those rows of its slowest axis, in order."""

    shape: tuple[int, ...]  # as stored
    read: Callable[[int, int], np.ndarray]
    dimensions: tuple[str, ...] | None = None  # as stored
    attributes: Mapping[str, Any] = field(default_factory=dict)
    transposed: bool = False  # its author sees the axes in reverse

    def slabs(self) -> Iterator[tuple[slice, np.ndarray, float]]:
        """Rows, their unpacked values with NaN where missing, and the rounding of the format."""
        rows = max(1, _SLAB_VALUES // max(int(np.prod(self.shape[1:])), 1))
        for start in range(0, self.shape[0], rows):
            stop = min(start + rows, self.shape[0])
            yield slice(start, stop), *self._unpack(np.asarray(self.read(start, stop)))

    def _unpack(self, raw: np.ndarray) -> tuple[np.ndarray, float]:
        if raw.dtype.kind not in "fiu":
            raise TypeError(f"an array holds {raw.dtype}, not real numbers")
        given = {key: np.ravel(value) for key, value in self.attributes.items()}
        fills = [*given.get("_FillValue", ()), *given.get("missing_value", ())]
        fills += [_UNWRITTEN[code] for code in _UNWRITTEN if code == raw.dtype.str[1:]]
        with np.errstate(all="ignore"):
            missing = np.isin(raw, np.array(fills).astype(raw.dtype))
        if raw.dtype.kind == "i" and "true" in str(given.get("_Unsigned")).lower():
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        elif given.keys() & {"valid_range", "valid_min", "valid_max"}:
            low, high = given.get("valid_range", (-np.inf, np.inf))
            missing |= (raw < given.get("valid_min", [low])[0]) | (
                raw > given.get("valid_max", [high])[0]
            )
        scale = float(given.get("scale_factor", [1])[0])
        values = raw.astype(float)
        values *= scale
        values += float(given.get("add_offset", [0])[0])
        values[missing] = np.nan
        if raw.dtype.kind != "f":
            return values, abs(scale) if "scale_factor" in given else 0.0
        return values, float(np.finfo(raw.dtype).eps * np.abs(values).max(initial=0))


def in_memory(values: Any) -> Array:
    array = np.atleast_1d(
        np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
    )
    return Array(array.shape, lambda start, stop: array[start:stop])


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Array]]:
    """The file's arrays by name. Its first bytes decide the format, not its suffix."""
    try:
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check flow.file.") from None
    with warnings.catch_warnings(action="ignore"):
        try:
            with ExitStack() as stack:
                yield _reader(path, head)(path, stack)
            return
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error, struct.error) as error:
            cause = shorten(error, 140)
        gc.collect()  # a half-opened netCDF file warns when it is freed
    raise InputError(
        f"cannot read {path}: it is cut off, damaged or not numeric ({cause}). Copy or write it "
        "again."
    )


def _reader(path: Path, head: bytes) -> Callable[[Path, ExitStack], dict[str, Array]]:
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return _classic_netcdf
    if head.startswith(b"PK"):
        return _npz
    if head.startswith(b"MATLAB 7.3"):
        return partial(_hdf5, transposed=True)
    if head.startswith(b"MATLAB 5"):
        return _matlab5
    if head.startswith(b"\x89HDF") or import_h5py().is_hdf5(path):
        return _hdf5
    raise InputError(
        f"{path} is cut off, or in none of the formats read here: netCDF classic and 4, HDF5, "
        ".npz, and .mat 5 and 7.3. Convert it (for CDF-5: nccopy -k nc4)."
    )


def _hdf5(path: Path, stack: ExitStack, transposed: bool = False) -> dict[str, Array]:
    h5py = import_h5py()

    def dimension_name(dimension: Any) -> str:
        return dimension.label or (dimension[0].name.split("/")[-1] if len(dimension) else "")

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        if "not a netCDF variable" in str(item.attrs.get("NAME")):  # a dimension with no values
            return
        names = tuple(map(dimension_name, item.dims))
        attributes = {key: item.attrs[key] for key in _ATTRIBUTES if key in item.attrs}
        arrays[name] = Array(
            item.shape,
            lambda start, stop: item[start:stop],
            names if all(names) else None,
            attributes,
            transposed or "MATLAB_class" in item.attrs,
        )

    arrays: dict[str, Array] = {}
    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return arrays


def _classic_netcdf(path: Path, stack: ExitStack) -> dict[str, Array]:
    from scipy.io import netcdf_file

    def read(name: str, start: int, stop: int) -> np.ndarray:
        with netcdf_file(path, mmap=True) as file:  # mapped anew, or the pages would pile up
            return np.array(file.variables[name].data[start:stop])

    with netcdf_file(path, mmap=True) as file:
        return {
            name: Array(
                item.shape,
                partial(read, name),
                item.dimensions,
                {key: getattr(item, key) for key in _ATTRIBUTES if hasattr(item, key)},
            )
            for name, item in file.variables.items()
            if item.shape
        }


def _npz(path: Path, stack: ExitStack) -> dict[str, Array]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def member(name: str) -> Array:
        stream = stack.enter_context(archive.open(name))
        npy = np.lib.format
        old = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            stream
        )
        stored, offset = (shape[::-1] if fortran else shape) or (1,), stream.tell()
        row_bytes = int(np.prod(stored[1:])) * dtype.itemsize

        def read(start: int, stop: int) -> np.ndarray:
            stream.seek(offset + start * row_bytes)
            raw = stream.read((stop - start) * row_bytes)
            return np.frombuffer(raw, dtype).reshape(stop - start, *stored[1:])

        return Array(stored, read, transposed=fortran)

    return {name[:-4]: member(name) for name in archive.namelist() if name.endswith(".npy")}


def _matlab5(path: Path, stack: ExitStack) -> dict[str, Array]:
    from scipy.io.matlab import MatReadError, loadmat, whosmat

    loaded: dict[str, np.ndarray] = {}  # SciPy reads a variable whole, so hold one at a time

    def read(name: str, start: int, stop: int) -> np.ndarray:
        if name not in loaded:
            loaded.clear()
            loaded[name] = loadmat(path, variable_names=[name])[name].T
        return loaded[name][start:stop]

    try:
        listing = whosmat(path)
        for last, _, _ in listing[-1:]:  # a cut would otherwise pass for missing variables
            read(last, 0, 0)
    except MatReadError as error:
        raise ValueError(error) from None
    return {
        name: Array(shape[::-1], partial(read, name), transposed=True) for name, shape, _ in listing
    }
