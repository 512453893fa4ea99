"""The units in which one or several results' tables are shown, and the errors that round them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from mather_hpc.durations import fitting_unit, in_seconds
from mather_hpc.errors import InputError
from mather_hpc.results.stages import RESIDENCE, TRACERS
from mather_hpc.results.tabulation.table import PLAIN, Estimate, Unit

Summary = Mapping[str, Any]

WHOLE_DOMAIN = "the whole domain"  # the name of its row
_HALF_A_DAY = 43_200  # seconds: a tide, unless the flow is faster
_DEFAULT_TOLERANCE = 0.02
_LEAST_ERROR = 0.01  # an estimate from two resolutions does not prove less
_TWO_DIGITS = 0.05  # the relative error that leaves any number two digits


@dataclass(frozen=True)
class Scales:
    """All times of one kind share a unit, so that a reader can compare columns and tables."""

    units: Mapping[str, str] | None  # the results' own
    stay: Unit  # of residence, exposure and dye times
    tide: Unit  # of times after high water
    decay: Unit  # of a tracer's t90
    pattern: Unit  # of the times of patterns and sets
    volume: Unit
    length: Unit  # of sets and cores

    @classmethod
    def of(cls, summaries: Sequence[Summary]) -> Self:
        """Return the units that suit all these results, which must have the same units."""
        units = summaries[0]["units"]
        if any(summary["units"] != units for summary in summaries):
            raise InputError("the results have different units. Run their cases in the same ones.")
        stays = [figures for summary in summaries for figures in stays_of(summary).values()]
        tracers = [tracer for summary in summaries for tracer in summary.get(TRACERS, {}).values()]
        tides = [period for summary in summaries for period in summary.get("periods", ())]
        tides += [each["flow"]["span"] for each in summaries if "span" in each["flow"]]
        tides += [_HALF_A_DAY / in_seconds(units)] if units else []
        rates = [summary["leading"][0] for summary in summaries if summary.get("leading")]
        areas = [area for each in summaries for area in each.get("sets", {}).get("areas", ())]

        def time_unit(times: Iterable[float]) -> Unit:
            return Unit(*fitting_unit(_middle(times), units))

        volume = length = PLAIN
        if units:
            # Without a depth, a region's "volume" is its area.
            power = "³" if all(each["flow"].get("has_depth", True) for each in summaries) else "²"
            volume, length = Unit(1.0, units["length"] + power), Unit(1.0, units["length"])
            if max((figures["volume"] for figures in stays), default=0) >= 1e7:
                volume = Unit(1e6, f"million {volume.name}")
            if length.name == "m" and _middle(areas) >= 1e6:
                length = Unit(1e3, "km")
        return cls(
            units,
            stay=stay_unit(stays, units),
            tide=time_unit([min(tides, default=1)]),
            decay=time_unit(math.log(10) / each["decay"] for each in tracers if each["decay"]),
            pattern=time_unit(1 / abs(rate) for rate in rates if rate),
            volume=volume,
            length=length,
        )

    def named(self, template: str) -> Unit:
        """Return one of the results' own units, from a template such as "{length}/{time}"."""
        return Unit(1.0, template.format(**self.units)) if self.units else PLAIN


def stay_unit(stays: Iterable[Summary], units: Mapping[str, str] | None) -> Unit:
    """Return the unit that suits the mean residence times of all these regions."""
    return Unit(*fitting_unit(_middle(figures["residence"] for figures in stays), units))


def _middle(sizes: Iterable[float]) -> float:
    """Return the geometric mean of the least and the greatest, or 1 if there are none."""
    positive = [size for size in sizes if size > 0] or [1.0]
    return math.sqrt(min(positive) * max(positive))


def stays_of(summary: Summary) -> dict[str, Mapping[str, Any]]:
    """Return the figures of each region, that of domain.within first, and of an open domain."""
    residence = summary.get(RESIDENCE, {})
    regions = residence.get("regions", {})
    names = sorted(regions, key=lambda name: name != residence.get("within"))
    stays = {name: regions[name] for name in names}
    if "mean" in residence and "within" not in residence:
        name = f"{WHOLE_DOMAIN} (all of it)" if WHOLE_DOMAIN in stays else WHOLE_DOMAIN
        stays[name] = residence | {"residence": residence["mean"]}
    return stays


def relative_error(stage: Summary) -> float:
    """Return the error by which all of a stage's figures are rounded.

    It is that of its extremes, which refinement leaves twice as large as that of its means. Were
    the two rounded differently, a peak could read lower than its mean.
    """
    error = max(stage.get("settled_to", _DEFAULT_TOLERANCE), _LEAST_ERROR)
    return float(max(error, min(2 * error, _TWO_DIGITS)))


def estimate(value: float | None, error: float, is_lower_bound: bool = False) -> Estimate | None:
    """Return a value with this relative error, or None for no value."""
    if value is None:
        return None
    return Estimate(value, error * abs(value), is_lower_bound=is_lower_bound)


def share(value: float | None) -> Estimate | None:
    """Return a share, which is shown in whole percent; or None for no value."""
    return None if value is None else Estimate(value, 0.01, floor=0.01 if value else 0.0)


def time_in_tide(time: float | None, unit: Unit) -> Estimate | None:
    """Return a time after high water, which shows tenths of an hour; or None for none."""
    return None if time is None else Estimate(time, (0.1 if unit.name else 0.01) * unit.size)
