"""The stages that the CUDA kernels replace."""

from dataclasses import dataclass

import numpy as np

from simgpu._backend import NUMPY, Array
from simgpu._backend.memory import ROW_BYTES, SCAN_BYTES
from simgpu._backend.random import CounterDeviates, Deviates, key_of, uniforms_for_chisquare
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cuda import launch as kernels
from simgpu._engines.cuda.cloud import CudaCloud
from simgpu._engines.cuda.launch import launch
from simgpu._engines.cuda.rows import KernelBackend
from simgpu._method.guarded.mixture import CELLS
from simgpu._method.scales import Pairs
from simgpu._method.stages import Cloud

# The z-values, a copy of them, and masks. Only an unfinished count needs the room for a sort.
_PAIR_BYTES = 40


class KernelDeviates(CounterDeviates):
    def __init__(self, be: KernelBackend, key: int, replications: range) -> None:
        super().__init__(NUMPY, key, replications)  # The keys would take CuPy twenty launches.
        self._be, self._kernels, self.xp = be, be, be.xp
        first, second = be.asarray(np.array(self._keys), be.xp.uint64)
        self._keys = first, second

    def _draw(self, kind: int, n: int, uniforms_each: int = 1, df: float = 0.0) -> Array:
        out = self.xp.empty((self.rows, n))
        arguments = (*self._keys, self.rows, int(n), self._used, kind, float(df), out)
        launch(self._kernels, "draw", kernels.blocks_for(out.size), *arguments)
        self._used += uniforms_each * int(n)
        return out

    def uniform(self, n: int) -> Array:
        return self._draw(kernels.UNIFORM, n)

    def normal(self, n: int) -> Array:
        return self._draw(kernels.NORMAL, n)

    def chisquare(self, df: float, n: int) -> Array:
        return self._draw(kernels.CHISQUARE, n, uniforms_for_chisquare(df), df)


@dataclass(frozen=True)
class CudaEngine(ArrayEngine):
    be: KernelBackend

    @property
    def name(self) -> str:
        return "fused"

    def row_bytes(self, size: int, directions: int) -> int:
        return _PAIR_BYTES * size + 96 * directions + 16 * CELLS

    def to_z(self, values: Array, scale: str) -> Array:
        if scale != "p":
            return super().to_z(values, scale)
        out = self.be.xp.empty(values.shape)
        launch(self.be, "p_to_z", kernels.blocks_for(out.size), values, out.size, out)
        return out

    def cloud(self, pairs: Pairs, allowed: int, complete: bool, level: float) -> Cloud:
        spare = allowed - _PAIR_BYTES * pairs.z2.size
        return CudaCloud(pairs, self.be, max(1, spare // (ROW_BYTES + SCAN_BYTES)))

    def deviates(self, seed: int, stream: str, replications: range) -> Deviates:
        return KernelDeviates(self.be, key_of(seed, stream), replications)
