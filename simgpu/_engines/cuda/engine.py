"""The stages that the CUDA kernels replace."""

from dataclasses import dataclass

from simgpu._backend import Array
from simgpu._backend.random import CounterDeviates, Deviates, key_of, uniforms_for_chisquare
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cuda import launch as kernels
from simgpu._engines.cuda.cloud import CudaCloud
from simgpu._engines.cuda.launch import launch
from simgpu._engines.cuda.rows import KernelBackend
from simgpu._method.scales import Pairs
from simgpu._method.stages import Cloud


class KernelDeviates(CounterDeviates):
    def __init__(self, be: KernelBackend, key: int, replications: range) -> None:
        super().__init__(be, key, replications)
        self._kernels = be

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

    def cloud(self, pairs: Pairs, allowed: int, complete: bool, level: float) -> Cloud:
        return CudaCloud(pairs, self.be)

    def deviates(self, seed: int, stream: str, replications: range) -> Deviates:
        return KernelDeviates(self.be, key_of(seed, stream), replications)
