"""What a fit asks of a device, counted on the tests' CPU harness for CuPy. Nothing is timed."""

import importlib
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import table
from fit import example

import simgpu
from simgpu import study

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
harness = importlib.import_module("host_cupy")
SHAPES = ((1, 10**4), (100, 10**4), (1, 10**6))


def counted(run: Callable[[], Any], hypotheses: int) -> list[object]:
    machine = harness.machine
    machine.reset()
    run()
    n_sorted = sum(math.prod(shape) for shape in machine.sorts)
    per_hypothesis = (f"{n_sorted / hypotheses:.3f}", f"{machine.peak / hypotheses:.0f}")
    return [len(machine.launches), machine.reads, *per_hypothesis]


def fits() -> Iterator[list[object]]:
    def run(method: str, p1: Any, p2: Any) -> Any:
        if method == "covariate_fdr":
            return simgpu.covariate_fdr(p2, p1, backend="cupy").rejected
        return simgpu.sim_fdr(p1, p2, method=method, backend="cupy").rejected

    run("guarded", *example(100, 0.75))  # The first fit compares the two engines.
    methods = ("guarded", "parametric", "nonparametric", "covariate_fdr")
    for shape in SHAPES:
        p1, p2 = (p.reshape(shape) for p in example(math.prod(shape), 0.75))
        for method in methods if shape == SHAPES[0] else methods[::3]:
            size = " × ".join(f"{n:,}" for n in shape)
            yield [size, method, *counted(partial(run, method, p1, p2), p1.size)]


def blocks() -> Iterator[list[object]]:
    for scenario in (study.Example1(m=2000), study.Example2(m=2000)):
        for procedures in (["guarded"], ["parametric", "nonparametric"], ["covariate"]):
            run = partial(study.run, scenario, procedures, 3, backend="cupy", progress=False)
            yield [type(scenario).__name__, ", ".join(procedures), *counted(run, 6000)[:2]]


def passes() -> Iterator[list[object]]:
    from simgpu._engines.cuda.cloud import CudaView

    seen, step = [], CudaView._step

    def recording(view: Any, *arguments: Any, **options: Any) -> Any:
        result = step(view, *arguments, **options)
        seen.append(view.passes.get().ravel())
        return result

    CudaView._step = recording
    for m in (10**4, 10**5):
        for method in ("guarded", "parametric", "nonparametric"):
            seen.clear()
            _ = simgpu.sim_fdr(*example(m, 0.75), method=method, backend="cupy").counts
            each = np.concatenate(seen)
            yield [f"{m:,}", method, f"{each.mean():.2f}", int(each.max())]


if __name__ == "__main__":
    if reason := harness.why_unavailable():
        raise SystemExit(reason)
    harness.install()
    each = ["values sorted per hypothesis", "peak bytes per hypothesis"]
    table(["rows × m", "method", "launches", "reads", *each], fits())
    table(["a block of", "procedures", "launches", "reads"], blocks())
    table(["m", "method", "passes per direction, mean", "most"], passes())
