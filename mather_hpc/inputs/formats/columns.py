"""What the columns of a table are, by the headings that people and PIV programs give them."""

import re
from typing import NamedTuple

import numpy as np
import xarray

from mather_hpc.inputs.formats.contents import Contents

AXES = ("t", *(f"theta{j}" for j in range(1, 7)), "z", "y", "lat", "x", "lon")  # the slowest first


def _component(letter: str, axis: str, number: int) -> str:
    speed = "(vel|velocity|component|displacement)"
    return (
        f"{letter}|v{number + 1}|[uv]{axis}|{speed}({letter}|{axis}|{number})|"
        f"({letter}|{axis}){speed}"
    )


def _position(axis: str, number: int) -> str:
    place = "(pos|position|coord|coordinate)"
    return f"{axis}|x{number + 1}|{place}{axis}|{axis}{place}|points{number}"


# Of a heading in lower case, without its unit, spaces and signs
_ROLES = {
    "t": "t|times?|frame|date|datetime|timestamp|solutiontime",
    "theta1": "theta",
    "x": _position("x", 0) + "|easting",
    "y": _position("y", 1) + "|northing",
    "z": _position("z", 2),
    "lon": "lon|long|longitude",
    "lat": "lat|latitude",
    "u": _component("u", "x", 0),
    "v": _component("v", "y", 1),
    "w": _component("w", "z", 2),
}
_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")
_TRAILING = re.compile(r"(.+?)[ _,]+(?:in )?([cmkµu]?m|px|pix(?:els?)?|m?s|[a-z]+[/_](?:s|frame))")


class Heading(NamedTuple):
    name: str  # the role, if it has one
    unit: str

    @classmethod
    def of(cls, text: str) -> "Heading":
        text = text.strip().strip("\"'#% ")
        match = _BRACKETED.fullmatch(text) or _TRAILING.fullmatch(text.lower())
        name, unit = (match[1].lower(), match[2].replace("_", "/")) if match else (text.lower(), "")
        if name in ("u:0", "u:1", "u:2"):  # ParaView's
            return cls("uvw"[int(name[2])], unit)
        plain = re.sub(r"[\W_]", "", _BRACKETED.sub(r"\1", name))
        role = next((role for role, names in _ROLES.items() if re.fullmatch(names, plain)), None)
        unit = unit or "frame" * (plain == "frame")
        return cls(role or re.sub(r"\W+", "_", name).strip("_"), unit.strip().lower())


def distinct(headings: list[Heading]) -> list[Heading]:
    """Of one name in pixels and in a true unit, as Dantec writes, the second keeps the name."""
    order = sorted(range(len(headings)), key=lambda k: not re.match(r"[cmk]?m\b", headings[k].unit))
    renamed = list(headings)
    for place, index in enumerate(order):
        if headings[index].name in (headings[k].name for k in order[:place]):
            renamed[index] = headings[index]._replace(name=f"{headings[index].name}_{index + 1}")
    return renamed


def with_velocity(contents: Contents) -> Contents:
    """And with the PIV programs' marks of bad and masked vectors, in CF's terms."""
    contents.ignores_case, contents.velocity = True, contents.pair_of(("u", "v"))
    if contents.velocity is None:
        return contents
    nowhere = xarray.Variable(contents["u"].dims, np.zeros(contents["u"].shape, bool))
    bad = masked = nowhere
    if contents.has("chc"):  # TSI Insight
        bad, masked = contents["chc"] <= 0, contents["chc"] == -2
    elif contents.has("vector_type"):  # PIVlab
        masked = contents["vector_type"] == 0
    elif contents.has("isvalid"):  # DaVis
        bad = contents["isvalid"] == 0
    elif contents.has("flags"):  # OpenPIV
        bad, masked = (
            contents["flags"] > 0,
            contents["mask"] > 0 if contents.has("mask") else nowhere,
        )
    flags = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    contents["quality"] = xarray.Variable(nowhere.dims, (bad & ~masked).values * 1.0, flags)
    for name in contents.velocity:
        contents[name].values[masked.values] = np.nan
        contents.correct(name, ancillary_variables="quality")
    return contents
