"""From a finished search to eigenpairs on S: ordered, made unique, and checked."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from mather_hpc.errors import InputError, MatherError
from mather_hpc.flow.field import Flow
from mather_hpc.fourier import DrivenSeries, phases, sum_at
from mather_hpc.generator import Generator
from mather_hpc.modes import ModeSet
from mather_hpc.runtime.parallel import Comm, concatenate, reduce_array, share
from mather_hpc.spectrum.search import Search
from mather_hpc.spectrum.selection import ranking

RESIDUAL = 1e-9  # of Γ_S's largest entry


class Vectors(Protocol):
    """Eigenvectors, fetched one at a time: together they may not fit on one rank."""

    def __getitem__(self, index: int, /) -> np.ndarray: ...


@dataclass(frozen=True)
class SpreadRows:
    """Every rank holds its share of the columns. Fetching a row is collective."""

    local: np.ndarray
    comm: Comm

    def __getitem__(self, index: int) -> np.ndarray:
        return concatenate(self.local[index], self.comm)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenpairs of Γ_S. `vectors[i]` has unit length and one entry per row of `modes`."""

    flow: Flow
    modes: np.ndarray
    eigenvalues: np.ndarray
    vectors: Vectors
    residuals: np.ndarray  # ‖Γ_S f − z f‖
    slowest: np.ndarray  # the indices of the non-neutral eigenpairs, rightmost first
    edge_weights: np.ndarray  # the share of |f|² on the rim of S: in m, and in n
    details: dict[str, Any]

    @property
    def leading(self) -> complex:
        """The rightmost non-neutral eigenvalue."""
        return complex(self.eigenvalues[self.index(0)])

    def index(self, mode: int) -> int:
        """Where the `mode`-th slowest eigenpair is in `eigenvalues` and `vectors`."""
        if not 0 <= mode < len(self.slowest):
            raise InputError(
                f"there is no mode {mode}: the spectrum holds {len(self.slowest)} non-neutral "
                "eigenpairs. Raise spectrum.count, or lower sets.mode."
            )
        return int(self.slowest[mode])

    def fibre(self, theta: Any, x: Any, mode: int = 0) -> np.ndarray:
        """f(θ, x) at one θ and at the points x, whose coordinates lie along the last axis."""
        series = DrivenSeries(
            self.modes, self.vectors[self.index(mode)][:, None], self.flow.driving
        )
        turns = self.flow.domain.to_turns(x)
        coefficients = series.fibres(self.flow.angles(theta)[None])[0, 0]
        return sum_at(series.n, coefficients, turns.reshape(-1, turns.shape[-1])).reshape(
            turns.shape[:-1]
        )


def collect(
    search: Search, rim: tuple[np.ndarray, np.ndarray], details: dict[str, Any], comm: Comm
) -> Spectrum:
    """Collective."""
    generator, selection = search.parts.generator, search.selection
    mine = share(len(generator.modes), comm)
    values, origins = _candidates(search)
    owners = {
        key: rank for rank, keys in enumerate(comm.allgather(list(search.vectors))) for key in keys
    }

    @cache
    def embedding(block: int, conjugated: bool) -> Any:
        negated = search.parts.negated
        wanted = negated[mine] if conjugated and negated is not None else generator.own_rows(comm)
        return search.parts.embedding(search.parts.blocks[block], wanted)

    def raw_vector(origin: tuple[int, int, int, bool]) -> np.ndarray:
        block, finding, column, conjugated = origin
        if block < 0:
            return search.parts.single_vector(column)[mine]
        key = (block, finding, column)
        vector = comm.bcast(search.vectors.get(key), root=owners[key])
        entries = embedding(block, conjugated) @ vector
        return entries.conj() if conjugated else entries

    count = min(selection.count, len(values))
    if not count:
        raise InputError(
            "Γ_S has no eigenvalue in the window apart from the neutral ones. Raise "
            "spectrum.window, or modes.r if it is below 1."
        )
    eigenvalues, local = np.empty(0, complex), np.empty((count, mine.stop - mine.start), complex)
    for group in ranking(values, selection.score(values), selection.tie):
        if len(eigenvalues) == count:
            break
        space = np.array([raw_vector(origins[index]) for index in group])
        taken = slice(len(eigenvalues), min(len(eigenvalues) + len(group), count))
        local[taken] = _canonical(space, generator.modes, comm)[: taken.stop - taken.start]
        eigenvalues = np.append(eigenvalues, [values[group].mean()] * (taken.stop - taken.start))
    eigenvalues.imag[np.abs(eigenvalues.imag) < selection.tie / 2] = 0

    vectors = SpreadRows(local, comm)
    decaying = np.flatnonzero(eigenvalues.real < 0)
    groups = ranking(eigenvalues[decaying], -eigenvalues[decaying].real, selection.tie)
    weights = np.array([[np.linalg.norm(row[edge[mine]]) ** 2 for edge in rim] for row in local])
    return Spectrum(
        generator.flow,
        generator.modes.table,
        eigenvalues,
        vectors,
        _checked_residuals(generator, eigenvalues, vectors, comm),
        decaying[np.concatenate([np.empty(0, int), *groups])],
        reduce_array(weights, comm),
        details,
    )


