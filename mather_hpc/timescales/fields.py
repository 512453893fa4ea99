"""A solution of the transport equation, such as a residence time, at every node and phase."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mather_hpc.spaces.cycle import Cycle
from mather_hpc.spaces.harmonics import Harmonics, spread_angles
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.time_terms import Blend, TimeTerms

_PHASES = (1, 101, 601, 1511)  # for 0, 1, 2 and more angles. Primes, on which nothing aliases
_PHASES_AT_ONCE = 16  # of a record, so that they need only a few of its snapshots


def all_phases(flow: NodalFlow) -> np.ndarray:
    """Return the θ, one in each row, over which a flow that goes on for ever is averaged."""
    count = _PHASES[min(flow.driving, 3)]
    if isinstance(flow.terms, Cycle):
        count = max(count, 2 * len(flow.terms.phases) + 1)
    return spread_angles(count, flow.driving)


@dataclass(frozen=True, eq=False)
class Field:
    """Its terms in time need not be the flow's. Whatever sums over the nodes is collective.

    A `cover` is the share of each own node's volume that lies in a region.
    """

    flow: NodalFlow
    terms: TimeTerms
    values: np.ndarray  # [term, own node]

    def gathered(self) -> "Field":
        """Collective. Return the whole field, which one rank can use alone."""
        return Field(self.flow.gathered(), self.terms, self.flow.index_map.shared(self.values))

    @property
    def phases_for_peaks(self) -> np.ndarray:
        """The θ among which its extremes are sought: its own knots and those between, if any."""
        if isinstance(self.terms, Snapshots):
            knots = self.terms.knots.clip(0, 1)
            return np.concatenate([knots, (knots[1:] + knots[:-1]) / 2])[:, None]
        return all_phases(self.flow)

    def function(self, theta: np.ndarray) -> np.ndarray:
        """Return the values of the own nodes at one θ."""
        return self.terms.at(theta, self.values).astype(float, copy=False)

    def functions(self, thetas: np.ndarray) -> np.ndarray:
        """Return the values of the own nodes, indexed [θ, node]."""
        return self.terms.at_each(thetas, self.values).astype(float)

    def near(self, thetas: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the values at points x, indexed [θ, *points]: 0 on land, and never negative."""
        return np.maximum(self.flow.values_near(self.functions(thetas), x), 0)

    def _runs(self, thetas: np.ndarray) -> Iterator[tuple[Blend, Blend]]:
        """Yield the weights of V's terms and of the field's, for one run of phases at a time."""
        is_record = not (
            isinstance(self.terms, Harmonics) and isinstance(self.flow.terms, Harmonics)
        )
        runs = 1 + len(thetas) // _PHASES_AT_ONCE if is_record else 1
        for run in np.array_split(thetas, runs):
            if len(self.flow.volumes) > 1:
                yield self.flow.terms.blend(run), self.terms.blend(run)
            else:
                yield Blend(slice(0, 1), np.ones((len(run), 1))), self.terms.blend(run)

    def contents(self, thetas: np.ndarray, cover: np.ndarray | float = 1.0) -> np.ndarray:
        """Return two rows, with a column for each θ: ∫c dV and ∫dV, over the covered water."""
        columns = []
        for of_volumes, of_field in self._runs(thetas):
            volumes = self.flow.volumes[of_volumes.terms] * cover
            products = volumes @ self.values[of_field.terms].T  # [term of V, term of c]
            integrals = (of_volumes.weights @ products * of_field.weights).sum(axis=1)
            columns.append([integrals, of_volumes.weights @ volumes.sum(axis=1)])
        return self.flow.index_map.sum(np.hstack(columns))

    def means(self, thetas: np.ndarray, cover: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the mean over the covered water at each θ."""
        integrals, volumes = self.contents(thetas, cover)
        return integrals / volumes

    def mean_contents(self, thetas: np.ndarray) -> np.ndarray:
        """Return two rows, with a column for each own node: the means of Vc and V over the θ."""
        key = thetas.tobytes()
        if key not in self._mean_contents:
            totals = np.zeros((2, self.values.shape[1]))
            for of_volumes, of_field in self._runs(thetas):
                volumes = self.flow.volumes[of_volumes.terms]
                products = of_volumes.weights.T @ of_field.weights  # [term of V, term of c]
                totals[0] += (products @ self.values[of_field.terms] * volumes).sum(axis=0)
                totals[1] += of_volumes.weights.sum(axis=0) @ volumes
            self._mean_contents[key] = totals / len(thetas)
        return self._mean_contents[key]

    @cached_property
    def _mean_contents(self) -> dict[bytes, np.ndarray]:
        return {}

    def mean(self, thetas: np.ndarray, cover: np.ndarray | float = 1.0) -> float:
        """Return the mean over the covered water and over these phases."""
        integral, volume = self.flow.index_map.sum((self.mean_contents(thetas) * cover).sum(axis=1))
        return float(integral / volume)

    def mass(self, thetas: np.ndarray) -> float:
        """Return ∫c dV, on average over these phases."""
        return float(self.flow.index_map.sum(self.mean_contents(thetas)[0].sum()))

    def typical_value(self, thetas: np.ndarray) -> float:
        """Return ∫c²dV / ∫|c|dV of the mean in time: the value at which most of a plume lies."""
        contents, volumes = self.mean_contents(thetas)
        sums = self.flow.index_map.sum([(contents**2 / volumes).sum(), np.abs(contents).sum()])
        return float(sums[0] / sums[1]) if sums[1] else 0.0

    def mean_in_time(self, thetas: np.ndarray) -> "Field":
        """Return the steady field that is this one's mean over the phases."""
        weights = np.zeros(len(self.terms))
        for _, blend in self._runs(thetas):
            weights[blend.terms] += blend.weights.sum(axis=0) / len(thetas)
        steady = Harmonics(np.zeros((0, self.flow.driving), int))
        return Field(self.flow, steady, weights[None] @ self.values)

    def extremes(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each own node's least and greatest value while it is wet, counting 0 as one."""
        lows, highs = np.zeros((2, self.values.shape[1]))
        for run in np.array_split(thetas, 1 + len(thetas) // _PHASES_AT_ONCE):
            values = np.where(self.flow.is_wet(run), self.terms.at_each(run, self.values), 0)
            lows, highs = (
                np.minimum(lows, values.min(axis=0)),
                np.maximum(highs, values.max(axis=0)),
            )
        return lows, highs

    def undershoots(self, thetas: np.ndarray) -> np.ndarray:
        """Return how far each own node falls below 0, as a share of the whole field's peak."""
        lows, highs = self.extremes(thetas)
        return -lows / (self.flow.index_map.max(highs.max(initial=0)) + 1e-300)

    def peak(self, thetas: np.ndarray) -> float:
        """Return the greatest value that two neighbouring nodes reach while wet, at any of the θ.

        One node alone does not count: where it has hardly any water, the scheme can overshoot.
        """
        system = self.flow.system
        _, peaks = self.extremes(thetas)
        pattern = system.pattern
        peaks = pattern.halo.extended(peaks[system.free])
        shared = np.minimum(peaks[pattern.rows], peaks[pattern.columns])
        is_beside = pattern.rows // system.layers != pattern.columns // system.layers
        return float(system.unknowns.max(shared.max(initial=0, where=is_beside)))
