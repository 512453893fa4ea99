"""The thickness of layers, and means over the depth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from xarray import Variable

from mather_hpc.inputs.formats.contents import Contents, Pair
from mather_hpc.inputs.formats.lazy import derived


def along(
    dim: Any, function: Callable[[np.ndarray], np.ndarray], z: Variable, to: Any = None
) -> Variable:
    """`function` acts on the last axis, which is `dim` and becomes `to`."""
    z = z.transpose(..., dim)
    return Variable((*z.dims[:-1], to or dim), function(z.values))


def between_interfaces(z: Variable, dim: Any, layers: Any) -> Variable:
    sizes = {layers if name == dim else name: n - (name == dim) for name, n in z.sizes.items()}
    return derived(
        lambda z: along(dim, lambda a: np.abs(np.diff(a)), z, layers), [z], sizes, [dim, layers]
    )


def around_centres(z: Variable, dim: Any) -> Variable:
    """Each layer reaches halfway to the next, and the outer ones as far again."""
    return derived(lambda z: along(dim, lambda a: _shares(a, True), z), [z], across=[dim])


def around_levels(z: Variable, dim: Any) -> Variable:
    """The trapezoidal rule, for values that stand on the bed, on the surface and between."""
    return derived(lambda z: along(dim, lambda a: _shares(a, False), z), [z], across=[dim])


def _shares(z: np.ndarray, mirrored: bool) -> np.ndarray:
    halves = np.pad(
        np.abs(np.diff(z)) / 2, [(0, 0)] * (z.ndim - 1) + [(1, 1)], constant_values=np.nan
    )
    below, above = halves[..., :-1], halves[..., 1:]
    if mirrored:
        return 2 * np.nan_to_num(np.fmax(below, above) / 2 + np.fmin(below, above) / 2, nan=0.5)
    return np.nan_to_num(below) + np.nan_to_num(above)


def add_mean(data: Contents, velocity: Pair, dim: Any, *thicknesses: Variable) -> Pair:
    """With one thickness for both components, or one for each. Missing layers do not count."""

    def mean(u: Variable, thickness: Variable) -> Variable:
        # A column with no thickness is dry, and any weights will do.
        weights = (thickness.fillna(0) + 1e-30) * u.notnull()
        return (u.fillna(0) * weights).sum(dim) / weights.sum(dim)

    for name, thickness in zip(velocity, (thicknesses * 2)[:2], strict=True):
        sizes = {other: size for other, size in data[name].sizes.items() if other != dim}
        kept = {
            k: v
            for k, v in data[name].attrs.items()
            if k
            in ("units", "mesh", "coordinates", "cell_methods", "grid_mapping", "standard_name")
        }
        data[f"{name}_depth_mean"] = derived(mean, [data[name], thickness], sizes, **kept)
    return f"{velocity[0]}_depth_mean", f"{velocity[1]}_depth_mean"


def on_z_levels(
    data: Contents, velocity: Pair, dims: Pair, thicknesses: list[Variable]
) -> tuple[Pair, list[Variable]]:
    """The mean, and each component's depth. Below the sea floor, values are zero or missing."""
    depths, means = [], []
    for name, dim, thickness in zip(velocity, dims, thicknesses, strict=True):
        wet = derived(lambda u, dz: dz * (u.fillna(0) != 0), [data[name], thickness])
        means.append(add_mean(data, (name, name), dim, wet)[0])
        depths.append(
            derived(lambda dz, dim=dim: dz.sum(dim), [wet], data[means[-1]].sizes, units="m")
        )
    return (means[0], means[1]), depths


def add_depth_below(data: Contents, bed: str) -> str:
    """From a bed level, which counts upward."""
    data["still_depth"] = derived(
        lambda z: -z, [data[bed]], units=data[bed].attrs.get("units", "m")
    )
    return "still_depth"


def add_wet(data: Contents, name: str, is_wet: Callable[[Variable], Variable]) -> str:
    data["is_wet"] = derived(lambda values: xarray.where(is_wet(values), 1.0, 0.0), [data[name]])
    return "is_wet"
