"""The order of elimination within a rank (George, 1973), and the fronts that it gives."""

from typing import NamedTuple

import numpy as np

from mather_hpc.runtime.jit import helper, kernel

_LEAF = 8  # unknowns. Smaller fronts hold fewer zeros, but each costs a call of the BLAS
_WORTH_SEARCHING = 200  # unknowns, from which on several cuts are compared
_BINS = 256
_LEAST_SIDE = 0.35  # of a piece


class Tree(NamedTuple):
    """Unknowns go by their places in the order. The last front is the rank's boundary."""

    ends: np.ndarray  # of each front's pivots
    starts: np.ndarray  # of each front's run of `later`
    later: np.ndarray  # the unknowns that its pivots are coupled to
    first_child: np.ndarray
    next_sibling: np.ndarray


@kernel
def dissected(
    starts: np.ndarray, columns: np.ndarray, points: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Rearrange `order` so that a separator follows its two sides. Returns the fronts' ends."""
    is_end, bins = np.zeros(len(order) + 1, np.bool_), np.full(len(points), -1, np.int32)
    is_end[0], pieces = True, [(0, len(order))]
    while pieces:
        first, stop = pieces.pop()
        is_end[stop], piece = True, order[first:stop]
        if len(piece) <= _LEAF:
            continue
        sides = _sides(starts, columns, points, piece, bins)
        counts, before = np.bincount(sides, minlength=3), piece.copy()
        if counts[0] + counts[2] == len(piece) or counts[1] == len(piece):
            continue  # its points coincide
        places = np.array([0, counts[0], counts[0] + counts[1]])
        for k in range(len(piece)):
            piece[places[sides[k]]] = before[k]
            places[sides[k]] += 1
        pieces.append((first, first + counts[0]))
        pieces.append((first + counts[0], first + counts[0] + counts[1]))
    return np.flatnonzero(is_end)


@helper
def _sides(
    starts: np.ndarray, columns: np.ndarray, points: np.ndarray, piece: np.ndarray, bins: np.ndarray
) -> np.ndarray:
    """0 and 1 for the sides of the shortest straight cut, and 2 for the unknowns that part them."""
    extents = np.zeros(3)
    for axis in range(3):
        low, high = np.inf, -np.inf
        for node in piece:
            low, high = min(low, points[node, axis]), max(high, points[node, axis])
        extents[axis] = high - low
    longest = extents.argmax()
    extents[longest] = -1
    second = extents.argmax()
    is_large = len(piece) > _WORTH_SEARCHING
    count = _BINS if is_large else 16
    sides, least = np.zeros(len(piece), np.int64), np.inf
    along, reaches = np.empty(len(piece)), np.empty(len(piece), np.int32)
    for a, b in ((1.0, 0.0), (1.0, 1.0), (1.0, -1.0), (0.0, 1.0)):
        for k, node in enumerate(piece):
            along[k] = a * points[node, longest] + b * points[node, second]
        low = along.min()
        scale = count / (1.0001 * (along.max() - low) + 1e-300)
        for k, node in enumerate(piece):
            bins[node] = int((along[k] - low) * scale)
        # A cut after bin c takes those that lie in c or before, and have a neighbour beyond it.
        filled, changes = np.zeros(count), np.zeros(count)
        for k, node in enumerate(piece):
            reach = bins[node]
            for entry in range(starts[node], starts[node + 1]):
                reach = max(reach, bins[columns[entry]])
            reaches[k] = reach
            filled[bins[node]] += 1
            changes[bins[node]] += 1
            changes[reach] -= 1
        cut, before, parting = -1, 0.0, 0.0
        for candidate in range(count - 1):
            before, parting = before + filled[candidate], parting + changes[candidate]
            smaller = min(before - parting, len(piece) - before) / len(piece)
            cost = (parting + 1) / (min(smaller, _LEAST_SIDE) * (smaller + 1) + 1e-9)
            if cost < least:
                cut, least = candidate, cost
        for k in range(len(piece) if cut >= 0 else 0):
            sides[k] = 1 if bins[piece[k]] > cut else 2 if reaches[k] > cut else 0
    for node in piece:
        bins[node] = -1
    return sides


@kernel
def fronts(
    starts: np.ndarray, columns: np.ndarray, order: np.ndarray, places: np.ndarray, ends: np.ndarray
) -> tuple:
    """The other parts of the Tree. `places` is the inverse of `order`."""
    count = len(ends) - 1
    first_child, next_sibling = np.full(count, -1), np.full(count, -1)
    seen, bounds = np.full(len(order), -1), np.zeros(count + 1, np.int64)
    later, found = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    for front in range(count - 1):
        size = 0
        for node in order[ends[front] : ends[front + 1]]:
            for entry in range(starts[node], starts[node + 1]):
                place = places[columns[entry]]
                if place >= ends[front + 1] and seen[place] != front:
                    seen[place], found[size], size = front, place, size + 1
        child = first_child[front]
        while child >= 0:
            for place in later[bounds[child] : bounds[child + 1]]:
                if place >= ends[front + 1] and seen[place] != front:
                    seen[place], found[size], size = front, place, size + 1
            child = next_sibling[child]
        bounds[front + 1] = bounds[front] + size
        if bounds[front + 1] > len(later):
            later = np.concatenate((later, later))
        if size:
            later[bounds[front] : bounds[front + 1]] = found[:size]
            parent = np.searchsorted(ends, found[:size].min(), "right") - 1
            next_sibling[front], first_child[parent] = first_child[parent], front
    bounds[count] = bounds[count - 1]
    return bounds, later[: bounds[count]].copy(), first_child, next_sibling
