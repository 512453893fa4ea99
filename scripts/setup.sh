#!/usr/bin/env bash
# Make a virtual environment on a working MPI stack: one that is there, Debian's, or conda-forge's.
#   PYTHON   the interpreter to try first
#   STACK    "conda" passes over the first two
#   VENV     where to make it (.venv)
#   PACKAGES what pip adds to the project, in place of its dev extra
set -euo pipefail
cd "$(dirname "$0")/.."

debian_stack=(python3-petsc4py-complex python3-slepc4py-complex python3-petsc4py python3-slepc4py
  python3-h5py-mpi python3-mpi4py openmpi-bin python3-venv libopenblas0-pthread)
venv=${VENV:-.venv}
stamp=$venv/mather-ready
wanted=$(pwd; echo "${PACKAGES:-}"
  cat pyproject.toml environment.yml scripts/setup.sh scripts/probe_stack.py | cksum)
conda=$(command -v micromamba || command -v mamba || command -v conda ||
  echo "${MAMBA_EXE:-${CONDA_EXE:-}}")

has_stack() { "$1" scripts/probe_stack.py >/dev/null 2>&1 && "$1" -c 'import ensurepip' 2>/dev/null; }

use_own_stack() {
  python=${PYTHON:-python3}
  # An active environment is about to be replaced, so it cannot be the base.
  [[ "$(command -v "$python")" != "$PWD/$venv"/* ]] && has_stack "$python"
}

# Debian's petsc4py imports only once PETSC_DIR and SLEPC_DIR name a build.
has_debian_stack() {
  PETSC_DIR=$(printf '%s\n' /usr/lib/petscdir/petsc[0-9]*/*-complex | sort -V | tail -n 1)
  SLEPC_DIR=$(printf '%s\n' /usr/lib/slepcdir/slepc[0-9]*/*-complex | sort -V | tail -n 1)
  export PETSC_DIR SLEPC_DIR
  python=/usr/bin/python3
  has_stack "$python"
}

use_debian_stack() {
  has_debian_stack && return
  # Without root, its advice to become root is of use only if conda cannot stand in.
  [ "$(id -u)" -eq 0 ] || [ -z "$conda" ] || return
  scripts/apt-install.sh "${debian_stack[@]}" && has_debian_stack
}

use_conda_stack() {
  [ -n "$conda" ] || return
  unset PETSC_DIR SLEPC_DIR
  python=$PWD/.conda/bin/python
  cmp -s environment.yml .conda/environment.yml && has_stack "$python" && return
  echo "Making .conda from environment.yml, with $conda" >&2
  rm -rf .conda
  CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$conda" env create --quiet --prefix "$PWD/.conda" --file environment.yml >&2 &&
    cp environment.yml .conda/ && has_stack "$python"
}

if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && has_stack "$venv/bin/python" &&
  { [ "${STACK:-}" != conda ] || [ -e "$venv/bin/mpirun" ]; }; then
  exit 0
fi

if ! { [ "${STACK:-}" != conda ] && { use_own_stack || use_debian_stack; }; } && ! use_conda_stack; then
  echo "No parallel stack could be had. It takes Debian's packages, or one of conda, mamba and" >&2
  echo "micromamba with access to conda-forge. docs/install.md has the other ways." >&2
  exit 1
fi

echo "Making $venv on $(command -v "$python")" >&2
"$python" -m venv --clear --system-site-packages "$venv"
site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
numpy_pin=$("$python" scripts/probe_stack.py "$site")
project='.[dev]'
[ -z "${PACKAGES:-}" ] || project=.
# shellcheck disable=SC2086  # PACKAGES is a list
"$venv/bin/python" -m pip install --quiet "$numpy_pin" ${PACKAGES:-} --editable "$project"
"$venv/bin/python" -m compileall -q mather_hpc # as a plain install would

# The ranks must be started by the launcher of the MPI that they load.
prefix=$("$python" -c 'import sys; print(sys.base_prefix)')
if [ -d "$prefix/conda-meta" ] && [ -x "$prefix/bin/mpirun" ]; then
  for launcher in mpirun mpiexec; do
    printf '#!/bin/sh\nexec "%s" "$@"\n' "$prefix/bin/$launcher" >"$venv/bin/$launcher"
    chmod +x "$venv/bin/$launcher"
  done
fi
echo "$wanted" >"$stamp"
