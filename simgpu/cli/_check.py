"""``simgpu check``."""

import platform
import time
from argparse import Namespace
from importlib.metadata import version

import numpy as np

from simgpu import __version__, sim_fdr
from simgpu._backend import NUMPY, Array, Backend, resolve
from simgpu._method.decision import METHODS
from simgpu.cli import _check_cases

_SHAPE = (4, 10_000)


def _timed(case: _check_cases.Case, be: Backend) -> tuple[list[Array], float]:
    """The second run, so that compiling is not counted."""
    for _ in range(2):
        start = time.perf_counter()
        answer = case(be)
        be.synchronize(*answer)
    return answer, time.perf_counter() - start


def _engines_agree() -> bool:
    z1, z2 = np.random.default_rng(0).standard_normal((2, *_SHAPE)) - 2.0 * (
        np.arange(_SHAPE[1]) % 5 == 0
    )
    fits = [
        [
            sim_fdr(NUMPY.ndtr(z1), NUMPY.ndtr(z2), method=method, engine=engine)
            for method in METHODS
        ]
        for engine in ("fused", "array")
    ]
    ours, expected = (
        [x for fit in each for x in (fit.counts, fit.rejected, fit.qvalues)] for each in fits
    )
    return _check_cases.agree(ours, expected, NUMPY)


def run(options: Namespace) -> int:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "array-api-compat")
    )
    print(f"simgpu {__version__}, Python {platform.python_version()}, {packages}", flush=True)
    be = resolve(options.backend)
    print(f"{be.describe()}\n\n{'':<22}{'NumPy':>10}{be.name:>10}")
    verdicts = []
    with be.scope():
        for name, case in _check_cases.cases(*_SHAPE).items():
            expected, host_seconds = _timed(case, NUMPY)
            answer, seconds = _timed(case, be)
            verdicts.append(_check_cases.agree(answer, expected, be))
            times = f"{host_seconds * 1e3:>7.0f} ms{seconds * 1e3:>7.0f} ms"
            print(f"{name:<22}{times}  {'ok' if verdicts[-1] else 'MISMATCH'}", flush=True)
    if be is NUMPY:
        verdicts.append(_engines_agree())
        print(f"{'fused engine':<42}  {'ok' if verdicts[-1] else 'MISMATCH'}")
    print(f"\n{sum(verdicts)} of {len(verdicts)} agree with NumPy.")
    return int(not all(verdicts))
