"""The compiled loops of a step in layers: the shear along them, the flux between them, and K_z.

The step is the IMEX rule (4,4,3) of Ascher, Ruuth and Spiteri (1997), explicit along the layers and
implicit in the columns. It works on changes from c, and takes Zc from the differences of c, so that
single precision keeps a constant exactly.

`matrix` has the entries of all layers, `places` their place for each of the plane's, and `mean`
the plane's own. Rows, links and tiles are those of a `Wavefront`. A field is lines [sheet · row],
where a *sheet* is as many layers as fill a cache line. A tile has as many rows, and is transposed
for the work within its columns, so that this fills the lanes too.
"""

from typing import NamedTuple

import numpy as np

from mather_hpc.runtime.jit import bare_helper, bare_kernel, kernel
from mather_hpc.runtime.lanes import get_line, put
from mather_hpc.runtime.transposition import transpose

STAGES = 4
STABLE = 1.5  # the step times the shear's greatest eigenvalue; the rule bears 1.57
# The stages' times, and the weights of the earlier stages' changes in the rule's two parts. The
# implicit part has ½ on its diagonal.
_TIMES = np.array([1 / 2, 2 / 3, 1 / 2, 1])
_EXPLICIT = np.array([[0, 0, 0], [1 / 18, 0, 0], [-5 / 6, 1 / 2, 0], [7 / 4, 3 / 4, -7 / 4]])
_IMPLICIT = np.array([[0, 0, 0], [1 / 6, 0, 0], [-1 / 2, 1 / 2, 0], [3 / 2, -3 / 2, 1 / 2]])
# A column mixes at most so often in a step. That is complete; more would drown single precision.
_FASTEST_MIXING = 100.0
QUANTITIES = 4
_FROM_ABOVE, _FROM_BELOW, _ROW_SUM, _INVERSE_PIVOT = range(QUANTITIES)


class Baroclinic(NamedTuple):
    """That part of Z = dt V⁻¹A for one step, in the own rows."""

    along: np.ndarray  # lines [sheet · link]
    vertical: np.ndarray  # [tile, quantity, layer, row in the tile]


