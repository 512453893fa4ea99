"""netCDF, classic and 4."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray

from mather_hpc.inputs.formats.contents import Contents


def open_netcdf(path: Path, stack: ExitStack) -> Contents:
    import netCDF4

    if "\\" in str(path):  # netCDF would take a backslash for a separator
        link = Path(stack.enter_context(TemporaryDirectory()), "link.nc")
        link.symlink_to(path.resolve())
        path = link
    with netCDF4.Dataset(path) as root:
        if root.data_model.startswith("NETCDF3") and path.stat().st_size < _classic_size(root):
            raise EOFError("the file is shorter than its header says")  # netCDF would read zeros
        groups, homes, attributes = [root], {}, dict(vars(root))
        for group in groups:
            groups += group.groups.values()
            for name, item in group.variables.items():
                homes[group.path, name] = [
                    _joined(dim.group().path, dim.name) for dim in item.get_dims()
                ]
    variables = {}
    for place in dict.fromkeys(place for place, _ in homes):
        dataset = xarray.open_dataset(
            path, engine="netcdf4", group=place, decode_cf=False, cache=False
        )
        for key, stored in stack.enter_context(dataset).variables.items():
            own = stored.to_base_variable().copy(deep=False)
            own.dims = homes[place, str(key)]
            if len(set(own.dims)) == own.ndim:
                variables[_joined(place, key)] = own
    return Contents(variables, attributes)


def _joined(group: str, name: object) -> str:
    return f"{group}/{name}".lstrip("/")


def _classic_size(root: Any) -> int:
    """At least this many bytes, by the classic format's specification."""

    def described(item: Any) -> int:
        values = {name: item.getncattr(name) for name in item.ncattrs()}
        sizes = (
            len(value) if isinstance(value, str) else np.asarray(value).nbytes
            for value in values.values()
        )
        return sum(12 + len(name) for name in values) + sum(sizes)

    header = 32 + described(root) + sum(8 + len(name) for name in root.dimensions)
    return header + sum(
        28 + len(name) + 4 * item.ndim + described(item) + int(item.size) * item.dtype.itemsize
        for name, item in root.variables.items()
    )
