"""Patterns on a communicator, on three real ranks."""

import sys

from support import execute, launcher


def on_three_ranks(script):
    execute([*launcher(3), sys.executable, "-m", "mpi4py", "-c", script], timeout=90)


def test_ranks_trade_rows_for_columns_even_if_some_have_none():
    on_three_ranks("""
import numpy as np
from mpi4py.MPI import COMM_WORLD as comm
from mather_hpc.runtime.parallel import own_columns, own_rows, share
for height, width in [(7, 5), (2, 8), (9, 1)]:
    whole = np.arange(float(height * width)).reshape(height, width)
    rows, columns = whole[share(height, comm)], whole[:, share(width, comm)]
    assert np.array_equal(own_columns(rows, height, comm), columns)
    assert np.array_equal(own_rows(columns, width, comm), rows)
""")


def test_ranks_that_work_apart_stop_after_the_same_turn():
    on_three_ranks("""
import time
from mpi4py.MPI import COMM_WORLD as comm
from mather_hpc.errors import Stopped
from mather_hpc.runtime.monitor import Monitor
done = []
monitor = Monitor(comm, stop_requested=lambda: comm.rank == 1 and len(done) >= 3)
try:
    for turn in monitor.until_stopped(range(10)):
        time.sleep(0.02 * (turn % 3 == comm.rank))
        done.append(turn)
except Stopped:
    done.append("stopped")
assert done == [0, 1, 2, 3, "stopped"]
""")
