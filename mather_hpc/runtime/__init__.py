"""The machine a run finds itself on: MPI, PETSc, memory, compiled kernels and signals."""
