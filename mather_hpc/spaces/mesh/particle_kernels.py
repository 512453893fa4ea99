"""The compiled loops over particles on a mesh.

Drift. Within a step, the fluxes F_k out of a triangle stand still and its volume W falls at the
rate S = ΣF_k. In the Raviart–Thomas field of those fluxes, paths are straight: the share of corner
k is (λ_k − F_k σ)/(1 − Sσ) at the time t = Wσ(2 − Sσ). A particle is followed exactly from side to
side, so only those in fast, small cells pay for them.

Noise. A Gaussian displacement is walked straight across the triangles. It is mirrored at a coast,
and at a side to shallower water with the chance 1 − H′/H, which gives the drift κ∇H/H. Where
κ varies, the walk is faster by √κ, and H√κ takes the place of H.

Both keep a spread in proportion to H exactly, however long the step.

Open sides. A step that begins and ends at the gaps a and b from one has touched it on the way with
the chance exp(−ab/κdt), that of a Brownian bridge.
"""

from typing import Any

import numpy as np

from mather_hpc.runtime.jit import bare_helper, kernel
from mather_hpc.runtime.noise import box_muller, philox
from mather_hpc.spaces.membership import LARGE, LARGEST

OPEN = -2  # in the table of neighbours, where −1 is a coast
_TILE = 256
_NO_WORDS = (np.uint32(0),) * 4
_MOST_CROSSINGS = 2000  # in one step; only a particle on the very centre of an eddy gets there


