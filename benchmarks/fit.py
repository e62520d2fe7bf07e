"""sim_fdr, from p-values to `rejected` over 101 directions, beside SciPy's BH and a NumPy loop."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import ms, parser, peak_megabytes, peak_of, race, start, table
from scipy.special import ndtr, ndtri
from scipy.stats import false_discovery_control

import simgpu
from simgpu._backend import Backend

ALPHA = 0.05
PAPER = ("parametric", "nonparametric")


def example(m: int, pi0: float) -> tuple[Any, Any]:
    """The paper's Example 1: μ = (2, 2.5), ρ = 0.2, signals scattered."""
    rng = np.random.default_rng(0)
    signal, x2 = rng.random(m) > pi0, rng.standard_normal(m)
    x1 = 0.2 * x2 + math.sqrt(0.96) * rng.standard_normal(m)
    return ndtr(-x1 - 2 * signal), ndtr(-x2 - 2.5 * signal)


def hugging(m: int, method: str) -> tuple[Any, Any]:
    """p1 = p2, placed so that in every direction each round drops next to nothing."""
    half = m // 2
    right = ndtri(0.5 + (np.arange(half) + 0.5) / m)
    if method == "parametric":
        sigma = math.sqrt(2 * (right @ right) / (m - 1))
        left = sigma * ndtri(ALPHA * (np.arange(half) + 1.5) / m)
    else:
        left = np.repeat(-right[::-1][1 : round(half * ALPHA) + 1], round(1 / ALPHA)) + 1e-9
    p = np.random.default_rng(0).permutation(ndtr(np.concatenate([left, right])))
    return p, p


def loop(p1: Any, p2: Any, method: str) -> Any:
    """Project and sort once per direction. It skips π0, which only flatters it."""
    z1, z2, m = ndtri(p1), ndtri(p2), len(p2)
    line, best = ALPHA * np.arange(1, m + 1) / m, (-1, 0.0, 0.0)
    for theta in np.linspace(0, math.pi / 2, 101):
        z = np.sort(math.cos(theta) * z1 + math.sin(theta) * z2)
        positive = z[z > 0]
        if method == "parametric":
            null = ndtr(z / math.sqrt(2 * np.sum(positive**2) / (2 * len(positive) - 1)))
        else:
            null = (m - np.searchsorted(z, -z)) / (2 * len(positive))
        passed = np.flatnonzero(null <= line)
        best = max(best, (passed[-1] + 1, theta, z[passed[-1]]) if len(passed) else (0, theta, -99))
    return math.cos(best[1]) * z1 + math.sin(best[1]) * z2 <= best[2]


def fit(p1: Any, p2: Any, method: str, engine: str, be: Backend) -> Any:
    backend = "numpy" if engine == "fused" else be.name
    return simgpu.sim_fdr(p1, p2, ALPHA, method=method, engine=engine, backend=backend).rejected


def main_table(be: Backend) -> Iterator[list[object]]:
    for m, quick, slow in ((10**4, 301, 21), (10**6, 11, 1)):
        for pi0 in (0.9, 0.75):
            p1, p2 = example(m, pi0)
            for method in (*PAPER, "guarded"):
                fused, array = (partial(fit, p1, p2, method, e, be) for e in ("fused", "array"))
                t = race(be, quick, fused=fused, bh=partial(false_discovery_control, p2))
                row = [f"{m:,}", pi0, method, ms(t["fused"]), f"{t['fused'] / t['bh']:.2f}"]
                if method == "guarded":
                    yield [*row, "", ""]
                    continue
                t = race(be, slow, fused=fused, array=array, loop=partial(loop, p1, p2, method))
                yield [*row, f"{t['loop'] / t['fused']:.0f}", f"{t['loop'] / t['array']:.2f}"]


def scaling(be: Backend) -> Iterator[list[object]]:
    for pi0 in (0.9, 0.75):
        small, large = example(10**6, pi0), example(10**7, pi0)
        for method in PAPER:
            runs = [partial(fit, *data, method, "fused", be) for data in (small, large)]
            t = list(race(be, 11, small=runs[0], large=runs[1]).values())
            yield [pi0, method, ms(t[1]), f"{t[1] / t[0]:.1f}", f"{peak_of(method, pi0):,.0f} MB"]


def worst_case(be: Backend) -> Iterator[list[object]]:
    for m, rounds in ((10**4, 11), (10**6, 1)):
        for method in PAPER:
            data = (*hugging(m, method), method)
            t = race(be, rounds, fused=partial(fit, *data, "fused", be), loop=partial(loop, *data))
            yield [f"{m:,}", method, ms(t["fused"]), f"{t['loop'] / t['fused']:.1f}"]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--peak", nargs=2, help="internal: measure one fit's memory")
    options = arguments.parse_args()
    backend = start(options.backend)
    if options.peak:
        fit(*example(10**7, float(options.peak[1])), options.peak[0], "fused", backend)
        print(peak_megabytes())
    else:
        ratios = ["fused ÷ SciPy BH", "loop ÷ fused", "loop ÷ array engine"]
        table(["m", "π0", "method", "fused", *ratios], main_table(backend))
        table(["π0", "method", "fused, m = 10⁷", "÷ m = 10⁶", "peak memory"], scaling(backend))
        table(["m, hugging the line", "method", "fused", "loop ÷ fused"], worst_case(backend))
