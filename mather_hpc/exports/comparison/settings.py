"""The keys of the cases that differ between scenarios. A stored case names no folder."""

from collections.abc import Iterator, Mapping, Sequence
from os.path import commonprefix
from typing import Any, NamedTuple

from mather_hpc.errors import shorten
from mather_hpc.inputs.case import schema

# Their keys steer the method, and many are filled in by the run.
_SOLVER_TABLES = ("modes", "spectrum", "sets", "particles", "check")
_NOT_SET, _NOT_KNOWN = "not set", "not known"
_LONGEST = 160  # letters of one value


class Setting(NamedTuple):
    key: str  # as --set takes it
    texts: tuple[str, ...]  # for each scenario
    values: tuple[Any, ...] = ()  # as the cases have them

    @property
    def cells(self) -> Sequence[str | float]:
        """For a spreadsheet: its values if they are all numbers, and else its texts."""
        are_numbers = self.values and all(type(value) in (int, float) for value in self.values)
        return self.values if are_numbers else self.texts

    @property
    def is_of_solver(self) -> bool:
        return self.key.partition(".")[0] in _SOLVER_TABLES


def differing_settings(cases: Sequence[Mapping[str, Any]]) -> list[Setting]:
    """Return the keys whose values are not the same in all cases, but for the title."""
    flat = [dict(_flattened(_with_defaults(case))) for case in cases]
    settings = []
    for key in dict.fromkeys(key for values in flat for key in values if key != "title"):
        values = [each.get(key) for each in flat]
        if key.startswith(("flow.", "domain.")):  # a flow that was made in Python has no keys
            pairs = zip(values, cases, strict=True)
            values = [value if case.get("flow") else _NOT_KNOWN for value, case in pairs]
        known = [value for value in values if value is not _NOT_KNOWN]
        is_idle = key.startswith("tracers.") and not any(values)  # 0 where a tracer is absent
        if any(value != known[0] for value in known) and not is_idle:
            digits = 4 if key.startswith("particles.") else 10  # the run chose most of those
            settings.append(Setting(key, _texts(values, digits), tuple(values)))
    return settings


def _with_defaults(case: Mapping[str, Any]) -> dict[str, Any]:
    """Return a case with the keys that were added after it was stored."""

    def filled(table: Mapping[str, Any], model: type[schema.CaseTable]) -> dict[str, Any]:
        fields = model.model_fields.items()
        defaults = {key: f.default for key, f in fields if isinstance(f.default, int | float | str)}
        return {**defaults, **table}

    models: dict[str, type[schema.CaseTable]]
    models = {"flow": schema.FlowTable, "domain": schema.DomainTable}
    models |= {"modes": schema.ModesTable, "spectrum": schema.SpectrumTable}
    tables = {name: filled(case.get(name) or {}, model) for name, model in models.items()}
    tracers = case.get("tracers") or {}
    tables["tracers"] = {name: filled(table, schema.TracerTable) for name, table in tracers.items()}
    return {**case, **tables}


def _flattened(table: Mapping[str, Any], lead: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{lead}{key}.")
        elif value not in (None, []):
            yield lead + key, value


def _texts(values: Sequence[Any], digits: int) -> tuple[str, ...]:
    """Return each value's text. Of long ones, the beginning that all share is left out."""
    texts = [_text(value, digits) for value in values]
    if max(map(len, texts)) > _LONGEST:
        start = len(commonprefix(texts)) - _LONGEST // 4
        if start > 0:
            texts = [f"...{text[start:]}" for text in texts]
    return tuple(shorten(text, _LONGEST) for text in texts)


def _text(value: Any, digits: int) -> str:
    if value is None:
        return _NOT_SET
    if isinstance(value, list):
        return f"[{', '.join(_text(item, digits) for item in value)}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
