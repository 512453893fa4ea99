"""A moving set, or several: which points are in it at time t."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mather_hpc.cocycle.propagator import Propagator
from mather_hpc.errors import InputError
from mather_hpc.fourier import reach, row_positions, sum_at, sum_on_grid
from mather_hpc.sets import seba
from mather_hpc.sets.sources import Eigenfunctions, Propagated
from mather_hpc.spectrum.eigenpairs import Spectrum

OUTSIDE = -1
_LEVEL_MARGIN = 1 + 1e-9  # a constant |g| then gives no set, not one drawn by rounding errors


@dataclass(frozen=True, eq=False)
class Recipe:
    """All it takes to rebuild the sets from the spectrum."""

    method: str
    source: str
    q: float
    sign: int
    theta0: np.ndarray
    modes: np.ndarray  # the eigenpairs used; for SEBA, one entry for each real function
    imaginary: np.ndarray  # for each entry of `modes`: take Im g, not Re g
    initial: np.ndarray | None = None  # f₀ of a source that the cocycle carries
    radius: float = 0.0  # of that cocycle
    step: float = 0.0


@dataclass(frozen=True, eq=False)
class Shape:
    """The sets at some times. Each function is Re Σ c(n) exp(2πi n·x), scaled to a level of 1."""

    functions: np.ndarray  # indexed [time, function, wave]
    mean_size: np.ndarray  # for CS1 from the cocycle: ‖Re g‖₁ at each time, unscaled


class Sets:
    """CS1, CS2, CS3 or SEBA sets along θ₀ + αt. Construction may be collective."""

    def __init__(self, spectrum: Spectrum, recipe: Recipe) -> None:
        self.flow, self.recipe = spectrum.flow, recipe
        self.eigenvalue = complex(spectrum.eigenvalues[spectrum.index(int(recipe.modes[0]))])
        self.count = len(recipe.modes) + 1 if recipe.method == "SEBA" else 1
        self._source: Eigenfunctions | Propagated
        if recipe.initial is None:
            self._source = Eigenfunctions(spectrum, recipe.modes.tolist(), recipe.theta0)
        else:
            propagator = Propagator(self.flow, recipe.radius, recipe.step)
            self._source = Propagated(propagator, recipe.theta0, recipe.initial)
        waves = self._source.waves
        self._extra_constant = recipe.method == "SEBA" and bool(waves.any(axis=1).all())
        self.waves = np.vstack([waves, 0 * waves[:1]]) if self._extra_constant else waves
        self.quadrature = self._grid(4 if self.flow.domain.dimension == 2 else 2, 48)
        self.display_grid = self._grid(6 if self.flow.domain.dimension == 2 else 3, 128)
        self._tracked: tuple[float, np.ndarray] | None = None  # SEBA's last time and rotation

    def _grid(self, points_per_wave: int, least: int) -> tuple[int, ...]:
        least = least if self.flow.domain.dimension == 2 else least // 3
        sides = np.maximum(points_per_wave * reach(self.waves) + 1, least)
        return tuple((8 * np.ceil(sides / 8)).astype(int).tolist())

    @property
    def is_sequential(self) -> bool:
        """Whether the sets at one time are worked out from those just before."""
        return self.recipe.method == "SEBA" or isinstance(self._source, Propagated)

    @property
    def has_bound(self) -> bool:
        """Whether p(t) ≥ ‖Pᵗf₀‖₁ / (2‖f₀‖∞|A₀|) is proven for this set."""
        return self.recipe.method == "CS1" and isinstance(self._source, Propagated)

    def contains(self, t: float, x: Any) -> np.ndarray:
        """Whether each point x (coordinates along the last axis) is in a set at time t."""
        return self.label(t, x) != OUTSIDE

    def label(self, t: float, x: Any) -> np.ndarray:
        """The number of the set that each point is in at time t, or −1."""
        turns = self.flow.domain.to_turns(x)
        functions = self.shape(np.array([float(t)])).functions[0]
        values = sum_at(self.waves, functions.T, turns.reshape(-1, turns.shape[-1])).real.T
        return self._labels(values).reshape(turns.shape[:-1])

    def on_grid(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The functions and the labels on `display_grid`, cropped to the user's box."""
        functions = self.shape(np.array([t])).functions[0]
        values = self.flow.domain.crop(self._values(functions, self.display_grid).real)
        return values, self._labels(values)

    def _labels(self, values: np.ndarray) -> np.ndarray:
        if self.recipe.method == "CS1":
            inside = values[0] > 0
        elif self.recipe.method == "SEBA":
            return np.where(values.max(axis=0) > 1, values.argmax(axis=0), OUTSIDE).astype(np.int8)
        else:
            inside = (values**2).sum(axis=0) > 1
        return np.where(inside, 0, OUTSIDE).astype(np.int8)

    def _values(self, functions: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
        return np.array([sum_on_grid(self.waves, function, grid) for function in functions])

    def shape(self, times: np.ndarray) -> Shape:
        recipe = self.recipe
        if self.is_sequential and not (np.isfinite(times) & (times >= 0)).all():
            raise InputError("these sets are followed forward from t = 0. Ask for a time t ≥ 0.")
        if recipe.method == "SEBA":
            return Shape(np.array([self._seba(time) for time in times]), np.zeros(len(times)))
        g = recipe.sign * self._source.at(times)
        if recipe.method == "CS1" and not self.has_bound:
            return Shape(g / _nonzero(np.linalg.norm(g, axis=2))[:, :, None], np.zeros(len(times)))
        values = self._values(g[:, 0], self.quadrature).reshape(len(times), -1)
        sizes = np.abs(values if recipe.method == "CS3" else values.real).mean(axis=1)
        if recipe.method == "CS3" and self.eigenvalue.imag:
            g = np.concatenate([g, -1j * g], axis=1)
        level = sizes * (1 if recipe.method == "CS1" else recipe.q * _LEVEL_MARGIN)
        return Shape(g / _nonzero(level)[:, None, None], sizes)

    def bound_factor(self) -> float:
        """1 / (2‖f₀‖∞|A₀|), on a domain of volume 1."""
        assert self.recipe.initial is not None
        fine = tuple(side * (4 if len(self.quadrature) == 2 else 2) for side in self.quadrature)
        values = self.recipe.sign * self._values(self.recipe.initial, fine).real
        return float(1 / (2 * np.abs(values).max() * (values > 0).mean()))

    def _seba_basis(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal real functions, the constant first: as coefficients, and on the grid."""
        parts = np.zeros((self.count, len(self.waves)), complex)
        parts[0, row_positions(self.waves, 0 * self.waves[:1])] = 1
        g = self._source.at(np.array([time]))[0]
        parts[1:, : g.shape[1]] = np.where(self.recipe.imaginary[:, None], -1j * g, g)
        values = self._values(parts, self.quadrature).real.reshape(self.count, -1)
        scales = _nonzero(np.sqrt((values**2).mean(axis=1)))[:, None]
        # The symmetric orthogonalisation moves each function least, and so varies smoothly in time.
        sizes, axes = np.linalg.eigh((values / scales) @ (values / scales).T / values.shape[1])
        whitening = (axes / np.sqrt(np.maximum(sizes, 1e-14))) @ axes.T / scales.T
        return whitening @ parts, (whitening @ values).T

    def _seba(self, time: float) -> np.ndarray:
        """A set keeps its identity because each rotation starts from the one just before."""
        if self._tracked is None or time < self._tracked[0]:
            self._tracked = 0.0, seba.best_rotation(self._seba_basis(0.0)[1])
        before, rotation = self._tracked
        turning = (
            np.abs(self.eigenvalue) + 2 * np.pi * self.flow.speed / self.flow.domain.periods.min()
        )
        for step in np.linspace(before, time, 2 + int((time - before) * turning))[1:]:
            coefficients, basis = self._seba_basis(step)
            rotation = seba.settle(basis, rotation)
        self._tracked = time, rotation
        return rotation @ coefficients / (self.recipe.q * seba.THRESHOLD)

    def seba_minima(self) -> np.ndarray:
        basis = self._seba_basis(0.0)[1]
        return seba.minima(basis, seba.best_rotation(basis))

    def memory(self) -> dict[str, np.ndarray]:
        """What a sequential family has worked out so far, for `recall`."""
        memory: dict[str, np.ndarray] = {}
        if isinstance(self._source, Propagated):
            memory |= {"time": np.array([self._source.time]), "functions": self._source.functions}
        if self._tracked is not None:
            memory |= {"time": np.array([self._tracked[0]]), "rotation": self._tracked[1]}
        return memory

    def recall(self, memory: dict[str, np.ndarray]) -> None:
        """Go back to a remembered time; with no memory, to the start."""
        time = float(memory["time"][0]) if memory else 0.0
        if isinstance(self._source, Propagated):
            self._source.time = time
            self._source.functions = memory.get("functions", self._source.initial)
        self._tracked = (time, memory["rotation"]) if "rotation" in memory else None


def _nonzero(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
