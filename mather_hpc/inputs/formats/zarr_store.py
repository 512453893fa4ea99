"""Zarr, as a folder or a zip archive."""

import zipfile
from contextlib import ExitStack
from pathlib import Path

import xarray

from mather_hpc.inputs.formats.contents import Contents
from mather_hpc.inputs.formats.faults import from_extra

_MARKS = (".zgroup", ".zmetadata", "zarr.json")


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return any((path / mark).exists() for mark in _MARKS)
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return not set(_MARKS).isdisjoint(archive.namelist())


def open_zarr(path: Path, stack: ExitStack) -> Contents:
    zarr = from_extra("zarr", "zarr", path)
    store = (
        str(path) if path.is_dir() else stack.enter_context(zarr.storage.ZipStore(path, mode="r"))
    )
    dataset = xarray.open_dataset(store, engine="zarr", decode_cf=False, cache=False)
    variables = {
        str(name): item.to_base_variable().copy(deep=False)
        for name, item in stack.enter_context(dataset).variables.items()
    }
    return Contents(variables, dataset.attrs)
