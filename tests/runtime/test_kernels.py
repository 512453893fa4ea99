import fcntl
from pathlib import Path

import numba
import pytest

from mather_hpc.runtime.jit import kernel


def test_a_kernel_that_fails_to_compile_keeps_nobody_waiting():
    @kernel
    def halved(x):
        return x / 2

    with pytest.raises(numba.TypingError):
        halved("a word")
    (lock,) = Path(halved.stats.cache_path).glob("*halved.lock")
    with lock.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert halved(3) == 1.5
