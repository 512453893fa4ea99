import os

import pytest
from hypothesis import settings
from support import LOPSIDED
from threadpoolctl import threadpool_limits

import mather_hpc as mh
from mather_hpc.runtime import stack

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """MPI starts before any test imports h5py, as in a real run, in each worker."""
    if hasattr(config, "workerinput"):
        keep_to_own_cores(config.workerinput)
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        stack.start(stack.world())
        threadpool_limits(1)


def keep_to_own_cores(worker):
    """A rank that yields to another worker's busy process waits a time slice for each message."""
    if hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"].removeprefix("gw"))
        os.sched_setaffinity(0, cores[number % len(cores) :: worker["workercount"]])


@pytest.fixture(scope="session")
def lopsided(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "lopsided.toml"
    path.write_text(LOPSIDED)
    return path


@pytest.fixture(scope="session")
def paper_spectrum():
    """The paper's examples, each solved once."""
    modes = {"translated-gyres": {"K": 2, "r": 11, "follow": [[1, 0], [0, 1]]}}
    solved = {}

    def spectrum(name):
        if name not in solved:
            count = 1 if name.startswith("oscillating") else 10
            keys = modes.get(name, {"K": 6, "r": 8})
            solved[name] = mh.solve(mh.flow_from_case(name), count=count, **keys)
        return solved[name]

    return spectrum
