"""D-Flow FM's map files, by the manual of Delft3D FM.

Velocities lie on the faces, in layers from the bed up. Its water depth is the whole column. An edge
of type 2 is an open boundary. Each partition's file also holds ghost cells of its neighbours.
"""

import re

import numpy as np
from xarray import Variable

from mather_hpc.inputs.case.schema import DataTable
from mather_hpc.inputs.formats.contents import Contents
from mather_hpc.inputs.formats.lazy import derived
from mather_hpc.inputs.models import layers
from mather_hpc.inputs.models.model import Conventions, Model
from mather_hpc.inputs.models.places import add_open_nodes

_OPEN_EDGE = 2
_DRY = 1e-4  # metres: its default threshold


def _prefix(data: Contents) -> str | None:
    """Such as mesh2d_. The older layout has none."""
    names = (re.fullmatch(r"(\w+_|)ucxa?", name) for name in data.variables)
    return min((match[1] for match in names if match), key=lambda own: "1d" in own, default=None)


class DFlow(Model):
    name = "D-Flow FM"
    aliases = ("D-Flow", "Delft3D FM", "DFM")

    def recognises(self, file: Contents) -> bool:
        return file.says("D-Flow FM", "source") or bool(_prefix(file))

    def prepare(self, file: Contents) -> None:
        mesh = _prefix(file) or ""
        if file.has("NetElemNode", "NetNode_x", "NetNode_y", "ucx") and not file.topology:
            file["NetElemNode"].dims = (file["ucx"].dims[1], file["NetElemNode"].dims[1])
            file.declare_mesh("NetElemNode", file["ucx"].dims[1], 1, ("NetNode_x", "NetNode_y"))
        if file.has(types := f"{mesh}edge_type", ends := f"{mesh}edge_nodes", f"{mesh}node_x"):
            nodes = file.values(ends)[file.values(types) == _OPEN_EDGE]
            start = int(file[ends].attrs.get("start_index", 0))
            add_open_nodes(file, file[f"{mesh}node_x"].dims[0], nodes - start)
        if name := file.first_of(f"{mesh}flowelem_domain", "FlowElemDomain"):
            owners = file.values(name).astype(int)
            numbered = re.search(r"_(\d{4})_", file.path.name if file.path else "")
            own = int(numbered[1]) if numbered and int(numbered[1]) in owners else None
            is_ghost = owners != (np.bincount(owners).argmax() if own is None else own)
            if own is not None or is_ghost.mean() < 0.3:  # a merged file keeps the numbers
                file["is_ghost"] = Variable(file[name].dims, 1.0 * is_ghost)

    def conventions(self, data: Contents, keys: DataTable) -> Conventions:
        mesh = _prefix(data) or ""
        velocity = data.pair_of((f"{mesh}ucx", f"{mesh}ucy"))
        found = Conventions(velocity, data.pair_of((f"{mesh}ucxa", f"{mesh}ucya")))
        bed = data.first_of(f"{mesh}flowelem_bl", "FlowElem_bl")
        level = data.first_of(f"{mesh}s1")
        if column := data.first_of(f"{mesh}waterdepth"):
            found.depth, found.water = column, layers.add_wet(data, column, lambda h: h > _DRY)
        elif bed:
            found.depth, found.elevation = layers.add_depth_below(data, bed), level
        dims = map(str, data[velocity[0]].dims) if velocity else ()
        if velocity and (dim := next((dim for dim in dims if "lay" in dim.lower()), None)):
            found.surface, found.top_may_be_dry = {dim: -1}, True
            if (
                not found.mean
                and (thickness := _thickness(data, mesh, dim, bed, level)) is not None
            ):
                found.mean = layers.add_mean(data, velocity, dim, thickness)
        found.velocity = velocity or found.mean
        found.mean = found.mean if found.surface else found.velocity
        if data.has("open_boundary") and not data.is_partial:
            found.open = "open_boundary" if data.values("open_boundary").any() else False
        return found


def _thickness(
    data: Contents, mesh: str, dim: str, bed: str | None, level: str | None
) -> Variable | None:
    if data.has(name := f"{mesh}flowelem_zw"):
        return layers.between_interfaces(data[name], data[name].dims[-1], dim)
    if data.has(name := f"{mesh}flowelem_zcc"):
        return layers.around_centres(data[name], dim)
    fixed, sigma = (_interfaces(data, mesh, kind) for kind in ("z", "sigma"))
    if max(len(fixed) - 1, 0) + max(len(sigma) - 1, 0) != data.sizes[dim]:
        return None
    if not len(fixed) or (not len(sigma) and not (bed and level)):
        return Variable(dim, np.diff(sigma if len(sigma) else fixed))
    if not (bed and level):
        return None

    def thickness(surface: Variable, floor: Variable) -> Variable:
        """Fixed layers, cut by the bed and the surface; above them, any sigma layers."""
        top, bottom = (
            part[..., None] for part in np.broadcast_arrays(surface.values, floor.values)
        )
        z = np.clip(fixed if len(sigma) else [*fixed[:-1], np.inf], bottom, top)
        upper = np.diff(sigma) * (top - z[..., -1:])
        return Variable((*data[level].dims, dim), np.concatenate([np.diff(z), upper], axis=-1))

    sizes = {**data[level].sizes, dim: data.sizes[dim]}
    return derived(thickness, [data[level], data[bed]], sizes)


def _interfaces(data: Contents, mesh: str, kind: str) -> np.ndarray:
    """With both kinds of layer, each list is missing where the other holds."""
    name = data.first_of(f"{mesh}interface_{kind}", f"{mesh}layer_{kind}")
    values = data.values(name) if name else np.empty(0)
    values = values[np.isfinite(values)]
    if "interface" in str(name) or len(values) < 2:
        return values
    middles = (values[1:] + values[:-1]) / 2
    ends = (
        (-1, 0) if kind == "sigma" else (2 * values[0] - middles[0], 2 * values[-1] - middles[-1])
    )
    return np.array([ends[0], *middles, ends[1]])
