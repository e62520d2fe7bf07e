"""A module of CUDA kernels: compiled on first use, and used once it has matched the array path."""

import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import numpy as np

from simgpu._backend import NUMPY, Array, Backend
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._util.errors import BackendError, warn

THREADS = 128
#: A fused multiply-add would move a projection by one bit, and with it a tie.
OPTIONS = ("--std=c++17", "--fmad=false")
# Kernels that CuPy has kept on disk are ready within so many seconds, and need no notice.
_NOTICE_AFTER = 1.0

#: For each module's name and device that has been tried, why it cannot be used, or None.
failures: dict[tuple[str, int], str | None] = {}
_lock = threading.RLock()


@dataclass(frozen=True, eq=False)
class Module:
    #: What the kernels are for, as in "CUDA kernels for ...".
    name: str
    #: Files of this package. They follow common.cuh.
    sources: tuple[str, ...]
    #: What the kernels share with the array path, as macros.
    constants: Mapping[str, Any]
    #: Results on small fixed data: of every kernel if given CuPy, and of the array path on NumPy.
    answers: Callable[[Any], list[Array]]
    _compiled: dict[Any, Any] = field(default_factory=dict)

    def source(self) -> str:
        constants = {"THREADS": THREADS, **self.constants}
        lines = [f"#define {name} {_spelt(value)}" for name, value in constants.items()]
        folder, names = files(__package__), ("common.cuh", *self.sources)
        return "\n".join([*lines, *(folder.joinpath(name).read_text("utf-8") for name in names)])

    def kernel(self, device: int, name: str) -> Any:
        if device not in self._compiled:
            self._compiled[device] = CupyBackend.raw_module(self.source(), OPTIONS)
        if (device, name) not in self._compiled:
            self._compiled[device, name] = self._compiled[device].get_function(name)
        return self._compiled[device, name]

    def launch(self, be: CupyBackend, name: str, blocks: int, *arguments: Any) -> None:
        """Python's numbers go as 64 bits. An array that the kernel writes must be contiguous."""
        converted = tuple(_argument(x, be) for x in arguments)
        self.kernel(be.device.id, name)((blocks,), (THREADS,), converted)

    def works(self, be: CupyBackend) -> bool:
        """Whether to use the kernels on this device. If not, it warns, or raises for "fused"."""
        key = self.name, be.device.id
        with _lock:
            if is_first := key not in failures:
                failures[key] = self._failure_on(be)
        if failures[key] is None:
            return True
        problem = f"simgpu's CUDA kernels for {self.name} {failures[key]} on {be.describe()}."
        if be.kernels_required:
            raise BackendError(f'{problem} Pass engine="array", and please report this.')
        if is_first:
            warn([f"{problem} The slower array engine is used instead; please report this."], 4)
        return False

    def _failure_on(self, be: Backend) -> str | None:
        notice = threading.Timer(_NOTICE_AFTER, _announce)
        notice.start()
        try:
            with be.scope():
                ours = [be.to_host(x) for x in self.answers(be)]
        except Exception as error:  # The compiler and the driver have errors of many kinds.
            if be.is_out_of_memory(error):
                raise
            return f"failed to compile or run ({type(error).__name__}: {str(error)[:300]})"
        finally:
            notice.cancel()
        pairs = zip(ours, self.answers(NUMPY), strict=True)
        if all(np.allclose(a, b, rtol=1e-7, atol=1e-10, equal_nan=True) for a, b in pairs):
            return None
        return "disagree with the array engine"


def _spelt(value: Any) -> str:
    if isinstance(value, tuple):
        return "{" + ", ".join(map(str, value)) + "}"
    return f"{value}ull" if isinstance(value, int) and value >= 2**63 else f"({value})"


def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("simgpu: compiling CUDA kernels, which CuPy keeps for next time.", file=sys.stderr)


def _argument(x: Array | int | float, be: CupyBackend) -> Any:
    if isinstance(x, int):
        return np.int64(x)
    return np.float64(x) if isinstance(x, float) else be.contiguous(x)
