"""How kernels are compiled, kept on disk and launched."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from simgpu._util.threads import in_threads

F = TypeVar("F", bound=Callable[..., Any])

# Waking a thread costs about as much as this many hypotheses.
_WORTH_A_THREAD = 40_000

# No fastmath: a fused multiply-add would move a projection by one bit, and with it a tie.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_PART = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _announce_compiling() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("simgpu: compiling its CPU kernels, once; this takes some seconds.", file=sys.stderr)


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, but a file that cannot be read or written costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # Saving reads the index too.
            super().save_overload(signature, compiled)


def kernel(function: F) -> F:
    """Compile on first use and keep the result on disk, if there is anywhere to write."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)  # What ``cache=True`` does, with our class.
    return cast(F, compiled)


def helper(function: F) -> F:
    """A part of a kernel. It skips counting references, so it must not make or return an array."""
    return cast(F, numba.njit(forceinline=True, **_PART)(function))


def summing(function: F) -> F:
    """A helper that may add in any order, which lets a sum vectorise."""
    return cast(F, numba.njit(fastmath={"reassoc", "nsz"}, **_PART)(function))


def launch(function: Callable[..., None], jobs: int, size: int, *args: Any) -> None:
    """Run ``function(start, stop, *args)`` over the jobs, on as many threads as ``size`` repays."""
    if size < 2 * _WORTH_A_THREAD:
        function(0, jobs, *args)
    else:
        in_threads(lambda start, stop: function(start, stop, *args), jobs, size // _WORTH_A_THREAD)
