"""What a variable is: by CF's attributes, or else by the names that people use."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import xarray

from mather_hpc.errors import InputError, nearest, shorten
from mather_hpc.inputs.formats.contents import Contents

AXES = ("t", *(f"theta{j}" for j in range(1, 7)), "x1", "x2", "x3")
_ALIASES = {"time": "t", "x": "x1", "y": "x2", "z": "x3", "theta": "theta1"}
_PAIRS = [
    pair.split()
    for pair in [
        "v1 v2",
        "u v",
        "uo vo",
        "ugos vgos",
        "uwnd vwnd",
        "water_u water_v",
        "u-vel v-vel",
        "ubar vbar",
        "ua va",
        "u_sur v_sur",
        "u_eastward v_northward",
        "ucur vcur",
        "uvel vvel",
        "utotal vtotal",
        "u10 v10",
        "uos vos",
        "ssu ssv",
        "u_velocity v_velocity",
        "vozocrtx vomecrty",
        "ucx ucy",
        "vx vy",
        "ux uy",
        "u_filtered v_filtered",
        "u_original v_original",
    ]
]
# Names that differ only in these parts
_STEMS = [
    (r"(\w*)eastward(\w*(?:veloc|current|wind)\w*)", r"\1northward\2"),
    (r"u(grd\w*)", r"v\1"),
]
_NO_UNIT = re.compile(
    r"1?|-|none|n/a|(non-?|a)dimensional|dimensionless|unitless|a\.?u\.?|index|"
    r"(grid )?(point|cell)s?",
    re.IGNORECASE,
)
_FIRST = re.compile(r"(eastward|(?<![a-z])x)(?=_(sea_water_velocity|velocity|wind))")
_PATTERNS = {
    "longitude": r"(\w+_)?(lon|long|longitude)(_\w+|[cuvt])?|glam[tuv]|xlong|geolon\w*",
    "latitude": r"(\w+_)?(lat|latitude)(_\w+|[cuvt])?|gphi[tuv]|xlat|geolat\w*",
    "x1": r"x1|x(_?([cguvthqf]|rho|m|mm|km|p1))?|\w+_(node|face)_x",
    "x2": r"x2|y(_?([cguvthqf]|rho|m|mm|km|p1))?|\w+_(node|face)_y",
    "x3": r"x3|z",
    "t": r"t|times?|\w+_time|time_\w+",
}
_UNITS = {
    "longitude": r"degrees?[_ ]?e(ast)?",
    "latitude": r"degrees?[_ ]?n(orth)?",
    "t": r"\w+ since .*",
}
_STANDARD = {"x1": "projection_x_coordinate", "x2": "projection_y_coordinate", "t": "time"}
_LEVELS = r"x3|z\w?|k|depth\w*|\w*lev\w*|\w*lay\w*|s_rho|sigma|height|altitude|pressure|st_ocean"


def leaf(name: Any) -> str:
    return str(name).rpartition("/")[2]


def canonical(name: Any) -> str:
    plain = leaf(name).strip().lower()
    return _ALIASES.get(plain, plain)


def text(variable: xarray.Variable, key: str) -> str:
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()


def unit_text(name: str, variable: xarray.Variable, given: Mapping[str, str]) -> str | None:
    """The user's word first. Some files keep the unit in brackets in the long name."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", text(variable, "long_name"))
    unit = stated_unit(name, variable, given) or (bracketed[1] if bracketed else "")
    return None if _NO_UNIT.fullmatch(unit) else unit


def stated_unit(name: str, variable: xarray.Variable, given: Mapping[str, str]) -> str:
    keys = ("units", *(str(key) for key in variable.attrs if str(key).lower() in ("units", "unit")))
    written = next(filter(None, (text(variable, key) for key in keys)), "")
    return given.get(name) or given.get(leaf(name)) or written


def evidence(name: Any, variable: xarray.Variable, role: str) -> int:
    """How surely this is the coordinate `role`: 0 for not at all. Exact names beat other cases."""
    standard, unit = text(variable, "standard_name"), stated_unit(name, variable, {}).lower()
    if standard in ("grid_longitude", "grid_latitude"):  # of a rotated pole
        return 0
    declared = standard == _STANDARD.get(role, role) or bool(
        re.fullmatch(_UNITS.get(role, "$^"), unit or "-")
    )
    declared = declared or (role == "t" and variable.dtype.kind in "Mm")
    axis = _ALIASES.get(text(variable, "axis").lower().replace("t", "time")) == role
    named = re.fullmatch(_PATTERNS.get(role, role), leaf(name).lower())
    if not (declared or axis or named):
        return 0
    exact = canonical(name) == role
    return (
        1
        + 16 * bool(declared)
        + 8 * bool(unit)
        + 4 * exact
        + 2 * leaf(name).islower()
        + bool(named)
    )


