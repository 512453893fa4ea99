from spack.package import *
from spack_repo.builtin.build_systems.python import PythonPackage


class PyMatherHpc(PythonPackage):
    """Coherent sets of quasi-periodically driven flows, on PETSc, SLEPc and MPI."""

    # There is nothing to download: the `develop` entry in spack.yaml supplies the source.
    has_code = False

    version("0.1.0")

    variant("mpi", default=True, description="Run in parallel, on PETSc, SLEPc and parallel HDF5")

    depends_on("py-setuptools@68:", type="build")

    conflicts("^py-numpy@2:", when="^py-meshio@:5.3.4", msg="this meshio needs NumPy 1")

    with default_args(type=("build", "run")):
        depends_on("python@3.11:")
        depends_on("py-numpy@1.24:")
        depends_on("py-scipy@1.11.1:")
        depends_on("py-numba@0.65:")
        depends_on("py-h5py@3.7:")
        depends_on("py-pydantic@2.8:")
        depends_on("py-matplotlib@3.8:")
        depends_on("py-tqdm@4.60:")
        depends_on("py-threadpoolctl@3.1:")
        depends_on("py-psutil@5.9.4:")
        depends_on("py-xarray@2024.1:")
        depends_on("py-netcdf4@1.6.2:")
        depends_on("py-cftime@1.6.2:")
        depends_on("py-pint@0.24.4:")
        depends_on("py-meshio@5.0.1:")
        depends_on("py-shapely@2.0:")
        depends_on("py-pyogrio@0.10:")
        depends_on("py-rasterio@1.3.9:")
        depends_on("py-pyproj@3.4:")
        depends_on("py-jinja2@3.1:")
        depends_on("py-tomli-w@1.0:")

        with when("+mpi"):
            # SLEPc and both bindings take their scalar type and release series from PETSc.
            depends_on("petsc@3.18:+complex+double+mpi+mumps+metis")
            depends_on("mumps+complex+double")
            depends_on("py-petsc4py+mpi")
            depends_on("py-slepc4py")
            depends_on("py-mpi4py")
            depends_on("py-h5py+mpi")

        # Both default to +mpi, and would bring an MPI into a serial installation.
        with when("~mpi"):
            depends_on("py-h5py~mpi")
            depends_on("py-netcdf4~mpi")
            depends_on("hdf5~mpi")
