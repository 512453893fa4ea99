"""Galerkin's method on a set of waves that grows where the slowest solution spills out of it.

A wall is a mirror: the flow is reflected in it, and only even functions are kept.
"""

import numpy as np
from scipy import sparse

from .driving import Driving
from .estimate import Estimate
from .exponential import exponential_stepper
from .growth import top_exponent

SAMPLES_PER_SIDE = 256


def fourier_rate(flow, tolerance=2e-3, most_waves=6000):
    if flow.open or flow.column or flow.solid:
        raise ValueError("waves need a closed box of uniform depth without obstacles")
    driving = Driving(flow)
    box = _Box(flow, driving)
    waves, rates = box.longest_waves(), []
    while True:
        estimate, sizes = box.solve(waves, 1, tolerance)
        rates.append(estimate.rate)
        # The spill is a generous guess of what the missing waves would add to the decay.
        truncation = box.spill(waves, sizes)[1].sum()
        if len(rates) > 2:
            earlier, latest = abs(np.diff(rates[-3:]))
            truncation = min(truncation, max(latest, earlier / 4))
        if truncation < tolerance * abs(estimate.rate) / 2 or len(waves) >= most_waves:
            break
        waves = box.grow(waves, sizes)
    for refinement in (2, 4, 8):
        coarse, estimate = estimate, box.solve(waves, refinement, tolerance)[0]
        stepping = abs(estimate.rate - coarse.rate) / 3  # stiffness can lower the order to two
        if stepping < tolerance * abs(estimate.rate) / 2:
            break
    return Estimate(estimate.rate, truncation + stepping + estimate.error)


