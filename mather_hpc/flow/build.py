"""One Flow from each kind of input."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mather_hpc.case.formula import Formula
from mather_hpc.case.schema import DomainTable, DynamicsTable, FlowTable, require_length
from mather_hpc.case.table import Table, read_table
from mather_hpc.errors import InputError
from mather_hpc.flow.datafile import Array, open_arrays
from mather_hpc.flow.domain import Domain
from mather_hpc.flow.field import Flow, divergent_part, made_real
from mather_hpc.flow.gridded import read_gridded
from mather_hpc.flow.sampling import Function, Sampler, sample, velocity_of_stream
from mather_hpc.flow.variables import find_variables
from mather_hpc.fourier import distinct_rows, row_positions

_DIVERGENT_SHARE = 1e-3  # what rounding and coarse grids may leave in a table or in data
_ASYMMETRY = 1e-6  # of the largest coefficient


def from_case(table: FlowTable, box: DomainTable) -> Flow:
    if table.file is not None:
        with open_arrays(Path(table.file)) as arrays:
            return from_arrays(arrays, table.variables, table.axes, table, box, table.file)
    if table.coefficients is not None:
        return _from_table(read_table(Path(table.coefficients)), table, box)
    if table.stream is not None:
        domain = make_domain(box, 2)
        stream = _function("flow.stream", [table.stream], table, domain)
        velocity = velocity_of_stream(lambda theta, x: stream(theta, x)[0], domain)
        return from_function(velocity, table, domain, solenoidal=True)
    assert table.velocity is not None
    domain = make_domain(box, len(table.velocity))
    return from_function(_function("flow.velocity", table.velocity, table, domain), table, domain)


def make_domain(box: DomainTable, dimension: int) -> Domain:
    for key in ("size", "walls", "origin"):
        require_length(f"domain.{key}", getattr(box, key), dimension, "component of the velocity")
    return Domain(
        tuple(box.size or [1.0] * dimension),
        tuple(box.walls or [False] * dimension),
        tuple(box.origin or [0.0] * dimension),
    )


def from_function(
    velocity: Function, dynamics: DynamicsTable, domain: Domain, solenoidal: bool = False
) -> Flow:
    """`solenoidal` vouches that the velocity has no divergence."""
    sampler = Sampler(velocity, len(dynamics.alpha), domain)
    modes, coefficients = sample(sampler, dynamics.threshold, not (solenoidal or dynamics.project))
    return _finish(modes, coefficients, dynamics, domain)


def from_arrays(
    arrays: Mapping[str, Array],
    names: Sequence[str] | None,
    axes: Sequence[str] | None,
    dynamics: DynamicsTable,
    box: DomainTable,
    source: str,
) -> Flow:
    if box.origin is not None:
        raise InputError(
            "gridded data takes its origin from its coordinates. Remove domain.origin."
        )
    variables = find_variables(arrays, names, axes, source)
    walls = make_domain(box, len(variables)).walls
    alpha = np.array(dynamics.alpha)
    data = read_gridded(arrays, variables, alpha, dynamics.harmonics, walls, box.size, source)
    return _finish(data.modes, data.coefficients, dynamics, data.domain, source, data.report)


def _function(key: str, texts: list[str], table: FlowTable, domain: Domain) -> Function:
    names = [f"theta{j + 1}" for j in range(len(table.alpha))]
    names += [f"x{j + 1}" for j in range(domain.dimension)]
    try:
        formulas = [Formula(text, names, table.parameters) for text in texts]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None

    def evaluate(theta: np.ndarray, x: np.ndarray) -> list[Any]:
        values = dict(zip(names, (*theta, *x), strict=True))
        return [formula(values) for formula in formulas]

    return evaluate


def _from_table(table: Table, dynamics: DynamicsTable, box: DomainTable) -> Flow:
    domain = make_domain(box, table.dimension)
    modes = table.modes(len(dynamics.alpha), domain.dimension)
    names = [f"v{j + 1}_{part}" for j in range(domain.dimension) for part in ("re", "im")]
    parts = table.select(names)
    coefficients = parts[:, ::2] + 1j * parts[:, 1::2]

    def refuse(row: int, reason: str) -> InputError:
        return InputError(
            f"{table.path}, line {table.lines[row]}: the mode {modes[row].tolist()} {reason}"
        )

    def first_mismatch(partners: np.ndarray, expected: np.ndarray) -> np.ndarray:
        position = row_positions(modes, partners)
        found = np.where(position[:, None] >= 0, coefficients[position], 0)
        wrong = np.abs(found - expected).max(axis=1) > _ASYMMETRY * np.abs(coefficients).max()
        return np.flatnonzero(wrong)[:1]

    position = distinct_rows(modes)[1]
    for row in np.flatnonzero(np.bincount(position)[position] > 1)[-1:]:
        raise refuse(row, "is listed twice. Keep one row.")
    for row in first_mismatch(-modes, coefficients.conj()):
        raise refuse(
            row,
            "has no conjugate partner, so the table does not describe a real field. List "
            f"{(-modes[row]).tolist()} too, with the conjugate coefficient.",
        )
    for axis in domain.wall_axes:
        flip = np.where(np.arange(-modes.shape[1], 0) == axis - domain.dimension, -1, 1)
        for row in first_mismatch(modes * flip, coefficients * flip[-domain.dimension :]):
            raise refuse(
                row,
                f"has no mirror image, so the flow may go through the walls across x{axis + 1}. "
                "List the field mirrored over twice the side, or correct domain.walls.",
            )
    return _finish(modes, coefficients, dynamics, domain, str(table.path))


def _finish(
    modes: np.ndarray,
    coefficients: np.ndarray,
    dynamics: DynamicsTable,
    domain: Domain,
    source: str | None = None,
    report: dict[str, Any] | None = None,
) -> Flow:
    """Make the field exactly real and divergence-free, which makes A skew-Hermitian.

    A function has been checked point by point; a table or data (`source`) is checked here.
    """
    modes, coefficients = made_real(modes, coefficients, domain)
    divergent = divergent_part(modes, coefficients, domain)
    share = float(np.linalg.norm(divergent) / (np.linalg.norm(coefficients) or 1))
    if source and share > _DIVERGENT_SHARE and not dynamics.project:
        worst = modes[np.abs(divergent).max(axis=1).argmax()].tolist()
        raise InputError(
            f"{source}: the velocity is not divergence-free: the divergent part is {share:.2%} of "
            f"it (rms), most of all in the mode {worst}. Check the order of the axes and "
            "components, or set flow.project = true to remove that part."
        )
    remainder = coefficients - divergent
    rounding = 1e-15 * np.abs(coefficients).max(initial=0)
    kept = np.abs(remainder).max(axis=1, initial=0) > rounding
    flow = Flow(domain, np.array(dynamics.alpha), dynamics.epsilon, modes[kept], remainder[kept])
    report = {**(report or {}), "divergent_share": share, "projected": dynamics.project}
    return replace(flow, threshold=dynamics.threshold, report=report)
