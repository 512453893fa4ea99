"""The protocol of a space: a flow, and a basis for functions of x.

A function is a row of complex coefficients, one for each basis function. A stepper works on real
states of its own instead, whose dot product is the space's inner product.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mather_hpc.spaces.operators import Operators

if TYPE_CHECKING:
    from mather_hpc.spaces.flow import Flow

POSITIVE, LARGE, LARGEST = range(3)  # the rules of CS1; CS2 and CS3; SEBA
OUTSIDE = -1  # the label of a point that is in no set


@dataclass(frozen=True, eq=False)
class Chart:
    """Where functions are stored and drawn: on a grid's axes, or at the corners of cells."""

    coordinates: list[np.ndarray]
    cells: np.ndarray | None = None
    is_open: np.ndarray | None = None  # for each corner


class Stepper(Protocol):
    """The Fokker–Planck equation, for a batch of real states."""

    step: float
    dimension: int  # of the mean-free states

    @property
    def space(self) -> "Space": ...

    def seconds_per_time(self, batch: int, together: bool = True) -> float:
        """A model of the cost. It reads no clock, so that results do not depend on the machine.

        The states are `together` if they share their θ.
        """

    def states(self, functions: np.ndarray) -> np.ndarray:
        """Of the functions' real parts."""

    def functions(self, states: np.ndarray) -> np.ndarray: ...

    def mean_free(self, states: np.ndarray) -> np.ndarray:
        """Without the neutral part, if there is one."""

    def fine_share(self, states: np.ndarray) -> float:
        """Of their dissipation, in the finest basis functions; NaN if all are alike."""

    def weighing(self, theta: np.ndarray) -> np.ndarray:
        """The factors with which the states' dot product is that of the volumes at θ."""

    def advance(
        self, states: np.ndarray, theta: np.ndarray, duration: float, transposed: bool = False
    ) -> np.ndarray:
        """P_θ^duration, or its transpose, on each row. θ is one for all rows, or one for each."""


class Tracker(Protocol):
    """Moves particles. Their positions `x` are its own business, and have one column each."""

    count: int  # of the particles before those outside the sets are dropped

    def start(self, ids: np.ndarray, stored: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions; and which particles are among about `stored` that snapshots show."""

    def move(self, x: np.ndarray, ids: np.ndarray, count: int, first: int, steps: int) -> None:
        """Take the first `count` particles through the steps from number `first` on."""

    def prepare(
        self, functions: np.ndarray, gather: Callable[[np.ndarray], np.ndarray]
    ) -> Sequence:
        """For `classify`, from this rank's times of functions indexed [time, function, basis]."""

    def classify(self, x: np.ndarray, count: int, prepared: Any, rule: int) -> np.ndarray:
        """The set that each particle is in."""

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """The user's coordinates, from and to one row per particle."""


@dataclass(frozen=True)
class Pace:
    """What particles need if the user says nothing."""

    count: int
    check_every: float
    dt: float  # the longest accurate step
    seconds: float  # a model of the cost of one particle's step
    check_seconds: float  # and of the sets at one check


class Space(Protocol):
    @property
    def flow(self) -> "Flow": ...

    @property
    def labels(self) -> np.ndarray:
        """A row of integers for each basis function: the n of a mode (m, n)."""

    @property
    def resolution(self) -> float:
        """Its fineness as one number, in the space's own terms."""

    @property
    def accuracy(self) -> float:
        """The relative change of a rate from this space to `finer()` that counts as settled."""

    @property
    def settings(self) -> dict[str, float]:
        """The case's key that gives it, and its value."""

    def outer_shell(self) -> np.ndarray:
        """Which basis functions are the finest, if some are finer than others."""

    def finer(self) -> "Space": ...

    def widened(self, resolution: float) -> "Space":
        """A space in which this one's functions can be carried by the flow."""

    def operators(self) -> Operators: ...

    def stepper(self, step: float | None = None, precise: bool = False) -> Stepper:
        """With the longest sensible step if none is given. Unless `precise`, it may use singles."""

    def pace(self) -> Pace: ...

    def tracker(
        self, theta0: np.ndarray, dt: float, seed: int, count: int, wanted: np.ndarray
    ) -> Tracker:
        """Particles need start only near the points of `chart` that are `wanted`."""

    def constant(self) -> np.ndarray:
        """The function 1."""

    def bumps(self, count: int, seed: int) -> np.ndarray:
        """Smooth real functions at random places, the same at every resolution."""

    def values(self, functions: np.ndarray, x: Any) -> np.ndarray:
        """Indexed [function, *points], and NaN outside the fluid."""

    def quadrature(self, functions: np.ndarray, fine: bool = False) -> np.ndarray:
        """The values at the points over which means are taken, one row per function."""

    def weights(self, theta: np.ndarray) -> np.ndarray | None:
        """Those points' shares of the fluid; None if they are equal."""

    def chart(self) -> Chart: ...

    def on_chart(self, functions: np.ndarray) -> np.ndarray:
        """The real parts at the chart's points."""

    def chart_weights(self, theta: np.ndarray) -> np.ndarray | None: ...

    def chart_areas(self) -> np.ndarray: ...

    def taken_from(self, other: "Space", functions: np.ndarray) -> np.ndarray:
        """Functions of a coarser copy of this space."""

    def resampler(self, x: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """From values on the chart to the nearest values to x; and which x are in the fluid."""


def labels_of(values: np.ndarray, rule: int) -> np.ndarray:
    """The set at each point, from functions (first axis) that are scaled to a level of 1."""
    return np.where(margin_of(values, rule) > 0, _home(values, rule), OUTSIDE).astype(np.int8)


def margin_of(values: np.ndarray, rule: int) -> np.ndarray:
    """A continuous function that is positive exactly in the sets."""
    if rule == POSITIVE:
        return values[0]
    return (values.max(axis=0) if rule == LARGEST else np.linalg.norm(values, axis=0)) - 1


def _home(values: np.ndarray, rule: int) -> np.ndarray | int:
    return values.argmax(axis=0) if rule == LARGEST else 0
