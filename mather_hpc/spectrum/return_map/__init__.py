"""The Poincaré return map of the cocycle, and Krylov–Schur on it. It needs no matrix."""