class _Box:
    """Waves are rows of two integers. Across a wall they are cosines, and not negative."""

    def __init__(self, flow, driving):
        self.flow, self.driving = flow, driving
        self.walls = np.array(flow.walls)
        self.unit = 2 * np.pi / (np.array(flow.size) * (1 + self.walls))
        spectra = np.array([self._spectrum(theta) for theta in driving.snapshots])
        # A steady uniform current goes with the diffusion, and is integrated exactly.
        self.current = driving.mean_weights @ spectra[:, :, 0, 0].real
        spectra[:, :, 0, 0] -= self.current
        strength = abs(spectra).max(axis=(0, 1))
        numbers = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in strength.shape]
        shifts = np.stack(np.meshgrid(*numbers, indexing="ij"), -1)
        # A wave counts by its own Péclet number, however faint it is beside the others.
        lengths = np.linalg.norm(shifts * self.unit, axis=-1)
        kept = strength > 1e-3 * flow.diffusivity * np.maximum(lengths, self.unit.min())
        self.shifts = shifts[kept]
        self.velocities = spectra[:, :, kept]  # by snapshot, component and shift
        times = np.random.default_rng(0).random(64) * 1e3 / (driving.top_frequency or 1)
        self.samples = np.tensordot(driving.weights(times), self.velocities, 1)

    def _spectrum(self, theta):
        centres = (np.arange(SAMPLES_PER_SIDE) + 0.5) / SAMPLES_PER_SIDE
        x1, x2 = (centres * side for side in self.flow.size)
        velocity = self.flow.transport_at(x1[:, None], x2, theta)
        for axis in np.flatnonzero(self.walls):
            image = np.flip(velocity, axis + 1).copy()
            image[axis] *= -1
            velocity = np.concatenate([velocity, image], axis + 1)
        # The samples start half a cell from the origin.
        lag1, lag2 = (np.exp(-1j * np.pi * np.fft.fftfreq(n)) for n in velocity.shape[1:])
        return np.fft.fft2(velocity, norm="forward") * np.outer(lag1, lag2)

    def longest_waves(self):
        reach = 4.01 * self.unit.max()
        spans = [
            np.arange(0 if wall else -top, top + 1)
            for wall, top in zip(self.walls, (reach / self.unit).astype(int), strict=True)
        ]
        waves = np.stack(np.meshgrid(*spans), -1).reshape(-1, 2)
        return waves[waves.any(axis=1) & (np.linalg.norm(waves * self.unit, axis=1) < reach)]

    def _damping(self, waves):
        return self.flow.diffusivity * ((waves * self.unit) ** 2).sum(axis=-1)

    def _couplings(self, waves):
        """For each wave and shift: the wave reached, and the vector that multiplies −i·v̂."""
        reached = waves[:, None] + self.shifts
        # The midpoint keeps advection skew even where sampling leaves a little divergence.
        vectors = (waves[:, None] + self.shifts / 2) * self.unit
        reached = np.where(self.walls, abs(reached), reached)

        def images(some):
            return 2.0 ** ((some != 0) & self.walls).sum(axis=-1)

        return reached, vectors * np.sqrt(images(waves)[:, None] / images(reached))[..., None]

    def solve(self, waves, refinement, tolerance):
        reached, vectors = self._couplings(waves)
        rows = _find(reached, waves)
        columns, shifts = np.nonzero(rows >= 0)
        rows, vectors = rows[columns, shifts], vectors[columns, shifts]

        def advection(velocity):
            entries = -1j * (vectors * velocity.T[shifts]).sum(axis=1)
            return sparse.csr_matrix((entries, (rows, columns)), (len(waves),) * 2)

        fastest = max(abs(advection(sample)).sum(axis=1).max() for sample in self.samples[:16])
        passing = abs(self.shifts * self.unit @ self.current).max(initial=0)
        damping = self._damping(waves)
        dt = 1 / max(fastest / 2, passing / 2, 6 * self.driving.top_frequency, 8 * damping.min())
        diagonal = -damping - 1j * (waves * self.unit) @ self.current
        matrices = [advection(velocity) for velocity in self.velocities]
        start = np.random.default_rng(0).standard_normal((len(waves), 2)) @ [1, 1j] / damping
        if self.walls.all():  # cosines are real, and real arithmetic is faster
            diagonal, matrices, start = diagonal.real, [each.real for each in matrices], start.real
        return top_exponent(
            lambda dt: exponential_stepper(diagonal, matrices, self.driving.weights, dt),
            start,
            self.driving,
            dt / refinement,
            tolerance,
        )

    def spill(self, waves, sizes):
        """The waves just outside the set, how fast each would drain it, and their likely sizes."""
        reached, vectors = self._couplings(waves)
        is_new = (_find(reached, waves) < 0) & reached.any(axis=-1)
        moments = np.einsum("tis,tjs->sij", self.samples, self.samples.conj()).real
        forcing = np.einsum("wsi,sij,wsj->ws", vectors, moments / len(self.samples), vectors)
        forcing = np.maximum(forcing, 0)  # against rounding
        _, first, place = np.unique(_key(reached[is_new]), return_index=True, return_inverse=True)
        outside = reached[is_new][first]
        power = np.bincount(place, (forcing * sizes[:, None] ** 2)[is_new])
        coupling, damping = np.bincount(place, forcing[is_new]), self._damping(outside)
        return outside, power / damping, np.sqrt(power / (2 * coupling + damping**2))

    def grow(self, waves, sizes):
        """Two thirds more waves, added layer by layer where the spill is largest."""
        target = 5 * len(waves) // 3
        while len(waves) < target:
            outside, spill, guesses = self.spill(waves, sizes)
            if not len(outside):
                break
            best = np.argsort(-spill)[: min(len(outside) // 3, target // 10) + 1]
            waves, sizes = np.vstack([waves, outside[best]]), np.append(sizes, guesses[best])
        return waves


def _key(waves):
    return waves[..., 0] * 2**20 + waves[..., 1]


def _find(wanted, waves):
    """The row of each wanted wave, or −1."""
    keys, sought = _key(waves), _key(wanted)
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, sought, sorter=order) % len(keys)]
    return np.where(keys[rows] == sought, rows, -1)
