"""What the transport time scales need of a flow: its named regions, its water and its rivers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from mather_hpc.spaces.flow import Flow


@dataclass(frozen=True, eq=False)
class Zone:
    """A named region, in the user's coordinates. Those lie along the last axis."""

    name: str
    level: Callable[[np.ndarray], np.ndarray]  # positive inside
    landmarks: np.ndarray  # points in it or on its edge, by which a small one is found


class Basin(Protocol):
    @property
    def regions(self) -> list[str]: ...

    @property
    def within(self) -> str | None:
        """The region that this flow is restricted to."""

    @property
    def whole(self) -> "Flow":
        """Without that restriction."""

    @property
    def volumes(self) -> np.ndarray:
        """Of each basis function, indexed [term in time, function]."""

    @property
    def inflow(self) -> np.ndarray | None:
        """The same for the rivers' discharge, if there are any."""

    def currents(self, thetas: np.ndarray) -> np.ndarray:
        """The speed (rms) at each θ, in water of the mean depth."""

    def named(self, named: Mapping[str, Zone], within: str | None) -> "Flow":
        """The whole flow with these regions too, and restricted to one if that is named."""

    def part(self, name: str) -> "Flow":
        """The flow in a region, from which water that leaves is lost."""

    def cover(self, name: str) -> np.ndarray:
        """The share of each of the whole flow's basis functions that lies in a region."""

    def near(self, functions: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Values in the water or within half a cell of it, and 0 elsewhere."""
