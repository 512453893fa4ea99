"""SCHISM, by its manual: the scribed files out2d_*.nc and their like, and the combined schout_*.nc.

Velocities lie on the nodes, on levels from the bed up to the surface. A dry node keeps a stale
elevation. The files do not mark the open boundary, but the run's hgrid.gr3 does.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from xarray import Variable

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.schema import DataTable
from mather_hpc.inputs.formats.contents import Contents, Pair
from mather_hpc.inputs.formats.lazy import derived, replaced
from mather_hpc.inputs.models.layers import add_mean, add_wet, along, around_levels
from mather_hpc.inputs.models.model import Conventions, Model
from mather_hpc.inputs.models.places import add_open_nodes, describe_nodes

_NODE, _LEVEL = "nSCHISM_hgrid_node", "nSCHISM_vgrid_layers"
_NODES, _FACES = ("SCHISM_hgrid_node_x", "SCHISM_hgrid_node_y"), "SCHISM_hgrid_face_nodes"


class Schism(Model):
    name = "SCHISM"

    def recognises(self, file: Contents) -> bool:
        return _NODE in file.sizes

    def prepare(self, file: Contents) -> None:
        if (
            file.has("time")
            and len(date := str(file["time"].attrs.get("base_date", "")).split()) > 3
        ):
            day, hour = "-".join(date[:3]), float(date[3])
            file.describe("time", units=f"seconds since {day} {int(hour)}:{hour % 1 * 60:02.0f}")
        file.describe("time", units="s")

    def conventions(self, data: Contents, keys: DataTable) -> Conventions:
        if data.has(_FACES, *_NODES):
            data.declare_mesh(_FACES, data[_FACES].dims[0], 1, _NODES)
            flag = (
                data.values("coordinate_system_flag") if data.has("coordinate_system_flag") else 0
            )
            if np.all(flag == 2) or "units" not in data[_NODES[0]].attrs:
                is_named = data[_NODES[0]].attrs.get("standard_name") == "longitude"
                describe_nodes(data, _NODES, is_named or bool(np.all(flag == 2)))
        elif not data.topology:
            raise InputError(
                f"{data.source} has no mesh. Add SCHISM's out2d files to flow.file; join the "
                "files of single ranks with its combine_output11."
            )
        layered = data.pair_of(("horizontalVelX", "horizontalVelY")) or _split(data, "hvel")
        mean = data.pair_of(("depthAverageVelX", "depthAverageVelY")) or _split(data, "dahv")
        data.describe(*layered or (), *mean or (), units="m s-1")
        if not mean and layered and (z := data.first_of("zCoordinates", "zcor")):
            mean = add_mean(data, layered, _LEVEL, around_levels(data[z], _LEVEL))
        found = Conventions(layered or mean, mean, data.first_of("depth"), surface={_LEVEL: -1})
        found.elevation = data.first_of("elevation", "elev")
        data.describe(found.depth, found.elevation, units="m")
        if found.elevation and (dry := _dry_nodes(data)) is not None:
            data[found.elevation] = replaced(
                lambda z, dry: z.where(dry == 0), data[found.elevation], dry
            )
            found.water = add_wet(data, found.elevation, Variable.notnull)
        if data.has("nbdv") and data["x"].size == data.sizes[_NODE]:
            nodes = data.values("nbdv") - 1
            found.open = add_open_nodes(data, _NODE, nodes) if len(nodes) else False
        return found


def _split(data: Contents, name: str) -> Pair | None:
    """The components of a vector, which are along its last axis."""
    if not data.has(name):
        return None
    for index, axis in enumerate("xy"):
        data[f"{name}_{axis}"] = data[name][..., index]
    return f"{name}_x", f"{name}_y"


def _dry_nodes(data: Contents) -> Variable | None:
    if name := data.first_of("dryFlagNode", "wetdry_node"):
        return data[name]
    if not (name := data.first_of("dryFlagElement", "wetdry_elem")):
        return None
    polygons, face_dim = data.polygons(data.topology)
    faces, corners = np.nonzero(polygons >= 0)
    touching = csr_matrix(
        (np.ones(len(faces)), (faces, polygons[faces, corners])), (len(polygons), data.sizes[_NODE])
    )
    sizes: dict[Any, int] = {d: n for d, n in data[name].sizes.items() if d != face_dim}
    return derived(
        lambda dry: along(face_dim, lambda a: 1.0 * ((a == 0) @ touching == 0), dry, _NODE),
        [data[name]],
        sizes | {_NODE: data.sizes[_NODE]},
    )
