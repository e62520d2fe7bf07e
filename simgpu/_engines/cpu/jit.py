"""How kernels are compiled and launched."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from simgpu._util.threads import in_threads

F = TypeVar("F", bound=Callable[..., Any])

# Waking a thread costs about as much as this many hypotheses.
_WORTH_A_THREAD = 40_000

# No fastmath: a fused multiply-add would move a projection by one bit, and with it a tie.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_PART = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use and keep the result on disk, if there is anywhere to write."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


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
