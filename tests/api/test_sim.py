"""sim_fdr as users meet it: inputs, invariances, the result, and errors."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, METHODS, PAPER_METHODS, assert_same, example, fit, python
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

import simgpu
from simgpu._backend import NUMPY
from simgpu._method.scales import to_z

everywhere = pytest.mark.parametrize(
    ("method", "engine"), [(m, e) for m in METHODS for e in ENGINES]
)


@pytest.mark.parametrize("engine", ENGINES)
def test_leukemia(engine):
    data = simgpu.datasets.leukemia()
    p1 = simgpu.prior_from_covariate(data["sd"])
    found = [
        fit(p1, data["pvalue"], a, method=m, engine=engine).n_rejected
        for m in PAPER_METHODS
        for a in (0.05, 0.1)
    ]
    assert found == [207, 323, 255, 380]


@everywhere
def test_row_order_does_not_matter(method, engine):
    p1, p2 = example(3000)
    order = np.random.default_rng(0).permutation(3000)
    a, b = (
        fit(p1[i], p2[i], method=method, engine=engine, thetas=21) for i in (slice(None), order)
    )
    np.testing.assert_array_equal(a.counts, b.counts)
    np.testing.assert_array_equal(a.qvalues[order], b.qvalues)


@everywhere
def test_batches_axes_and_chunks(method, engine):
    p1, p2 = example((2, 3, 600))
    p2[0, 1, ::4], p1[1, 2, ::3], p2[1, 1] = np.nan, np.nan, np.nan
    options = {"method": method, "engine": engine, "thetas": 11}
    whole = fit(p1, p2, **options)
    assert (whole.theta.shape, whole.counts.shape) == ((2, 3), (2, 3, 11))
    assert_same(whole, fit(p1, p2, max_memory=1, **options))
    moved = fit(np.moveaxis(p1, 2, 0), np.moveaxis(p2, 2, 0), axis=0, **options)
    np.testing.assert_array_equal(np.moveaxis(moved.qvalues, 0, 2), whole.qvalues)
    for i in np.ndindex(2, 3):
        alone = fit(p1[i], p2[i], **options)
        np.testing.assert_array_equal(alone.qvalues, whole.qvalues[i])
        np.testing.assert_array_equal([alone.theta, alone.pi0], [whole.theta[i], whole.pi0[i]])


@pytest.mark.parametrize("method", METHODS)
def test_thread_count_and_concurrent_callers(method, monkeypatch):
    p1, p2 = example(280_000)
    monkeypatch.setenv("SIMGPU_NUM_THREADS", "1")
    expected = fit(p1, p2, method=method, engine="fused")
    monkeypatch.setenv("SIMGPU_NUM_THREADS", "3")
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: fit(p1, p2, method=method, engine="fused"), range(3)):
            assert_same(result, expected)


def test_after_a_fork_and_without_waiting_for_a_compiler():
    script = """
import multiprocessing, sys, numpy as np, simgpu
heavy = {"numba", "pandas", "matplotlib", "jax", "cupy", "nibabel", "polars", "distributed"}
assert not heavy & set(sys.modules)
p = np.random.default_rng(0).random((2, 300_000)) ** 2
assert simgpu.sim_fdr(*p[:, :10_000]).engine == "array" and not heavy & set(sys.modules)
def count(_):
    return simgpu.sim_fdr(*p, method="parametric", engine="fused").n_rejected
