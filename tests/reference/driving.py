"""The flow at any time as a weighted sum of a few snapshots.

The snapshots are picked among random angles, since a regular grid of them can miss a harmonic.
"""

import numpy as np
from scipy.linalg import qr

PROBES, CANDIDATES, SAMPLES_PER_TURN = 600, 128, 512


class Driving:
    """`snapshots` holds angles; `period` is 0 for a steady flow and None if it never repeats."""

    def __init__(self, flow):
        self.flow, self.alpha = flow, np.array(flow.alpha, float)
        random = np.random.default_rng(0)
        points = random.random((2, PROBES)) * np.array(flow.size)[:, None]
        points = points[:, flow.is_water(*points)]
        angles = random.random((len(self.alpha), CANDIDATES if len(self.alpha) else 1))
        readings = self._read(points, angles)

        triangle, order = qr(readings, mode="r", pivoting=True)
        pivots = abs(triangle.diagonal())
        chosen = order[: np.count_nonzero(pivots > 1e-6 * pivots[0])]
        if len(chosen) > CANDIDATES // 2:
            raise ValueError("the flow is not a sum of a few patterns")
        self.snapshots = angles[:, chosen].T

        # As many probes as there are snapshots suffice to tell the weights.
        basis, _ = qr(readings[:, chosen], mode="economic")
        telling = qr(basis.T, mode="r", pivoting=True)[1][: len(chosen)]
        self._probes = points[:, np.unique(telling % points.shape[1])]
        self._unmix = np.linalg.pinv(self._read(self._probes, self.snapshots.T))
        self.mean_weights = self._weights_at(random.random((len(self.alpha), 4096))).mean(axis=0)

        harmonics = [self._harmonics(points, angles[:, 0], j) for j in range(len(self.alpha))]
        tones = [abs(a) * strong for a, (strong, _) in zip(self.alpha, harmonics, strict=True)]
        self.top_frequency = sum(each.max(initial=0) for each in tones)
        self.longest_beat = _longest_beat(np.concatenate([[], *tones]))
        self.period = None if len(self.alpha) else 0
        if len(self.alpha) == 1:
            self.period = 1 / abs(self.alpha[0]) / max(harmonics[0][1], 1)

    def weights(self, times):
        """One row for each time, one column for each snapshot."""
        if not len(self.alpha):
            return np.ones((len(times), 1))
        return self._weights_at(np.outer(self.alpha, times))

    def _weights_at(self, angles):
        return np.ascontiguousarray((self._unmix @ self._read(self._probes, angles)).T)

    def _read(self, points, angles):
        where = (*points[:, :, None], angles[:, None, :])
        return np.vstack([*self.flow.transport_at(*where), self.flow.column_at(*where)])

    def _harmonics(self, points, start, angle):
        """The strong harmonics of one angle, and the common divisor of all of them."""
        angles = np.repeat(start[:, None], SAMPLES_PER_TURN, axis=1)
        angles[angle] = np.arange(SAMPLES_PER_TURN) / SAMPLES_PER_TURN
        sizes = np.linalg.norm(np.fft.rfft(self._read(points, angles)), axis=0)
        present = 1 + np.flatnonzero(sizes[1:] > 1e-8 * sizes.max())
        strong = present[sizes[present] > 0.02 * sizes[1:].max()]
        return strong, np.gcd.reduce(present)


def _longest_beat(tones):
    """The longest period among sums and differences of up to four of the frequencies."""
    signed = np.concatenate([[0], tones, -tones])
    pairs = np.unique(np.add.outer(signed, signed))
    beats = abs(np.add.outer(pairs, pairs))
    return 1 / beats[beats > 1e-12 * beats.max()].min(initial=np.inf)
