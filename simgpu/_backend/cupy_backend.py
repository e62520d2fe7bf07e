"""CuPy on one CUDA device."""

import importlib
import math
from contextlib import AbstractContextManager
from typing import Any

from simgpu._backend.base import Array, Backend, HostArray
from simgpu._util.errors import BackendError, MissingPackageError, install_hint

# CuPy radix-sorts 1-D arrays only, and comparison-sorts anything else. From this length a row
# fills the device by itself, so one launch per row costs nothing. Reasoned, not timed.
LONG_ROW = 2**18

# The share of free memory that one call may take; the rest absorbs fragmentation.
_SHARE = 0.6

_INSTALL = f'{install_hint("cuda13")} (".[cuda12]" for a CUDA 12 driver)'


class CupyBackend(Backend):
    def __init__(self, device: Any = None) -> None:
        try:
            import cupy
            import cupyx.scipy.special
        except ImportError as error:
            raise MissingPackageError(
                f'backend="cupy" needs CuPy, which is not installed or cannot be imported. '
                f"Install it with {_INSTALL}."
            ) from error
        try:
            devices = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            if "NoDevice" not in str(error):
                raise BackendError(
                    f"CuPy is installed, but there is no usable CUDA driver ({error}). Install "
                    f'the NVIDIA driver, then {_INSTALL}; or pass backend="numpy".'
                ) from error
            devices = 0
        if devices == 0:
            raise BackendError(
                "CuPy and the CUDA driver are installed, but no CUDA device is visible. Check "
                'nvidia-smi and CUDA_VISIBLE_DEVICES, or pass backend="numpy". '
                f"The matching CuPy comes from {_INSTALL}."
            )
        self._cupy = cupy
        self._special = cupyx.scipy.special
        xp = importlib.import_module("array_api_compat.cupy")
        super().__init__("cupy", xp, cupy.cuda.Device() if device is None else device)

    def describe(self) -> str:
        name = self._cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        return f"CuPy {self._cupy.__version__} on {name} (device {self.device.id})"

    def scope(self) -> AbstractContextManager[Any]:
        # A Device object is not safe to enter from several threads, so each scope has its own.
        scope: AbstractContextManager[Any] = self._cupy.cuda.Device(self.device.id)
        return scope

    def working_memory(self) -> int:
        pool = self._cupy.get_default_memory_pool()
        free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, limit - pool.used_bytes())
        return int(_SHARE * free)

    def is_out_of_memory(self, error: Exception) -> bool:
        # Thrust's sorts report a failed allocation as a RuntimeError.
        words = ("bad_alloc", "out of memory")
        return isinstance(error, MemoryError) or any(word in str(error) for word in words)

    def release_memory(self) -> None:
        self._cupy.get_default_memory_pool().free_all_blocks()

    def synchronize(self, *arrays: Array) -> None:
        self.device.synchronize()

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return self._cupy.asarray(values, dtype=self.xp.float64 if dtype is None else dtype)

    def to_host(self, x: Array) -> HostArray:
        host: HostArray = self._cupy.asnumpy(x)
        return host

    def special(self, name: str, *args: Any) -> Array:
        return getattr(self._special, name)(*args)

    def sort(self, x: Array) -> Array:
        return self._along_rows(self._cupy.sort, x)

    def argsort(self, x: Array) -> Array:
        return self._along_rows(self._cupy.argsort, x)

    def _along_rows(self, function: Any, x: Array) -> Array:
        rows, n = math.prod(x.shape[:-1]), x.shape[-1]
        if rows == 1:
            return function(x.reshape(n)).reshape(x.shape)
        if n < LONG_ROW:
            return function(x, axis=-1)
        flat = x.reshape(rows, n)
        return self._cupy.stack([function(flat[i, :]) for i in range(rows)]).reshape(x.shape)

    def unsort(self, x: Array, order: Array) -> Array:
        out = self._cupy.empty_like(x)
        out[self.arange(0, x.shape[0], self.xp.int64)[:, None], order] = x
        return out
