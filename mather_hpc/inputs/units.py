"""Units as files and people write them. pint is loaded only when one is met."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

Dimension = tuple[int, int]  # the powers of length and of time
LENGTH, TIME, SPEED, DIFFUSIVITY, RATE = (1, 0), (0, 1), (1, -1), (2, -1), (0, -1)
_EXAMPLES = {LENGTH: "km", TIME: "h", SPEED: "m/s", DIFFUSIVITY: "m2/s", RATE: "1/day"}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d.*^+\-\s].*|1/.*)")
_MULTIPLE = re.compile(
    r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[\s*]*((?![eE][-+\d])[a-zA-Zµμ].*)"
)
_SURVEY_FOOT = re.compile(r"(us[ _-]?)?survey[ _]?f(oo|ee)t|us[ _-]?f(oo|ee)?t|f(oo)?t_?us", re.I)
PIXEL = re.compile(r"\b(px|pix|pixels?)\b", re.IGNORECASE)
FRAME = re.compile(r"\b(frames?|dt|images?)\b", re.IGNORECASE)
_SUPERSCRIPTS = str.maketrans("¹²⁻", "12-")


@dataclass(frozen=True)
class Units:
    """Those of all results and of bare numbers."""

    length: str = "m"
    time: str = "s"

    def size(self, dimension: Dimension) -> float:
        """Of this system's unit of that kind, in SI."""
        if self == SI:
            return 1.0
        metres, seconds = in_si(self.length, LENGTH), in_si(self.time, TIME)
        assert metres and seconds
        return metres ** dimension[0] * seconds ** dimension[1]


SI = Units()


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def factor_and_unit(text: str) -> tuple[float, str]:
    """Of a unit such as "100 km"."""
    match = _MULTIPLE.fullmatch(text)
    return (float(match[1]), match[2]) if match else (1.0, text)


@cache
def _parsed(text: str, dimension: Dimension) -> Any:
    """Without its factor."""
    text = _SURVEY_FOOT.sub("sft", factor_and_unit(text)[1])
    plain = text.translate(_SUPERSCRIPTS).strip().strip("[]()").replace("^", "**")
    plain = re.sub(r"(?<=[a-zA-Z0-9])[._](?=[a-zA-Z])", " ", plain)
    plain = re.sub(r"\b(hrs|secs|mins|yrs)\b", lambda match: match[1][:-1], plain)
    plain = re.sub(r"(?<=[a-zA-Z])(-?\d)", r"**\1", "1" * plain.startswith("/") + plain)
    if PIXEL.search(plain):  # pint knows that of style sheets, which is a quarter of a millimetre
        return None
    if len(plain) > 40 or not re.fullmatch(
        r"([a-zA-Zµμ /]|\*\*-?\d(?![\d*])|\*(?!\*)|^1/)+", plain
    ):
        return None
    wanted = (_registry().m ** dimension[0] * _registry().s ** dimension[1]).dimensionality
    # "ms-1" is metres a second in many files, and a reciprocal millisecond to pint.
    for spelling in (plain, plain.lower(), re.sub(r"m(s|sec|d|day|h)\*\*", r"m \1**", plain)):
        try:
            unit = _registry().parse_units(spelling)
        except Exception:  # pint's parser raises many kinds
            continue
        if unit.dimensionality == wanted:
            return unit
    return None


def in_si(text: str, dimension: Dimension) -> float | None:
    """The size of a unit, or None if it is no unit of that kind."""
    unit = _parsed(text, dimension)
    factor = factor_and_unit(text)[0]
    return None if unit is None else float((factor * unit).to_base_units().magnitude)


def symbol(text: str, dimension: Dimension) -> str:
    short = f"{_parsed(text, dimension):~}"
    return {"d": "day", "a": "year"}.get(short, short)


def parts_of_speed(text: str) -> Units:
    """The length and the time in a unit of speed. For knots and their like, SI."""
    powers = {power: name for name, power in (1 * _parsed(text, SPEED)).unit_items()}
    if set(powers) != {1, -1}:
        return SI
    return Units(symbol(powers[1], LENGTH), symbol(powers[-1], TIME))


def quantity(text: str, dimension: Dimension, units: Units) -> float | None:
    """The value of a text such as "50 m2/s", or None if it is not a number with a unit."""
    if not (match := _QUANTITY.fullmatch(text)):
        return None
    if (size := in_si(match[2], dimension)) is None:
        raise ValueError(
            f"'{match[2]}' is not a unit of the right kind here. Use one like "
            f"{_EXAMPLES[dimension]}, or write every product with *."
        )
    return float(match[1]) * size / units.size(dimension)
