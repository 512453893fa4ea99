"""Eigenpairs of the generator from the return map, which needs no matrix and has no edge in θ₁."""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from mather_hpc.cocycle.bundle import random_states
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import reduce_array, root_first
from mather_hpc.spaces.flow import Flow
from mather_hpc.spaces.space import Space
from mather_hpc.spectrum.journal import Journal
from mather_hpc.spectrum.replay import Replay
from mather_hpc.spectrum.result import Spectrum, matrix_free_details
from mather_hpc.spectrum.return_map.dominant import with_repeats
from mather_hpc.spectrum.return_map.floquet_modes import reconstruct_modes
from mather_hpc.spectrum.return_map.section import Section

_APPLICATION = 0.08  # decay times: shorter periods are taken several at once, for a smaller basis
_DROWNED = 12.0  # decay times a period
# Residuals, as shares of the rate. An eigenvalue's own error is far smaller.
_LEADING, _OTHERS = 4e-3, 0.05
_MOST_APPLICATIONS = 400
_TYPICAL_DECAY_TIMES = 5.0
_ERROR_PER_SHARE = 0.22  # of λ, over the part that the finest waves make up; typical of nine flows


@dataclass(frozen=True, eq=False)
class ReturnMap:
    """A resolution of the map: a space, and 2K + 1 fibres along each angle but the fastest."""

    space: Space
    K: int
    free: tuple[bool, bool]
    rate: float

    @property
    def flow(self) -> Flow:
        return self.space.flow

    @property
    def fibres(self) -> int:
        return (2 * self.K + 1) ** (self.flow.driving - 1)

    @property
    def size(self) -> float:
        return self.fibres * len(self.space.labels)

    @property
    def is_slow(self) -> bool:
        """Whether a period is so long that only the slowest mode outlasts rounding."""
        return bool(self.rate > _DROWNED * np.abs(self.flow.alpha).max())

    @property
    def seconds(self) -> float:
        """A model of one solve's cost."""
        period = 1 / np.abs(self.flow.alpha).max()
        time = max(_TYPICAL_DECAY_TIMES / self.rate, (5 if self.is_slow else 30) * period)
        crowding = 1 + self.K / 6 * (self.fibres > 1)  # near-copies slow the iteration down
        stepping = self.space.stepper().seconds_per_time(self.fibres, together=False)
        return float(stepping * time * crowding)

    @property
    def settings(self) -> dict[str, Any]:
        return ({"modes.K": self.K} if self.flow.driving > 1 else {}) | dict([self.space.size[:2]])

    def aimed_at(self, rate: float) -> "ReturnMap":
        return replace(self, rate=rate)

    def raised(self, in_m: bool) -> "ReturnMap":
        return (
            replace(self, K=self.K + 1 + self.K // 2)
            if in_m
            else replace(self, space=self.space.finer())
        )

    def details(self, count: int, ranks: int) -> dict[str, Any]:
        return matrix_free_details(
            "return-map", self.flow, self.size, 16 * self.size * (40 * count + 60) / ranks
        )

    def solve(
        self, count: int, repeats: bool, backend: str, monitor: Monitor, journal: Journal | None
    ) -> "OnSection":
        """Collective. With `repeats`, a repeated eigenvalue is found as often as it occurs."""
        comm, stepper = monitor.comm, self.space.stepper()
        with root_first(comm):  # fills Numba's cache once
            stepper.advance(random_states(stepper, 1, 0), np.zeros(self.flow.driving), stepper.step)
        section = Section(stepper, 2 * self.K + 1, self.rate, comm)
        solver = import_module(f"mather_hpc.spectrum.return_map.{backend}").dominant
        decay = self.rate * section.period
        periods, most = max(round(_APPLICATION / decay), 1), _MOST_APPLICATIONS
        if self.is_slow:
            count, repeats, most = 1, False, 4
        shape = (len(section.thetas), len(random_states(stepper, 1, 0)[0]))

        def apply(x: np.ndarray) -> np.ndarray:
            fibres = x.reshape(shape)
            for _ in range(periods):
                fibres = section(fibres)
            return fibres.ravel()

        def start(seed: int) -> np.ndarray:
            """The same at every θ, which favours the smoothest copy of each eigenfunction."""
            return np.tile(random_states(stepper, 4, seed).sum(axis=0), shape[0])

        tight, loose = (share * min(decay * periods, 1) for share in (_LEADING, _OTHERS))
        with Replay(
            apply, monitor, journal if decay <= 3 else None, "spectrum: return map"
        ) as mapped:
            if repeats:
                found = with_repeats(solver, mapped, start, count, tight, most, comm)
            else:
                found = solver(mapped, start(0), count, tight if count == 1 else loose, most, comm)
        vectors = _in_phase(found.vectors.reshape(len(found.values), *shape), section)
        z = _logarithms(found.values, vectors, section, periods) / section.period
        details = self.details(count, comm.size) | {"maps": mapped.count * periods}
        return OnSection(
            section, z, vectors, found.errors / (periods * section.period), count, details
        )


@dataclass(frozen=True, eq=False)
class OnSection:
    """Eigenpairs of the map, which are enough to judge a resolution by."""

    section: Section
    z: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    count: int
    details: dict[str, Any]

    def errors(self) -> np.ndarray:
        """Collective: estimates of λ's relative error, from the harmonics and from the space."""
        section = self.section
        harmonics = section.harmonics(self.vectors[0], 0.0)
        weights = (np.abs(harmonics) ** 2).sum(axis=1)
        unfiltered = weights @ np.exp(2 * np.minimum(section.absorption(section.m), 8))
        absorbed = np.log(unfiltered / weights.sum()) / 2 / section.period
        stepper = section.stepper
        functions = stepper.functions(harmonics.real) + 1j * stepper.functions(harmonics.imag)
        shell = stepper.space.outer_shell((np.abs(functions) ** 2).sum(axis=0))
        in_space = _ERROR_PER_SHARE * shell.dissipation if shell else np.nan
        return np.array([absorbed / -self.z[0].real, in_space])

    def as_spectrum(self) -> Spectrum:
        return reconstruct_modes(
            self.section, self.z, self.vectors, self.residuals, self.count, self.details
        )


def _in_phase(vectors: np.ndarray, section: Section) -> np.ndarray:
    """Turned to have a positive overlap with a fixed real bump, so that real ones are real."""
    overlaps = reduce_array(
        (vectors @ random_states(section.stepper, 1, seed=5)[0]).sum(axis=1), section.comm
    )
    vectors = vectors * np.exp(-1j * np.angle(overlaps))[:, None, None]
    real = reduce_array((vectors.imag**2).sum(axis=(1, 2)), section.comm) < 1e-8
    vectors[real] = vectors[real].real
    return vectors


def _logarithms(
    values: np.ndarray, vectors: np.ndarray, section: Section, periods: int
) -> np.ndarray:
    """zT. A power of the map has lost the phase, which one more map shows."""
    phases = np.angle(values)
    for index, vector in enumerate(vectors if periods > 1 else ()):
        image = section(vector.real.copy()) + 1j * section(vector.imag.copy())
        own = np.angle(reduce_array(np.array([np.vdot(vector, image)]), section.comm)[0])
        phases[index] += 2 * np.pi * np.rint((own * periods - phases[index]) / (2 * np.pi))
    return (np.log(np.abs(values) + 1e-300) + 1j * phases) / periods - section.log_gain
