"""Γ_S as a sparse matrix: Krylov–Schur with shift-and-invert, or with a polynomial filter."""
