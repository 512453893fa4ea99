"""A summary's numbers as tables, which the terminal, the report, CSV files and comparisons share.

A summary is the JSON of `mather show --json`. Nothing heavy is imported, so that command starts at
once. A table or a column that would be empty is left out. The tables' keys, in their order, are:

| key            | rows            | columns                                                       |
| regions        | regions, domain | residence, longest, flushing_time, exposure, volume, ...      |
| releases       | the same        | shortest, longest, and each with _after_high_water            |
| dye            | regions         | t50, t90, t90_least, t90_most, floor, still_inside, ...       |
| sensitivity    | regions, domain | at_half_diffusivity, residence, at_twice_diffusivity, ...     |
| river          | the domain      | river_share, river_age                                        |
| connectivity   | regions         | in:REGION                                                     |
| receptors:NAME | receptors       | mean, peak, peak_after_high_water, from:SOURCE                |
| tracers        | tracers         | load, sea, river, t90, settling, mass                         |
| rate           | one             | rate and time; or singular_value; or passage_time             |
| sets or cores  | each of them    | share, cumulative, escape_rate; area or radius, kept, ...     |
"""

from collections.abc import Sequence

from mather_hpc.results.conditions import conditions_of, diffusivity_text
from mather_hpc.results.stages import RESIDENCE, TRACERS
from mather_hpc.results.tabulation.patterns import pattern_tables
from mather_hpc.results.tabulation.scales import Scales, Summary
from mather_hpc.results.tabulation.stays import stay_tables
from mather_hpc.results.tabulation.table import AT_LEAST, BELOW, Column, Table
from mather_hpc.results.tabulation.tracers import tracer_tables

__all__ = [
    "AT_LEAST",
    "BELOW",
    "PATTERN_KEYS",
    "Column",
    "Table",
    "conditions_of",
    "diffusivity_text",
    "tables_in_common_units",
    "tables_of",
]

PATTERN_KEYS = ("rate", "sets", "cores")  # the tables that are not about regions or receptors


def tables_of(summary: Summary) -> list[Table]:
    """Return the tables of every stage that has finished."""
    return tables_in_common_units([summary])[0]


def tables_in_common_units(summaries: Sequence[Summary]) -> list[list[Table]]:
    """Return each summary's tables, where columns with the same keys have the same unit.

    Raise an InputError if the results' own units differ.
    """
    scales = Scales.of(summaries)
    return [
        [
            *(stay_tables(summary, scales) if summary.get(RESIDENCE) else ()),
            *(tracer_tables(summary, scales) if summary.get(TRACERS) else ()),
            *pattern_tables(summary, scales),
        ]
        for summary in summaries
    ]
