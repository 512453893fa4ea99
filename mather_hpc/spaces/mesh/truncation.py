"""The set S on a mesh: every node times a ball of harmonics."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.errors import InputError
from mather_hpc.runtime.parallel import Comm, SerialComm
from mather_hpc.spaces.fourier import harmonics_up_to, row_positions
from mather_hpc.spaces.mesh.generator import Coupled
from mather_hpc.spaces.truncation import Truncation, TruncationOptions

if TYPE_CHECKING:
    from mather_hpc.spaces.mesh.flow import MeshFlow


@dataclass(frozen=True, eq=False)
class Product:
    flow: "MeshFlow"
    K: int
    norm: str | None  # None for sums of the named frequencies
    free: tuple[bool, bool]
    rate: float | None = None

    @cached_property
    def _m(self) -> np.ndarray:
        return harmonics_up_to(self.K, self.flow.driving, self.norm, self.flow.constituents)

    @property
    def size(self) -> float:
        return len(self._m) * len(self.flow.space().labels)

    @property
    def settings(self) -> dict[str, Any]:
        return {"modes.K": self.K, "domain.spacing": float(self.flow.spacing)}

    def aimed_at(self, rate: float) -> "Product":
        return replace(self, rate=rate)

    def parts(self, comm: Comm, symmetry: bool = True, twins: bool = True) -> Coupled:
        outermost = row_positions(replace(self, K=max(self.K - 1, 0))._m, self._m) < 0
        return Coupled(self.flow.space(), self._m, outermost, self.rate, twins)

    def matrix(self) -> tuple[csr_matrix, np.ndarray]:
        parts = self.parts(SerialComm())
        return parts.rows(parts.blocks[0]), parts.modes

    def raised(self, in_m: bool) -> "Product":
        if in_m:
            return replace(self, K=self.K + 1 + self.K // 3)
        return replace(self, flow=self.flow.finer)


def truncate(flow: "MeshFlow", options: TruncationOptions) -> Truncation:
    for key, value in (("r", options.r), ("follow", options.follow), ("file", options.listed)):
        if value is not None:
            raise InputError(
                f"modes.{key} counts Fourier waves, and this flow is on a mesh. Remove it; "
                "domain.spacing sets the resolution in space."
            )
    usual = (0, 2, 1, 1, 1, 1, 1)[flow.driving]
    free = (options.K is None and flow.driving > 0, not flow.report.get("given_spacing"))
    return Product(flow, usual if options.K is None else options.K, options.driving_norm, free)
