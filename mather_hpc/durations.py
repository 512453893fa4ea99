"""Times in the unit that people would choose. It imports nothing, as `mather show` needs."""

from collections.abc import Mapping

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0, "year": 31_557_600.0}
_NAMES = {"h": "hours", "day": "days", "year": "years"}


def fitting_unit(span: float, units: Mapping[str, str] | None) -> tuple[float, str]:
    """The size, in the results' unit, and the name of a unit for times of about `span`."""
    if not units or units["time"] not in _SECONDS:
        return 1.0, units["time"] if units else ""
    own = _SECONDS[units["time"]]
    name = max(
        (n for n, size in _SECONDS.items() if 2 * size <= span * own),
        key=_SECONDS.__getitem__,
        default="ms",
    )
    return _SECONDS[name] / own, _NAMES.get(name, name)


def in_seconds(units: Mapping[str, str]) -> float:
    return _SECONDS.get(units["time"], _SECONDS["year"] / 12)  # the one other unit is the month


def readable(time: float, units: Mapping[str, str] | None, span: float | None = None) -> str:
    size, name = fitting_unit(span or time, units)
    return f"{float(f'{time / size:.3g}'):g} {name}".strip()
