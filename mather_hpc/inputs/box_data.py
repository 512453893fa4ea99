"""Fourier coefficients of velocity on an even grid that fills a periodic or walled box."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.inputs import axes as grid
from mather_hpc.inputs.data.terms import Terms
from mather_hpc.spaces.domain import Domain
from mather_hpc.spaces.harmonics import Harmonics
from mather_hpc.spaces.time_terms import TimeTerms
from mather_hpc.spaces.waves.flow import ROUNDING


def to_waves(
    terms: Terms,
    axes: list[grid.Axis],
    walls: Sequence[bool],
    size: Sequence[float] | None,
    source: str,
) -> tuple[Domain, np.ndarray, np.ndarray]:
    """The box, the modes and their coefficients. `axes` begins with any of the driving angles."""
    values = np.moveaxis(terms.transport, 1, 0)
    if terms.harmonics is None:
        values = values.reshape(len(values), 1, *(axis.count for axis in axes))
    values = np.flip(values, [2 + index for index, axis in enumerate(axes) if axis.descending])
    speed = max(values.max(), -values.min())
    # What the fit leaves over scatters into every coefficient; keep what stands out of that.
    floor = max(ROUNDING * speed, terms.rounding / 4, min(5 * terms.scatter, 1e-5 * speed))
    axes = _tile(axes, values, max(4 * terms.rounding, 1e-9 * speed), walls, size, source)
    space = axes[-len(walls) :]
    sides = size or [float(f"{axis.size:.12g}") for axis in space]
    domain = Domain(tuple(sides), tuple(walls), tuple(axis.origin for axis in space))
    return domain, *_transform(values, axes, domain, terms.harmonics, floor)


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
    values: np.ndarray,
    axes: list[grid.Axis],
    domain: Domain,
    harmonics: TimeTerms | None,
    floor: float,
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

    if harmonics is None:
        return transform(values[:, 0])
    if not isinstance(harmonics, Harmonics):
        parts = [transform(values[:, index]) for index in range(len(harmonics))]
        numbered = [
            np.pad(n, ((0, 0), (1, 0)), constant_values=k) for k, (n, _) in enumerate(parts)
        ]
        return np.concatenate(numbered), np.concatenate([part for _, part in parts])
    n, coefficients = transform(values[:, 0])
    all_modes, all_coefficients = [np.pad(n, ((0, 0), (harmonics.m.shape[1], 0)))], [coefficients]
    for index, m in enumerate(harmonics.m, 1):
        n, coefficients = transform(
            (values[:, index] - 1j * values[:, index + len(harmonics.m)]) / 2
        )
        modes = np.hstack([np.tile(m, (len(n), 1)), n])
        all_modes += [modes, -modes]
        all_coefficients += [coefficients, coefficients.conj()]
    return np.concatenate(all_modes), np.concatenate(all_coefficients)
