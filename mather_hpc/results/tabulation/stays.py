"""The tables of the residence stage: stays, times of release, dye, diffusivity and connectivity."""

import math
from collections.abc import Iterable, Iterator, Sequence

from mather_hpc.results.stages import RESIDENCE
from mather_hpc.results.tabulation.scales import (
    Scales,
    Summary,
    estimate,
    relative_error,
    share,
    stays_of,
    time_in_tide,
)
from mather_hpc.results.tabulation.table import (
    PERCENT,
    PLAIN,
    Column,
    Estimate,
    Table,
    column_of,
    filled,
)

_MUCH_LEFT = 0.01  # of the water: if more outlasts a span, its residence time is a lower bound
_FAINT = 0.1  # of a row's greatest exposure: a smaller one is right only beside this


def stay_tables(summary: Summary, scales: Scales) -> Iterator[Table]:
    """Yield those of the stage's tables that have any number."""
    stays = _Stays(summary, scales)
    tables = stays.regions, stays.releases, stays.dye, stays.sensitivity, stays.river
    yield from filter(None, (table() for table in (*tables, stays.connectivity)))


class _Stays:
    """Each public method returns one table, or None if it does not apply."""

    def __init__(self, summary: Summary, scales: Scales) -> None:
        self._residence, self._scales = summary[RESIDENCE], scales
        self._fluid = summary["flow"].get("fluid", "water")
        self._is_span = "span" in summary["flow"]
        self._stays, self._error = stays_of(summary), relative_error(summary[RESIDENCE])

    def regions(self) -> Table | None:
        stays, error, fluid = self._stays.values(), self._error, self._fluid
        exposures = [
            estimate(each.get("exposure"), error, _is_exposure_cut_short(each)) for each in stays
        ]
        returns = [
            None if _is_exposure_cut_short(each) else each.get("return_coefficient")
            for each in stays
        ]
        unbalanced = [
            Estimate(each["unbalanced"], each["unbalanced_error"], 0, _outlasts_span(each))
            if "unbalanced" in each
            else None
            for each in stays
        ]
        volumes = [estimate(each["volume"], error) for each in stays]
        unit = self._scales.stay
        size = "Area" if self._scales.volume.name.endswith("²") else "Volume"
        columns = [
            column_of("volume", size, self._scales.volume, volumes),
            self._times("residence", "Mean residence time", stays),
            self._times("longest", "Longest from any spot", stays),
            self._times("flushing_time", "Flushing time", stays),
            column_of("exposure", "Exposure time", unit, exposures),
            column_of("return_coefficient", "Due to returns", PERCENT, map(share, returns)),
            self._shares("dry_share", "Area dry on average", stays),
            self._shares("still_there", "Still there at the end", stays),
            column_of("unbalanced", "Mean without balancing", unit, unbalanced),
        ]
        start = ", from the record's start" if self._is_span else ""
        notes = [f"The residence time lasts until {fluid} first leaves{start}."]
        if any(exposures):
            notes.append("The exposure time also counts its returns.")
        if any("flushing_time" in each for each in stays):
            notes.append("In each flushing time, the last of it falls to 37%.")
        if any(unbalanced):
            notes.append("Balancing adjusted the flow so that it conserves volume.")
        if any(map(_outlasts_span, stays)):
            notes.append(f"≥ marks a lower bound: some {fluid} outlasts the record.")
        if any(each.get("exposure_is_lower_bound") for each in stays):
            notes.append(
                "An exposure with ≥ is a lower bound: an open side lies within a tidal excursion, "
                f"and no {fluid} returns from it."
            )
        return self._table("regions", f"How long {fluid} stays", self._stays, columns, notes)

    def releases(self) -> Table | None:
        ranges = [each.get("mean_range", (None, None)) for each in self._stays.values()]
        moments = [each.get("after_high_water", (None, None)) for each in self._stays.values()]
        error, scales = self._error, self._scales
        columns = []
        for end, word in enumerate(("shortest", "longest")):
            times = (estimate(pair[end], error) for pair in ranges)
            released = (time_in_tide(pair[end], scales.tide) for pair in moments)
            heading = f"{('Best', 'Worst')[end]} release, after high water"
            columns += [
                column_of(word, f"{word.capitalize()} mean", scales.stay, times),
                column_of(f"{word}_after_high_water", heading, scales.tide, released),
            ]
        if columns[0].numbers == columns[2].numbers:
            return None
        notes = ["High water is each region's own."] if any(columns[1].numbers) else []
        if notes and not all(columns[1].numbers):
            notes.append("Where no time is given, the release hardly matters, or there is no tide.")
        title = "Mean residence time, by the time of release"
        return self._table("releases", title, self._stays, columns, notes)

    def dye(self) -> Table | None:
        dyes = {name: each["dye"] for name, each in self._stays.items() if "dye" in each}
        tests, error = dyes.values(), self._error
        ranges = [dye.get("t90_range", (None, None)) for dye in tests]
        soonest, latest = (
            column_of(key, heading, self._scales.stay, (estimate(r[end], error) for r in ranges))
            for end, (key, heading) in enumerate(
                [("t90_least", "t90 of the best release"), ("t90_most", "t90 of the worst release")]
            )
        )
        flushing = (self._stays[name].get("flushing_time") for name in dyes)
        suggested = (estimate(time and math.log(10) * time, error) for time in flushing)
        columns = [
            self._times("t50", "Half gone, t50", tests),
            self._times("t90", "90% gone, t90", tests),
            *([soonest, latest] if soonest.values != latest.values else []),
            column_of("t90_by_flushing", "t90 by the flushing time", self._scales.stay, suggested),
            self._shares("floor", "Stays for ever", tests),
            self._shares("still_inside", "Inside at the end", tests),
        ]
        notes = ["The dye fills the region, and may return to it."]
        if any("flushing_time" in self._stays[name] for name in dyes):
            notes.append("A flushing time lets nothing return, so its t90 is no dye test's.")
        if any("floor" in dye for dye in tests):
            notes.append("Nothing leaves the domain, so there is no t90 where over a tenth stays.")
        if any("still_inside" in dye for dye in tests):
            notes.append("There is no t90 where the dye is not seen to stay below a tenth.")
        return self._table("dye", "Dye tests", dyes, columns, notes)

    def sensitivity(self) -> Table | None:
        stays = {name: each for name, each in self._stays.items() if "sensitivity" in each}
        rows = stays.values()
        slopes = (Estimate(each["sensitivity"], 0.01) for each in rows)
        columns = [
            self._times("at_half_diffusivity", "At half the diffusivity", rows),
            self._times("residence", "As run", rows),
            self._times("at_twice_diffusivity", "At twice the diffusivity", rows),
            column_of("sensitivity", "Sensitivity", PLAIN, slopes),
        ]
        notes = [
            "The sensitivity is -1 where mixing alone empties a region, and 0 if the flow does."
        ]
        title = "Mean residence time, by the diffusivity"
        return self._table("sensitivity", title, stays, columns, notes)

    def river(self) -> Table | None:
        name = self._residence.get("within") or list(self._stays)[-1]
        columns = [
            self._shares("river_share", "Share of the water", [self._residence]),
            column_of(
                "river_age",
                "Mean age",
                self._scales.stay,
                [estimate(self._residence.get("river_age"), self._error)],
            ),
        ]
        return self._table("river", "River water", [name], columns, [])

    def connectivity(self) -> Table | None:
        times = self._residence.get("connectivity", {})
        if len(times) < 2:  # a lone region's is its exposure
            return None
        names, error = (
            [name for name in self._stays if name in times],
            self._error,
        )

        def exposure(origin: str, to: str) -> Estimate:
            time, least_error = times[origin][to], error * _FAINT * max(times[origin].values())
            is_cut_short = _is_exposure_cut_short(self._stays[to])
            return Estimate(time, max(error * time, least_error), least_error, is_cut_short)

        columns = [
            column_of(f"in:{to}", f"In {to}", self._scales.stay, (exposure(o, to) for o in names))
            for to in names
        ]
        title = f"Connectivity: the time that {self._fluid} from one region spends in each"
        return self._table("connectivity", title, names, columns, [], row_heading="From")

    def _times(self, key: str, heading: str, rows: Iterable[Summary]) -> Column:
        times = (estimate(row.get(key), self._error, _outlasts_span(row)) for row in rows)
        return column_of(key, heading, self._scales.stay, times)

    def _shares(self, key: str, heading: str, rows: Iterable[Summary]) -> Column:
        return column_of(key, heading, PERCENT, (share(row.get(key)) for row in rows))

    def _table(
        self,
        key: str,
        title: str,
        rows: Iterable[str],
        columns: Sequence[Column],
        notes: Sequence[str],
        row_heading: str = "Region",
    ) -> Table | None:
        shown, verdict = filled(columns), self._residence["verdict"]
        if not shown:
            return None
        return Table(key, title, row_heading, tuple(rows), shown, verdict, tuple(notes))


def _outlasts_span(figures: Summary) -> bool:
    return bool(figures.get("still_there", 0) > _MUCH_LEFT)


def _is_exposure_cut_short(figures: Summary) -> bool:
    return bool(figures.get("exposure_is_lower_bound")) or _outlasts_span(figures)
