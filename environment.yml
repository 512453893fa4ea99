# The parallel stack from conda-forge, with no root. `make setup` uses it where it must; by hand:
#   conda env create -f environment.yml && conda activate mather && pip install .
name: mather
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  # Without the build strings, conda prefers real PETSc and serial h5py.
  - mpich
  - petsc=*=complex_*
  - slepc=*=complex_*
  - petsc4py
  - slepc4py
  - mpi4py
  - h5py=*=mpi_mpich_*
  # As in pyproject.toml
  - numpy>=1.24
  - scipy>=1.11.1
  - numba>=0.65
  - pydantic>=2.8
  - matplotlib-base>=3.8
  - tqdm>=4.60
  - threadpoolctl>=3.1
  - psutil>=5.9.4
  - xarray>=2024.1
  - netcdf4>=1.6.2
  - cftime>=1.6.2
  - pint>=0.24.4
  - meshio>=5.3.5
  - shapely>=2.0
  - pyogrio>=0.10
  - rasterio>=1.3.9
  - pyproj>=3.4
  - jinja2>=3.1
  - tomli-w>=1.0
