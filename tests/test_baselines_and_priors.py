import numpy as np
import pandas as pd
import pytest
import reference
from helpers import BACKEND, assert_matches_reference, example, host
from scipy import stats

import simgpu
from simgpu import baselines, priors

scipy_bh = stats.false_discovery_control


def run(function, *args, **options):
    out = function(*args, **options, **BACKEND)
    return (
        out.to_numpy()
        if hasattr(out, "rejected")
        else tuple(map(host, out))
        if isinstance(out, tuple)
        else host(out)
    )


@pytest.mark.parametrize("digits", [2, 17])
def test_bh_is_scipys(digits):
    p = example((40, 200), pi0=0.5)[1].round(digits).T
    result = run(baselines.bh, p, 0.1, axis=0)
    np.testing.assert_allclose(result.qvalues, scipy_bh(p, axis=0), rtol=1e-14)
    np.testing.assert_array_equal(result.rejected, scipy_bh(p, axis=0) <= 0.1)
    np.testing.assert_array_equal(result.rejected, result.qvalues <= 0.1)
    np.testing.assert_array_equal(result.n_rejected, result.rejected.sum(axis=0))


def test_missing_values_are_left_out():
    p1, p2 = example(300)
    p2[::7] = np.nan
    kept = ~np.isnan(p2)
    for function, given in (
        (baselines.bh, [p2]),
        (baselines.storey, [p2]),
        (baselines.weighted_bh, [p1, p2]),
        (baselines.two_stage, [p1, p2]),
    ):
        q = run(function, *given).qvalues
        np.testing.assert_allclose(q[kept], run(function, *(p[kept] for p in given)).qvalues)
        assert np.isnan(q[~kept]).all()


def test_storey():
    p = example(2000)[1]
    estimates = [(p > lam).mean() / (1 - lam) for lam in reference.LAMBDAS]
    pi0 = next(b for a, b in zip(estimates, estimates[1:], strict=False) if b >= a)  # noqa: RUF007
    result = run(baselines.storey, p)
    assert result.pi0 == pytest.approx(pi0)
    np.testing.assert_allclose(result.qvalues, pi0 * scipy_bh(p))


def test_weighted_bh_and_two_stage():
    p1, p2 = example(1001)
    v = stats.norm.cdf(stats.norm.isf(p1) - 2)
    np.testing.assert_allclose(
        run(baselines.weighted_bh, p1, p2).qvalues, scipy_bh(np.minimum(p2 / v * v.mean(), 1))
    )
    kept, q = p1 <= np.median(p1), run(baselines.two_stage, p1, p2).qvalues
    np.testing.assert_allclose(q[kept], scipy_bh(p2[kept]))
    assert (q[~kept] == 1).all()
    data = simgpu.datasets.leukemia()
    p1 = simgpu.prior_from_covariate(data["sd"])
    assert [run(baselines.two_stage, p1, data["pvalue"], a).n_rejected for a in (0.05, 0.1)] == [
        222,
        355,
    ]


def test_mean_filter():
    p = example(300)[1]
    smooth = pd.Series(p).rolling(3, center=True, min_periods=1).mean().to_numpy()
    expected = reference.sim(smooth, smooth, 0.05, "nonparametric", [np.pi / 2])
    assert_matches_reference(run(baselines.mean_filter, p), expected)


@pytest.mark.parametrize("larger", [True, False])
def test_covariate_ranks(larger):
    x = np.random.default_rng(0).integers(0, 30, (3, 100)).astype(float)
    x[0, :4] = np.nan, np.inf, -np.inf, np.inf
    ranks = stats.rankdata(-x if larger else x, axis=1, nan_policy="omit")
    np.testing.assert_allclose(
        run(simgpu.prior_from_covariate, x, larger), ranks / [[100], [101], [101]]
    )


def test_a_series_keeps_its_index():
    assert simgpu.prior_from_covariate(pd.Series([True, False, False], list("abc"))).to_dict() == {
        "a": 0.25,
        "b": 0.625,
        "c": 0.625,
    }


@pytest.mark.parametrize("summary", ["mean", "median"])
@pytest.mark.parametrize("width", [1, 3])
def test_neighbours(summary, width):
    p = example(30)[1]
    p[[4, 6, 20]] = np.nan
    near = [pd.Series([p[j] for j in range(30) if 0 < abs(i - j) <= width]) for i in range(30)]
    expected = [x.dropna().agg(summary) for x in near]
    np.testing.assert_allclose(
        run(priors.prior_from_neighbours, p, width, summary=summary), expected
    )


def test_two_sample():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 50, 7)), rng.normal(0.5, size=(2, 50, 5))
    p1, p2 = run(priors.two_sample_pvalues, x, y, variance=2.0)
    overall = 12 * np.concatenate([x, y], axis=-1).var(axis=-1)
    np.testing.assert_allclose(p2, stats.ttest_ind(x, y, axis=-1).pvalue, rtol=1e-9)
    np.testing.assert_allclose(p1, stats.chi2(11).sf(overall / 2))
    np.testing.assert_allclose(
        run(priors.two_sample_pvalues, x, y)[0], stats.rankdata(-overall, axis=-1) / 51
    )
    x[0, 0], y[0, 0] = 0.1, 0.1
    assert np.isnan(run(priors.two_sample_pvalues, x, y)[1][0, 0])


@pytest.mark.parametrize("df", [None, 12])
def test_concordance(df):
    p1, p2 = example(1000, pi0=1)
    t1, t2 = ((stats.t(df) if df else stats.norm).isf(p / 2) for p in (p1, p2))
    w, low = run(priors.concordance_weights, p1, p2, df=df), p1 + p2 <= 1
    np.testing.assert_allclose(w[low], np.minimum(t1 / t2, t2 / t1)[low], rtol=1e-7)
    np.testing.assert_allclose(run(priors.concordance_weights, 1 - p1, 1 - p2, df=df), w, rtol=1e-7)
    trimmed = run(priors.trim_discordant, p1, p2, 0.3, df=df)
    np.testing.assert_array_equal(trimmed, np.where(w > np.quantile(w, 0.3), p2, np.nan))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: baselines.bh([2.0]), "outside"),
        (lambda: baselines.two_stage([0.1], [0.1], fraction=1), "fraction"),
        (lambda: baselines.weighted_bh([0.1], [0.1], b=np.nan), "b=nan"),
        (lambda: priors.prior_from_covariate(["a"]), "text"),
        (lambda: priors.prior_from_covariate([1], "no"), "True or False"),
        (lambda: priors.prior_from_neighbours([0.1], 0), "width"),
        (lambda: priors.two_sample_pvalues(np.ones((3, 4)), np.ones((4, 4))), "same hypotheses"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("df", [0.5, 1, 3, 20, 500, 1e4])
def test_t_quantiles_invert_the_tail_probability(df):
    from simgpu._backend import NUMPY
    from simgpu._method.distributions import t_size_of

    p = np.concatenate([np.logspace(-70, -0.01, 200), [0.999, 1 - 1e-6]])
    t = t_size_of(p[None], df, NUMPY)[0] * np.sqrt(df)
    np.testing.assert_allclose(2 * stats.t.sf(t, df), p, rtol=1e-8)
