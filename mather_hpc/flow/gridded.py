"""Fourier coefficients of gridded velocity: over the driving angles, or as snapshots in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.flow import grid
from mather_hpc.flow.datafile import Array
from mather_hpc.flow.domain import Domain
from mather_hpc.flow.field import ROUNDING
from mather_hpc.flow.snapshots import DEFAULT_HARMONICS, HarmonicFit
from mather_hpc.flow.variables import Variable, find_coordinates


@dataclass(frozen=True)
class Gridded:
    domain: Domain
    modes: np.ndarray
    coefficients: np.ndarray
    report: dict[str, Any]


def read_gridded(
    arrays: Mapping[str, Array],
    variables: Sequence[Variable],
    alpha: np.ndarray,
    harmonics: int | None,
    walls: Sequence[bool],
    size: Sequence[float] | None,
    source: str,
) -> Gridded:
    in_time = "t" in variables[0].axes
    names = ["t"] if in_time else [f"theta{j + 1}" for j in range(len(alpha))]
    names += [f"x{j + 1}" for j in range(len(variables))]
    for variable in variables:
        if sorted(variable.axes) != sorted(names):
            raise InputError(
                f"{variable.label} has the axes {', '.join(variable.axes)}, but {len(variables)} "
                f"components and {len(alpha)} frequencies need {', '.join(names)}. Correct "
                "flow.alpha, flow.variables or flow.axes."
            )
    coordinates = {name: find_coordinates(arrays, variables, name, source) for name in names}
    axes = [grid.even_axis(name, coordinates[name], source) for name in names if name != "t"]

    fit = None
    report: dict[str, Any] = {}
    if in_time:
        if not np.isfinite(coordinates["t"]).all():
            raise InputError(f"{source}: the times hold NaN or fill values. Correct them.")
        report["harmonics"] = DEFAULT_HARMONICS if harmonics is None else harmonics
        fit = HarmonicFit(coordinates["t"].astype(float), alpha, report["harmonics"], source)
    elif harmonics is not None:
        raise InputError(f"flow.harmonics is for snapshots, but {source} has no axis t. Remove it.")

    values, rounding, energy = _load(variables, names, [axis.count for axis in axes], fit)
    values = np.flip(values, [2 + index for index, axis in enumerate(axes) if axis.descending])
    speed = max(values.max(), -values.min())
    floor = max(ROUNDING * speed, rounding / 4)
    if fit is not None:
        explained = sum(np.vdot(field, field) for component in values for field in component)
        report["unexplained_share"] = (
            float(np.sqrt(max(1 - explained / energy, 0))) if energy else 0.0
        )
        # What the fit leaves over scatters into every coefficient; keep what stands out of that.
        samples = values[:, 0].size * len(fit.basis)
        scatter = np.sqrt(max(energy - explained, 0) / samples / (samples / len(values)))
        floor = max(floor, min(5 * scatter, 1e-5 * speed))

    label = f"{source}, variables {', '.join(v.label.rpartition(' ')[2] for v in variables)}"
    axes = _tile(axes, values, max(4 * rounding, 1e-9 * speed), walls, size, label)
    space = axes[-len(variables) :]
    sides = size or [float(f"{axis.size:.12g}") for axis in space]
    domain = Domain(tuple(sides), tuple(walls), tuple(axis.origin for axis in space))
    modes, coefficients = _transform(values, axes, domain, fit, floor)
    return Gridded(domain, modes, coefficients, report | {"grid": [axis.count for axis in axes]})


def _load(
    variables: Sequence[Variable], names: list[str], shape: list[int], fit: HarmonicFit | None
) -> tuple[np.ndarray, float, float]:
    """Fields indexed [component, projection, *grid], their rounding, and the sum of squares.

    Snapshots are projected on the fit's basis as they are read; other data is its one projection.
    """
    count, length = (1, 1) if fit is None else fit.basis.shape[::-1]
    values = np.zeros((len(variables), count, *shape))
    rounding = energy = 0.0
    for variable, target in zip(variables, values, strict=True):
        order = [variable.axes.index(name) for name in names]
        slowest = order.index(0)
        for rows, slab, slab_rounding in variable.slabs():
            rounding, energy = max(rounding, slab_rounding), energy + np.vdot(slab, slab) / length
            part, slab = (slice(None),) * slowest + (rows,), slab.transpose(order)
            if fit is None:
                target[0][part] = slab
            elif slowest:
                target[part] = np.tensordot(fit.basis.T / np.sqrt(length), slab, 1)
            else:
                for first in range(0, count, 16):  # a few at a time keeps the temporary small
                    weights = fit.basis[rows, first : first + 16].T / np.sqrt(length)
                    target[first : first + 16] += np.tensordot(weights, slab, 1)
    return values, rounding, float(energy)


def _tile(
    axes: list[grid.Axis],
    values: np.ndarray,
    noise: float,
    walls: Sequence[bool],
    size: Sequence[float] | None,
    source: str,
) -> list[grid.Axis]:
    """Work out how each axis covers the domain, and check that it does."""
    driving, speed = len(axes) - len(walls), max(values.max(), -values.min())
    periods = [1.0] * driving + list(size or [0.0] * len(walls))
    lines = [np.moveaxis(values, 2 + index, 0) for index in range(len(axes))]
    has_walls = [False] * driving + list(walls)
    repeats = [
        None if wall else grid.repeats_end(along, noise)
        for along, wall in zip(lines, has_walls, strict=True)
    ]
    tiled = []
    for index, (axis, period) in enumerate(zip(axes, periods, strict=True)):
        if has_walls[index]:
            normal = lines[index][:, index - driving]
            axis = grid.between_walls(axis, normal, speed, noise, period or None, source)
        else:
            if period:
                repeated = abs(period - axis.step * (axis.count - 1)) < axis.step / 2
            else:  # data that is constant along an axis is taken to be stored like the other axes
                repeated = (
                    any(repeats[driving:]) if repeats[index] is None else bool(repeats[index])
                )
            centred = axis.looks_centred and not repeated
            axis = replace(axis, repeats_end=repeated, centred=centred)
        if period and abs(axis.size - period) > 0.01 * axis.step + 1e-6 * period:
            cure = (
                "Give angles in turns, over one whole turn."
                if index < driving
                else "Remove or correct domain.size."
            )
            raise InputError(
                f"{source}: {axis.name} covers {axis.size:.6g}, not {period:.6g}. {cure}"
            )
        if not has_walls[index]:
            grid.require_periodic(axis, lines[index], noise, source)
        tiled.append(axis)
    return tiled


def _transform(
    values: np.ndarray, axes: list[grid.Axis], domain: Domain, fit: HarmonicFit | None, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    driving = len(axes) - domain.dimension
    first_points = [axis.start for axis in axes[:driving]] + [
        axis.centred * axis.step / 2 / period
        for axis, period in zip(axes[driving:], domain.periods, strict=True)
    ]

    def transform(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for index, axis in enumerate(axes):
            normal = index - driving if index - driving in domain.wall_axes else None
            fields = grid.one_period(fields, 1 + index, axis, normal)
        modes, coefficients = grid.coefficients_of(fields, floor)
        return modes, coefficients * np.exp(-2j * np.pi * (modes @ first_points))[:, None]

    if fit is None:
        return transform(values[:, 0])
    all_modes, all_coefficients = [], []
    for m, weights in zip(fit.m, fit.weights() * np.sqrt(len(fit.basis)), strict=True):
        real, imaginary = (
            np.einsum("p,cp...->c...", w, values) for w in (weights.real, weights.imag)
        )
        n, coefficients = transform(real + 1j * imaginary)
        modes = np.hstack([np.tile(m, (len(n), 1)), n])
        all_modes += [modes, -modes] if m.any() else [modes]
        all_coefficients += [coefficients, coefficients.conj()] if m.any() else [coefficients]
    return np.concatenate(all_modes), np.concatenate(all_coefficients)
