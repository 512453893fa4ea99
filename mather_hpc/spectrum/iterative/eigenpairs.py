"""The slowest eigenpairs, from the eigenvalues nearest to a few shifts.

In an open basin the rightmost eigenvalue is real, and nearest to 0 (Perron–Frobenius). Other
patterns may turn, and are looked for near guesses and near the copies of what has been found.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mather_hpc import tuning
from mather_hpc.errors import InputError
from mather_hpc.runtime.parallel import SerialComm, on_root, reduce_array, share
from mather_hpc.spaces.fourier import DrivenSeries, row_positions
from mather_hpc.spaces.pencil import Pencil
from mather_hpc.spaces.space import Space
from mather_hpc.spectrum.iterative.backend import Unconverged, Wanted
from mather_hpc.spectrum.iterative.inverse import Inverse
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.ordering import ranking
from mather_hpc.spectrum.result import Spectrum, SpreadRows
from mather_hpc.spectrum.solver import Context

_EXACT = 1e-11
_MOST_PASSAGES, _STEPS_TO_A_SHIFT = 20, 4  # of inverse iteration
_SLACK = 30  # a true residual may exceed the tolerance by this, as Γ magnifies what is left


class Pair(NamedTuple):
    z: complex
    vector: np.ndarray  # this rank's rows, of unit length
    residual: float


def unknowns(pencil: Pencil, m: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Indexed [function, harmonic], from the functions of some harmonics m."""
    places = row_positions(m, pencil.m)
    return (functions[places][:, pencil.kept] * (places >= 0)[:, None] * pencil.roots).T


def steady(inverse: Inverse, function: np.ndarray) -> np.ndarray:
    """This rank's rows of a function that is the same at every θ."""
    pencil = inverse.pencil
    return inverse.own_rows(unknowns(pencil, 0 * pencil.m[:1], function[None]))


def leading_rows(spectrum: Spectrum, space: Space, inverse: Inverse) -> np.ndarray:
    """Collective: its leading eigenfunction, moved to this resolution."""
    vector, own = spectrum.vectors[spectrum.index(0)], spectrum.space
    series = DrivenSeries(spectrum.modes, vector[:, None], own.flow.driving)
    series.relabel(own.labels)
    functions = series.matrix if isinstance(series.matrix, np.ndarray) else series.matrix.toarray()
    if own is not space:
        functions = space.taken_from(own, functions)
    return inverse.own_rows(unknowns(inverse.pencil, series.m, functions))


