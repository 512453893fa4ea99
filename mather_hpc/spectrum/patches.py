"""Parts of the complex plane in which every eigenvalue of a block is known."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from mather_hpc.spectrum.filter import Filter

Interval = tuple[float, float]


@dataclass(frozen=True)
class Box:
    left: float
    right: float
    low: float
    high: float


@dataclass(frozen=True)
class Disc:
    """What shift-and-invert finds: the eigenvalues nearest a shift."""

    centre: complex
    radius: float

    def contains(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z - self.centre) < self.radius

    def span(self, box: Box) -> Interval | None:
        """The heights at which the patch covers the box from side to side."""
        if self.radius == np.inf:
            return -np.inf, np.inf
        across = max(abs(self.centre.real - box.left), abs(self.centre.real - box.right))
        if across >= self.radius:
            return None
        half = np.sqrt(self.radius**2 - across**2)
        return self.centre.imag - half, self.centre.imag + half


@dataclass(frozen=True)
class Passband:
    """What the filter finds: the eigenvalues that it damps least."""

    filter: Filter
    level: float

    def contains(self, z: np.ndarray) -> np.ndarray:
        return np.abs(self.filter(z)) > self.level

    def span(self, box: Box) -> Interval | None:
        if box.left == -np.inf:
            return None
        heights = np.linspace(0, 3 / self.filter.width, 301)
        inside = np.logical_and.accumulate(self.contains(box.left + 1j * heights))
        return (-heights[inside][-1], heights[inside][-1]) if inside[0] else None


Patch = Disc | Passband
EVERYWHERE = Disc(0j, np.inf)


def uncovered(box: Box, patches: Sequence[Patch]) -> list[Interval]:
    """The ranges of heights at which the patches leave some of the box open."""
    gaps = [(box.low, box.high)]
    for low, high in filter(None, (patch.span(box) for patch in patches)):
        below = [(a, min(b, low)) for a, b in gaps if a < low]
        above = [(max(a, high), b) for a, b in gaps if b > high]
        gaps = below + above
    return gaps


def to_numbers(patch: Patch) -> np.ndarray:
    if isinstance(patch, Disc):
        return np.array([patch.centre.real, patch.centre.imag, patch.radius])
    return np.array([*astuple(patch.filter), patch.level])


def from_numbers(numbers: np.ndarray) -> Patch:
    if len(numbers) == 3:
        return Disc(complex(*numbers[:2]), numbers[2])
    return Passband(Filter(*numbers[:-1]), numbers[-1])
