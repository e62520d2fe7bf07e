"""A whole script that fits 800,000 pairs once, beside one that calls SciPy's BH."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import ms, race, start, table
from fit import example

LOAD = "import sys, numpy; p1, p2 = numpy.load(sys.argv[1]); "
SCRIPTS = {
    "ours": LOAD + "import simgpu; simgpu.sim_fdr(p1, p2).rejected",
    "bh": LOAD + "from scipy.stats import false_discovery_control as bh; bh(p2) <= 0.05",
}

if __name__ == "__main__":
    be = start("numpy")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "p.npy"), example(800_000, 0.9))
        runners = {
            name: partial(subprocess.check_call, [sys.executable, "-c", script, path])
            for name, script in SCRIPTS.items()
        }
        t = race(be, 9, **runners)
    table(["script", "÷ one with SciPy's BH"], [[ms(t["ours"]), f"{t['ours'] / t['bh']:.2f}"]])
