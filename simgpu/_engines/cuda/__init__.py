"""The fused engine on CuPy: CUDA kernels, used once they have matched the array engine.

They have been run through real CuPy on a CPU, in the tests, and not on a GPU.
"""

import math
import threading

import numpy as np

from simgpu._backend import NUMPY, Array, Backend
from simgpu._backend.random import CounterDeviates, key_of
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cuda.engine import CudaEngine
from simgpu._engines.cuda.rows import KernelBackend
from simgpu._method.scales import pair_up
from simgpu._util.errors import BackendError, warn

#: For each device that has been tried, why its kernels cannot be used, or None if they can.
failures: dict[int, str | None] = {}
_lock = threading.Lock()


def _answers(engine: ArrayEngine) -> list[Array]:
    """Every kernel's result on fixed data: short rows, and a row long enough to be shared out."""
    be, rng = engine.be, np.random.default_rng(0)
    found: list[Array] = []
    for shape in ((2, 900), (1, 2**15)):
        z1, z2 = rng.standard_normal((2, *shape)) - 2.5 * (np.arange(shape[1]) % 5 == 0)
        z2[0, 1] = math.nan
        cloud = engine.cloud(pair_up(be.asarray(z1), be.asarray(z2), be), 2**26, False, 0.1)
        one = be.full((shape[0], 1), 1.0)
        view = cloud.along(0.6 * one, 0.8 * one)
        guarded, histogram = view.guarded_steps(one, 0.1), cloud.histogram()
        found += [view.normal_step(one, 0.1).n, view.mirror_step(0.1).n, guarded.n, histogram]
        found += [*view.reject(guarded.cut[:, :1]), *view.halves, *view.steady_moments(0.5)]
        found += [
            *view.tails(-one),
            *cloud.fit_mixture(histogram[:, 0, ...] + histogram[:, 1, ...]),
        ]
    cells = be.asarray(rng.integers(0, 9, (2, 5000)))
    found += [
        be.tally(cells, 8, cells),
        be.suffix_sum(cells),
        be.search(be.sort(cells), cells, "left"),
    ]
    found.append(be.pick(cells, cells - 1))
    deviates = (
        CounterDeviates(be, key_of(0, ""), range(2))
        if be is NUMPY
        else engine.deviates(0, "", range(2))
    )
    return [*found, deviates.chisquare(1.5, 9), deviates.normal(9), deviates.uniform(9)]


def _failure_of(engine: CudaEngine) -> str | None:
    try:
        with engine.be.scope():
            ours = [engine.be.to_host(x) for x in _answers(engine)]
    except Exception as error:  # The compiler and the driver have errors of many kinds.
        if engine.be.is_out_of_memory(error):
            raise
        return f"failed to compile or run ({type(error).__name__}: {str(error)[:300]})"
    pairs = zip(ours, _answers(ArrayEngine(NUMPY)), strict=True)
    if all(np.allclose(a, b, rtol=1e-7, atol=1e-10) for a, b in pairs):
        return None
    return "disagree with the array engine"


def checked_engine(be: Backend, *, required: bool) -> ArrayEngine:
    """The kernels, if they work on this device; else an error, or the array engine."""
    engine, device = CudaEngine(KernelBackend(be.device)), be.device.id
    with _lock:
        if is_first := device not in failures:
            failures[device] = _failure_of(engine)
    if failures[device] is None:
        return engine
    problem = f"simgpu's CUDA kernels {failures[device]} on {be.describe()}."
    if required:
        raise BackendError(f'{problem} Pass engine="array", and please report this.')
    if is_first:
        warn([f"{problem} The slower array engine is used instead; please report this."], depth=3)
    return ArrayEngine(be)