@dataclass(eq=False)
class Search:
    """All methods are collective."""

    inverse: Inverse
    space: Space
    rate: float  # a guess at |λ|
    tolerance: float
    journal: Journal | None = None

    def __post_init__(self) -> None:
        entries = self.journal.read(SerialComm()) if self.journal else ()
        self._saved = {str(entry["name"]): entry for entry in entries}
        self.resumed = len(self._saved)

    def positive(self, start: np.ndarray | None, passage: float) -> Pair:
        """The leading pair of an open basin. Without a start, from the age of its water.

        Where the water passes through, any z left of −1/passage has a small residual. Only a
        solve to rounding error can then tell an eigenvalue.
        """
        start = self._iterated("start", self.age) if start is None else start
        pair = self.near(0, 1, start)[0]
        if self._is_copy(pair):  # of a slow beat. Seen from beside λ, it is the further one
            *_, (rate, start) = islice(self._inverse_iteration(start), _STEPS_TO_A_SHIFT)
            if self._is_copy(pair := self.near(-rate, 1, start)[0]):
                raise Unconverged(
                    "only near-copies of the leading pattern are found. Raise modes.K."
                )
        if -pair.z.real * passage < tuning.PASSAGE_WORTH_SAYING or self.tolerance <= _EXACT:
            return pair
        return replace(self, tolerance=_EXACT, journal=None).positive(pair.vector, passage)

    def guess(self, passage: float) -> Pair:
        """Where `positive` fails: the pattern that is left after some passages."""
        steps = islice(self._inverse_iteration(self.age), _MOST_PASSAGES)
        rate, vector = next(steps)
        while rate * passage <= tuning.PASSAGE_HIDES_RATE and (step := next(steps, None)):
            rate, vector = step
        return self._checked(-rate, vector)

    def _inverse_iteration(self, vector: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Each step's rate is that of the mean content, to which near-copies add nothing."""
        while True:
            vector = vector / self._mean(vector)
            vector = self.inverse.accumulated(vector, self.tolerance)
            yield 1 / self._mean(vector).real, vector

    def _is_copy(self, pair: Pair) -> bool:
        """No harmonic of a positive function outweighs its mean."""
        rows = pair.vector.reshape(-1, len(self.inverse.pencil.m))
        squares = reduce_array((np.abs(rows) ** 2).sum(axis=0), self.inverse.comm)
        return bool(squares.max() > 2 * squares[len(squares) // 2])

    def _mean(self, vector: np.ndarray) -> complex:
        """Over the water and the phases."""
        inverse, one = self.inverse, steady(self.inverse, self.space.constant())
        volumes = inverse.matrices.mass_times(one)
        return inverse.dot(volumes, vector) / inverse.dot(volumes, one)

    @property
    def mean_age(self) -> float:
        """Roughly. It equals the mean residence time."""
        return self._mean(self.age).real

    @cached_property
    def age(self) -> np.ndarray:
        """Roughly. For the backward pencil, it is the residence time."""
        return self._iterated("age", steady(self.inverse, self.space.constant()))

    def _iterated(self, name: str, vector: np.ndarray) -> np.ndarray:
        """A step of inverse iteration, which is saved."""
        if (known := self._recalled(name)) is None:
            known = [Pair(0, self.inverse.accumulated(vector, tuning.ROUGH_SOLVE), 0)]
            self._remember(name, known)
        return known[0].vector

    def rightmost(
        self, count: int, window: float, guesses: Iterable[complex], start: np.ndarray | None
    ) -> list[Pair]:
        found, searched, pending = list[Pair](), list[tuple[complex, float]](), [0j, *guesses]
        turns, tie = self.inverse.pencil.rotation, self._tie
        while pending:
            guess = pending.pop(0)
            guess = complex(guess.real, abs(guess.imag))
            is_last = len(found) >= count and guess.real < found[-1].z.real - tie
            if is_last or guess.imag > window or any(abs(guess - c) < r for c, r in searched):
                continue
            # To the right of the neutral eigenvalues, which a closed basin has on the axis
            shift = complex(0 if self.space.flow.is_open else self.rate / 2, guess.imag)
            pairs = self._decaying(shift, count, start)
            searched += [(shift, abs(pairs[-1].z - shift) + tie), (guess, tie)]
            for pair in (each for one in pairs for each in (one, self._conjugate(one))):
                is_new = all(abs(pair.z - other.z) > tie for other in found)
                if is_new and abs(pair.z.imag) <= window + tie:
                    found.append(pair)
                    pending += list(pair.z + turns) if count > 1 else []
            z = np.array([pair.z for pair in found], complex)
            found = [found[index] for group in ranking(z, -z.real, tie) for index in group][:count]
            pending.sort(key=lambda z: (-round(z.real / tie), abs(z.imag)))
        if not found:
            raise InputError("no eigenvalue was found in the window. Raise spectrum.window.")
        return found

    def near(self, shift: complex, count: int, start: np.ndarray | None) -> list[Pair]:
        """Nearest first."""
        inverse, name = self.inverse, f"{shift:.6g}-{count}"
        if (pairs := self._recalled(name)) is not None:
            return pairs
        if start is None or count > 1:
            generic = self._generic()
            start = generic if start is None else start / inverse.norm(start) + generic
        for tolerance in self.tolerance * np.array([1, 1e-2]):
            wanted = Wanted(shift, count, max(tolerance, _EXACT))
            values, vectors = inverse.nearest(wanted, start)
            pairs = list(map(self._checked, values[:count], vectors))
            pairs = pairs if shift else list(map(self._smoothed, pairs))
            worst = max(pairs, key=lambda pair: pair.residual / self._limit(pair.z, shift))
            if worst.residual <= self._limit(worst.z, shift):
                self._remember(name, pairs)
                return pairs
            start = vectors[:count].sum(axis=0)
        raise Unconverged(
            f"the eigenpair at z = {worst.z:.6g} has the residual {worst.residual:.2g}, above the "
            f"limit of {self._limit(worst.z, shift):.2g}. Remove any -eps_tol or -st_ksp options "
            "after --."
        )

    @property
    def _tie(self) -> float:
        return max(_SLACK * self.tolerance, 1e-6) * self.rate

    def _limit(self, z: complex, shift: complex) -> float:
        return max(_SLACK * self.tolerance, 1e-5) * max(abs(z - shift), abs(z.real))

    def _decaying(self, shift: complex, count: int, start: np.ndarray | None) -> list[Pair]:
        neutral, wanted = -1e-3 * self.space.flow.diffusive_rate - self._tie, count
        most = self.inverse.pencil.size - 2
        while True:
            pairs = self.near(shift, min(wanted + (not self.space.flow.is_open), most), start)
            decaying = [pair for pair in pairs if pair.z.real < neutral]
            if len(decaying) >= count or len(pairs) == most:
                return decaying
            wanted += max(count - len(decaying), wanted // 2)

    def _generic(self) -> np.ndarray:
        """Smooth, and with something of every harmonic."""
        pencil = self.inverse.pencil
        in_angles = 1 / (1 + 4 * (pencil.m**2).sum(axis=1))
        bumps = self.space.bumps(4, seed=0).sum(axis=0)
        rows = self.inverse.own_rows(unknowns(pencil, pencil.m, np.outer(in_angles, bumps)))
        return rows / self.inverse.norm(rows)

    def _checked(self, z: complex, vector: np.ndarray) -> Pair:
        inverse, matrices = self.inverse, self.inverse.matrices
        z = complex(z.real, 0 if abs(z.imag) < self._tie / 2 else z.imag)
        overlap = inverse.dot(vector, self._generic())  # a real eigenfunction comes out real
        vector = vector * np.exp(1j * np.angle(overlap)) / inverse.norm(vector)
        return Pair(
            z, vector, inverse.norm(matrices.times(vector) - z * matrices.mass_times(vector))
        )

    def _smoothed(self, pair: Pair) -> Pair:
        """On a fine mesh Γ magnifies the Ritz vector's noise, which an inverse step takes out."""
        if pair.residual <= self._limit(pair.z, 0):
            return pair
        source = pair.z * self.inverse.matrices.mass_times(pair.vector)
        return self._checked(pair.z, self.inverse.solve(source, self.tolerance, pair.vector))

    def _conjugate(self, pair: Pair) -> Pair:
        mirrored = pair.vector.reshape(-1, len(self.inverse.pencil.m))[:, ::-1].conj()
        return Pair(pair.z.conjugate(), mirrored.ravel(), pair.residual)

    def _remember(self, name: str, pairs: list[Pair]) -> None:
        if (journal := self.journal) is not None:
            values, vectors, residuals = zip(*pairs, strict=True)
            whole = np.array([self.inverse.gathered(vector) for vector in vectors])
            entry = {"name": name, "z": values, "vectors": whole, "residuals": residuals}
            arrays = {key: np.asarray(value) for key, value in entry.items()}
            on_root(self.inverse.everyone, lambda: journal.add(name, arrays))

    def _recalled(self, name: str) -> list[Pair] | None:
        if (entry := self._saved.get(name)) is None:
            return None
        vectors = map(self.inverse.own_rows, entry["vectors"])
        return list(map(Pair, entry["z"].tolist(), vectors, entry["residuals"].tolist()))


def as_spectrum(
    pairs: list[Pair], search: Search, context: Context, details: dict[str, Any]
) -> Spectrum:
    """Collective."""
    inverse, flow, comm = search.inverse, search.space.flow, context.monitor.comm
    pencil, local, on_edge = inverse.pencil, [], []
    for pair in pairs:
        whole = inverse.gathered(pair.vector)
        on_edge.append([np.linalg.norm(whole[:, pencil.outermost]) ** 2, 0.0])
        whole = (whole / pencil.roots[:, None]).ravel()
        local.append(whole[share(pencil.size, comm)] / np.linalg.norm(whole))
    z = np.array([pair.z for pair in pairs], complex)
    z.real[z.real > -1e-3 * flow.diffusive_rate] = 0
    decaying = np.flatnonzero(z.real < 0)
    groups = ranking(z[decaying], -z[decaying].real, 1e-6 * search.rate)
    return Spectrum(
        flow,
        pencil.modes,
        z,
        SpreadRows(np.array(local), comm),
        np.array([pair.residual for pair in pairs]),
        decaying[np.concatenate([np.empty(0, int), *groups])],
        np.array(on_edge),
        details,
    )
