"""A basis for functions of x. A function is a row of complex coefficients, one for each member."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from mather_hpc.runtime.index_map import IndexMap
from mather_hpc.spaces.chart import Chart
from mather_hpc.spaces.stepping import Stepper
from mather_hpc.spaces.tracking import Pace, Tracker

if TYPE_CHECKING:
    from mather_hpc.spaces.flow import Flow


class Size(NamedTuple):
    """How fine a space is."""

    key: str  # of the case, as table.key
    value: float  # with which that key gives this space
    resolution: float  # the largest wave, or the number of nodes
    cure: str  # what a user does for a finer one
    is_given: bool = False  # by the flow's own keys, so that a solver may not refine it


class Omission(NamedTuple):
    """Something of the input that a space lacks."""

    effect: float  # an estimate of the relative change of λ
    description: str
    cure: str
    refinement_helps: bool = True


class OuterShell(NamedTuple):
    """The parts of a function that lie in the finest members of a basis."""

    weight: float  # of |f|², in the outermost layer
    dissipation: float  # of |∇f|², in the members that the next smaller space lacks


class Quadrature(NamedTuple):
    values: np.ndarray  # [function, point]
    weights: np.ndarray  # the points' shares of the fluid


class Space(Protocol):
    @property
    def flow(self) -> "Flow": ...

    @property
    def labels(self) -> np.ndarray:
        """A row of integers for each basis function: the n of a mode (m, n)."""

    @property
    def index_map(self) -> IndexMap:
        """Which of all basis functions this rank has. Sums along a function go through it."""

    # For the solvers and the check

    @property
    def size(self) -> Size: ...

    @property
    def omissions(self) -> list[Omission]:
        """From a comparison with the input itself."""

    def finer(self) -> "Space": ...

    def widened(self, resolution: float) -> "Space":
        """A space in which this one's functions can be carried by the flow."""

    def taken_from(self, other: "Space", functions: np.ndarray) -> np.ndarray:
        """Functions of another space of the same flow, interpolated."""

    def outer_shell(self, squares: np.ndarray) -> OuterShell | None:
        """From |f|² of each coefficient. None if no member is finer than another."""

    def stepper(self, step: float | None = None, precise: bool = False) -> Stepper:
        """With the longest sensible step if none is given. Unless `precise`, it may use singles."""

    def bumps(self, count: int, seed: int) -> np.ndarray:
        """Smooth real functions at random places, the same at every resolution."""

    # For sets and figures

    def constant(self) -> np.ndarray:
        """The function 1."""

    def values(self, functions: np.ndarray, x: Any) -> np.ndarray:
        """Indexed [function, *points], and NaN outside the fluid."""

    def quadrature(
        self, functions: np.ndarray, theta: np.ndarray, fine: bool = False
    ) -> Quadrature:
        """For means over the fluid at θ."""

    @property
    def chart(self) -> Chart: ...

    # For particles

    def pace(self) -> Pace: ...

    def tracker(
        self, theta0: np.ndarray, dt: float, seed: int, count: int, wanted: np.ndarray
    ) -> Tracker:
        """Particles need start only near the points of `chart` that are `wanted`."""
