"""What is known of one block's spectrum, and where to look next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mather_hpc.spaces.truncation import Block
from mather_hpc.spectrum.matrix.wanted import Selection, Strip

# One eigenvalue: the finding it came from, its place there, and whether it is that one's conjugate.
ORIGIN = np.dtype([("z", complex), ("finding", int), ("column", int), ("conjugated", bool)])

# Strips end at odd heights, where no eigenvalue lies: both neighbours could claim it, or neither.
_OVERLAP = 0.137  # of the typical rate


@dataclass(frozen=True)
class Finding:
    """All eigenvalues of a block within a strip, from one solve."""

    strip: Strip  # its cutoff is −∞ if the solve ran out of room
    values: np.ndarray
    steps: int = 0  # what it cost


@dataclass(frozen=True)
class Coverage:
    block: Block
    selection: Selection
    findings: tuple[Finding, ...] = ()

    def extended(self, finding: Finding) -> "Coverage":
        return replace(self, findings=(*self.findings, finding))

    @property
    def shortfalls(self) -> int:
        return sum(finding.strip.cutoff == -np.inf for finding in self.findings)

    @cached_property
    def _views(self) -> list[tuple[Strip, int, bool]]:
        """Each strip, and for a real block its mirror image."""
        return [
            (finding.strip.mirrored() if mirrored else finding.strip, index, mirrored)
            for index, finding in enumerate(self.findings)
            for mirrored in (False, True)[: 1 + self.block.is_real]
        ]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of the block and its twin. Where strips overlap, the earlier one counts."""
        parts = [np.empty(0, ORIGIN)]
        for position, (_, index, conjugated) in enumerate(self._views):
            values = self.findings[index].values
            part = np.empty(len(values), ORIGIN)
            part["z"] = values.conj() if conjugated else values
            part["finding"], part["column"], part["conjugated"] = (
                index,
                range(len(part)),
                conjugated,
            )
            for earlier, _, _ in self._views[:position]:
                part = part[~earlier.contains(part["z"], self.selection)]
            parts.append(part)
        own = np.concatenate(parts)
        if not self.block.has_twin:
            return own
        twin = own.copy()
        twin["z"], twin["conjugated"] = own["z"].conj(), True
        return np.concatenate([own, twin])

    def gaps(self, cutoff: float, unvisited: bool = False) -> list[tuple[float, float]]:
        """The ranges of Im z in which a wanted eigenvalue could still be hiding.

        With `unvisited`, only those in which no solve has succeeded yet, to whatever depth.
        """
        gaps = list(filter(None, [self.selection.heights(self.block, cutoff)]))
        for strip, _, _ in self._views:
            if strip.cutoff >= cutoff or (unvisited and strip.cutoff > -np.inf):
                below = [(low, min(high, strip.low)) for low, high in gaps if low < strip.low]
                above = [(max(low, strip.high), high) for low, high in gaps if high > strip.high]
                gaps = below + above
        return gaps

    def next_strip(self, cutoff: float, rate: float, whole_gap: bool) -> Strip:
        """Work outwards from the selection's centre, in strides that lengthen while cheap.

        The strip's cutoff is the deepest that is worth going for now.
        """
        stride, centre = (
            np.inf if whole_gap else self.selection.stride * rate,
            self.selection.centre,
        )
        unvisited = self.gaps(cutoff, unvisited=True)
        for last in self.findings[-1:]:
            longer = last.steps < 150 or cutoff == np.inf  # cheap, or too few eigenvalues so far
            stride = max((last.strip.high - last.strip.low) * (1.9 if longer else 1), stride)
        low, high = min(
            unvisited or self.gaps(cutoff),
            key=lambda gap: (max(gap[0] - centre, centre - gap[1], 0), -gap[0]),
        )
        if low < centre < high:
            low = centre if self.block.is_real else max(low, centre - stride / 2)
        if high <= centre:
            low = max(low, high - stride)
        else:
            high = min(high, low + stride)
        overlap = _OVERLAP * rate
        strip = Strip(np.inf, low - overlap, high + overlap)
        # Going deep is expensive, and the heights not yet seen may well make it needless.
        # With no cutoff yet, a last strip that holds no eigenvalue would have no bottom at all.
        unseen = self.extended(Finding(strip, np.empty(0))).gaps(cutoff, unvisited=True)
        if unvisited and (unseen or (cutoff == np.inf and self.findings)):
            return replace(strip, cutoff=self.selection.first_depth(self.block, high - low))
        return strip
