"""Values and whole cases as TOML."""

import json
from collections.abc import Mapping
from typing import Any

from mather_hpc.inputs.case.schema import DRIVINGS


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignments(value)) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)


def case_text(case: Mapping[str, Any]) -> str:
    """Without the keys that have no value."""
    tables = {name: _assignments(table or {}) for name, table in case.items()}
    return "\n\n".join("\n".join([f"[{name}]", *lines]) for name, lines in tables.items() if lines)


def _assignments(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{key if key.isascii() and key.isidentifier() else as_toml(key)} = {as_toml(value)}"
        for key, value in table.items()
        if value not in (None, {}) and (value != [] or key not in DRIVINGS)
    ]
