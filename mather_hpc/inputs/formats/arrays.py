"""NumPy's .npz, and MATLAB 5."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from mather_hpc.inputs.formats.contents import Contents
from mather_hpc.inputs.formats.lazy import Key, film, lazy, unnamed

_BLOCK_BYTES = 2**24


def open_npz(path: Path, stack: ExitStack) -> Contents:
    archive, npy = stack.enter_context(zipfile.ZipFile(path)), np.lib.format

    def member(name: str) -> xarray.Variable:
        stream = stack.enter_context(archive.open(f"{name}.npy"))
        old = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = header(stream)
        way, offset = -1 if fortran else 1, stream.tell()
        stored = shape[::way] or (1,)
        row_bytes = max(int(np.prod(stored[1:])) * dtype.itemsize, 1)

        def read(key: Key) -> np.ndarray:
            first, *rest = key[::way] or (slice(None),)
            rows, parts = range(stored[0])[first], []
            at_once = max(_BLOCK_BYTES // row_bytes // rows.step, 1)
            for some in (rows[start : start + at_once] for start in range(0, len(rows), at_once)):
                stream.seek(offset + some[0] * row_bytes)
                raw = np.frombuffer(stream.read((some[-1] + 1 - some[0]) * row_bytes), dtype)
                parts.append(raw.reshape(-1, *stored[1:])[:: rows.step, *rest].copy())
            values = np.concatenate(parts)
            return values.T if fortran else values if shape else values[0]

        return lazy(unnamed(name, len(shape)), shape, dtype, read)

    members = {name[:-4]: member(name[:-4]) for name in archive.namelist() if name.endswith(".npy")}
    return Contents({name: item for name, item in members.items() if item.dtype.kind != "O"})


def open_matlab5(path: Path, stack: ExitStack) -> Contents:
    """SciPy reads these whole."""
    from scipy.io.matlab import MatReadError, loadmat

    try:
        contents = loadmat(path)
    except MatReadError as error:
        raise ValueError(error) from None

    def variable(name: str, values: Any) -> xarray.Variable | None:
        if type(values) is not np.ndarray:
            return None
        if values.dtype.kind == "O":
            return film([variable(name, cell) for cell in values.ravel()])
        return (
            xarray.Variable(unnamed(name, values.ndim), values)
            if values.dtype.kind in "fiub"
            else None
        )

    items = list(contents.items())
    for name, values in items:
        if type(values) is np.ndarray and values.dtype.names and values.size == 1:
            items += [(f"{name}/{field}", values[field].item()) for field in values.dtype.names]
    found = {name: variable(name, values) for name, values in items}
    return Contents({name: item for name, item in found.items() if item is not None})
