"""Names on a map, each beside its place and clear of the others.

They are arranged when the map is drawn, since only then are its size and theirs known. A name that
has to stand off gets a thin line to its place, and one that has no room at all is left out. A box
is an array of left, bottom, right and top, in pixels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.transforms import IdentityTransform

from mather_hpc.errors import shorten

HALO = [withStroke(linewidth=2, foreground="white")]
_LONGEST_NAME = 28  # letters
_FONT_SIZE = 7
# In points
_SYMBOL = 3  # half the width of a mark
_GAPS = np.array([1, 7, 14, 24, 36, 52, 72, 100])  # between a thing and its name, the best first
_PADDING = 0.7  # round a name
# Above, below, to the right and to the left, and then between those
_ANGLES = np.radians([90, 270, 0, 180, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 290, 250])
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_ROOMY = 1.5  # a region so many times as wide and as high as its name holds it
_ALONG_LEADER = np.linspace(0.2, 0.9, 8)[:, None]  # where such a line is tested for crossings


class Name(NamedTuple):
    """Places are on the page."""

    text: str
    place: np.ndarray
    colour: str = "black"  # of the line to it
    corners: np.ndarray | None = None  # the lowest and the highest of a region; None for a point


def literal(name: str) -> str:
    """Return a user's name, short enough for a figure, and with no mathematics for Matplotlib."""
    return shorten(name, _LONGEST_NAME).replace("$", r"\$")


def write_names(axes: Axes, names: Sequence[Name]) -> None:
    """Write all of a map's names. The first get the best places."""
    if names:
        axes.add_artist(_Arranger(axes, names))


class _Arranger(Artist):
    """Moves the names just before they are drawn, and draws the lines to them."""

    def __init__(self, axes: Axes, names: Sequence[Name]) -> None:
        super().__init__()
        self.set(zorder=5.5, in_layout=False)
        self._map, self._names = axes, names
        self._labels = [
            axes.annotate(
                literal(name.text),
                (name.place[0], name.place[1]),
                (0, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=_FONT_SIZE,
                path_effects=HALO,
                annotation_clip=False,
                zorder=7,
                in_layout=False,
            )
            for name in names
        ]

    def draw(self, renderer: Any) -> None:
        point, to_pixels = renderer.points_to_pixels(1), self._map.transData.transform
        places = to_pixels([name.place for name in self._names])
        things, halves = np.zeros((len(places), 4)), np.zeros((len(places), 2))
        for index, (name, label) in enumerate(zip(self._names, self._labels, strict=True)):
            label.set_visible(True)
            halves[index] = np.divide(label.get_window_extent(renderer).size, 2) + _PADDING * point
            held = places[index] + _SYMBOL * point * np.array([[-1], [1]])
            if name.corners is not None:
                held = np.vstack([held, to_pixels(name.corners)])
            things[index] = *held.min(axis=0), *held.max(axis=0)
        is_roomy = (things[:, 2:] - things[:, :2] > 2 * _ROOMY * halves).all(axis=1)
        things[is_roomy] = np.tile(places[is_roomy], 2)
        others = [text for text in self._map.texts if text not in self._labels]
        written = np.reshape([text.get_window_extent(renderer).extents for text in others], (-1, 4))

        avoided, leaders, colours = things[~is_roomy], [], []
        for index, label in enumerate(self._labels):
            place, half = places[index], halves[index]
            centres, is_far = _choices(things[index], half, point, is_roomy[index])
            boxes = np.hstack([centres - half, centres + half])
            ends = np.clip(place, boxes[:, :2], boxes[:, 2:])
            lines = place + _ALONG_LEADER * (ends - place)[:, None]
            crossings = _overlaps(np.tile(lines.reshape(-1, 2), 2), written)
            faults = (
                is_far * crossings.reshape(len(boxes), -1).any(axis=1),
                _overlaps(boxes, avoided),
                _overlaps(boxes, written) + _sticks_out(boxes, np.array(self._map.bbox.extents)),
            )
            best = np.lexsort(faults)[0]  # by the last fault first, and among equals the nearest
            if faults[-1][best]:
                label.set_visible(False)
                continue
            label.set_position(tuple((centres[best] - place) / point))
            written = np.vstack([written, boxes[best]])
            if is_far[best]:
                leaders.append([place, ends[best]])
                colours.append(self._names[index].colour)
                avoided = np.vstack([avoided, np.tile(lines[best], 2)])
        drawn = LineCollection(leaders, colors=colours, linewidths=0.4)
        drawn.set(transform=IdentityTransform(), figure=self._map.figure)
        drawn.draw(renderer)


def _choices(
    thing: np.ndarray, half: np.ndarray, point: float, is_roomy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the centre of a name may go, the best first, and which of those need a line."""
    middle, reach = (thing[:2] + thing[2:]) / 2, (thing[2:] - thing[:2]) / 2 + half
    # On the box in which the name would touch the thing
    touching = _DIRECTIONS / np.abs(_DIRECTIONS).max(axis=1, keepdims=True) * reach
    centres = middle + (touching + point * _GAPS[:, None, None] * _DIRECTIONS).reshape(-1, 2)
    is_far = (_GAPS[0] < _GAPS).repeat(len(_DIRECTIONS))
    if is_roomy:
        return np.vstack([middle, centres]), np.append(False, is_far)
    return centres, is_far


def _overlaps(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return how many of the others each box overlaps."""
    meets = (boxes[:, None, :2] < others[:, 2:]) & (others[:, :2] < boxes[:, None, 2:])
    return meets.all(axis=2).sum(axis=1)


def _sticks_out(boxes: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Return whether each box passes the frame by more than half its own height."""
    slack = (boxes[:, 3] - boxes[:, 1])[:, None] / 2
    return ((boxes[:, :2] < frame[:2] - slack) | (boxes[:, 2:] > frame[2:] + slack)).any(axis=1)