def is_level(dim: Any, coordinate: xarray.Variable | None) -> bool:
    declared = coordinate is not None and (
        text(coordinate, "positive") or text(coordinate, "axis") == "Z"
    )
    return bool(declared or re.fullmatch(_LEVELS, leaf(dim).lower()))


def pointing(name: str, variable: xarray.Variable) -> str | None:
    """Of a first component, as flow.directions puts it. Its standard name beats other words."""
    if re.search(r"grid_eastward|(^|_)x_", standard := text(variable, "standard_name")):
        return "grid"
    described = f"{name} {standard} {text(variable, 'long_name')}".lower()
    return "east-north" if re.search("east|zonal", described) else None


def declared_velocities(variables: Mapping[str, xarray.Variable]) -> list[tuple[str, str]]:
    """By CF's standard names. Of several partners, the one with the most similar name."""
    standards = {name: text(item, "standard_name") for name, item in variables.items() if item.ndim}
    pairs = []
    for first, standard in standards.items():
        wanted = _FIRST.sub(lambda match: "y" if match[1] == "x" else "northward", standard)
        partners = [
            second
            for second, own in standards.items()
            if own == wanted != standard
            and first[: -len(leaf(first))] == second[: -len(leaf(second))]
        ]
        pairs += [(first, nearest(first, partners))] if partners else []
    return pairs


def find_velocity(variables: Mapping[str, xarray.Variable], source: str) -> tuple[list[str], bool]:
    """The components, perhaps with a third that is not part of the flow; and if that is a guess."""
    fields = [name for name, item in variables.items() if item.ndim]
    declared = declared_velocities(variables)
    plain = [pair[::-1] if pair[::-1] in declared else pair for pair in _usual(fields, _PAIRS[:2])]
    found = plain or declared or _usual(fields, _PAIRS[2:]) or _by_stem(fields)
    if len(found) > 1:  # a model's wind, or a second estimate, often lies beside its currents
        water = [pair for pair in found if "wind" not in text(variables[pair[0]], "standard_name")]
        found = [pair for pair in water if "/" not in pair[0] and plain] or water or found
    if len(found) != 1:
        choices = " or ".join(str(list(pair)) for pair in found[:4])
        cause = (
            f"holds several velocities: {choices}"
            if found
            else f"has no velocity by a usual name. It holds {listing(variables)}"
        )
        raise InputError(f"{source} {cause}. Name the components in flow.variables.")
    first, second = found[0]
    third = {"v1": "v3", "V1": "V3", "u": "w", "U": "W"}.get(leaf(first), "")
    thirds = [name for name in (first[: -len(leaf(first))] + third,) if third and name in fields]
    return [first, second, *thirds], found[0] not in declared and leaf(first) != "v1"


def _by_stem(names: list[str]) -> list[tuple[str, str]]:
    matches = ((re.fullmatch(own, name), other) for own, other in _STEMS for name in names)
    pairs = [(match[0], match.expand(other)) for match, other in matches if match]
    return [pair for pair in pairs if pair[1] in names]


def _usual(names: list[str], pairs: list[list[str]]) -> list[tuple[str, str]]:
    """The first usual pair that is there, in every group that has it."""
    for first, second in pairs:
        for spelt in (str, str.lower):
            spellings = {spelt(name): name for name in reversed(names)}
            found = [
                (name, spellings[partner])
                for key, name in spellings.items()
                if leaf(key) == first and (partner := key[: -len(first)] + second) in spellings
            ]
            if found:
                return found
    return []


def required(data: Contents, name: str, key: str, source: str) -> str:
    own = name.lstrip("/").lower() if data.ignores_case else name.lstrip("/")
    if not data.has(own):
        raise InputError(
            f"{source} has no variable '{name}'. It holds {listing(data.variables)}. Correct {key}."
        )
    return own


def by_nearness(names: Iterable[Any], home: str) -> list[str]:
    """A variable's own group first, then those above it, then the rest (CF 2.7)."""

    def distance(name: str) -> tuple[bool, int]:
        group = name[: -len(leaf(name))]
        return not home.startswith(group), -len(group)

    return sorted(map(str, names), key=distance)


def listing(names: Iterable[Any]) -> str:
    return shorten(", ".join(map(str, names)), 400) or "no arrays"
