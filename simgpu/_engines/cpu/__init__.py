"""The fused engine on NumPy: Numba kernels on CPU threads. Tests hold it to the array engine."""

from simgpu._backend import HostArray
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cpu.cloud import GridCloud
from simgpu._engines.cpu.normal import p_to_z
from simgpu._method.scales import Pairs
from simgpu._method.stages import Cloud


class CpuEngine(ArrayEngine):
    @property
    def name(self) -> str:
        return "fused"

    def to_z(self, values: HostArray, scale: str) -> HostArray:
        return p_to_z(values) if scale == "p" else super().to_z(values, scale)

    def cloud(self, pairs: Pairs, allowed: int, complete: bool, level: float) -> Cloud:
        return GridCloud(pairs)
