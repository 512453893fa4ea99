"""ADCIRC, by the file formats in its user's manual: netCDF, and the text files fort.14, 53 to 64.

The velocity is the mean over the depth, at the nodes. A dry node has no elevation. Where the flux
is prescribed, as for a river, the boundary is open too. Weirs are walls.
"""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.schema import DataTable
from mather_hpc.inputs.formats import adcirc_text
from mather_hpc.inputs.formats.contents import Contents
from mather_hpc.inputs.models.atlas import as_atlas
from mather_hpc.inputs.models.layers import add_wet
from mather_hpc.inputs.models.model import Conventions, Model
from mather_hpc.inputs.models.places import add_open_nodes, describe_bare_nodes

_PASSABLE = (2, 12, 22, 30, 32, 52, 102, 112, 122)  # of IBTYPE: a given flux, or radiation


class Adcirc(Model):
    name = "ADCIRC"

    def has_format(self, path: Path, head: bytes) -> bool:
        return adcirc_text.opener(head) is not None

    def open(self, path: Path, stack: ExitStack) -> Contents:
        return adcirc_text.open_text(path, stack)

    def recognises(self, file: Contents) -> bool:
        is_marked = file.first_of("adcirc_mesh", "u-vel", "u_phs") or file.says("ADCIRC", "model")
        return bool(is_marked) or (file.says("ADCIRC", "source") and file.has("element"))

    def conventions(self, data: Contents, keys: DataTable) -> Conventions:
        if not data.has("element") and not data.topology:
            raise InputError(f"{data.source} has no mesh. Add the run's fort.14 to flow.file.")
        if data.has("element") and not data.topology:
            data.declare_mesh("element", None, 1, data.pair_of(("x", "y")))
        depth, elevation = data.first_of("depth", "bathymetry"), data.first_of("zeta", "ssh")
        if data.has("x", "y", "depth") and not {"units", "standard_name"} & set(data["x"].attrs):
            describe_bare_nodes(data, ("x", "y"), np.nanmax(data.values("depth")))
        mean = data.pair_of(("u-vel", "v-vel"), ("u", "v"))
        if mean is None and data.has("u_amp"):
            found = as_atlas(data)
        else:
            found = Conventions(mean, mean, depth, elevation)
            if elevation and mean and data[elevation].dims == data[mean[0]].dims:
                found.water = add_wet(data, elevation, lambda level: level > -9999)
        if data.first_of("nbdv", "nbvv") and depth:
            nodes = _open_nodes(data)
            found.open = add_open_nodes(data, data[depth].dims[0], nodes) if len(nodes) else False
        return found


def _open_nodes(data: Contents) -> np.ndarray:
    nodes = [data.values("nbdv").ravel()] if data.has("nbdv") else []
    if data.has("nbvv", "nvell", "ibtype"):
        listed, kinds = data.values("nbvv"), data.values("ibtype")
        if listed.ndim == 1:
            segments = np.split(listed, np.cumsum(data.values("nvell").astype(int))[:-1])
        else:  # older files have a row for each segment
            segments = list(listed if data["nbvv"].dims[0] == data["ibtype"].dims[0] else listed.T)
        nodes += [each for each, kind in zip(segments, kinds, strict=True) if kind in _PASSABLE]
    numbers = np.concatenate([np.empty(0), *nodes])
    return numbers[numbers > 0] - 1
