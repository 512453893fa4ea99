"""Slowest decay rates of 2D advection-diffusion, by code that shares nothing with mather_hpc.

Describe a Flow by plain functions, and give it to a solver. Each returns an Estimate.

fourier_rate   a closed or periodic box of uniform depth; fine structure, any driving
volume_rate    obstacles along the axes, open sides, a depth, a moving surface; any driving
element_rate   a steady flow round slanted or curved obstacles
"""

from .elements import element_rate
from .estimate import Estimate
from .flow import Flow
from .fourier import fourier_rate
from .volumes import volume_rate

__all__ = ["Estimate", "Flow", "element_rate", "fourier_rate", "volume_rate"]
