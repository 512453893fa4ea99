"""Which of a file's arrays are the velocity, and what their axes are."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mather_hpc.errors import InputError, shorten
from mather_hpc.flow.datafile import Array

_ALIASES = {"time": "t", "x": "x1", "y": "x2", "z": "x3", "theta": "theta1"}
_AXES = ("t", "theta1", "theta2", "theta3", "x1", "x2", "x3")


def canonical(name: str) -> str:
    plain = name.strip().lower()
    return _ALIASES.get(plain, plain)


@dataclass(frozen=True)
class Variable:
    """One velocity component."""

    label: str  # for messages: the file and the variable
    array: Array
    axes: tuple[str, ...]  # in stored order

    def slabs(self) -> Iterator[tuple[slice, np.ndarray, float]]:
        """As `Array.slabs`, but missing values are counted and then refused."""
        missing, first = 0, ""
        for rows, values, rounding in self.array.slabs():
            bad = ~(np.abs(values) < 1e30)
            if bad.any():
                index = np.array(np.unravel_index(bad.argmax(), bad.shape))
                index[0] += rows.start
                order = slice(None, None, -1 if self.array.transposed else 1)
                first = first or f"({', '.join(self.axes[order])}) = {tuple(index[order].tolist())}"
                missing += int(bad.sum())
            if not missing:
                yield rows, values, rounding
        if missing:
            raise InputError(
                f"{self.label} has {missing:,} NaN or fill values, the first at index {first}, "
                "counting from 0. Fill the gaps, or crop the data."
            )


def find_variables(
    arrays: Mapping[str, Array],
    names: Sequence[str] | None,
    axes: Sequence[str] | None,
    source: str,
) -> list[Variable]:
    if names is None:
        by_lowercase = {name.lower(): name for name in arrays}
        usual = ("v1", "v2", "v3") if "v1" in by_lowercase else ("u", "v", "w")
        names = [by_lowercase.get(name, name) for name in usual]
        # A w beside two-dimensional data is not part of the flow.
        if names[2] not in arrays or "x3" not in _axes(arrays[names[2]], axes, source):
            names = names[:2]
    variables = []
    for name in (name.lstrip("/") for name in names):
        if name not in arrays:
            raise InputError(
                f"{source} has no variable '{name}'. It holds {_listing(arrays)}. Name the "
                "components in flow.variables."
            )
        label = f"{source}, variable '{name}'"
        variables.append(Variable(label, arrays[name], _axes(arrays[name], axes, label)))
    return variables


def _axes(array: Array, given: Sequence[str] | None, label: str) -> tuple[str, ...]:
    own = tuple(map(canonical, array.dimensions or ()))
    if own and set(own) <= set(_AXES):
        return own
    order = slice(None, None, -1 if array.transposed else 1)
    if given is None or len(given) != len(array.shape):
        called = f" and dimensions {array.dimensions}" if own else ""
        raise InputError(
            f"{label} has shape {array.shape[order]}{called}, and the order of its axes is never "
            f'guessed. Give flow.axes {len(array.shape)} names, such as ["theta1", "x2", "x1"] or '
            '["t", "x2", "x1"].'
        )
    axes = tuple(map(canonical, given))[order]
    if not set(axes) <= set(_AXES):
        raise InputError(f"flow.axes is {list(given)}. Use names from {', '.join(_AXES)}.")
    for known, axis in zip(own, axes, strict=False):
        if known in _AXES and known != axis:
            raise InputError(
                f"{label} has the dimension {known} where flow.axes says {axis}. Correct flow.axes."
            )
    return axes


def find_coordinates(
    arrays: Mapping[str, Array], variables: Sequence[Variable], axis: str, source: str
) -> np.ndarray:
    """The values along an axis, which all components must share."""
    found = [_coordinates(arrays, variable, axis, source) for variable in variables]
    if not all(np.array_equal(values, found[0], equal_nan=True) for values in found):
        raise InputError(f"{source}: the components are staggered in {axis}. Put them on one grid.")
    return found[0]


def _coordinates(
    arrays: Mapping[str, Array], variable: Variable, axis: str, source: str
) -> np.ndarray:
    position, own = variable.axes.index(axis), variable.array.dimensions
    leaves = {name: name.split("/")[-1] for name in arrays}
    names = [name for name, leaf in leaves.items() if own and leaf == own[position]]
    names += [name for name, leaf in leaves.items() if canonical(leaf) == axis]
    if not names:
        raise InputError(
            f"{source} has no coordinates for the axis {axis}. It holds {_listing(arrays)}. Add a "
            f"one-dimensional array named {axis}."
        )
    array, length = arrays[names[0]], variable.array.shape[position]
    if np.prod(array.shape) != length or max(array.shape) != length:
        raise InputError(
            f"{variable.label} has {length} points along {axis}, but the coordinate '{names[0]}' "
            f"has shape {array.shape}. Check the order in flow.axes, and store coordinates as "
            "vectors."
        )
    values = np.concatenate([slab.ravel() for _, slab, _ in array.slabs()])
    single = values.astype(np.float32)  # keeps the hint that they were rounded
    return single if np.asarray(array.read(0, 1)).dtype.str[1:] == "f4" else values


def _listing(arrays: Mapping[str, Array]) -> str:
    return shorten(", ".join(arrays), 400) or "no arrays"
