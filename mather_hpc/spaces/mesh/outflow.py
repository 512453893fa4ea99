"""The loss beside an open side that keeps wiggles from starting there.

Where water leaves, c falls to 0 in a thin layer, and a central scheme that does not resolve it
oscillates far upstream. The loss vanishes once the mesh resolves that layer.
"""

from typing import TYPE_CHECKING

import numpy as np

from mather_hpc.spaces.mesh import forms

if TYPE_CHECKING:
    from mather_hpc.spaces.mesh.flow import MeshFlow


def outflow_damping(flow: "MeshFlow", pattern: forms.Pattern, entries: np.ndarray) -> np.ndarray:
    """What each diagonal loses: the larger of its row's and column's sum in the mean of A.

    A tide's own wiggles die within its excursion, and damping them would drain the basin. On an
    uneven mesh a current along the side has such sums too, so the loss is at most what crosses.
    """
    mesh, terms = flow.part.mesh, flow.harmonics
    mean, ones = pattern.matrix(terms.mean(entries)), np.ones(len(pattern.kept))
    gains = forms.inflow(mesh, terms.mean(flow.transport))
    crossing = np.abs(np.bincount(mesh.corners.ravel(), gains.ravel())) * mesh.is_open
    crossing = flow.part.halo.extended(crossing)
    most = np.zeros(mesh.size)
    np.maximum.at(most, mesh.corners, crossing[mesh.corners].max(axis=1, keepdims=True))
    return np.clip(np.maximum(mean @ ones, ones @ mean), 0, most[pattern.kept])
