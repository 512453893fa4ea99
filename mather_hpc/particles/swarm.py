"""One rank's particles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mather_hpc.runtime.jit import kernel
from mather_hpc.spaces.tracking import Tracker

INSIDE, SHOWN = 1, 2  # flags: has never left its set; is wanted for a snapshot


@dataclass
class Swarm:
    """The first `count` entries are in use, in no particular order."""

    x: np.ndarray  # the tracker's positions, one column each
    ids: np.ndarray
    homes: np.ndarray  # the set that each started in
    flags: np.ndarray
    count: int

    @classmethod
    def seeded(
        cls, ids: np.ndarray, tracker: Tracker, stored: int, prepared: Any, rule: int
    ) -> "Swarm":
        """Those of the particles `ids` that start in a set."""
        parts = []
        for piece in np.array_split(ids, 1 + len(ids) // 2**18):
            x, shown = tracker.start(piece, stored)
            homes = tracker.classify(np.ascontiguousarray(x), len(piece), prepared, rule)
            flags = (INSIDE + SHOWN * shown).astype(np.int8)
            parts.append([array[..., homes >= 0] for array in (x, piece, homes, flags)])
        x, ids, homes, flags = (
            np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)
        )
        return cls(np.ascontiguousarray(x), ids, homes, flags, len(ids))

    def check(self, labels: np.ndarray, survivors: np.ndarray) -> None:
        """Add to `survivors` those that are still in their sets."""
        self.count = _drop_escaped(
            self.x, self.ids, self.homes, self.flags, self.count, labels, survivors
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """One row per particle."""
        used = slice(self.count)
        return {
            "x": self.x[:, used].T,
            "ids": self.ids[used],
            "homes": self.homes[used],
            "flags": self.flags[used],
        }


@kernel
def _drop_escaped(
    x: np.ndarray,
    ids: np.ndarray,
    homes: np.ndarray,
    flags: np.ndarray,
    count: int,
    labels: np.ndarray,
    survivors: np.ndarray,
) -> int:
    """Mark who left its set, count who did not, and drop those that nobody needs any more.

    Bit 0 of a flag says that the particle has never left; bit 1 that a snapshot will show it.
    """
    i = 0
    while i < count:
        if labels[i] != homes[i]:
            flags[i] &= 2
        if flags[i]:
            survivors[homes[i]] += flags[i] & 1
            i += 1
        else:
            count -= 1
            ids[i], homes[i], flags[i], labels[i] = (
                ids[count],
                homes[count],
                flags[count],
                labels[count],
            )
            for axis in range(len(x)):
                x[axis, i] = x[axis, count]
    return count
