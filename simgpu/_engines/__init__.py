"""Choose between the array engine and the fused one, and size their chunks."""

import math
import sys
from dataclasses import dataclass

from simgpu._backend import NUMPY, Array, Backend
from simgpu._backend.memory import ROW_BYTES, SCAN_BYTES
from simgpu._method.guarded import mixture
from simgpu._method.scales import Pairs, to_z
from simgpu._method.stages import Cloud, SortedCloud
from simgpu._util.checks import choice

ENGINES = ("auto", "array", "fused")

# About two seconds of the array engine, in projected values. Loading the kernels from disk takes
# under a second, and compiling them, once per installation, some twenty.
_WORTH_LOADING = 10**8
_work_so_far = 0

# The search over mirror images takes this many more bytes per projected value, times the level.
_MIRROR_BYTES = 96


@dataclass(frozen=True)
class Engine:
    name: str
    be: Backend

    def to_z(self, values: Array, scale: str) -> Array:
        if self.name == "fused" and scale == "p":
            from simgpu._engines.cpu import p_to_z

            return p_to_z(values)
        return to_z(values, scale, self.be)

    def cloud(self, pairs: Pairs, allowed: int, complete: bool, level: float) -> Cloud:
        """The pairs, ready to be scanned within ``allowed`` bytes at levels up to this one."""
        if self.name == "fused":
            from simgpu._engines.cpu import GridCloud

            return GridCloud(pairs)
        each = (SCAN_BYTES + _MIRROR_BYTES * level) * math.prod(pairs.z2.shape)
        return SortedCloud(pairs, self.be, max(1, int(allowed / each)), complete)


def row_bytes(size: int, directions: int, guarded: bool) -> int:
    """Working memory of one row with one direction in hand."""
    per_direction = 320 if guarded else 96
    return (
        (ROW_BYTES + SCAN_BYTES) * size + per_direction * directions + guarded * 64 * mixture.CELLS
    )


def choose(engine: str, backend: str, work: int) -> str:
    """``work`` is the number of projected values. Both engines give the same answers."""
    global _work_so_far
    choice("engine", engine, ENGINES)
    if engine == "fused" and backend != NUMPY.name:
        raise ValueError(
            f'engine="fused" runs on the CPU with NumPy, and this call is on {backend}. '
            'Pass engine="array", or backend="numpy".'
        )
    if engine == "auto":
        _work_so_far += work if backend == NUMPY.name else 0
        repays = _work_so_far >= _WORTH_LOADING or "simgpu._engines.cpu" in sys.modules
        engine = "fused" if backend == NUMPY.name and repays else "array"
    return engine
