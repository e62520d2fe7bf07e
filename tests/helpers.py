"""Data and comparisons that several test files use."""

import math
import subprocess
import sys
import time

import numpy as np
from hypothesis import strategies as st
from scipy.special import ndtr

from simgpu import sim_fdr
from simgpu._backend import owner

PAPER_METHODS = ["parametric", "nonparametric"]
METHODS = [*PAPER_METHODS, "guarded"]
ENGINES = ["array", "fused"]


#: Keyword arguments that send work to the backend chosen with ``pytest --backend``.
BACKEND = {"backend": "numpy"}


def fit(*args, **options):
    """sim_fdr on the chosen backend, with the result on the host. JAX has no fused engine."""
    is_cpu_only = options.get("engine") == "fused" and BACKEND["backend"] == "jax"
    result = sim_fdr(*args, **options, **({} if is_cpu_only else BACKEND))
    if BACKEND["backend"] != "numpy":
        _ = result.counts, result.qvalues  # So that the device computes them, and not the host.
    return result.to_numpy()


def python(*arguments, **options):
    """Run Python in a process of its own."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=240, check=False, **options
    )


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in paths}


def example(shape, pi0=0.75, mu=(2.0, 2.5), rho=0.2, seed=0):
    """p-values of the paper's Example 1. The signals come first."""
    x1, x2 = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    x1 = rho * x2 + np.sqrt(1 - rho**2) * x1
    signal = np.arange(x2.shape[-1]) < round((1 - pi0) * x2.shape[-1])
    return ndtr(-x1 - mu[0] * signal), ndtr(-x2 - mu[1] * signal)


def hugging(m, alpha=0.05):
    """p-values just above the BH line, where the fixed point needs a round for each."""
    return alpha * (np.arange(m) + 1.5) / m


def host(x):
    holder = owner(x)
    return np.asarray(x) if holder is None else holder.to_host(x)


def assert_same(a, b, rtol=0):
    """Two results agree: to the bit on NumPy, and with estimates to rounding on a device."""
    rtol = rtol if BACKEND["backend"] == "numpy" else 1e-9
    for name in ("counts", "theta", "lambda_", "rejected", "n_rejected", "rule"):
        np.testing.assert_array_equal(host(getattr(a, name)), host(getattr(b, name)), err_msg=name)
    for name in ("pi0", "sigma0", "threshold", "pvalues", "qvalues"):
        ours, theirs = host(getattr(a, name)), host(getattr(b, name))
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-300, err_msg=name)


def assert_matches_reference(result, expected):
    for name in ("counts", "theta", "lambda_", "rejected"):
        ours = host(getattr(result, name))
        np.testing.assert_array_equal(ours, getattr(expected, name), err_msg=name)
    np.testing.assert_allclose(host(result.pi0), expected.pi0, rtol=1e-12)
    np.testing.assert_allclose(host(result.qvalues), expected.qvalues, rtol=1e-9, atol=1e-300)
    np.testing.assert_array_equal(host(result.qvalues) <= result.alpha, host(result.rejected))


P_VALUES = st.one_of(
    st.floats(0, 1),
    st.floats(0, 0.01),
    st.sampled_from([0.0, 0.5, 1.0, math.nan, 0.02, 0.1, 0.9, 0.25, 0.75, 1e-300]),
    st.integers(0, 20).map(lambda k: k / 20),
)
PAIRS = st.one_of(
    st.lists(st.tuples(P_VALUES, P_VALUES), min_size=1, max_size=60),
    st.lists(P_VALUES.map(lambda p: (p, p)), min_size=1, max_size=30),
    st.lists(P_VALUES.map(lambda p: (1 - p, p)), min_size=1, max_size=30),
)
LEVELS = st.sampled_from([0.01, 0.05, 0.1, 0.25, 0.5, 0.6, 0.95])
