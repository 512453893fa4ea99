"""The set S in Fourier space, where Γ_S has a formula and splits by the flow's symmetries."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.errors import InputError
from mather_hpc.runtime.parallel import Comm
from mather_hpc.spaces.truncation import TruncationOptions
from mather_hpc.spaces.waves.modes import (
    Balls,
    ModeSet,
    default_resolution,
    outer_shell_of_listed,
    usual_norm,
)
from mather_hpc.spaces.waves.rows import Generator
from mather_hpc.spaces.waves.splitting import Decomposition

if TYPE_CHECKING:
    from mather_hpc.spaces.waves.flow import WaveFlow

_GROWTH = 1.25


@dataclass(frozen=True, eq=False)
class WaveTruncation:
    flow: "WaveFlow"
    shape: Balls | ModeSet
    free: tuple[bool, bool] = (False, False)

    @property
    def size(self) -> float:
        shape = self.shape
        return len(shape) if isinstance(shape, ModeSet) else shape.estimated_size(self.flow)

    @property
    def settings(self) -> dict[str, Any]:
        if isinstance(self.shape, ModeSet):
            return {}
        return {
            "modes.K": self.shape.K,
            "modes.r": float(self.shape.r),
            "modes.driving_norm": self.shape.driving_norm,
        }

    def aimed_at(self, rate: float) -> "WaveTruncation":
        return self

    def parts(self, comm: Comm, symmetry: bool = True, twins: bool = True) -> Decomposition:
        shape = self.shape
        if isinstance(shape, ModeSet):
            modes, outer_shell = shape, partial(outer_shell_of_listed, shape)
        else:
            modes = shape.modes(self.flow)
            outer_shell = partial(shape.outer_shell, modes, self.flow)
        return Decomposition(Generator(self.flow, modes), outer_shell, comm, symmetry, twins)

    def matrix(self) -> tuple[csr_matrix, np.ndarray]:
        modes = self.shape if isinstance(self.shape, ModeSet) else self.shape.modes(self.flow)
        return Generator(self.flow, modes).rows(np.arange(len(modes))), modes.table

    def raised(self, in_m: bool) -> "WaveTruncation":
        balls = self.shape
        assert isinstance(balls, Balls)
        if in_m:
            return replace(self, shape=replace(balls, K=max(ceil(_GROWTH * balls.K), balls.K + 1)))
        return replace(self, shape=replace(balls, r=ceil(_GROWTH * balls.r)))


def truncate(flow: "WaveFlow", options: TruncationOptions) -> WaveTruncation:
    if options.listed is not None:
        return WaveTruncation(flow, ModeSet.from_rows(options.listed, flow.driving))
    if options.r is not None and options.r < flow.domain.wave_scales.min():
        raise InputError(
            f"modes.r = {options.r:g} keeps only the neutral modes n = 0. Raise it to 1 or more."
        )
    K, r = default_resolution(flow)
    K = K if options.K is None else options.K
    return WaveTruncation(
        flow,
        Balls(
            K,
            options.r or r,
            options.driving_norm or usual_norm(flow),
            options.physical_norm,
            options.follow,
        ),
        (False, options.r is None and not flow.driving),
    )
