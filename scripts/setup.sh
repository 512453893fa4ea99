#!/usr/bin/env bash
# Make .venv on top of a working MPI stack: one that is already there, or else Debian's.
# PYTHON names the interpreter to try first.
set -euo pipefail
cd "$(dirname "$0")/.."

debian_stack=(python3-petsc4py-complex python3-slepc4py-complex python3-petsc4py python3-slepc4py
  python3-h5py-mpi python3-mpi4py openmpi-bin python3-venv libopenblas0-pthread)
stamp=.venv/mather-ready
wanted=$(pwd; cat pyproject.toml scripts/setup.sh scripts/probe_stack.py | cksum)

has_stack() { "$1" scripts/probe_stack.py >/dev/null 2>&1 && "$1" -c 'import ensurepip' 2>/dev/null; }

# Debian's petsc4py imports only once PETSC_DIR and SLEPC_DIR name a build.
use_debian_python() {
  PETSC_DIR=$(printf '%s\n' /usr/lib/petscdir/petsc[0-9]*/*-complex | sort -V | tail -n 1)
  SLEPC_DIR=$(printf '%s\n' /usr/lib/slepcdir/slepc[0-9]*/*-complex | sort -V | tail -n 1)
  export PETSC_DIR SLEPC_DIR
  python=/usr/bin/python3
}

if [ "$(cat $stamp 2>/dev/null)" = "$wanted" ] && has_stack .venv/bin/python; then
  exit 0
fi

python=${PYTHON:-python3}
# An active .venv is about to be replaced, so it cannot be the base.
if [[ "$(command -v "$python")" == "$PWD"/.venv/* ]] || ! has_stack "$python"; then
  use_debian_python
  if ! has_stack "$python"; then
    scripts/apt-install.sh "${debian_stack[@]}"
    use_debian_python
    "$python" scripts/probe_stack.py || {
      echo "Debian's PETSc stack is installed but does not load. See docs/install.md." >&2
      exit 1
    }
  fi
fi

echo "Making .venv on $(command -v "$python")" >&2
"$python" -m venv --clear --system-site-packages .venv
site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
numpy_pin=$("$python" scripts/probe_stack.py "$site")
.venv/bin/python -m pip install --quiet "$numpy_pin" --editable '.[dev]'
.venv/bin/python -m compileall -q mather_hpc # as a plain install would
echo "$wanted" >$stamp
