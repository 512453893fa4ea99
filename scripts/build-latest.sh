#!/usr/bin/env bash
# Build the newest PETSc, SLEPc, mpi4py and parallel h5py from PyPI's sources into .venv-latest.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/apt-install.sh libmumps-dev libscalapack-openmpi-dev libopenblas-pthread-dev gfortran \
  patchelf libhdf5-openmpi-dev python3-dev python3-venv openmpi-bin make g++ pkg-config
[ -x .venv-latest/bin/python ] || /usr/bin/python3 -m venv .venv-latest
source .venv-latest/bin/activate
unset PETSC_DIR SLEPC_DIR
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PETSC_CONFIGURE_OPTIONS="--with-scalar-type=complex --with-debugging=0 \
--with-fortran-bindings=0 --with-mumps-include=/usr/include \
--with-mumps-lib=[-lzmumps,-lmumps_common,-lpord] --with-scalapack-lib=-lscalapack-openmpi"

pip install --upgrade pip setuptools wheel Cython numpy pkgconfig
pip install --upgrade --no-binary mpi4py mpi4py
pip install --upgrade petsc
for package in petsc4py slepc slepc4py; do
  pip install --upgrade --no-build-isolation "$package"
done
CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
  pip install --upgrade --no-build-isolation --no-binary h5py h5py
pip install --editable '.[dev]'
