# Builds this checkout and its parallel stack. Needs Spack 1.0 or newer:
#   spack env activate . && spack install
spack:
  specs:
    - py-mather-hpc+mpi
    # Hypre, SuperLU_DIST and PETSc's own HDF5 viewer are on by default, and unused here.
    - petsc+complex+double+mpi+mumps+metis~hypre~superlu-dist~hdf5
    - slepc
    - py-petsc4py+mpi
    - py-slepc4py
    - hdf5@:1.14+mpi+hl  # the newest that py-h5py+mpi takes
    - py-h5py+mpi
    # For users' data and meshes. netCDF must stand on the same HDF5 as h5py.
    - py-xarray
    - py-netcdf4+mpi
    - py-cftime
    - py-pint
    - py-meshio
  concretizer:
    # One MPI, one PETSc and one HDF5 for everything that a rank loads.
    unify: true
  view: true
  repos:
    mather: $env/spack_repo/mather
  develop:
    py-mather-hpc:
      spec: py-mather-hpc@=0.1.0
      path: .
