"""Which level is the surface: of the sea, or of the ground under the air."""

import re

import numpy as np
from xarray import Variable

from mather_hpc.inputs.data import names

_PRESSURES = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")


def surface_level(
    values: np.ndarray, name: str, coordinate: Variable, velocity: Variable, unit: str | None
) -> int | None:
    """By CF's `positive` and standard names. None where the file leaves two readings."""
    standard, positive = (
        names.text(coordinate, key).lower() for key in ("standard_name", "positive")
    )
    medium = names.text(velocity, "standard_name")
    in_air = "wind" in medium or bool(re.match("atmosphere|air_", standard))
    if (unit or "").lower() in _PRESSURES and "sea" not in f"{medium} {standard}":
        return int(values.argmax())
    if positive == "down" or re.match("atmosphere_(hybrid_)?sigma", standard):
        return int(values.argmax() if in_air else values.argmin())
    if positive == "up" and values.min() >= 0:
        if (
            in_air
            or standard in ("height", "altitude")
            or names.leaf(name) in ("height", "altitude")
        ):
            return int(values.argmin())
        in_water = re.search("sea|ocean", f"{medium} {standard}") or (
            not unit and values.max() <= 1
        )
        return int(values.argmax()) if in_water else None
    if positive == "up":
        return int(values.argmax())
    is_numbered = np.array_equal(values - values[0], np.arange(len(values))) and values[0] in (0, 1)
    if is_numbered and not unit and not re.match("depth|z$", names.leaf(name).lower()):
        return None
    if (
        "sigma" in name.lower() and values.min() >= 0
    ):  # 1 is the bed in some models, and the top in others
        return int(values.argmax()) if in_air else None
    return int(np.abs(values).argmin())
