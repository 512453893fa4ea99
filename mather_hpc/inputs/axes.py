"""From samples on a grid as people store them to one clean period of the torus."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from mather_hpc.errors import InputError

_LEAK = 1e-3  # of the speed: the most that data may flow through a wall


class NotABox(InputError):
    """Fourier waves cannot hold this data, though a mesh may."""

    def __init__(self, message: str, axis: str = "", leaks: bool = False) -> None:
        super().__init__(message)
        self.axis, self.leaks = axis, leaks


def coefficients_of(values: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Modes and coefficients above `floor` of components (first axis) on a periodic grid."""
    spectra = scipy.fft.fftn(values, axes=range(1, values.ndim), norm="forward")
    shape = np.array(values.shape[1:])
    indices = np.argwhere(np.abs(spectra).max(axis=0) > floor)
    indices = indices[(2 * indices != shape).all(axis=1)]  # a Nyquist wave has no phase
    return np.where(2 * indices > shape, indices - shape, indices), spectra[:, *indices.T].T


@dataclass(frozen=True)
class Axis:
    """Ascending, evenly spaced coordinates, and how they tile the domain."""

    name: str
    start: float
    step: float
    count: int
    descending: bool  # in the file
    repeats_end: bool = False  # the last point is the first again, or lies on the far wall
    centred: bool = False  # points lie in the middle of their cells

    @property
    def size(self) -> float:
        return self.step * (self.count - self.repeats_end)

    @property
    def origin(self) -> float:
        origin = self.start - self.centred * self.step / 2
        return 0.0 if abs(origin) < 1e-4 * self.step else origin

    @property
    def looks_centred(self) -> bool:
        """Whether 0 falls halfway between two points of the continued grid."""
        return abs(self.start / self.step % 1 - 0.5) < 1e-3


def even_axis(name: str, coordinates: np.ndarray, source: str) -> Axis:
    values = coordinates.astype(float)
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(
            f"{source}: the coordinate {name} needs two or more finite values. Correct it, or "
            "drop that axis from the data."
        )
    step = (values[-1] - values[0]) / (len(values) - 1)
    slack = 1e-3 * abs(step)
    if coordinates.dtype.kind == "f":
        slack += 2 * np.finfo(coordinates.dtype).eps * np.abs(values).max()
    gaps = np.diff(values)
    if step == 0 or np.abs(values - values[0] - step * np.arange(len(values))).max() > slack:
        worst = int(np.abs(gaps - step).argmax())
        raise NotABox(
            f"{source}: the grid is uneven in {name}: the spacing after index {worst} is "
            f"{gaps[worst]:.6g}, against a mean of {step:.6g}. Interpolate onto an even grid.",
            name,
        )
    return Axis(name, float(values.min()), float(abs(step)), len(values), bool(step < 0))


def _rms(values: np.ndarray) -> np.ndarray:
    """Over all axes but the first."""
    return np.sqrt((values.reshape(len(values), -1) ** 2).mean(axis=1))


def _seam_and_interior(lines: np.ndarray) -> tuple[float, float]:
    """How rough the data is across the seam and elsewhere, by high-order differences."""
    order = min(4, len(lines) // 2)
    seam = np.diff(np.concatenate([lines[-order:], lines[:order]]), order, axis=0)
    starts = range(len(lines) - order)
    interior = max(_rms(np.diff(lines[i : i + order + 1], order, axis=0))[0] for i in starts)
    return float(_rms(seam).max()), float(interior)


def repeats_end(lines: np.ndarray, noise: float) -> bool | None:
    """Whether the last slice along the first axis is the first again; None if all are alike."""
    if np.ptp(lines, axis=0).max() <= noise:
        return None
    mismatch, typical = (
        _rms(lines[[0]] - lines[[-1]])[0],
        _rms(lines[[0, -1]] - lines[[1, -2]]).mean(),
    )
    if len(lines) < 3 or mismatch > 0.05 * typical + noise:
        return False
    # The ends of a symmetric field on a cell-centred grid agree too; smoothness tells them apart.
    return _seam_and_interior(lines[:-1])[0] <= _seam_and_interior(lines)[0] + noise


def is_seamless(lines: np.ndarray, noise: float) -> bool:
    """Whether the data goes on as smoothly from the last slice to the first as elsewhere."""
    if len(lines) < 6:
        return True
    seam, interior = _seam_and_interior(lines)
    # Noise swamps the high-order differences, but seldom the first.
    if _rms(lines[[0]] - lines[[-1]])[0] > 3 * _rms(np.diff(lines, axis=0)).max() + 4 * noise:
        return False
    return bool(seam <= 5 * interior + 16 * noise + 1e-4 * _rms(lines).max())


def require_periodic(axis: Axis, lines: np.ndarray, noise: float, source: str) -> None:
    lines = lines[: axis.count - axis.repeats_end]
    if not is_seamless(lines, noise):
        raise NotABox(
            f"{source} is not periodic across {axis.name}: it changes by up to "
            f"{np.abs(lines[0] - lines[-1]).max():.3g} from the last point to the first, far more "
            "abruptly than inside. Supply one whole period, or set domain.walls or domain.open.",
            axis.name,
        )


def between_walls(
    axis: Axis, normal: np.ndarray, speed: float, noise: float, size: float | None, source: str
) -> Axis:
    """Walls stand on the end points or half a cell beyond: where the normal velocity vanishes."""
    if axis.count < 5:
        raise InputError(f"{source}: walls across {axis.name} need 5 points or more. Refine it.")
    ends = np.stack([normal[:5], normal[:-6:-1]], axis=1)
    on_points = np.abs(ends[0]).max()
    beyond = np.abs(np.tensordot(np.array([35, -35, 21, -5]) / 16, ends[:4], 1)).max()
    if size is not None:
        centred = abs(size - axis.step * axis.count) < axis.step / 2
    elif np.abs(normal).max() <= noise:
        centred = axis.looks_centred and abs(axis.start) < axis.step
    else:
        centred = on_points > noise and beyond < on_points
    uncertainty = np.abs(np.diff(ends, 4, axis=0)).max() if centred else 0
    leak = beyond if centred else on_points
    if leak > _LEAK * speed + 8 * noise + uncertainty:
        raise NotABox(
            f"{source}: the flow goes through a wall across {axis.name}: the normal velocity "
            f"there reaches {leak:.3g}, of a top speed of {speed:.3g}. Correct domain.walls, "
            "crop the data to its walls, or set flow.project = true to remove that part.",
            leaks=True,
        )
    return replace(axis, repeats_end=not centred, centred=bool(centred))


def one_period(values: np.ndarray, position: int, axis: Axis, normal: int | None) -> np.ndarray:
    """Drop a repeated end, or mirror in the walls, where component `normal` changes its sign."""
    lines = np.moveaxis(values, position, 1)
    if normal is None:
        return np.moveaxis(lines[:, : axis.count - axis.repeats_end], 1, position)
    image = (lines[:, ::-1] if axis.centred else lines[:, -2:0:-1]).copy()
    image[normal] *= -1
    return np.moveaxis(np.concatenate([lines, image], axis=1), 1, position)
