"""Shift-and-invert on a mesh, with GMRES in the place of one LU of all harmonics."""
