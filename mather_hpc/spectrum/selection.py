"""Which eigenvalues are wanted. A lower score is better, and an infinite one is never wanted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mather_hpc.blocks import Block
from mather_hpc.flow.field import Flow
from mather_hpc.spectrum.patches import Box, Disc, Interval, Patch, uncovered


@dataclass(frozen=True)
class Request:
    """What the user asks of the spectrum, with the defaults filled in."""

    count: int
    shift: complex | None
    window: float
    solver: str
    symmetry: bool
    memory: float  # bytes a rank


def default_window(flow: Flow) -> float:
    """Half the spacing of the near-copies z + 2πi m·α, so each family has a member inside."""
    return float(np.pi * np.abs(flow.alpha).min(initial=np.inf))


@dataclass(frozen=True)
class Rightmost:
    """The non-neutral eigenvalues of largest real part with |Im z| ≤ window."""

    count: int
    window: float
    tie: float  # eigenvalues closer than this are equal
    flow: Flow

    def score(self, z: np.ndarray) -> np.ndarray:
        wanted = (np.abs(z.imag) <= self.window + self.tie) & (z.real < 0)
        return np.where(wanted, -z.real, np.inf)

    def box(self, block: Block, cutoff: float) -> Box | None:
        """Where the block could have an eigenvalue that scores `cutoff` or better."""
        if block.least_damping > cutoff:
            return None
        # −λ‖f‖² = ½ε²‖∇f‖², and advection turns f no faster than |v|·‖∇f‖ / ‖f‖.
        gradient = np.sqrt(2 * min(cutoff, block.most_damping)) / self.flow.epsilon
        height = min(self.window + self.tie, block.rotation + self.flow.speed_bound * gradient)
        return Box(-cutoff, -block.least_damping, -height, height)

    def gaps(self, block: Block, cutoff: float, patches: Sequence[Patch]) -> list[Interval]:
        box = self.box(block, cutoff)
        return uncovered(box, patches) if box else []


@dataclass(frozen=True)
class Nearest:
    """The eigenvalues nearest a shift, the neutral ones included."""

    count: int
    shift: complex
    tie: float

    def score(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z - self.shift)

    def box(self, block: Block, cutoff: float) -> Box | None:
        across = max(self.shift.real + block.least_damping, 0)
        if across > cutoff:
            return None
        half = np.sqrt(cutoff**2 - across**2)
        low, high = self.shift.imag - half, self.shift.imag + half
        return Box(self.shift.real - cutoff, -block.least_damping, low, high)

    def gaps(self, block: Block, cutoff: float, patches: Sequence[Patch]) -> list[Interval]:
        box = self.box(block, cutoff)
        discs = (patch for patch in patches if isinstance(patch, Disc))
        if not box or any(disc.radius >= cutoff + abs(disc.centre - self.shift) for disc in discs):
            return []
        return uncovered(box, patches)


Selection = Rightmost | Nearest


def ranking(z: np.ndarray, score: np.ndarray, tie: float) -> list[np.ndarray]:
    """Indices from best to worst, with those of a repeated eigenvalue together.

    Among equal scores the smallest |Im z| comes first, and +Im z before −Im z.
    """
    groups = [np.arange(len(z))]
    for key in (score, np.abs(z.imag), -z.imag, -z.real):
        ordered = (group[np.argsort(key[group], kind="stable")] for group in groups)
        groups = [
            part
            for group in ordered
            for part in np.split(group, np.flatnonzero(np.diff(key[group]) > tie) + 1)
        ]
    return [group for group in groups if len(group)]
