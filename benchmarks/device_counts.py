"""Launches, reads and bytes of one fit, counted on the tests' CuPy stand-in. Nothing is timed."""

import importlib
import sys
from pathlib import Path

import numpy as np
from common import table

import simgpu

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
standin = importlib.import_module("cupy_standin")

if __name__ == "__main__":
    rows = []
    for shape in ((1, 10**4), (100, 10**4), (1, 10**6)):
        p1, p2 = np.random.default_rng(0).random((2, *shape))
        for method in ("parametric", "nonparametric", "guarded"):
            with standin.installed() as gpu:
                simgpu.sim_fdr(p1, p2, method=method, backend="cupy")
            sizes = (gpu.uploaded, gpu.touched, gpu.peak)
            counts = [gpu.launches, len(gpu.sorts), gpu.reads, f"{gpu.downloaded:,} B"]
            size = " × ".join(f"{n:,}" for n in shape)
            rows.append([size, method, *counts, *(f"{n / 1e6:,.1f} MB" for n in sizes)])
    header = ["rows × m", "method", "launches", "of them sorts", "reads", "read back"]
    table([*header, "sent", "read and written on the device", "peak"], rows)
