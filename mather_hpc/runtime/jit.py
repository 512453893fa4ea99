"""The decorators that compile our inner loops with Numba, all with the same options.

A *kernel* is called from Python, and its machine code is cached on disk. A *helper* or *subroutine*
is called from kernels, and is cached as a part of them. Numba's cache needs two additions here: it
notices a change only to a kernel's own file, and it lets all ranks compile and write at once.
"""

import fcntl
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any
from zlib import crc32

import numba
from numba.core import event

# Fused multiply-adds, but no reordering: a result must not depend on the vector lane it used.
# NumPy's error model lets a division by zero give inf or NaN, and so needs no test.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
# Without Numba's runtime, code cannot allocate arrays, and spends no time counting references.
_WITHOUT_RUNTIME: dict[str, Any] = {"_nrt": False}

# The modules whose code is compiled into the kernels of other modules
_INLINED_MODULES = ("jit", "lanes", "noise", "products", "transposition")
# A checksum of their source, which becomes a part of every kernel's name
_DIGEST = crc32(b"".join(Path(__file__).with_stem(name).read_bytes() for name in _INLINED_MODULES))


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Return the function compiled on first use, and cached if any cache folder can be written."""
    # Cache files are named after the function, so none is found once an inlined module changes.
    function.__qualname__ += f"_{_DIGEST:08x}"
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # there is no such folder
        return numba.njit(**_OPTIONS, **options)(function)
    if hasattr(compiled, "stats"):  # under NUMBA_DISABLE_JIT it is still the plain function
        lock = Path(compiled.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")
        compiled.compile = partial(_load_or_compile, compiled.compile, lock)
    return compiled


def bare_kernel(function: Callable[..., Any]) -> Any:
    """Return a kernel that allocates nothing, and so need not count its arrays' references."""
    return kernel(function, **_WITHOUT_RUNTIME)


def helper(function: Callable[..., Any]) -> Any:
    """Return a piece of a kernel that LLVM inlines, so the loop around it can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def bare_helper(function: Callable[..., Any]) -> Any:
    """Return an inlined piece of a kernel that allocates nothing, as a bare kernel requires."""
    return numba.njit(forceinline=True, **_OPTIONS, **_WITHOUT_RUNTIME)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Return a piece of a kernel that allocates nothing, and is too long to inline everywhere."""
    return numba.njit(**_OPTIONS, **_WITHOUT_RUNTIME)(function)


class _NotCached(Exception):
    """Numba has found no code in its cache, and is about to compile."""


class _RefuseToCompile(event.Listener):
    """A listener to Numba's compile event, which leaves it only the cache to try."""

    def __init__(self, dispatcher: object) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self._dispatcher:  # and not another thread's
            raise _NotCached

    def on_end(self, ended: event.Event) -> None:
        pass


def _load_or_compile(numba_compile: Any, lock: Path, signature: object) -> object:
    """Return a kernel's code for one signature, by way of its dispatcher's method `compile`.

    Loading takes no lock. Of the processes that find nothing, the first to get the lock compiles
    and saves the code, and the others then load it.
    """
    listener = _RefuseToCompile(numba_compile.__self__)
    with suppress(_NotCached), event.install_listener("numba:compile", listener):
        return numba_compile(signature)
    with ExitStack() as stack:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(stack.enter_context(lock.open("ab")), fcntl.LOCK_EX)
        try:
            return numba_compile(signature)
        except OSError:  # the disk is full, but the dispatcher has kept the code
            return numba_compile(signature)
