"""A coast as the zero set of a function, and searches for land too thin to hold a node."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Level = Callable[[np.ndarray], np.ndarray]  # of points in 3-space; positive in the water

# Samples along the side of a square as large as the basin. Between them, only a level that slopes
# towards its land, as a formula's does, gives the land away.
_SAMPLES = 1024
_POINTS_AT_ONCE = 2**18
_ZOOMS = 10  # each is four times as close, so they reach a billionth of the basin
_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Coast:
    """A level in two parts, of which one may be absent."""

    outline: Level | None = None  # domain.inside, which is exact at any scale
    mask: Level | None = None  # of data, which holds nothing finer than its cells

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.min([part(points) for part in (self.outline, self.mask) if part], axis=0)


def zeros_as_land(level: Level) -> Level:
    return lambda points: level(points) - np.finfo(float).tiny


def negated(level: Level) -> Level:
    return lambda points: -level(points)


def pitch_for(area: float) -> float:
    """The distance between samples along the edges of a basin."""
    return area**0.5 / _SAMPLES


def crossing(
    level: Level, starts: np.ndarray, vectors: np.ndarray, wet_start: np.ndarray | bool
) -> np.ndarray:
    """How far along each segment the sign changes, by bisection."""
    shares = np.full(len(starts), 0.5)
    for halving in range(2, _HALVINGS if len(starts) else 0):
        further = (level(starts + shares[:, None] * vectors) > 0) == wet_start
        shares += np.where(further, 1, -1) * 0.5**halving
    return shares


def batches(lengths: np.ndarray, pitch: float) -> list[tuple[np.ndarray, int]]:
    """Segments that take the same number of intervals to sample, and that number."""
    counts = 2 ** np.ceil(np.log2(np.clip(lengths / pitch, 4, _SAMPLES))).astype(int)
    groups = ((np.flatnonzero(counts == count), int(count)) for count in np.unique(counts))
    return [
        (rows, count)
        for group, count in groups
        for rows in np.array_split(group, 1 + len(group) * count // _POINTS_AT_ONCE)
    ]


def along(starts: np.ndarray, vectors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Points, indexed [segment, share, axis]."""
    return starts[:, None] + shares[..., None] * vectors[:, None]


def land_along(level: Level, starts: np.ndarray, vectors: np.ndarray, pitch: float) -> np.ndarray:
    """How far along each segment some land lies, or NaN. It zooms in on the level's minima."""
    found = np.full(len(starts), np.nan)
    for rows, count in batches(np.linalg.norm(vectors, axis=1), pitch):
        shares = np.tile(np.linspace(0, 1, count + 1), (len(rows), 1))
        for zoom in range(_ZOOMS):
            points = along(starts[rows], vectors[rows], shares)
            values = level(points.reshape(-1, 3)).reshape(shares.shape)
            dry = values.min(axis=1) < 0
            found[rows[dry]] = shares[dry, values[dry].argmin(axis=1)]
            hopeful = _may_reach_zero(values) & ~dry[:, None]
            if zoom:  # one minimum each, or rounding would breed more
                hopeful &= np.arange(shares.shape[1]) == values.argmin(axis=1)[:, None]
            which, places = np.nonzero(hopeful)
            if not len(which):
                break
            low = shares[which, np.maximum(places - 1, 0)]
            high = shares[which, np.minimum(places + 1, shares.shape[1] - 1)]
            rows, shares = rows[which], np.linspace(low, high, 9, axis=1)
    return found


def _may_reach_zero(values: np.ndarray) -> np.ndarray:
    """The minima of each row that would, at twice the row's steepest slope."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
    steepest = np.abs(np.diff(values, axis=1)).max(axis=1, keepdims=True)
    return (values < padded[:, :-2]) & (values <= padded[:, 2:]) & (values < 2 * steepest)


def land_near(level: Level, centres: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Land that a pattern search finds from these points. `axes` is [point, 2, axis]."""
    pattern = np.indices((5, 5)).reshape(2, -1).T / 2 - 1
    found = [np.empty((0, 3))]
    for zoom in range(2 * _ZOOMS):
        if not len(centres):
            break
        points = centres[:, None] + pattern @ axes * 0.5**zoom
        values = level(points.reshape(-1, 3)).reshape(len(points), -1)
        centres, least = points[np.arange(len(points)), values.argmin(axis=1)], values.min(axis=1)
        found.append(centres[least < 0])
        hopeful = (least >= 0) & (2 * least < values.max(axis=1))
        centres, axes = centres[hopeful], axes[hopeful]
    return np.concatenate(found)