expected = count(0)
assert simgpu.sim_fdr(*p[:, :100]).engine == "fused"
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map(count, range(2)) == [expected] * 2
"""
    done = python("-W", "ignore", "-c", script)
    assert done.returncode == 0, done.stderr


@everywhere
def test_max_memory_is_kept(method, engine):
    p1, p2 = example((12, 20_000))
    simgpu.sim_fdr(p1[0], p2[0], method=method, engine=engine, thetas=2)
    tracemalloc.start()
    simgpu.sim_fdr(p1, p2, method=method, engine=engine, thetas=11, max_memory=4_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4_000_000 + 2 * 17 * p1.size  # The result, in parts and then joined.


@everywhere
def test_kinds_of_input(method, engine):
    p1, p2 = (p.astype(np.float32) for p in example(500))
    wide = [p.astype(float) for p in (p1, p2)]
    for x in wide:
        x.flags.writeable = False
    options = {"method": method, "engine": engine, "thetas": 11}
    expected = fit(*wide, **options)
    strided = [np.repeat(p, 2)[::2] for p in wide]
    for given in (
        (p1, p2),
        (list(p1), p2.tolist()),
        map(pd.Series, wide),
        strided,
        (p.astype(">f8") for p in wide),
    ):
        assert_same(fit(*given, **options), expected)
    for scale, convert in (("z", lambda p: -ndtri(p)), ("neglog10", lambda p: -np.log10(p))):
        result = fit(*map(convert, wide), scale=scale, **options)
        np.testing.assert_array_equal(result.rejected, expected.rejected)
        np.testing.assert_allclose(result.qvalues, expected.qvalues, rtol=1e-8)


def test_result_is_independent_of_later_changes_to_the_input():
    z1, z2 = (-ndtri(p) for p in example(300))
    expected, result = fit(z1, z2, scale="z").qvalues, fit(z1, z2, scale="z")
    z2[:] = 0
    np.testing.assert_array_equal(result.qvalues, expected)


def test_every_spelling_of_missing():
    p1, p2 = example(200)
    p2[5] = np.nan
    masked = np.ma.masked_invalid(p2)
    masked.data[5] = 0
    for given in (masked, pd.Series(p2, dtype="Float64"), [None if p != p else p for p in p2]):
        result = fit(p1, given)
        assert_same(result, fit(p1, p2))
        assert (result.n_tested, result.rejected[5], math.isnan(result.pvalues[5])) == (
            199,
            False,
            True,
        )


def test_far_tails_are_kept():
    x = np.array([[1e-14, 1e-3, 0.04, 0.05, 0.5, 20, 299, 300, 301, 400, 1e4, 1e12]])
    np.testing.assert_allclose(to_z(x, "neglog10", NUMPY), ndtri_exp(-x * math.log(10)), rtol=1e-11)
    z1, z2 = (-ndtri(p) for p in example(400))
    z1[0], z2[0] = -45, 60  # Through p, these would cancel to 8.2 − 37.5.
    for given, scale in (((z1, z2), "z"), ((z1.clip(-5), z2), "neglog10")):
        values = given if scale == "z" else [-log_ndtr(-z) / math.log(10) for z in given]
        result = fit(*values, scale=scale, thetas=[0.7], method="parametric")
        assert result.pvalues[0] == pytest.approx(
            ndtr(-math.cos(0.7) * given[0][0] - math.sin(0.7) * 60), rel=1e-8, abs=0
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pi0", [0.75, 0.99])
def test_estimates_are_consistent_with_the_decision(method, pi0):
    result = fit(*example(3000, pi0=pi0, mu=(3, 4)), method=method)
    assert result.n_rejected > 0
    np.testing.assert_array_equal(result.pvalues <= result.threshold, result.rejected)
    order = np.argsort(result.pvalues)
    least = np.minimum.accumulate(result.fdr(result.pvalues[order])[::-1])[::-1]
    np.testing.assert_allclose(least, result.qvalues[order], rtol=1e-9)
    np.testing.assert_allclose(result.null_cdf([0, 0.5, 1]), [0, 0.5, 1])
    assert np.ndim(result.fdr(0.01)) == 0


def test_estimates_follow_the_papers_formulas():
    p1, p2 = example((2, 2000))
    t = np.array([0.001, 0.1, 0.8])
    for method in PAPER_METHODS:
        result = fit(p1, p2, method=method)
        p = result.pvalues[..., None]
        mirror = np.where(t <= 0.5, (p >= 1 - t).sum(1), 2 * (p > 0.5).sum(1) - (p >= t).sum(1))
        cdf = (
            ndtr(ndtri(t) / result.sigma0[:, None])
            if method == "parametric"
            else mirror / (2 * (p > 0.5).sum(1))
        )
        np.testing.assert_allclose(result.null_cdf(t), cdf)
        np.testing.assert_allclose(
            result.fdr(t), result.pi0[:, None] * cdf * 2000 / (p <= t).sum(1)
        )


def test_frames_text_and_pickles():
    index = pd.Index([f"gene{i}" for i in range(300)], name="gene")
    p1, p2 = (pd.Series(p, index) for p in example(300))
    result = fit(p1, p2)
    frame = result.to_frame()
    assert frame.index.equals(index)
    assert frame.to_dict("list") == {
        "sim_pvalue": list(result.pvalues),
        "qvalue": list(result.qvalues),
        "rejected": list(result.rejected),
    }
    assert f"discoveries     {result.n_rejected}" in repr(result)
    assert f"<td>{result.n_rejected}</td>" in result._repr_html_()
    assert_same(pickle.loads(pickle.dumps(result)), result)
    batch = fit(*example((4, 50)))
    assert batch.to_frame().loc[(2, 7), "qvalue"] == batch.qvalues[2, 7]
    assert "problems        4" in batch.summary()
    with pytest.raises(ValueError, match="different indexes"):
        fit(p1, p2[::-1])


GOOD = np.linspace(0.01, 0.99, 50)
HUGE = np.broadcast_to(0.5, (10**6, 10**6))


@pytest.mark.parametrize(
    ("p1", "p2", "options", "message"),
    [
        ([0.1, 0.2], [0.3, 1.5], {}, r"p2\[1\] = 1.5 is outside \[0, 1\]"),
        ([[0.1, math.inf]], [[0.3, 0.5]], {}, r"p1\[0, 1\] = inf"),
        (GOOD, ndtri(GOOD), {}, 'scale="z"'),
        (GOOD, -np.log10(GOOD), {}, 'scale="neglog10"'),
        (GOOD, np.log10(GOOD), {}, "negate"),
        (np.arange(50), GOOD, {}, "prior_from_covariate"),
        (GOOD, -GOOD, {"scale": "neglog10"}, "negative"),
        (GOOD, GOOD[1:], {}, r"\(50,\).*\(49,\)"),
        ([], [], {}, "empty"),
        (0.1, 0.2, {}, "single number"),
        ([0.1, "0.2"], [0.1, 0.2], {}, r"p1\[1\] = '0.2' is text"),
        ("file.csv", GOOD, {}, "text"),
        ([[0.1], [0.1, 0.2]], GOOD, {}, "ragged"),
        (GOOD + 0j, GOOD, {}, "real numbers"),
        (GOOD < 0.5, GOOD, {}, "real numbers"),
        (HUGE, HUGE, {}, "limit is 8,589,934,592"),
        (HUGE[:, :1], HUGE[:, :1], {"thetas": 10**5}, "limit is 2,147,483,648"),
        (HUGE[0], HUGE[0], {"max_memory": 1000}, "cannot hold one row"),
        *(
            (GOOD, GOOD, {name: value}, name)
            for name, values in {
                "alpha": [0, 1, 5, math.nan, "0.05", [0.05]],
                "alpha_prime": [0, 1.5],
                "method": ["bh", None],
                "thetas": [0, 1, 10**12, [], [90], [-0.1], [math.nan], [[0.1]], "many"],
                "lambdas": [[0.3, 0.2], [0.6], [0], [-0.1, 0.2]],
                "c": [-1, math.nan],
                "scale": ["log"],
                "axis": [1, 0.5],
                "backend": ["cuda"],
                "engine": ["fast"],
                "max_memory": [0, "1GB"],
            }.items()
            for value in values
        ),
    ],
)
def test_bad_input(p1, p2, options, message):
    with pytest.raises(ValueError, match=message):
        simgpu.sim_fdr(p1, p2, **options)


def test_a_batch_beyond_the_machines_memory(monkeypatch):
    monkeypatch.setattr(NUMPY, "capacity", lambda: 8e9)
    with pytest.raises(ValueError, match=r"needs 24 GB.*limit is this machine's 8 GB"):
        simgpu.sim_fdr(HUGE[:1000], HUGE[:1000])


def test_demo(cli):
    status, out, _ = cli("demo")
    assert status == 0
    assert [
        line.split()[-2:] for line in out.splitlines() if line.startswith(("BH", "SIM, para"))
    ] == [["169", "251"], ["207", "323"]]
