"""The box that the fluid fills, and the torus that it becomes when mirrored in its walls."""

from dataclasses import dataclass

import numpy as np

from mather_hpc.errors import InputError

SHELL_SLACK = (
    1 + 1e-5
)  # keeps a wave on the outer shell of a ball when the sides come from float32 coordinates


@dataclass(frozen=True)
class Domain:
    """A box, periodic along every axis that has no walls. A mesh may fill only a part of it."""

    size: tuple[float, ...]
    walls: tuple[bool, ...]
    origin: tuple[float, ...]
    geographic: bool = False  # the axes are longitude and latitude, in degrees
    unit: float = 1.0  # of the user's coordinates, in that of `size` and `origin`

    @property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def periods(self) -> np.ndarray:
        return np.where(self.walls, 2.0, 1.0) * self.size

    @property
    def wave_scales(self) -> np.ndarray:
        """min P / P, which makes the size of a wave n the same in every direction."""
        return self.periods.min() / self.periods

    def wave_sizes(self, n: np.ndarray) -> np.ndarray:
        """‖n · min P / P‖ for each row: the measure of modes.r and of the cocycle's radius."""
        return np.linalg.norm(n * self.wave_scales, axis=1)

    @property
    def wall_axes(self) -> list[int]:
        return [axis for axis, wall in enumerate(self.walls) if wall]

    def to_turns(self, x: np.ndarray) -> np.ndarray:
        """The user's coordinates (last axis) as fractions of the periods."""
        x = np.asarray(x, float)
        if x.shape[-1:] != (self.dimension,):
            raise InputError(
                f"positions of shape {x.shape} are not points of this domain. Give the "
                f"{self.dimension} coordinates along the last axis."
            )
        return (x * self.unit - self.origin) / self.periods

    def from_turns(self, turns: np.ndarray) -> np.ndarray:
        """Points of the torus, wrapped and reflected into the user's box."""
        folded = np.where(self.walls, np.abs(turns - np.rint(turns)), turns % 1.0)
        return (self.origin + folded * self.periods) / self.unit

    def crop(self, values: np.ndarray) -> np.ndarray:
        """The box's part, both walls included, of an even grid on the torus (last axes)."""
        shape = values.shape[-self.dimension :]
        ends = (n // 2 + 1 if wall else n for n, wall in zip(shape, self.walls, strict=True))
        return values[(slice(None),) * (values.ndim - self.dimension) + tuple(map(slice, ends))]

    def coordinates(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The coordinates of what `crop` leaves of a grid on the torus."""
        axes = zip(shape, self.walls, self.origin, self.periods, strict=True)
        return [
            (start + period * np.arange(n // 2 + 1 if wall else n) / n) / self.unit
            for n, wall, start, period in axes
        ]
