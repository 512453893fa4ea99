"""From a case file, a built-in name or a dictionary, with overrides, to a checked Case."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mather_hpc.errors import InputError, shorten
from mather_hpc.inputs.case.builtin import builtin_path
from mather_hpc.inputs.case.schema import (
    BALL_KEYS,
    DRIVINGS,
    FLOW_SOURCES,
    NOISES,
    Case,
    validate_case,
)
from mather_hpc.inputs.case.text import read_text
from mather_hpc.results.paths import PATH_KEYS

_LARGEST_FILE = 2**20  # bytes
# For each key, the keys of its table that say the same in another way. An override removes them.
# The groups are the sources of the velocity, the forms of the noise and those of the driving.
# BALL_KEYS describe the set S by radii, where modes.file lists it.
_RULED_OUT_BY = {
    **{f"flow.{key}": keys for keys in (FLOW_SOURCES, NOISES, DRIVINGS) for key in keys},
    **{f"modes.{key}": ("file",) for key in BALL_KEYS},
    "modes.file": BALL_KEYS,
    "spectrum.shift": ("window",),
    "spectrum.window": ("shift",),
}
_BARE_DECIMAL_POINT = re.compile(r"(?m)^[^#\"']*[=\[,]\s*-?(\.\d+|\d+\.(?!\d))")  # .5 or 5.

CaseSource = str | os.PathLike[str] | Mapping[str, Any]


def read_case(
    source: CaseSource, overrides: Mapping[str, Any] = {}, noise_needed: bool = True
) -> Case:
    """Return the checked case, with absolute paths. `overrides` maps "table.key" to a value.

    Unless `noise_needed`, a case without a diffusivity is given ε = 1, so that its flow can be
    inspected before the user has chosen one.

    An override wins over the case's own key, and removes the keys that would conflict with it, as
    flow.periods does flow.alpha. A `source` that is text names a file if one exists, and otherwise
    a built-in case. Paths count from the case file's folder, or for a dictionary from the working
    directory.
    """
    if isinstance(source, Mapping):
        values = _nested_copy(source)
        folder = Path()
    else:
        is_file = os.path.exists(source) and not os.path.isdir(source)  # a pipe counts
        path = Path(source) if is_file else builtin_path(os.fspath(source))
        values = _parse(read_text(path, _LARGEST_FILE), path)
        folder = path.parent
    for dotted_key in overrides:
        _apply_override(values, dotted_key, overrides)
    _make_paths_absolute(values, folder, overrides)
    if isinstance(values.get("regions"), dict):
        _make_region_paths_absolute(values["regions"], folder, overrides)
    flow = values.get("flow")
    if not noise_needed and isinstance(flow, dict) and not flow.keys() & NOISES:
        flow["epsilon"] = 1
    return validate_case(values, Case)


def names_file(region: str) -> bool:
    """Return whether a region's text is a file's name: it ends in a suffix, as no formula does."""
    return bool(re.search(r"\.[A-Za-z]{2,}\w*$", region))


def parse_override(assignment: str) -> tuple[str, Any]:
    """Return the key and the value of "table.key=VALUE", where VALUE is TOML or a bare word."""
    key, equals, text = assignment.partition("=")
    if equals and key.strip() == "title":  # any text, even one that TOML takes for a number
        return "title", text.strip().removeprefix('"').removesuffix('"')
    if not equals or "." not in key:
        raise InputError(f"cannot read --set {shorten(assignment)}. Write --set table.key=VALUE.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text.lstrip().startswith(("[", "{", '"', "'")):
            raise InputError(
                f"the value in --set {shorten(assignment)} is not TOML. Quote strings inside "
                "lists, and protect the quotes from the shell: --set 'flow.alpha=[1, \"sqrt(2)\"]'."
            ) from None
        return key.strip(), text.strip()


def _parse(text: str, path: Path) -> dict[str, Any]:
    """Return the TOML's tables, or raise an InputError that names the likely slip."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        if bare := _BARE_DECIMAL_POINT.search(text):
            raise InputError(
                f"{path} is not valid TOML: a decimal point needs a digit on each side. For "
                f"{bare[1]}, write {float(bare[1])}."
            ) from None
        raise InputError(
            f"{path} is not valid TOML: {shorten(cause, 120)}. Numbers take a decimal point, and "
            "formulas and words take straight quotes; `mather new shear` prints an example."
        ) from None


def _nested_copy(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _nested_copy(item) if isinstance(item, Mapping) else item
        for key, item in values.items()
    }


def _apply_override(values: dict[str, Any], dotted_key: str, overrides: Mapping[str, Any]) -> None:
    """Set one of the overrides, and remove the keys that it rules out unless they are set too."""
    *table_names, key = dotted_key.split(".")
    table = values
    for name in table_names:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {dotted_key}: {name} is not a table. Set it as a whole.")
    for other in _RULED_OUT_BY.get(dotted_key, ()):
        if f"{table_names[0]}.{other}" not in overrides:
            table.pop(other, None)
    table[key] = overrides[dotted_key]


def _make_paths_absolute(
    values: dict[str, Any], folder: Path, overrides: Mapping[str, Any]
) -> None:
    """Change, in place, the value of each key that names files. PATH_KEYS lists (table, key)."""
    for table_name, key in PATH_KEYS:
        table = values.get(table_name)
        if not isinstance(table, dict) or table.get(key) is None:
            continue
        is_override = f"{table_name}.{key}" in overrides
        if isinstance(table[key], list | tuple):
            table[key] = [_absolute(name, folder, is_override) for name in table[key]]
        else:
            table[key] = _absolute(table[key], folder, is_override)


def _make_region_paths_absolute(
    regions: dict[str, Any], folder: Path, overrides: Mapping[str, Any]
) -> None:
    for name, region in regions.items():
        is_override = f"regions.{name}" in overrides
        if isinstance(region, os.PathLike) or (isinstance(region, str) and names_file(region)):
            regions[name] = _absolute(region, folder, is_override)
        elif isinstance(region, dict) and "file" in region:
            is_override = is_override or f"regions.{name}.file" in overrides
            regions[name] = region | {"file": _absolute(region["file"], folder, is_override)}


def _absolute(name: Any, folder: Path, is_override: bool) -> Any:
    """Return the absolute path of a name that is relative to the case file's folder.

    An override that names nothing there was typed in a shell, relative to the working directory.
    A value that is no path is returned as it is, for the schema to refuse.
    """
    if not isinstance(name, str | os.PathLike):
        return name
    name = os.path.expanduser(name)
    if is_override and not os.path.exists(folder / name):
        folder = Path()
    return os.path.abspath(folder / name)