def _candidates(search: Search) -> tuple[np.ndarray, list[tuple[int, int, int, bool]]]:
    """The eigenvalues that make the cutoff, and where their vectors are. Singles have block −1."""

    def wanted(values: np.ndarray) -> np.ndarray:
        score = search.selection.score(values)
        return np.flatnonzero(np.isfinite(score) & (score <= search.cutoff - search.selection.tie))

    singles = search.parts.single_eigenvalues()
    values = list(singles[wanted(singles)])
    origins = [(-1, 0, int(index), False) for index in wanted(singles)]
    for block, survey in enumerate(search.surveys):
        for z, finding, column, conjugated in survey.eigenvalues[
            wanted(survey.eigenvalues["z"])
        ].tolist():
            values.append(z)
            origins.append((block, finding, column, conjugated))
    return np.array(values, complex), origins


def _canonical(space: np.ndarray, modes: ModeSet, comm: Comm) -> np.ndarray:
    """The one orthonormal basis of an eigenspace that does not depend on how it was found.

    It is Gram–Schmidt on the projections of real bumps at fixed, generic points. That fixes the
    phase too, and gives a real eigenvalue real eigenfunctions.
    """
    table = modes.table[share(len(modes), comm)]
    points = np.random.Generator(np.random.PCG64(0)).random((len(space), table.shape[1]))
    bumps = phases(-points, table) / (1 + (table.astype(float) ** 2).sum(axis=1))
    gram = reduce_array(space.conj() @ space.T, comm)
    lengths, directions = np.linalg.eigh(gram)
    if lengths[0] < 1e-10 * lengths[-1]:
        return space  # a defective eigenvalue has fewer eigenvectors than copies
    orthonormal = (directions / np.sqrt(lengths)).T @ space
    rotation, triangle = np.linalg.qr(reduce_array(orthonormal.conj() @ bumps.T, comm))
    return (rotation * np.exp(1j * np.angle(triangle.diagonal()))).T @ orthonormal


def _checked_residuals(
    generator: Generator, eigenvalues: np.ndarray, vectors: Vectors, comm: Comm
) -> np.ndarray:
    """Against Γ_S itself, so that a fault in the splitting into blocks would show too."""
    squares = np.zeros(len(eigenvalues))
    batches = min(1 + len(squares) * len(generator.modes) // 2**22, len(squares))
    for batch in np.array_split(np.arange(len(squares)), batches):
        columns = np.stack([vectors[index] for index in batch], axis=1)
        for indices, rows in generator.pieces(generator.own_rows(comm)):
            misfit = rows @ columns - columns[indices] * eigenvalues[batch]
            squares[batch] += (np.abs(misfit) ** 2).sum(axis=0)
    residuals = np.sqrt(reduce_array(squares, comm))
    if not residuals.max() <= RESIDUAL * generator.scale:
        worst = residuals.argmax()
        raise MatherError(
            f"the eigenpair at z = {eigenvalues[worst]:.6g} has the residual "
            f"{residuals[worst]:.2g}, above the limit of {RESIDUAL * generator.scale:.2g}. Remove "
            "any -eps_tol after --, or try the other spectrum.solver; start afresh with --force."
        )
    return residuals
