"""How the Numba kernels are compiled."""

import fcntl
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zlib import crc32

import numba
from numba.core.runtime import rtsys

# Fused multiply-adds, but no reordering: a result must not depend on the vector lane it used.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_INLINED = crc32(
    b"".join(
        Path(__file__).with_stem(name).read_bytes()
        for name in ("jit", "lanes", "noise", "products")
    )
)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache the code if any cache folder can be written."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)
    with suppress(AttributeError):  # a Numba whose cache is made in another way works as it is
        index = compiled._cache._cache_file  # would notice a change to the kernel's own file only
        index._source_stamp = index._source_stamp, _INLINED
        _Turns(compiled, f"{function.__module__}.{function.__name__}")
    return compiled


class _Turns:
    """One process compiles a kernel, while the others wait for its code. Numba has no such lock."""

    def __init__(self, compiled: Any, name: str) -> None:
        cache, self._compile = compiled._cache, compiled.compile
        self._load, self._save = cache.load_overload, cache.save_overload
        self._load_alone = cache._load_overload
        self._path, self._held = Path(cache.cache_path, f"{name}.lock"), ExitStack()
        cache.load_overload, cache.save_overload = self.load, self.save
        compiled.compile = self.compile

    def compile(self, signature: Any) -> Any:
        with self._held:  # also if it fails, or is interrupted
            return self._compile(signature)

    def load(self, signature: Any, context: Any) -> Any:
        # Numba's own loading first readies the whole compiler, which takes 0.2 s.
        with suppress(Exception):
            rtsys.initialize(context)
            if (found := self._load_alone(signature, context)) is not None:
                return found
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(self._held.enter_context(self._path.open("ab")), fcntl.LOCK_EX)
        return self._load(signature, context)

    def save(self, *arguments: Any) -> None:
        with suppress(OSError):  # a full disk
            self._save(*arguments)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. Counting its arrays' references would slow it."""
    return kernel(function, _nrt=False)


def bare_helper(function: Callable[..., Any]) -> Any:
    """Likewise, a helper."""
    return numba.njit(forceinline=True, **_OPTIONS | {"_nrt": False})(function)


def helper(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, inlined by LLVM so that the loop around it can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A piece that allocates nothing, and is too long to be inlined wherever it is called."""
    return numba.njit(**_OPTIONS | {"_nrt": False})(function)
