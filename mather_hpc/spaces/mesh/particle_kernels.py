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

import numpy as np

from mather_hpc.runtime.jit import bare_helper, kernel
from mather_hpc.runtime.lanes import prefetch
from mather_hpc.runtime.noise import box_muller, philox
from mather_hpc.spaces.membership import LARGE, LARGEST

OPEN = -2  # in the table of neighbours, where −1 is a coast
_TILE = 64  # particles: enough to hide a load's latency, while their triangles stay in the cache
_CACHED_TRIANGLES = 10_000
_NO_WORDS = (np.uint32(0),) * 4
_MOST_CROSSINGS = 2000  # in one step; only a particle on the very centre of an eddy gets there


@bare_helper
def _entered(side: int, twin: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """The shares of a point on a side, in the triangle across it."""
    # Products with 0 and 1, since the processor could not foresee a branch
    start = (side == 0) * b + (side == 1) * c + (side == 2) * a
    end = (side == 0) * c + (side == 1) * a + (side == 2) * b
    first, second, third = twin % 3 == 0, twin % 3 == 1, twin % 3 == 2
    return second * start + third * end, third * start + first * end, first * start + second * end


@bare_helper
def _first_side(a: float, b: float, c: float, fa: float, fb: float, fc: float) -> tuple[int, float]:
    """Which share first falls to zero at the rates f, and when."""
    ta, tb, tc = _time_to_zero(a, fa), _time_to_zero(b, fb), _time_to_zero(c, fc)
    soonest = min(ta, tb, tc)
    return (ta != soonest) * (1 + (tb != soonest)), soonest


@bare_helper
def _time_to_zero(share: float, rate: float) -> float:
    return (max(share, 0.0) + 1e-200) / max(rate, 1e-300)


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
    before, on_way = np.empty(_TILE), (np.empty((2, _TILE), np.uint32), np.empty((4, _TILE)))
    tables = across, fluxes, volumes, depths, slopes, turns, gaps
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
            _drift_all(tile, on_way, tables, means, levels, step)
            _wander_all(tile, on_way, tables, normals, words[2], spread, levels, step + 1)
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
            t, b, c = _wander(t, b, c, jump * axes[t], across, slopes, turns)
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


@bare_helper
def _fetch_terms(table: np.ndarray, t: int) -> None:
    first, apart = t * table.strides[0], table.strides[1]
    for offset in range(0, table.shape[1] * apart, max(apart, 64)):
        prefetch(table, first + offset)
    prefetch(table, first + table.shape[1] * apart - 1)


@bare_helper
def _fetch_for_noise(tables: tuple, t: int) -> None:
    """A large mesh is not in the cache. So a particle waits at each side, while the others move."""
    across, _, _, depths, _, turns, _ = tables
    if len(across) >= _CACHED_TRIANGLES:
        prefetch(across, t * across.strides[0])  # with the slopes, these are one record
        prefetch(turns, t * turns.strides[0] + 3 * turns.itemsize - 1)
        _fetch_terms(depths, t)


@bare_helper
def _fetch_for_drift(tables: tuple, t: int) -> None:
    across, fluxes, volumes, _, _, _, gaps = tables
    if len(across) >= _CACHED_TRIANGLES:
        prefetch(gaps, t * gaps.strides[0])
        _fetch_terms(fluxes, t)
        _fetch_terms(volumes, t)


@bare_helper
def _inside(t: np.ndarray, which: np.ndarray) -> int:
    """List those that have not left, and count them."""
    count = 0
    for i in range(len(t)):
        which[count] = i
        count += t[i] >= 0
    return count


@bare_helper
def _drift_all(
    tile: tuple, on_way: tuple, tables: tuple, means: np.ndarray, levels: np.ndarray, step: int
) -> None:
    (ts, bs, cs), (across, fluxes, volumes) = tile, tables[:3]
    which, firsts, lefts = on_way[0][0], on_way[1][0], on_way[1][1]
    count = _inside(ts, which)
    for crossing in range(_MOST_CROSSINGS):
        moving, count = count, 0
        for place in range(moving):
            i = which[place]
            t, b, c = int(ts[i]), bs[i], cs[i]
            a, left = (firsts[i], lefts[i]) if crossing else (1 - b - c, 1.0)
            side, a, b, c, left = _drifted(t, a, b, c, left, fluxes, volumes, means, levels, step)
            twin = across[t, max(side, 0)]
            if side >= 0 and twin < 0:
                ts[i] = -1 - t
            elif side >= 0:
                _fetch_for_drift(tables, twin // 3)
                _fetch_for_noise(tables, twin // 3)
                a, b, c = _entered(side, twin, a, b, c)
                ts[i], firsts[i], lefts[i], which[count] = twin // 3, a, left, i
                count += 1
            bs[i], cs[i] = b, c
        if not count:
            break


@bare_helper
def _wander_all(
    tile: tuple,
    on_way: tuple,
    tables: tuple,
    normals: np.ndarray,
    words: np.ndarray,
    spread: float,
    levels: np.ndarray,
    step: int,
) -> None:
    """A particle's die is uniform, and is stretched to be so again after each choice."""
    (ts, bs, cs), (across, _, _, depths, slopes, turns, _) = tile, tables
    which, sides, rest = on_way[0][0], on_way[0][1], on_way[1]
    count = _inside(ts, which)
    for crossing in range(_MOST_CROSSINGS):
        moving, count = count, 0
        for place in range(moving):
            i = which[place]
            t, b, c = int(ts[i]), bs[i], cs[i]
            if crossing:
                a, jump, die, side = (
                    rest[0, i],
                    complex(rest[1, i], rest[2, i]),
                    rest[3, i],
                    sides[i],
                )
                twin, chance = across[t, side], 0.0
                if twin >= 0:
                    beyond = _at(depths, twin // 3, levels, step)
                    chance = min(beyond / _at(depths, t, levels, step), 1.0)
                if die < chance:
                    die, jump, t = die / chance, jump * turns[t, side], twin // 3
                    a, b, c = _entered(side, twin, a, b, c)
                else:
                    die, jump = (die - chance) / (1 - chance), _mirrored(jump, slopes[t, side])
            else:
                a, die = 1 - b - c, words[i] * 2.0**-32
                jump = complex(spread * normals[0, i], spread * normals[1, i])
            reached, a, b, c, jump = _walked(t, a, b, c, jump, slopes)
            if reached >= 0 and across[t, reached] == OPEN:
                t = -1 - t
            elif reached >= 0:
                _fetch_for_noise(tables, max(across[t, reached], 0) // 3)
                rest[0, i], rest[1, i], rest[2, i], rest[3, i] = a, jump.real, jump.imag, die
                sides[i], which[count] = reached, i
                count += 1
            elif crossing:
                _fetch_for_drift(tables, t)
            ts[i], bs[i], cs[i] = t, b, c
        if not count:
            break


@bare_helper
def _at(field: np.ndarray, t: int, levels: np.ndarray, step: int) -> float:
    total = 0.0
    for term in range(field.shape[1]):
        total += levels[step, term] * field[t, term]
    return total


@bare_helper
def _drifted(
    t: int,
    a: float,
    b: float,
    c: float,
    left: float,
    fluxes: np.ndarray,
    volumes: np.ndarray,
    means: np.ndarray,
    levels: np.ndarray,
    step: int,
) -> tuple[int, float, float, float, float]:
    """Within one triangle: the side that is reached or −1, the shares, and the time left."""
    fa = fb = fc = 0.0
    for term in range(fluxes.shape[1]):
        fa += means[step, term] * fluxes[t, term, 0]
        fb += means[step, term] * fluxes[t, term, 1]
        fc += means[step, term] * fluxes[t, term, 2]
    loss, side = fa + fb + fc, -1
    volume = max(_at(volumes, t, levels, step) - loss * (1 - left), 1e-6 * abs(loss) + 1e-300)
    sigma = left / (volume + np.sqrt(volume * max(volume - loss * left, 0.0)))
    if min(a - fa * sigma, b - fb * sigma, c - fc * sigma) < 0:
        side, exit_at = _first_side(a, b, c, fa, fb, fc)
        side, sigma = -1 if sigma <= exit_at else side, min(sigma, exit_at)
    scale, left = 1 / max(1 - loss * sigma, 1e-12), left - volume * sigma * (2 - loss * sigma)
    return side, (a - fa * sigma) * scale, (b - fb * sigma) * scale, (c - fc * sigma) * scale, left


@bare_helper
def _walked(
    t: int, a: float, b: float, c: float, jump: complex, slopes: np.ndarray
) -> tuple[int, float, float, float, complex]:
    """Within one triangle: the side that is reached or −1, the shares, and the rest of the jump."""
    fb, fc = -(slopes[t, 1].conjugate() * jump).real, -(slopes[t, 2].conjugate() * jump).real
    side, share = _first_side(a, b, c, -fb - fc, fb, fc)
    side, share = side if share < 1 else -1, min(share, 1.0)
    return side, a + (fb + fc) * share, b - fb * share, c - fc * share, jump * (1 - share)


@bare_helper
def _mirrored(jump: complex, normal: complex) -> complex:
    return -jump.conjugate() * normal * normal * (1 / (normal.real**2 + normal.imag**2))


@bare_helper
def _wander(
    t: int,
    b: float,
    c: float,
    jump: complex,
    across: np.ndarray,
    slopes: np.ndarray,
    turns: np.ndarray,
) -> tuple[int, float, float]:
    """A whole jump, in water of one depth."""
    a = 1 - b - c
    for _ in range(_MOST_CROSSINGS):
        side, a, b, c, jump = _walked(t, a, b, c, jump, slopes)
        if side < 0:
            break
        twin = across[t, side]
        if twin == OPEN:
            return -1 - t, b, c
        if twin < 0:
            jump = _mirrored(jump, slopes[t, side])
        else:
            jump, t = jump * turns[t, side], twin // 3
            a, b, c = _entered(side, twin, a, b, c)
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