@bare_helper
def _entered(side: int, twin: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """The shares of a point on a side, in the triangle across it."""
    start, end = (b, c) if side == 0 else (c, a) if side == 1 else (a, b)
    if twin % 3 == 0:
        return 0.0, end, start
    return (start, 0.0, end) if twin % 3 == 1 else (end, start, 0.0)


@bare_helper
def _first_side(a: float, b: float, c: float, fa: float, fb: float, fc: float) -> tuple[int, float]:
    """Which share first falls to zero at the rates f, and when."""
    ta = max(a, 0.0) / fa if fa > 0 else np.inf
    tb = max(b, 0.0) / fb if fb > 0 else np.inf
    tc = max(c, 0.0) / fc if fc > 0 else np.inf
    soonest = min(ta, tb, tc)
    return 0 if ta == soonest else 1 if tb == soonest else 2, soonest


@kernel
def move(
    x: np.ndarray,
    ids: np.ndarray,
    count: int,
    first_step: int,
    across: np.ndarray,
    fluxes: np.ndarray,
    volumes: np.ndarray,
    depths: np.ndarray,
    slopes: np.ndarray,
    turns: np.ndarray,
    gaps: np.ndarray,
    means: np.ndarray,
    levels: np.ndarray,
    spread: float,
    seed: int,
) -> None:
    """`means` holds dt times the mean terms in time of each step, and `levels` those at its start.

    A particle that leaves from triangle t is marked as being in −1 − t. `gaps` may be empty.
    """
    words, normals = np.empty((4, _TILE), np.uint32), np.empty((2, _TILE), np.float32)
    before = np.empty(_TILE)
    for first in range(0, count, _TILE):
        size, own = min(_TILE, count - first), ids[first:]
        for step in range(len(means) - 1):
            number = first_step + step
            for i in range(size):
                words[0, i], words[1, i], words[2, i], words[3, i] = philox(
                    number, number >> 32, own[i], own[i] >> 32, seed, seed >> 32
                )
            for i in range(size):
                normals[0, i], normals[1, i] = box_muller(words[0, i], words[1, i])
            tile = (x[0, first : first + size], x[1, first:], x[2, first:])
            _measure_gaps(*tile, gaps, before)
            _drift_all(*tile, across, fluxes, volumes, means, levels, step)
            noise = (normals, words[2], spread)
            _wander_all(*tile, *noise, across, depths, slopes, turns, levels, step + 1)
            _bridge(*tile, gaps, before, words[3], spread)


@kernel
def displace(
    x: np.ndarray,
    ids: np.ndarray,
    step: int,
    moves: np.ndarray,
    axes: np.ndarray,
    across: np.ndarray,
    slopes: np.ndarray,
    turns: np.ndarray,
    gaps: np.ndarray,
    reaches: np.ndarray,
    spread: float,
) -> None:
    """Walk by the `moves` in a plane, as if the water were equally deep everywhere.

    `axes` turns them into each triangle's own frame. Where the noise's `spread` is beyond a
    triangle's reach, a move is made in parts, along a Brownian bridge.
    """
    level = np.empty((0, 0))
    for i in range(len(ids)):
        t, b, c = int(x[0, i]), x[1, i], x[2, i]
        rest, left, part = complex(moves[0, i], moves[1, i]), 1.0, 0
        before = _gap(t, b, c, gaps) if len(gaps) and t >= 0 else 0.0
        while left > 0 and t >= 0:
            share, jump, words = min((reaches[t] / spread) ** 2, left), rest, _NO_WORDS
            if share < left or len(gaps):
                words = philox(step, 1, ids[i], part, 0, 1)
            if share < left:
                first, second = box_muller(words[1], words[2])
                wobble = spread * np.sqrt(share * (1 - share / left))
                jump = rest * (share / left) + wobble * complex(first, second)
            t, b, c = _wander(t, b, c, jump * axes[t], 0.0, across, level, slopes, turns, level, 0)
            if len(gaps) and t >= 0:
                after = _gap(t, b, c, gaps)
                t, before = _bridged(t, before * after / (share * spread**2), words[0]), after
            rest, left, part = rest - jump, left - share, part + 1
        x[0, i], x[1, i], x[2, i] = t, b, c


@kernel
def interpolate(x: np.ndarray, corners: np.ndarray, out: np.ndarray) -> None:
    """From values [triangle, corner, row]. Particles that have left stay where they did."""
    for i in range(x.shape[1]):
        t, b, c = int(x[0, i] if x[0, i] >= 0 else -1 - x[0, i]), x[1, i], x[2, i]
        for row in range(len(out)):
            first = corners[t, 0, row]
            out[row, i] = (
                first + b * (corners[t, 1, row] - first) + c * (corners[t, 2, row] - first)
            )


@bare_helper
def _gap(t: int, b: float, c: float, gaps: np.ndarray) -> float:
    return (1 - b - c) * gaps[t, 0] + b * gaps[t, 1] + c * gaps[t, 2]


@bare_helper
def _measure_gaps(
    t: np.ndarray, b: np.ndarray, c: np.ndarray, gaps: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(t) if len(gaps) else 0):
        if t[i] >= 0:
            out[i] = _gap(int(t[i]), b[i], c[i], gaps)


@bare_helper
def _bridge(
    t: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    gaps: np.ndarray,
    before: np.ndarray,
    words: np.ndarray,
    spread: float,
) -> None:
    for i in range(len(t) if len(gaps) else 0):
        if t[i] >= 0:
            both = before[i] * _gap(int(t[i]), b[i], c[i], gaps)
            t[i] = _bridged(int(t[i]), both / spread**2, words[i])


@bare_helper
def _bridged(t: int, gaps: float, word: int) -> int:
    """`gaps` is the product of those before and after, over the step's variance."""
    return -1 - t if gaps < 10 and word * 2.0**-32 < np.exp(-2 * gaps) else t


# One short loop for each half of the step lets the processor overlap successive particles.
@bare_helper
def _drift_all(t: np.ndarray, b: np.ndarray, c: np.ndarray, *tables: Any) -> None:
    for i in range(len(t)):
        if t[i] >= 0:
            t[i], b[i], c[i] = _drift(int(t[i]), b[i], c[i], *tables)


@bare_helper
def _wander_all(
    t: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    normals: np.ndarray,
    words: np.ndarray,
    spread: float,
    *tables: Any,
) -> None:
    for i in range(len(t)):
        if t[i] >= 0:
            jump = complex(spread * normals[0, i], spread * normals[1, i])
            t[i], b[i], c[i] = _wander(int(t[i]), b[i], c[i], jump, words[i] * 2.0**-32, *tables)


@bare_helper
def _at(field: np.ndarray, t: int, levels: np.ndarray, step: int) -> float:
    total = 0.0
    for term in range(field.shape[1]):
        total += levels[step, term] * field[t, term]
    return total


@bare_helper
def _drift(
    t: int,
    b: float,
    c: float,
    across: np.ndarray,
    fluxes: np.ndarray,
    volumes: np.ndarray,
    means: np.ndarray,
    levels: np.ndarray,
    step: int,
) -> tuple[int, float, float]:
    a, left = 1 - b - c, 1.0  # time counts in steps
    for _ in range(_MOST_CROSSINGS):
        fa = fb = fc = 0.0
        for term in range(fluxes.shape[1]):
            fa += means[step, term] * fluxes[t, term, 0]
            fb += means[step, term] * fluxes[t, term, 1]
            fc += means[step, term] * fluxes[t, term, 2]
        loss = fa + fb + fc
        volume = max(_at(volumes, t, levels, step) - loss * (1 - left), 1e-6 * abs(loss) + 1e-300)
        sigma = left / (volume + np.sqrt(volume * max(volume - loss * left, 0.0)))
        if min(a - fa * sigma, b - fb * sigma, c - fc * sigma) >= 0:  # the usual case, so first
            scale = 1 / max(1 - loss * sigma, 1e-12)
            return t, (b - fb * sigma) * scale, (c - fc * sigma) * scale
        side, exit_at = _first_side(a, b, c, fa, fb, fc)
        arrived, sigma = sigma <= exit_at, min(sigma, exit_at)
        scale = 1 / max(1 - loss * sigma, 1e-12)
        a, b, c = (a - fa * sigma) * scale, (b - fb * sigma) * scale, (c - fc * sigma) * scale
        if arrived:
            break
        left -= volume * sigma * (2 - loss * sigma)
        twin = across[t, side]
        if twin < 0:
            return -1 - t, b, c
        t = twin // 3
        a, b, c = _entered(side, twin, a, b, c)
    return t, b, c


@bare_helper
def _wander(
    t: int,
    b: float,
    c: float,
    jump: complex,
    dice: float,
    across: np.ndarray,
    depths: np.ndarray,
    slopes: np.ndarray,
    turns: np.ndarray,
    levels: np.ndarray,
    step: int,
) -> tuple[int, float, float]:
    """`dice` is uniform, and is stretched to be so again after each choice."""
    a = 1 - b - c
    for _ in range(_MOST_CROSSINGS):
        fb, fc = -(slopes[t, 1].conjugate() * jump).real, -(slopes[t, 2].conjugate() * jump).real
        if min(a + fb + fc, b - fb, c - fc) >= 0:
            return t, b - fb, c - fc
        side, share = _first_side(a, b, c, -fb - fc, fb, fc)
        if share >= 1:
            return t, b - fb, c - fc
        a, b, c, jump = a + (fb + fc) * share, b - fb * share, c - fc * share, jump * (1 - share)
        twin = across[t, side]
        if twin == OPEN:
            return -1 - t, b, c
        chance = 1.0 if twin >= 0 else 0.0
        if twin >= 0 and len(depths):
            chance = min(_at(depths, twin // 3, levels, step) / _at(depths, t, levels, step), 1.0)
        if dice < chance:
            dice, jump, t = dice / chance, jump * turns[t, side], twin // 3
            a, b, c = _entered(side, twin, a, b, c)
        else:
            normal = slopes[t, side]
            dice = (dice - chance) / (1 - chance)
            jump = -jump.conjugate() * normal * normal * (1 / (normal.real**2 + normal.imag**2))
    return t, b, c


@kernel
def classify(
    x: np.ndarray, corners: np.ndarray, functions: np.ndarray, rule: int, labels: np.ndarray
) -> None:
    """The set that each particle is in, or −1."""
    for i in range(len(labels)):
        t, b, c = int(x[0, i]), x[1, i], x[2, i]
        best, largest, squares = -1, -np.inf, 0.0
        for index in range(len(functions) if t >= 0 else 0):
            value = (1 - b - c) * functions[index, corners[t, 0]]
            value += b * functions[index, corners[t, 1]] + c * functions[index, corners[t, 2]]
            squares += value * value
            if value > largest:
                best, largest = index, value
        if rule == LARGE:
            labels[i] = 0 if squares > 1 else -1
        else:
            labels[i] = best if largest > (1 if rule == LARGEST else 0) else -1
