"""How the slowest decay rate of a steady cellular flow depends on the noise.

    dx = v dt + ε dw,   v = (−∂ψ/∂x2, ∂ψ/∂x1),   ψ = sin 2πx1 · sin 2πx2 / 2π

Particles leave the core of a cell by diffusion alone, so λ/ε² tends to a constant as ε falls.
It takes some seconds:  [mpirun -n 2] python drivers/sweep_epsilon.py [EPSILON ...]
"""

import sys

import numpy as np
from printing import say

import mather_hpc as mh


def stream(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) / (2 * np.pi)


def main(epsilons: list[float]) -> None:
    say(f"{'ε':>6}{'λ':>11}{'λ/ε²':>9}{'C':>16}{'−1/(2λ)':>9}  check")
    for epsilon in epsilons:
        spectrum = mh.solve(mh.flow_from_function(stream=stream, epsilon=epsilon))
        survival = mh.run_particles(mh.find_sets(spectrum, method="CS1"))
        rate = spectrum.leading.real
        say(
            f"{epsilon:6g}{rate:11.5f}{rate / epsilon**2:9.2f}{survival.cumulative:9.2f} ± "
            f"{survival.cumulative_error:4.2f}{-0.5 / rate:9.2f}  {mh.check(spectrum).verdict}"
        )


if __name__ == "__main__":
    main([float(word) for word in sys.argv[1:]] or [0.1, 0.07, 0.05, 0.03])
