"""Sparse LU of a mesh's matrices, by nested dissection within each rank and across the ranks.

No pivoting is needed between fronts, as the Hermitian parts are definite.
"""
