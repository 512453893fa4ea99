# Each target sets up what it needs. docs/install.md says how, and docs/architecture.md what for.
export VENV ?= .venv
BIN := $(VENV)/bin
# With conda-forge's stack, its own mpirun is in there.
ACTIVE := PATH="$(CURDIR)/$(BIN):$$PATH"
MPIRUN ?= mpirun
PYTEST := $(ACTIVE) python -m pytest

# Open MPI refuses to run as root, as in containers, and on fewer cores than ranks.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: demo paper setup test test-all test-sample test-conda test-least test-slurm lint \
	benchmark benchmark-quick

demo: setup
	mkdir -p out
	$(ACTIVE) $(MPIRUN) -n 2 mather run oscillating-gyres -o out/gyres.h5 --force
	$(BIN)/mather report out/gyres.h5 -o out/gyres.html

paper: setup
	$(ACTIVE) $(MPIRUN) -n 2 python drivers/paper.py $(ARGS)

setup:
	scripts/setup.sh

test: setup
	$(PYTEST) -n 2 --dist worksteal

# With the tests that must be slow. ONLY=slow leaves out those of `make test`.
test-all: setup
	$(PYTEST) -n 2 --dist worksteal -m '$(or $(ONLY),not slurm and not sample)'

test-sample: setup
	NUMBA_CACHE_DIR=$(CURDIR)/$(VENV)/kernels \
		$(PYTEST) -m "not slow" tests/shipping/test_sample.py tests/inputs/test_formats.py \
		tests/inputs/test_conventions.py::test_a_rotated_pole \
		tests/runtime/test_failures.py::test_an_exception_on_one_rank_stops_all

test-conda:
	$(MAKE) test-sample VENV=.venv-conda STACK=conda PACKAGES="pytest hypothesis"

test-least:
	$(MAKE) test-sample VENV=.venv-least \
		PACKAGES="pytest hypothesis $$(/usr/bin/python3 scripts/least_versions.py)"

test-slurm: setup
	scripts/with-slurm.sh $(BIN)/python -m pytest -m slurm

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ARGS go to the driver.
benchmark benchmark-quick: setup
	command -v octave-cli >/dev/null || scripts/apt-install.sh octave
	$(ACTIVE) python drivers/benchmark.py $(if $(findstring quick,$@),--quick) $(ARGS)