@kernel
def summed(places: np.ndarray, diagonals: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return each of the plane's entries, as the sum of its block of all layers."""
    mean = np.empty(len(places))
    for entry in range(len(places)):
        total = 0.0
        for layer in range(places.shape[1]):
            total += matrix[places[entry, layer]]
        mean[entry] = total
    for entry in diagonals:
        for layer in range(1, places.shape[1]):
            mean[entry] += matrix[places[entry, layer - 1] + 1] + matrix[places[entry, layer] - 1]
    return mean


@kernel
def fill_along(
    places: np.ndarray,
    links: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    matrix: np.ndarray,
    mean: np.ndarray,
    scales: np.ndarray,
    shares: np.ndarray,
    lines: np.ndarray,
) -> np.ndarray:
    """Fill `Baroclinic.along`, and return the greatest entry of each link, for dt/V `scales`."""
    lanes, own = lines.shape[1], len(starts) - 1
    inverse_shares, roots, sizes = 1 / shares, np.sqrt(scales), np.zeros(len(links))
    for row in range(own):
        for link in range(starts[row], starts[row + 1]):
            entry, size = links[link], 0.0
            for sheet in range((len(shares) + lanes - 1) // lanes):
                for lane in range(min(lanes, len(shares) - sheet * lanes)):
                    layer = sheet * lanes + lane
                    value = matrix[places[entry, layer]] * inverse_shares[layer] - mean[entry]
                    lines[sheet * len(links) + link, lane] = scales[row] * value
                    size = max(size, abs(value))
            sizes[link] = size * roots[row] * roots[neighbours[link]]  # as if skew-symmetric
    return sizes


@kernel
def fill_vertical(
    places: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    diagonals: np.ndarray,
    matrix: np.ndarray,
    mean: np.ndarray,
    scales: np.ndarray,
    shares: np.ndarray,
    least_exchanges: np.ndarray,
    lines: np.ndarray,
    vertical: np.ndarray,
) -> None:
    """Fill `Baroclinic.vertical`, once `lines` has the other part. `scales` is dt/V of each row."""
    layers, lanes, width = len(shares), lines.shape[1], vertical.shape[3]
    inverse_shares, along = 1 / shares, np.empty(layers)
    for row, column in enumerate(order):
        along[:] = 0
        for link in range(starts[row], starts[row + 1]):
            for sheet in range((layers + lanes - 1) // lanes):
                for lane in range(min(lanes, layers - sheet * lanes)):
                    along[sheet * lanes + lane] += lines[sheet * starts[-1] + link, lane]
        scale, diagonal, tile, slot = scales[row], diagonals[column], row // width, row % width
        most = _FASTEST_MIXING * layers / scale
        from_below = raised_below = ratio = 0.0  # of the interface beneath the layer
        for layer in range(layers):
            place, factor = places[diagonal, layer], scale * inverse_shares[layer]
            from_above = next_from_below = raised = 0.0
            if layer < layers - 1:
                from_above = matrix[place + 1]
                next_from_below = matrix[places[diagonal, layer + 1] - 1]
                exchange = (from_above + next_from_below) / 2
                drift = abs(from_above - next_from_below) / 2  # which the cap must not undercut
                raised = min(max(exchange, least_exchanges[column, layer]), most + drift) - exchange
            in_column = factor * (matrix[place] + from_above + from_below) - scale * mean[diagonal]
            above, below = factor * (from_above + raised), factor * (from_below + raised_below)
            # Thomas's elimination of I − Z/2, where `ratio` is the last row's entry over its pivot
            inverse_pivot = 1 / (1 - (in_column - above - below) / 2 - ratio * below / 2)
            ratio = above / 2 * inverse_pivot
            vertical[tile, _FROM_ABOVE, layer, slot] = above
            vertical[tile, _FROM_BELOW, layer, slot] = below
            vertical[tile, _ROW_SUM, layer, slot] = in_column + along[layer]
            vertical[tile, _INVERSE_PIVOT, layer, slot] = inverse_pivot
            from_below, raised_below = next_from_below, raised


@bare_kernel
def take_stages(
    tasks: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    along: np.ndarray,
    vertical: np.ndarray,
    c: np.ndarray,
    changes: tuple,
    sums: tuple,
    side: np.ndarray,
    tile_values: np.ndarray,
) -> None:
    """Take each task's stage in its tile. The last stage ends in c.

    Stage k leaves its change in changes[k % 2]. sums[k − 1] gathers the right side of stage k.
    `side` is scratch for a tile's lines, and `tile_values` [2, layer, row] for its transposes,
    with the layers of whole sheets.
    """
    own, (_, _, layers, width), number = len(starts) - 1, vertical.shape, c.dtype.type
    sheets = (layers + c.shape[1] - 1) // c.shape[1]
    size = len(c) // sheets
    for task in range(len(tasks)):
        stage, tile = tasks[task, 0], tasks[task, 1]
        first, count = tile * width, min(width, own - tile * width)
        known, change = c if stage == 0 else changes[(stage - 1) % 2], changes[stage % 2]
        if stage == 0:
            _to_layers(c, size, first, count, tile_values[0])
            _vertical_slopes(vertical[tile], tile_values[0, :layers], tile_values[1])
            _to_lines(tile_values[1], side, width, 0, count)
        for sheet in range(sheets):
            base, links = sheet * size, sheet * len(neighbours)
            for slot in range(count):
                row, here = base + first + slot, sheet * width + slot
                total, centre = get_line(side, here), get_line(known, row)
                if stage > 0:  # the diagonal is then in the implicit part
                    total = centre = centre - centre
                for link in range(starts[first + slot], starts[first + slot + 1]):
                    difference = get_line(known, base + neighbours[np.uint64(link)]) - centre
                    total = total + get_line(along, links + link) * difference
                if stage == 0:
                    put(side, here, _TIMES[0] * total)
                    for later in range(1, STAGES):
                        put(sums[later - 1], row, _TIMES[later] * total)
                    continue
                put(
                    side, here, get_line(sums[stage - 1], row) + _EXPLICIT[stage, stage - 1] * total
                )
                for later in range(stage + 1, STAGES):
                    added = _EXPLICIT[later, stage - 1] * total
                    put(sums[later - 1], row, get_line(sums[later - 1], row) + added)
        _to_layers(side, width, 0, count, tile_values[0])
        _solve_columns(vertical[tile], tile_values[0, :layers])
        _to_lines(tile_values[0], change, size, first, count)
        for sheet in range(sheets):
            for slot in range(count):
                row = sheet * size + first + slot
                solved = get_line(change, row)
                implicit = number(2) * (solved - get_line(side, sheet * width + slot))
                for later in range(stage + 1, STAGES):
                    added = _IMPLICIT[later, stage] * implicit
                    put(sums[later - 1], row, get_line(sums[later - 1], row) + added)
                if stage == STAGES - 1:
                    put(c, row, get_line(c, row) + solved)


@bare_helper
def _to_layers(lines: np.ndarray, size: int, first: int, count: int, out: np.ndarray) -> None:
    """Copy so many rows from `first` on, of sheets of `size` lines, to out[layer, row]."""
    lanes = lines.shape[1]
    for sheet in range(len(out) // lanes):
        transpose(lines, (sheet * size + first, count), out, (sheet * lanes, lanes))


@bare_helper
def _to_lines(values: np.ndarray, lines: np.ndarray, size: int, first: int, count: int) -> None:
    """Copy them back."""
    lanes = lines.shape[1]
    for sheet in range(len(values) // lanes):
        transpose(values, (sheet * lanes, lanes), lines, (sheet * size + first, count))


@bare_helper
def _vertical_slopes(vertical: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to all of Zc that is not a difference along a layer. Both are [layer, row]."""
    top = len(c) - 1
    for layer in range(top + 1):
        value = get_line(c, layer)
        above, below = get_line(c, min(layer + 1, top)), get_line(c, max(layer - 1, 0))
        slope = get_line(vertical[_ROW_SUM], layer) * value
        slope = slope + get_line(vertical[_FROM_ABOVE], layer) * (above - value)
        put(out, layer, slope + get_line(vertical[_FROM_BELOW], layer) * (below - value))


@bare_helper
def _solve_columns(vertical: np.ndarray, x: np.ndarray) -> None:
    """Apply (I − Z/2)⁻¹ to x [layer, row] in place, for the part of Z within each column."""
    half, value = x.dtype.type(0.5), get_line(x, 0)
    for layer in range(len(x)):
        inverse_pivot = get_line(vertical[_INVERSE_PIVOT], layer)
        factor = half * get_line(vertical[_FROM_BELOW], layer) * inverse_pivot
        value = get_line(x, layer) * inverse_pivot + factor * value
        put(x, layer, value)
    for layer in range(len(x) - 2, -1, -1):
        factor = get_line(vertical[_FROM_ABOVE], layer) * get_line(vertical[_INVERSE_PIVOT], layer)
        value = get_line(x, layer) + half * factor * value
        put(x, layer, value)
