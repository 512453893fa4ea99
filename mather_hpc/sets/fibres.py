"""The sets' functions and labels on the chart at a few times: what files store and figures show.

A frame is one of those times. The chart is the space's points for files and figures: a grid, or
a mesh's nodes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mather_hpc.errors import InputError
from mather_hpc.runtime.parallel import Comm, SerialComm, map_over_ranks
from mather_hpc.sets.family import Sets
from mather_hpc.spaces.chart import Cells
from mather_hpc.spaces.membership import OUTSIDE

_MOST_DECAY_TIMES = 1000  # through which sequential sets are followed for a map
_CURES = {  # for a set that is empty, or is the whole domain
    "CS1": "Try another sets.mode or sets.theta0",
    "CS2": 'Try sets.method = "CS1", or a sets.q nearer 1',
    "CS3": (
        '|g| may be constant, as for a travelling wave. Try sets.method = "CS1" or "CS2", or '
        "a sets.q nearer 1"
    ),
    "SEBA": 'Lower sets.count or sets.q, or try sets.method = "CS1"',
}


@dataclass(frozen=True, eq=False)
class Fibres:
    """The sets at a rank's own points of the chart, in a few frames along θ₀ + αt.

    Points are indexed x1, x2, .. on a grid, and by one number on a mesh. The fields are stored in
    result files under their names.
    """

    time: np.ndarray
    theta: np.ndarray  # [frame, angle]
    coordinates: list[np.ndarray]  # the chart's
    values: np.ndarray  # [frame, function, *points], scaled so that the level of a set is 1
    labels: np.ndarray  # [frame, *points]: the set's number, or −1
    volumes: np.ndarray  # each set's fraction of the fluid at t = 0
    report: dict[str, Any]  # what else was found, as JSON: the summary's "sets" and "cores"
    cells: Cells | None = None  # the chart's, or None for a grid

    def at(self, time: float, sets: Sets) -> np.ndarray:
        """Return the sets' functions on the chart, as [function, *points]: stored, or anew."""
        if sets.is_sequential and time * -sets.eigenvalue.real > _MOST_DECAY_TIMES:
            raise InputError(
                "these sets are followed forward from t = 0, and that time is over "
                f"{_MOST_DECAY_TIMES} decay times later. Ask for an earlier one."
            )
        stored = np.flatnonzero(self.time == time)
        return self.values[stored[0]] if len(stored) else sets.on_chart(time)[0]


def evaluate_fibres(sets: Sets, times: np.ndarray, report: dict[str, Any], comm: Comm) -> Fibres:
    """Collective. Return the frames at these times, of which the first is 0.

    `report` is what was found while the sets were chosen. For SEBA it gains "minima": each
    sparse function's minimum over its maximum, which is near 0 for a reliable set.
    """
    chart, recipe = sets.space.chart, sets.recipe
    # The ranks share out the times, unless each time follows from the one before, or the ranks
    # already share out the chart's points.
    over_times = SerialComm() if sets.is_sequential else chart.index_map.spare(comm)
    frames = map_over_ranks(over_times, sets.on_chart, times.tolist())
    values = np.array([values for values, _ in frames])
    labels = np.array([labels for _, labels in frames])
    volumes = _volumes(sets, labels[0])
    if recipe.method == "SEBA" and "minima" not in report:
        report = report | {"minima": sets.seba_minima().tolist()}
    return Fibres(
        time=times,
        theta=sets.flow.theta(recipe.theta0, times),
        coordinates=chart.coordinates,
        values=values,
        labels=labels,
        volumes=volumes,
        report=report,
        cells=chart.cells,
    )


def _volumes(sets: Sets, labels: np.ndarray) -> np.ndarray:
    """Return each set's fraction of the fluid at t = 0, and refuse a set that is trivial."""
    chart, method = sets.space.chart, sets.recipe.method
    weights = chart.weights(sets.recipe.theta0)
    # OUTSIDE is −1, so bin 0 has the fluid in no set, and bin k + 1 has set k.
    totals = chart.index_map.sum(np.bincount(labels.ravel() - OUTSIDE, weights, sets.count + 1))
    outside, inside = totals[0], totals[1:]
    if not inside.all():
        fault = "is empty"
    elif sets.count == 1 and not outside:
        fault = "fills the whole domain"
    else:
        return inside / totals.sum()
    raise InputError(
        f"the {method} set {fault} at t = 0. {_CURES[method]}; --resume reuses the spectrum."
    )
