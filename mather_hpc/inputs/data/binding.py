"""Naming the axes of arrays whose file does not: by flow.axes, or by shapes that decide."""

from collections.abc import Sequence
from itertools import combinations, permutations

import xarray

from mather_hpc.errors import InputError
from mather_hpc.inputs.data import names
from mather_hpc.inputs.formats.contents import Variables
from mather_hpc.inputs.formats.lazy import is_unnamed


def bound(
    variables: Variables, components: list[str], axes: Sequence[str] | None, source: str
) -> tuple[Variables, dict[str, str], list[str]]:
    """The variables with shared dimensions, the roles that the user gave those, and notes."""
    first, label = variables[components[0]], f"{source}, variable '{components[0]}'"
    own = [str(dim) for dim in first.dims]
    named = not any(map(is_unnamed, own))
    if named and (axes is None or {names.canonical(dim) for dim in own} <= set(names.AXES)):
        return _others_bound(variables, first, label), {}, []
    roles = _given(first, axes, label) if axes is not None else _inferred(variables, first, label)
    if named:
        return variables, dict(zip(own, roles, strict=True)), []
    variables = dict(variables)
    for name in components:
        if variables[name].ndim == len(roles):
            variables[name] = variables[name].copy(deep=False)
            # Staggered components differ in length, and so cannot share a dimension.
            same = zip(roles, variables[name].shape, first.shape, strict=True)
            variables[name].dims = tuple(
                role if a == b else f"{name}/{role}" for role, a, b in same
            )
    note = f"by their lengths, the axes of {components[0]} are taken to be {', '.join(roles)}"
    notes = [note] * (axes is None and "x1" in roles)
    return _others_bound(variables, variables[components[0]], label), {}, notes


def _given(first: xarray.Variable, axes: Sequence[str], label: str) -> list[str]:
    roles = list(map(names.canonical, axes))
    if len(roles) != first.ndim:
        raise _undecided(first, label)
    allowed = (*names.AXES, "constituent", "level")
    if not set(roles) <= set(allowed) or len(set(roles)) < len(roles):
        raise InputError(f"flow.axes is {list(axes)}. Use each once, from {', '.join(allowed)}.")
    for known, role in zip(map(names.canonical, first.dims), roles, strict=True):
        if known in names.AXES and known != role:
            raise InputError(
                f"{label} has the dimension {known} where flow.axes says {role}. Correct flow.axes."
            )
    return roles


def _undecided(first: xarray.Variable, label: str) -> InputError:
    return InputError(
        f"{label} has shape {first.shape}, and an order of its axes that the shapes leave open is "
        f'never guessed. Give flow.axes {first.ndim} names, such as ["theta1", "x2", "x1"] or '
        '["t", "x2", "x1"].'
    )


def _best(variables: Variables, *roles: str) -> xarray.Variable | None:
    scores = {
        name: max(names.evidence(name, item, role) for role in roles) * (item.size > 1)
        for name, item in variables.items()
    }
    best = max(scores, key=scores.__getitem__)
    return variables[best].squeeze() if scores[best] else None


def _inferred(variables: Variables, first: xarray.Variable, label: str) -> list[str]:
    framed = [] if is_unnamed(first.dims[0]) else ["t"]
    shape, x = first.shape[len(framed) :], _best(variables, "x1", "longitude")
    if x is not None and x.ndim > 1:  # the coordinates are pictures, and need no order
        picture = [size for dim, size in x.sizes.items() if is_unnamed(dim)]
        places = [p for p in combinations(range(len(shape)), 2) if [shape[i] for i in p] == picture]
        if len(places) != 1 or len(shape) > 3 - len(framed):
            raise _undecided(first, label)
        return framed + [
            dict(zip(places[0], "ji", strict=True)).get(i, "t") for i in range(len(shape))
        ]
    found = {role: _best(variables, role) for role in names.AXES if role not in framed}
    found |= {"x1": x, "x2": _best(variables, "x2", "latitude")}
    lengths = {role: item.size for role, item in found.items() if item is not None}
    orders = [
        order
        for order in permutations(lengths, len(shape))
        if tuple(map(lengths.get, order)) == shape and {"x1", "x2"} <= set(order)
    ]
    if len(orders) != 1:
        raise _undecided(first, label)
    return framed + list(orders[0])


def _others_bound(variables: Variables, first: xarray.Variable, label: str) -> Variables:
    """Coordinates, masks and depths take the dimensions of the velocity that they fit."""
    result = {}
    for name, item in variables.items():
        if any(map(is_unnamed, item.dims)):
            item = (
                item.squeeze().copy(deep=False)
                if item.shape != first.shape
                else item.copy(deep=False)
            )
            fits = [
                dims
                for dims in combinations(first.dims, item.ndim)
                if tuple(first.sizes[dim] for dim in dims) == item.shape
            ]
            if item.ndim == 1:
                aliases = {"x1": "longitude", "x2": "latitude"}
                own = [
                    dim
                    for dim in first.dims
                    if names.evidence(name, item, role := names.canonical(dim))
                    or names.evidence(name, item, aliases.get(role, role))
                ]
                if (
                    own
                    and (own[0],) not in fits
                    and names.canonical(name) == own[0]
                    and names.leaf(name).islower()
                ):
                    raise InputError(
                        f"{label} has {first.sizes[own[0]]} points along {own[0]}, but the "
                        f"coordinate '{name}' has {item.size}. Check the order in flow.axes."
                    )
                fits = [dims for dims in fits if dims[0] in own or (not own and len(fits) == 1)]
            if fits:
                item.dims = min(
                    fits, key=lambda dims: sum(dim == "t" or "theta" in str(dim) for dim in dims)
                )
        result[name] = item
    return result
