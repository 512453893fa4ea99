"""ROMS and CROCO, by their wikis' pages on the grid and on the vertical coordinate.

Velocities lie on a C grid and follow its lines, in layers from the bed up. x_rho and y_rho run
along those lines too, so a grid that is turned on the globe is placed by longitude and latitude.
"""

import numpy as np
from xarray import Variable

from mather_hpc.errors import InputError
from mather_hpc.inputs.case.schema import DataTable
from mather_hpc.inputs.formats.contents import Contents, Pair
from mather_hpc.inputs.formats.lazy import numbers
from mather_hpc.inputs.models.layers import add_mean, around_centres
from mather_hpc.inputs.models.model import Conventions, Model
from mather_hpc.inputs.models.places import at_faces

_OTHERS = [("ubar", "vbar"), ("u_sur", "v_sur"), ("u_eastward", "v_northward")]
_POINTS = ("rho", "u", "v", "psi")


class Roms(Model):
    name = "ROMS"
    aliases = ("CROCO",)

    def recognises(self, file: Contents) -> bool:
        return "xi_rho" in file.sizes

    def prepare(self, file: Contents) -> None:
        if "partition" in file.attributes:
            raise InputError(f"{file.source} is one tile of a run. Join the tiles with ncjoin.")

    def conventions(self, data: Contents, keys: DataTable) -> Conventions:
        described = [
            pair for pair in _OTHERS if data.has(*pair) and "standard_name" in data[pair[0]].attrs
        ]
        velocity = data.pair_of(("u", "v"), *described, *_OTHERS)
        _place(data)
        mean = data.pair_of(("ubar", "vbar"), ("ubar_eastward", "vbar_northward"))
        if not mean and velocity and "s_rho" in data[velocity[0]].dims and data.sizes["s_rho"] > 1:
            shares = [_thickness(data, data[name], -1 - k) for k, name in enumerate(velocity)]
            if shares[0] is not None and shares[1] is not None:
                mean = add_mean(data, velocity, "s_rho", shares[0], shares[1])
        centres = data.first_of("lon_rho", "x_rho")
        found = Conventions(
            velocity, mean, data.first_of("h"), data.first_of("zeta"), centres=centres
        )
        if not data.has("s_rho") or data.values("s_rho").min() >= 0:  # it is no coordinate
            found.surface = {"s_rho": -1}
        is_own = data.says("ROMS|CROCO", "type")
        pairs = {pair for pair in (velocity, data.pair_of(("ubar", "vbar"))) if pair}
        walled = [each for pair in pairs if (each := _within_walls(data, pair, is_own)) is not None]
        found.edge_is_open = is_own and bool(walled)
        if centres and walled and not (inside := np.max(walled, axis=0)).all():
            dims = data[data.first_of("mask_rho") or centres].dims[-2:]
            data["mask_rho"] = Variable(dims, inside) * data.variables.get("mask_rho", 1)
        return found


def _within_walls(data: Contents, velocity: Pair, is_own: bool) -> np.ndarray | None:
    """The outermost cells lie beyond the boundary, so where that is a wall they are no water.

    A file that no longer bears the model's name may have been cut, and must show that they are dry.
    """
    u, v = (numbers(data[name][(-1,) * (data[name].ndim - 2)]) for name in velocity)
    if (u.shape[0], u.shape[1] + 1) != (v.shape[0] + 1, v.shape[1]) or not np.nansum(u**2):
        return None
    inside = np.ones((u.shape[0], v.shape[1]))
    for end in (0, -1):
        for cells, across, along in ((inside, u, v), (inside.T, v.T, u.T)):
            if not np.nansum(across[:, end] ** 2) and (is_own or not np.nansum(along[:, end] ** 2)):
                cells[:, end] = 0
    return inside


def _place(data: Contents) -> None:
    """Keep one kind of coordinates, and give each component its own."""
    flag = bool(data.values("spherical").any()) if data.has("spherical") else None
    flag = data.texts["spherical"][0].upper() == "T" if "spherical" in data.texts else flag
    on_plane, on_globe = (
        data.has(name) and np.nanstd(data.values(name)) > 0 for name in ("x_rho", "lon_rho")
    )
    is_turned = data.has("angle") and np.nanmax(np.abs(data.values("angle"))) > 1e-3
    if on_plane and on_globe and flag is not None and not flag:
        data.drop(*(f"{axis}_{at}" for axis in ("lon", "lat") for at in _POINTS))
    elif on_globe and (is_turned or not on_plane):
        data.drop(*(f"{axis}_{at}" for axis in "xy" for at in _POINTS))
    if on_plane or on_globe:  # CROCO numbers its points
        data.drop(*(f"{axis}_{at}" for axis in ("xi", "eta") for at in _POINTS))
    for axis, at in enumerate("uv", 1):
        component = data.first_of(at, f"{at}bar", f"{at}_sur")
        for kind in ("lon", "lat", "x", "y") if component else ():
            name, dims = f"{kind}_{at}", data[str(component)].dims[-2:]
            if data.has(f"{kind}_rho") and not (data.has(name) and data[name].dims == dims):
                data[name] = at_faces(
                    data[f"{kind}_rho"], data[str(component)], -axis, kind == "lon"
                )


def _thickness(data: Contents, component: Variable, axis: int) -> Variable | None:
    """In proportion. Neither transform lets the elevation change the layers' shares."""

    def listed(*names: str) -> np.ndarray | None:
        """CROCO keeps some as global attributes."""
        found = (data.values(n) if data.has(n) else data.attributes.get(n) for n in names)
        return next((np.asarray(each, float) for each in found if each is not None), None)

    def steps(at_interfaces: np.ndarray | None, at_centres: np.ndarray | None) -> Variable | None:
        if at_interfaces is not None:
            return Variable("s_rho", np.diff(at_interfaces))
        return (
            None if at_centres is None else around_centres(Variable("s_rho", at_centres), "s_rho")
        )

    even = steps(listed("s_w", "sc_w"), listed("s_rho", "sc_r"))
    stretched, critical = steps(listed("Cs_w"), listed("Cs_r")), listed("hc")
    if even is None or stretched is None or critical is None or not data.has("h"):
        return even if stretched is None else stretched
    depth = data["h"]
    if depth.dims != component.dims[-2:]:
        depth = at_faces(depth, component, axis)
    depth, is_new = Variable(depth.dims, numbers(depth)), listed("Vtransform") == 2
    is_new = is_new or data.says("NEW", "VertCoordType")
    return float(critical) * even + stretched * (depth if is_new else depth - float(critical))
