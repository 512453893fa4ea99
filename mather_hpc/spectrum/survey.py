"""What is known of one block's spectrum, and where to look next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mather_hpc.blocks import Block
from mather_hpc.spectrum.patches import Disc, Interval, Patch
from mather_hpc.spectrum.selection import Nearest, Selection

# One eigenvalue: the finding it came from, its place there, and whether it is that one's conjugate.
ORIGIN = np.dtype([("z", complex), ("finding", int), ("column", int), ("conjugated", bool)])


@dataclass(frozen=True)
class Finding:
    """All eigenvalues of a block within a patch, from one solve."""

    patch: Patch
    values: np.ndarray
    half_height: float = 0.0  # that it aimed to cover
    fell_short: bool = False  # it ran out of room before it had covered that


@dataclass(frozen=True)
class Aim:
    """Cover the heights from `low` to `high`, with a shift if one is used."""

    low: float
    high: float
    shift: complex


@dataclass(frozen=True)
class Survey:
    block: Block
    findings: tuple[Finding, ...] = ()

    def extended(self, finding: Finding) -> "Survey":
        return replace(self, findings=(*self.findings, finding))

    @property
    def shortfalls(self) -> int:
        return sum(finding.fell_short for finding in self.findings)

    @cached_property
    def _views(self) -> list[tuple[Patch, int, bool]]:
        """Each patch; for a real block, also the mirror image of each that is off the axis."""
        views: list[tuple[Patch, int, bool]] = []
        for index, finding in enumerate(self.findings):
            patch = finding.patch
            views.append((patch, index, False))
            if self.block.is_real and isinstance(patch, Disc) and patch.centre.imag:
                views.append((Disc(patch.centre.conjugate(), patch.radius), index, True))
        return views

    @property
    def patches(self) -> list[Patch]:
        return [patch for patch, _, _ in self._views]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of the block and its twin. Where patches overlap, the earlier one counts."""
        parts = [np.empty(0, ORIGIN)]
        for position, (_, index, conjugated) in enumerate(self._views):
            values = self.findings[index].values
            part = np.empty(len(values), ORIGIN)
            part["z"] = values.conj() if conjugated else values
            part["finding"], part["column"], part["conjugated"] = index, range(len(part)), conjugated
            for earlier in self.patches[:position]:
                part = part[~earlier.contains(part["z"])]
            parts.append(part)
        own = np.concatenate(parts)
        if not self.block.has_twin:
            return own
        twin = own.copy()
        twin["z"], twin["conjugated"] = own["z"].conj(), True
        return np.concatenate([own, twin])

    def gaps(self, selection: Selection, cutoff: float) -> list[Interval]:
        """The heights at which a wanted eigenvalue could still be hiding."""
        return selection.gaps(self.block, cutoff, self.patches)

    def next_aim(self, selection: Selection, cutoff: float, rate: float) -> Aim:
        """Work outwards from the real axis, in strides that hold a few dozen eigenvalues."""
        if isinstance(selection, Nearest):
            return Aim(-np.inf, np.inf, selection.shift)
        half = 10 * rate
        for last in self.findings[-1:]:
            crowded = last.fell_short or len(last.values) > 40
            half = max(last.half_height * (0.7 if crowded else 1.6), rate)
        low, high = min(
            self.gaps(selection, cutoff), key=lambda gap: (max(gap[0], -gap[1], 0), -gap[0])
        )
        if low >= 0:
            high = min(high, low + 2 * half)
        elif high <= 0:
            low = max(low, high - 2 * half)
        else:
            low, high = max(low, -half), min(high, half)
        # Further right, a disc takes in fewer unwanted eigenvalues, but they converge more slowly.
        offset = max(0.5 * (high - low) / 2, 0.3 * rate)
        return Aim(low, high, complex(offset - self.block.least_damping, (low + high) / 2))
