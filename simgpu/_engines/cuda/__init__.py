"""The fused engine on CuPy: CUDA kernels, used once they have matched the array engine.

They have been run through real CuPy on a CPU, in the tests, and not on a GPU.
"""

from simgpu._backend import Backend
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cuda import twins  # noqa: F401  They register themselves.
from simgpu._engines.cuda.engine import CudaEngine
from simgpu._engines.cuda.launch import MODULE
from simgpu._engines.cuda.rows import KernelBackend


def checked_engine(be: Backend, *, required: bool) -> ArrayEngine:
    """The kernels, if they work on this device; else an error, or the array engine."""
    with_kernels = KernelBackend(be.device)
    with_kernels.kernels_required = required
    return CudaEngine(with_kernels) if MODULE.works(with_kernels) else ArrayEngine(be)
