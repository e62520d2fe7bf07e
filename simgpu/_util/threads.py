"""One pool of Python threads for work that releases the GIL.

Numba's own threading layers are each unsafe either after a fork or from several threads at once.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_state = threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(256, thread_name_prefix="simgpu")  # Its threads start on demand.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_count() -> int:
    """SIMGPU_NUM_THREADS, else NUMBA_NUM_THREADS, else the cores that this process may use."""
    if getattr(_state, "inside", False):
        return 1
    for name in ("SIMGPU_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(name):
            if not text.isdecimal() or int(text) < 1:
                raise ValueError(f"{name}={text!r} must be a whole number from 1 up.")
            return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Run nested work inline, in a thread that is already one of several."""
    before, _state.inside = getattr(_state, "inside", False), True
    try:
        yield
    finally:
        _state.inside = before


def in_threads(work: Callable[[int, int], T], jobs: int, most: int | None = None) -> list[T]:
    """Call ``work(start, stop)`` on ranges that cover ``jobs``. Nested calls run inline."""
    threads = 1 if jobs < 2 else min(thread_count(), jobs, most or jobs)
    if threads == 1:
        return [work(0, jobs)]

    def share(i: int) -> T:
        with one_thread():
            return work(jobs * i // threads, jobs * (i + 1) // threads)

    others = [_pool().submit(share, i) for i in range(1, threads)]
    return [share(0), *(future.result() for future in others)]
