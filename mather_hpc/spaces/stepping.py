"""What the cocycle needs of a space: time steps of the Fokker–Planck equation.

A stepper works on real states of its own, one in each row. The layers above combine rows, and
leave every sum along a row to `inner`, `orthonormal` and the index map, as a row may be spread.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.runtime.parallel import Comm

if TYPE_CHECKING:
    from mather_hpc.spaces.space import Space


class Stepper(ABC):
    space: "Space"
    index_map: IndexMap  # of a state's entries
    step: float
    dimension: int  # of the mean-free states

    @abstractmethod
    def advance(
        self, states: np.ndarray, theta: np.ndarray, duration: float, transposed: bool = False
    ) -> np.ndarray:
        """P_θ^duration, or its transpose, on each row. θ is one for all rows, or one for each."""

    @abstractmethod
    def seconds_per_time(self, batch: int, together: bool = True) -> float:
        """A model of the cost. It reads no clock, so that results do not depend on the machine.

        The states are `together` if they share their θ.
        """

    @abstractmethod
    def batches(self, thetas: np.ndarray) -> list[slice]:
        """The runs of states at these θ that are stepped at the price of one."""

    @property
    def largest_team(self) -> int:
        """The ranks that can share the steps of one batch with profit."""
        return 1

    def for_own_orbits(self) -> "Stepper":
        """Collective: the one to use if there are orbits enough for every rank."""
        return self

    def in_team(self, team: Comm) -> "Stepper":
        """One whose `advance` is collective over these ranks, which all give it the same."""
        return self

    @abstractmethod
    def states(self, functions: np.ndarray) -> np.ndarray:
        """Of the functions' real parts."""

    @abstractmethod
    def functions(self, states: np.ndarray) -> np.ndarray:
        """Their coefficients, which are real if the basis is."""

    @abstractmethod
    def mean_free(self, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Less their means over the volumes at θ, which P keeps; unless water can leave."""

    @abstractmethod
    def weighing(self, theta: np.ndarray) -> np.ndarray:
        """The factors with which `inner` is the inner product of the volumes at θ."""

    def inner(self, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Of each state with each of the others, weighted by the mean volumes."""
        return self.index_map.sum(states @ others.T)

    def orthonormal(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows Q and the triangle R of states = RᵀQ."""
        q, r = np.linalg.qr(states.T)
        return np.ascontiguousarray(q.T), r
