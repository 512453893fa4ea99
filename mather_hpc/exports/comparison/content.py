"""All that a comparison says in words and numbers, whether as a page, a CSV file or plain text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from mather_hpc.errors import InputError
from mather_hpc.exports.comparison.changes import Quantity, quantities_of
from mather_hpc.exports.comparison.places import moved_places
from mather_hpc.exports.comparison.scenarios import Scenario
from mather_hpc.exports.comparison.settings import Setting, differing_settings
from mather_hpc.results.tables import PATTERN_KEYS, Table, conditions_of, tables_in_common_units


@dataclass(frozen=True)
class Comparison:
    scenarios: Sequence[Scenario]
    quantities: Sequence[Quantity]
    settings: Sequence[Setting]  # those that differ
    moved: Sequence[set[str]]  # for each scenario, its names that mean other places in the first
    terms: Sequence[tuple[str, str]]  # the title of each result's table that has notes, and those

    @classmethod
    def of(cls, scenarios: Sequence[Scenario]) -> Self:
        """Return the comparison, or raise an InputError if one shares nothing with the first."""
        first, *others = scenarios
        tables = tables_in_common_units([each.summary for each in scenarios])
        quantities = [each for each in quantities_of(tables) if _is_worth_showing(each, scenarios)]
        rows = [cells for quantity in quantities for cells in quantity.cells.values()]
        for index, other in enumerate(others, 1):
            if not any(cells[0] and cells[index] for cells in rows):
                raise InputError(
                    f"{first.path} and {other.path} have no region, tracer or rate in common. Run "
                    "both to the same stage, with the same names."
                )
        return cls(
            scenarios,
            quantities,
            differing_settings([each.result.case for each in scenarios]),
            [set(), *(moved_places(first.result, other.result) for other in others)],
            list(_terms(scenarios, tables)),
        )

    @property
    def names(self) -> list[str]:
        return [scenario.name for scenario in self.scenarios]

    def moved_in(self, scenario: int, quantity: Quantity) -> set[str]:
        """Return the quantity's rows that are other places in this scenario than in the first."""
        if quantity.table.key in (*PATTERN_KEYS, "tracers"):  # their rows are no places
            return set()
        return self.moved[scenario] & {
            row for row, cells in quantity.cells.items() if cells[scenario]
        }

    @property
    def conditions(self) -> list[Setting]:
        """Each scenario's diffusivity and forcing, in words."""
        found = [dict(conditions_of(scenario.summary)) for scenario in self.scenarios]
        labels = dict.fromkeys(label for each in found for label in each)
        return [
            Setting(key, tuple(each.get(key, "not stated") for each in found)) for key in labels
        ]

    @property
    def settings_note(self) -> str:
        """What a reader must know of the settings that differ."""
        notes = ["Files are compared by their names alone, and not by what they hold."]
        unknown = [each.name for each in self.scenarios if not each.result.case.get("flow")]
        if unknown:
            notes.append(f"The flow's settings are not known for {', '.join(unknown)}.")
        if any(not setting.is_of_solver for setting in self.settings):
            if units := self.scenarios[0].result.flow.units:
                notes.append("The settings' units are {length} and {time}.".format(**units))
        elif not unknown:
            notes.insert(0, "No setting of the flow, the regions or the tracers differs.")
        return " ".join(notes)


def _is_worth_showing(quantity: Quantity, scenarios: Sequence[Scenario]) -> bool:
    """Return False for a column that repeats another, and for volumes beside mere areas."""
    if quantity.column.key == "volume":
        return len({each.summary["flow"].get("has_depth", True) for each in scenarios}) == 1
    return (quantity.table.key, quantity.column.key) != ("sensitivity", "residence")


def _terms(
    scenarios: Sequence[Scenario], tables: Sequence[Sequence[Table]]
) -> Iterator[tuple[str, str]]:
    """Yield each table's notes, with their scenarios' names unless they hold for all."""
    names: dict[str, dict[str, list[str]]] = {}  # by title and note
    for scenario, its_tables in zip(scenarios, tables, strict=True):
        for table in its_tables:
            for note in table.notes:
                names.setdefault(table.title, {}).setdefault(note, []).append(scenario.name)
    for title, notes in names.items():
        sentences = (
            note if len(its) == len(scenarios) else f"In {', '.join(its)}: {note}"
            for note, its in notes.items()
        )
        yield title, " ".join(sentences)
