"""Three ways to run the stages that touch every hypothesis, and the choice between them.

`array` is written against the array API. `cpu` and `cuda` are its compiled twins, and users know
both as "fused". All three give the same answers.
"""

import sys
from typing import Literal, get_args

from simgpu._backend import NUMPY, Backend
from simgpu._engines.array import ArrayEngine
from simgpu._util.checks import choice

__all__ = ["ArrayEngine", "EngineName", "check_engine", "choose", "fitting_work"]

EngineName = Literal["auto", "array", "fused"]

# About two seconds of the array engine, in projected values. Loading the CPU kernels from disk
# takes under a second, and compiling them, once per installation, some twenty.
_WORTH_LOADING = 10**8
_work_so_far = 0


def fitting_work(size: int = 0) -> int:
    """What the kernels save on one mixture fit and so many pairs, counted as projected values."""
    return 50 * size + 500_000


def check_engine(engine: str, backend: str) -> None:
    choice("engine", engine, get_args(EngineName))
    if engine == "fused" and backend not in (NUMPY.name, "cupy"):
        raise ValueError(
            f'engine="fused" runs on NumPy and CuPy, and this call is on {backend}. '
            'Pass engine="array", or backend="numpy".'
        )


def choose(engine: str, be: Backend, work: int) -> ArrayEngine:
    """The engine that the user asked for. ``work`` is the number of values to be projected."""
    global _work_so_far
    check_engine(engine, be.name)
    if engine == "array" or be.name not in (NUMPY.name, "cupy"):
        return ArrayEngine(be)
    if be.name == "cupy":
        from simgpu._engines.cuda import checked_engine

        return checked_engine(be, required=engine == "fused")
    _work_so_far += work
    if engine == "fused" or _work_so_far >= _WORTH_LOADING or f"{__name__}.cpu" in sys.modules:
        from simgpu._engines.cpu import CpuEngine

        return CpuEngine(be)
    return ArrayEngine(be)
