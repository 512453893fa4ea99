"""Time steps of a system in layers, with the layers along the vector lanes.

A is split as ocean models split their flow, and the two parts take turns by Strang's rule.

    barotropic   the mean over the depth: its current, κ and any decay. All layers have the same
                 matrix, so the plane's implicit step carries them all with one LU.
    baroclinic   the rest: the shear along the layers, the flux between them, and K_z.

Each part keeps constants and mass by itself. The shear and K_z stay together, so that their
dispersion is right even if a column mixes many times in a step.

A *batch* is one field, as a single column of numbers. It is laid out [sheet, row, lane], where a
*sheet* is as many layers as fill a cache line, and the rows are those of a `Wavefront`.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix

from mather_hpc.runtime.lanes import new_lines
from mather_hpc.spaces.linear import baroclinic
from mather_hpc.spaces.linear.baroclinic import QUANTITIES, STABLE, STAGES, Baroclinic
from mather_hpc.spaces.linear.columns import Columns
from mather_hpc.spaces.linear.implicit import Elimination, ImplicitSteps, StepFactors
from mather_hpc.spaces.linear.wavefront import Wavefront

_MOST_SUBSTEPS = 4  # in a row. They lack κ, so more would let wiggles grow round a source.
_POWERS = 4  # of a matrix, which bring the bound on its eigenvalues well below Gershgorin's


class SplitFactors(NamedTuple):
    """One step is `turns` times: half a barotropic step, the `substeps`, and the other half."""

    barotropic: StepFactors
    baroclinic: Baroclinic
    turns: int
    substeps: int


class SplitSteps:
    """Steps of batches of `size` numbers, of which `places` are those of the own unknowns.

    `least_exchanges` [column, inner interface] bounds the diffusion between two layers from below,
    since its interpolation in time may undershoot. `settling` is each column's discharge to the
    bed. All methods are collective.
    """

    def __init__(
        self,
        columns: Columns,
        elimination: Elimination,
        shares: np.ndarray,
        least_exchanges: np.ndarray,
        settling: np.ndarray,
        dtype: DTypeLike,
    ) -> None:
        self._columns, self._shares, self._dtype = columns, shares, dtype
        self._least_exchanges, self._settling = least_exchanges, settling
        self._lanes = lanes = new_lines(0, dtype).shape[1]
        self._sheets = math.ceil(columns.layers / lanes)
        self._band = band = Wavefront.of(columns.plane, STAGES, width=lanes)
        self._plane = ImplicitSteps(elimination, dtype, band.order)
        self._plane_diagonal, halo = columns.plane.diagonal, columns.plane.halo
        self._halo = replace(halo, sent={rank: band.rows[each] for rank, each in halo.sent.items()})

        self.size = self._sheets * halo.size * lanes
        sheets, in_sheet = np.divmod(np.arange(columns.layers), lanes)
        self.places = (
            (sheets * halo.size + band.rows[: halo.own, None]) * lanes + in_sheet
        ).ravel()
        self._scratch = (
            (self._new_lines(), self._new_lines()),
            tuple(self._new_lines() for _ in range(STAGES - 1)),
            new_lines(self._sheets * lanes, dtype),
            new_lines(2 * self._sheets * lanes, dtype).reshape(2, -1, lanes),
        )
        numbers = self._sheets * lanes * len(band.links) + QUANTITIES * columns.layers * halo.own
        baroclinic_bytes = halo.comm.allreduce(numbers * np.dtype(dtype).itemsize)
        self.matrix_bytes = self._plane.matrix_bytes + baroclinic_bytes

    def _new_lines(self) -> np.ndarray:
        return new_lines(self._sheets * self._halo.size, self._dtype)

    def new_batch(self, fields: int) -> np.ndarray:
        """Return zeros for one field, however many there are."""
        return self._new_lines().reshape(-1, 1)

    def release(self) -> None:
        """Free the memory that only `prepare` needs."""
        self._plane.release()

    def arrange_entries(self, entries: np.ndarray) -> np.ndarray:
        """Return them as they are, since their two parts are differences of large numbers."""
        return entries

    def arrange_rows(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each number of a batch, from one for each own unknown."""
        arranged = np.zeros((self.size, *values.shape[1:]), self._dtype)
        arranged[self.places] = values
        return arranged

    def prepare(self, steps: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[SplitFactors]:
        """Return each step, from its arranged entries of A and its dt/V."""
        means, mean_scales, parts = [], [], []
        for matrix, scale in steps:
            mean = baroclinic.summed(self._columns.along, self._plane_diagonal, matrix)
            mean[self._plane_diagonal] += self._settling  # the loss to the bed stays with K_z
            mean_scale = scale[:: self._columns.layers] * self._shares[0]
            part, turns, substeps = self._baroclinic(matrix, mean, mean_scale)
            means.append(self._plane.arrange_entries(mean))
            mean_scales.append(mean_scale / (2 * turns))
            parts.append((part, turns, substeps))
        factors = self._plane.prepare(zip(means, mean_scales, strict=True))
        return [SplitFactors(each, *part) for each, part in zip(factors, parts, strict=True)]

    def _baroclinic(
        self, matrix: np.ndarray, mean: np.ndarray, scale: np.ndarray
    ) -> tuple[Baroclinic, int, int]:
        """Return the substep that is left without the mean, and a step's turns and substeps."""
        band, places, layers = self._band, self._columns.along, self._columns.layers
        scale = np.append(scale[band.order], scale[self._halo.own :])
        along = new_lines(self._sheets * len(band.links), self._dtype)
        layout = places, band.links, band.starts, band.neighbours
        sizes = baroclinic.fill_along(*layout, matrix, mean, scale, self._shares, along)
        needed = max(math.ceil(self._radius(sizes) / STABLE), 1)
        turns = math.ceil(needed / _MOST_SUBSTEPS)
        substeps = math.ceil(needed / turns)
        along /= turns * substeps

        tiles = math.ceil(self._halo.own / self._lanes)
        vertical = new_lines(tiles * QUANTITIES * layers, self._dtype)
        part = Baroclinic(along, vertical.reshape(tiles, QUANTITIES, layers, self._lanes))
        layout = places, band.order, band.starts, self._plane_diagonal
        values = matrix, mean, scale / (turns * substeps), self._shares, self._least_exchanges
        baroclinic.fill_vertical(*layout, *values, *part)
        return part, turns, substeps

    def _radius(self, sizes: np.ndarray) -> float:
        """Return Collatz and Wielandt's bound on the eigenvalues of links of these sizes."""
        band, halo = self._band, self._halo
        matrix = csr_matrix((sizes, band.neighbours, band.starts), (halo.own, halo.size))
        image = np.ones(halo.own)
        for _ in range(_POWERS):
            vector = image + 1e-30  # any positive one gives a bound
            image = matrix @ halo.extended(vector)
        return max(halo.comm.allgather((image / vector).max(initial=0)))

    def step(
        self,
        factors: SplitFactors,
        batches: list[np.ndarray],
        repeats: int,
        sources: list[np.ndarray] | None = None,
    ) -> None:
        """Advance each batch in place by `repeats` steps of c′ = Zc + its arranged source."""
        turns = repeats * factors.turns
        sheets, added = [sheet for batch in batches for sheet in self._sheets_of(batch)], None
        if sources is not None:
            halves = (np.divide(each, 2 * factors.turns, out=self.new_batch(1)) for each in sources)
            added = [sheet for half_turn in halves for sheet in self._sheets_of(half_turn)]
        self._plane.step(factors.barotropic, sheets, 1, added)
        for turn in range(turns):
            for batch in batches:
                for _ in range(factors.substeps):
                    self._substep(factors.baroclinic, batch.reshape(-1, self._lanes))
            self._plane.step(factors.barotropic, sheets, 1 if turn == turns - 1 else 2, added)

    def _sheets_of(self, batch: np.ndarray) -> list[np.ndarray]:
        return list(batch.reshape(self._sheets, -1, self._lanes))

    def _substep(self, part: Baroclinic, c: np.ndarray) -> None:
        band, halo, changes = self._band, self._halo, self._scratch[0]
        for phase, tasks in enumerate(band.phases):
            if halo.sent:
                known = changes[(phase - 1) % 2] if phase else c
                halo.finish(
                    [each for sheet in self._sheets_of(known) for each in halo.begin(sheet)]
                )
            baroclinic.take_stages(tasks, band.starts, band.neighbours, *part, c, *self._scratch)
