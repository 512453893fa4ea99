# Everything that differs between sites. The job scripts and jobs/submit read it.
# shellcheck shell=bash

# Options for sbatch, such as (--account=fluids --partition=compute)
SITE_SBATCH=()

# Seconds of warning before the time limit. It must cover one LU factorisation and one save.
SITE_WARNING=${SITE_WARNING:-300}

# How often a job may be requeued, so that one that makes no progress cannot loop for ever
SITE_MAX_REQUEUES=${SITE_MAX_REQUEUES:-20}

# The launcher. `srun --mpi=list` shows what the site has; `srun mather doctor` tests it.
SITE_SRUN=(srun --mpi=pmix --kill-on-bad-exit=0)

site_environment() {
  # module load petsc/complex slepc hdf5/parallel
  # spack env activate "$MATHER_JOBS/.."
  PATH=$MATHER_JOBS/../.venv/bin:$PATH
}
