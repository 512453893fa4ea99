"""Rewording pydantic's validation errors as one sentence that names the case's key and the cure."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from mather_hpc.errors import nearest, shorten


def describe_first_fault(error: ValidationError, table: str, valid_keys: Sequence[str]) -> str:
    """Return the message for the first fault in the named table; "" names the whole case.

    `valid_keys` are all the case's keys as "table.key", from which a misspelt one gets a
    suggestion.
    """
    faults = error.errors()
    # A misspelt key also makes the right one missing, and the misspelling is the cause.
    for fault in faults:
        if fault["type"] == "extra_forbidden":
            return _unknown_key(_dotted_key(table, fault), str(fault["loc"][-1]), valid_keys)
    fault = faults[0]
    key = _dotted_key(table, fault)
    if fault["type"] == "missing":
        return f"{key} is missing. Add it to the case."
    if fault["type"] == "value_error":  # raised by one of our validators, in our words
        return f"{key}: {fault['ctx']['error']}"
    wanted = "Input should be a table" if fault["type"] == "model_type" else fault["msg"]
    wanted = wanted.replace(" after validation", "").replace("Input should", "it should")
    return f"{key} is {shorten(repr(fault['input']))}, but {wanted[0].lower()}{wanted[1:]}."


def _dotted_key(table: str, fault: Mapping[str, Any]) -> str:
    """Return the fault's place in a form such as flow.alpha[1]."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"]]
    return shorten((table + "".join(steps)).lstrip("."))


def _unknown_key(dotted_key: str, name: str, valid_keys: Sequence[str]) -> str:
    name = name.lower()
    if name in ("omega", "ω"):
        return f"unknown key {dotted_key}. Give flow.alpha, in turns per unit time: α = ω/2π."
    if name == "title" and "." in dotted_key:
        return f"unknown key {dotted_key}. Put the title above the case's first table."
    if dotted_key.startswith("tracers."):  # whose tables have the user's own names
        valid_keys = [valid for valid in valid_keys if valid.startswith("tracers.")]
    # A key of the right name in the wrong table is a better suggestion than a similar spelling.
    in_other_tables = [valid for valid in valid_keys if valid.lower().endswith(f".{name}")]
    suggestion = nearest(dotted_key, in_other_tables or valid_keys)
    return f"unknown key {dotted_key}. The nearest valid one is {suggestion}."
