"""The relative error of the return map's λ, from one solve. All are collective."""

import numpy as np

from mather_hpc import tuning
from mather_hpc.cocycle.qr_iteration import Orbits, orbit_seconds
from mather_hpc.refinement import Axis
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.spaces.stepping import Stepper
from mather_hpc.spectrum.return_map.section import Section

_FUNCTIONS, _WINDOWS = 2, 7  # of each orbit that measures the top exponent


def from_eigenvector(
    section: Section, vector: np.ndarray, rate: float, change_in_space: float
) -> dict[Axis, float]:
    """The share of λ that is due to the spectral filter, and that due to the finest waves.

    The second can miss what the space lacks, so a large last change counts as well.
    """
    harmonics, stepper = section.harmonics(vector, 0.0), section.stepper
    weights = (np.abs(harmonics) ** 2).sum(axis=1)
    unfiltered = weights @ np.exp(2 * np.minimum(section.absorption(section.m), 8))
    errors = {Axis.HARMONICS: np.log(unfiltered / weights.sum()) / 2 / section.period / rate}
    functions = stepper.functions(harmonics.real) + 1j * stepper.functions(harmonics.imag)
    if shell := stepper.space.outer_shell((np.abs(functions) ** 2).sum(axis=0)):
        errors[Axis.SPACE] = max(
            tuning.ERROR_PER_SHELL * shell.dissipation, tuning.ERROR_PER_CHANGE * change_in_space
        )
    return errors


def from_exponent(stepper: Stepper, rate: float, seconds: float, monitor: Monitor) -> float:
    """The distance to the top exponent of the same stepper, which has no harmonics to cut off.

    It is never less than that exponent's standard error, as far as these `seconds` bring it down.
    """
    length = tuning.SPIN_UP + tuning.WINDOW * _WINDOWS
    batches = seconds / (length * orbit_seconds(stepper, rate, _FUNCTIONS, 8))
    orbits = Orbits(stepper, 1 / rate, _FUNCTIONS, 8 * int(np.clip(batches, 1, 8)), monitor)
    orbits.advance(length)
    found = orbits.averages(tuning.SPIN_UP + tuning.WINDOW)
    top, error = -found.exponents[0], found.errors[0] / 2
    monitor.note(f"spectrum: the top exponent of this space is {-top:.4g} ± {2 * error:.2g}")
    return float(max(abs(rate - top), error) / top)
