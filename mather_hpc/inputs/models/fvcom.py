"""FVCOM, by its user manual.

Velocities lie at the triangles' centres, in sigma layers from the surface down; the depth and the
elevation lie at the nodes. In a Cartesian run they point along x and y, whatever they are called.
"""

import numpy as np
from xarray import Variable

from mather_hpc.inputs.case.schema import DataTable
from mather_hpc.inputs.formats.contents import Contents
from mather_hpc.inputs.models.layers import add_mean, add_wet, around_centres, between_interfaces
from mather_hpc.inputs.models.model import Conventions, Model


class Fvcom(Model):
    name = "FVCOM"

    def recognises(self, file: Contents) -> bool:
        return file.says("FVCOM", "source") or (file.has("nv") and "nele" in file["nv"].dims)

    def prepare(self, file: Contents) -> None:
        """Its days are in single precision, and minutes off. Two integers are exact."""
        if file.has("time", "Itime", "Itime2") and file["time"].shape == file["Itime"].shape:
            days = file.values("Itime") + file.values("Itime2") / 86_400_000
            if np.abs(days - file.values("time")).max() < 0.01:
                file["time"] = Variable(file["time"].dims, days, file["time"].attrs)

    def conventions(self, data: Contents, keys: DataTable) -> Conventions:
        if data.has("nv"):
            data.declare_mesh("nv", "nele", int(data.values("nv").min() > 0), None)
        layered, mean = data.pair_of(("u", "v")), data.pair_of(("ua", "va"))
        if layered and not mean and "siglay" in data["u"].dims and data.has("nv"):
            if data.has("siglev"):
                thickness = between_interfaces(_at_cells(data, "siglev"), "siglev", "siglay")
                mean = add_mean(data, layered, "siglay", thickness)
            elif data.has("siglay"):
                mean = add_mean(
                    data, layered, "siglay", around_centres(_at_cells(data, "siglay"), "siglay")
                )
        found = Conventions(
            layered or mean, mean, data.first_of("h"), data.first_of("zeta"), {"siglay": 0}
        )
        if data.has("wet_cells"):
            found.water = add_wet(data, "wet_cells", lambda flags: flags > 0)
        if data.says("Cartesian", "CoordinateSystem"):
            found.directions = "grid"
        elif data.says("GeoReferenced", "CoordinateSystem"):
            found.directions = "east-north"
        return found


def _at_cells(data: Contents, name: str) -> Variable:
    if data[name].ndim == 1:
        return data[name]
    triangles, face_dim = data.polygons(data.topology)
    at_nodes = data[name].transpose(name, ...).values
    return Variable((name, face_dim), sum(at_nodes[:, corner] for corner in triangles.T) / 3)
