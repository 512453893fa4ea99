"""Exit 0 if this Python has complex PETSc with MUMPS, SLEPc, mpi4py and parallel h5py.

Given a virtual environment's site-packages folder, also make that stack visible there.
"""

import os
import sys
from pathlib import Path

os.environ["H5PY_ALWAYS_USE_MPI"] = "1"

import h5py
import mpi4py
import numpy
import petsc4py
import slepc4py
from petsc4py import PETSc
from slepc4py import SLEPc  # noqa: F401  (it has to load)

usable = (
    sys.version_info >= (3, 11)
    and numpy.dtype(PETSc.ScalarType) == numpy.complex128
    and PETSc.Sys.hasExternalPackage("mumps")
    and h5py.get_config().mpi
)
if not usable:
    sys.exit(1)

if len(sys.argv) > 1:
    site = Path(sys.argv[1])
    modules = (petsc4py, slepc4py, mpi4py, h5py, numpy)
    folders = dict.fromkeys(str(Path(module.__file__).parents[1]) for module in modules)
    lines = list(folders)
    # conda would say where PROJ's tables are when its own environment is activated.
    if (
        Path(sys.prefix, "conda-meta").is_dir()
        and (maps := Path(sys.prefix, "share/proj")).is_dir()
    ):
        lines.append(f"import os; os.environ.setdefault('PROJ_DATA', {str(maps)!r})")
    (site / "mather-stack.pth").write_text("\n".join(lines) + "\n")
    # pip cannot see Debian's h5py, and would put a serial wheel in front of it.
    record = site / f"h5py-{h5py.__version__}.dist-info"
    record.mkdir(exist_ok=True)
    (record / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: h5py\nVersion: {h5py.__version__}\n"
    )
    # The compiled libraries were built against this NumPy.
    print(f"numpy=={numpy.__version__}")
