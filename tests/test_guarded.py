"""The default method, and the diagnostics."""

import math
import warnings

import numpy as np
import pytest
import reference
from helpers import BACKEND, ENGINES, METHODS, assert_same, example, fit
from hypothesis import given, settings
from scipy import stats
from scipy.special import ndtr, ndtri
from test_exactness import LEVELS, PAIRS

import simgpu
from simgpu import study
from simgpu._backend import NUMPY
from simgpu._method.guarded import mixture
from simgpu._method.scales import pair_up
from simgpu.study import Example1, Example2, RankedTable


def assert_follows_its_rule(result, p1, p2, alpha):
    tested, z1, z2 = reference.z_pairs(p1, p2)
    counts = [
        reference.count(reference.project(z1, z2, t), "guarded", alpha, 0) for t in result.thetas
    ]
    np.testing.assert_array_equal(result.counts, counts)
    z = reference.project(z1, z2, result.theta)
    if result.rule.startswith("bh"):
        assert result.theta == math.pi / 2
        factor = 2 if result.rule == "bh_half" else 1
        expected = reference.q_values(z, lambda s: factor * len(z) * ndtr(s))
    else:
        share = 1 if result.rule == "mirror" else 1 - 0.5 / math.sqrt(alpha * max(counts))
        mirror = reference.mirror_estimate(z)
        expected = reference.q_values(z, lambda s: mirror(s) / share)
        ruinous = 2 * np.sum(np.array(expected) <= alpha) < max(counts)
        if result.rule == "search" and max(counts) >= 10 / alpha and ruinous:
            expected = reference.q_values(z, mirror)
    np.testing.assert_allclose(result.qvalues[tested], expected, rtol=1e-9, atol=1e-300)
    np.testing.assert_array_equal(
        result.rejected[tested], np.array(expected) <= alpha * (1 + 1e-12)
    )
    np.testing.assert_array_equal(result.qvalues <= alpha, result.rejected)


@settings(max_examples=150)
@given(PAIRS, LEVELS)
def test_any_small_input(pairs, alpha):
    p1, p2 = np.array(pairs).T
    array, fused = (fit(p1, p2, alpha, thetas=7, engine=engine) for engine in ENGINES)
    assert_same(array, fused)
    assert_follows_its_rule(array, p1, p2, alpha)


def test_each_rule_is_what_it_says():
    seen = set()
    for scenario in (
        Example1(m=1000, pi0=0.9, mu=(2, 1), rho=0),
        Example2(m=1000, mu=(4, 4), rho=0.5),
    ):
        for i in range(12):
            sample = study.replicate(scenario, i)
            p1, p2 = ndtr(-sample.p1), ndtr(-sample.p2)
            for alpha in (0.05, 0.1):
                result = fit(p1, p2, alpha, thetas=11)
                if result.rule not in seen:
                    assert_follows_its_rule(result, p1, p2, alpha)
                seen.add(result.rule)
    assert seen == {"mirror", "search", "bh", "bh_half"}


def test_the_direction_is_blind_to_flips():
    """This is what the proof rests on. Values on the edges of bins and on the axes are included."""
    z1, z2 = (ndtri(p).round(1) for p in example((3, 2000)))
    flips = np.random.default_rng(0).choice([-1, 1], z1.shape)
    a, b = (mixture.folded_histogram(pair_up(s * z1, s * z2, NUMPY), NUMPY) for s in (1, flips))
    np.testing.assert_array_equal(a, b)
    assert a.sum() == z1.size


def test_few_strong_signals_and_few_hypotheses():
    p1, p2 = example(10_010, pi0=1)
    p2[:10] = 1e-12
    assert fit(p1, p2).rejected[:10].all()
    result = fit([0.5, 0.2, 0.9], [0.001, 0.04, 0.7])
    assert (result.rejected.tolist(), result.rule) == ([True, False, False], "bh")
    np.testing.assert_allclose(result.qvalues, [0.003, 0.06, 0.7])
    assert fit([0.5] * 3, [0.01, 0.02, 0.05]).n_rejected == 3


def test_one_angle_fixes_the_direction():
    assert fit(*example(5000), thetas=0.2).theta == 0.2


def test_leukemia():
    data = simgpu.datasets.leukemia()
    p1 = simgpu.prior_from_covariate(data["sd"])
    assert fit(p1, data["pvalue"]).n_rejected >= 215
    assert fit(p1, data["pvalue"], 0.1).n_rejected >= 345


CELLS = [
    Example1(m=100, pi0=1, rho=0.9),
    Example2(m=1000, pi0=1, rho=0.5),
    Example1(m=1000, pi0=0.99, rho=-0.5),
    Example1(m=1000, pi0=0.9, mu=(-2, 2), rho=0.5),
    Example1(m=1000, pi0=0.9, mu=(0, 2.5), rho=0),
    Example1(m=2000, contamination=1),
    Example1(m=2000, mu=(2, 2), rho=0),
    Example2(m=1000, mu=(0, 6), rho=0),
    Example2(m=1000, mu=(4.8, 6), rho=-0.5),
    RankedTable(m=2000),
]


@pytest.mark.parametrize("scenario", CELLS, ids=study._names.name_of)
def test_short_validation(scenario):
    table = study.run(scenario, ["guarded", "bh", "nonparametric"], 400, (0.05, 0.1), **BACKEND)
    for alpha, rows in table.groupby("alpha"):
        ours, bh, paper = rows.itertuples()
        assert ours.fdr <= alpha + 3 * ours.fdr_se
        if scenario.pi0 < 1:
            assert ours.power >= 0.95 * bh.power - 3 * math.hypot(ours.power_se, bh.power_se)
        else:
            assert paper.fdr > 0.5
        if paper.discoveries >= 250:
            assert ours.power >= 0.88 * paper.power - 3 * math.hypot(ours.power_se, paper.power_se)


def test_heavy_tails_do_not_turn_the_choice_of_rule_into_a_search():
    """BH and the mirror rule find about as much here, so taking the larger would exceed α."""
    scenario = Example2(m=1000, pi0=0.9, mu=(4.8, 6), rho=0.9)
    (row,) = study.run(scenario, ["guarded"], 2000, (0.1,), **BACKEND).itertuples()
    assert row.fdr <= 0.1 + 3 * row.fdr_se


def test_the_toll_is_waived_where_it_would_cost_everything():
    scenario = Example2(pi0=0.9, mu=(0, 6), rho=-0.5)
    table = study.run(scenario, ["guarded", "nonparametric"], 400, **BACKEND)
    ours, paper = table.itertuples()
    assert ours.fdr <= 0.05 + 3 * ours.fdr_se
    assert ours.power >= 0.88 * paper.power


def doubts(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(*args, **options)
    assert [w.category for w in caught] == [simgpu.SimWarning] * bool(result.diagnostics)
    for text in result.diagnostics.values():
        assert text in str(caught[0].message)
        assert " ".join(text.split()[:4]) in result.summary()
    return set(result.diagnostics)


@pytest.mark.parametrize("method", METHODS)
def test_silent_on_example_1_and_leukemia(method):
    data = simgpu.datasets.leukemia()
    for alpha in (0.05, 0.1):
        assert (
            doubts(simgpu.prior_from_covariate(data["sd"]), data["pvalue"], alpha, method=method)
            == set()
        )
    for mu, rho in (((2, 1), 0.2), ((2, 2), 0.2), ((2, 3), 0.2), ((2, 2.5), 0.5), ((2, 2.5), -0.5)):
        assert doubts(*example((20, 10_000), mu=mu, rho=rho), method=method, thetas=21) == set()


def test_each_doubt():
    p1, p2 = example(10_000)
    null1, null2 = example(10_000, pi0=1)
    few = example(10_000, pi0=0.997, mu=(4, 4))
    assert doubts(*few, method="nonparametric") == {"few_discoveries"}
    assert doubts(*few) == set()
    assert "pile_at_one" in doubts(p1, np.where(null2 > 0.95, 1, p2))
    assert "ties" in doubts(p1, np.ceil(p2 * 200) / 201)
    assert "filtered" in doubts(p1[p2 < 0.05], p2[p2 < 0.05])
    assert "no_null" in doubts(p1 / 3, p2 / 3, method="nonparametric")
    assert fit(p1 / 3, p2 / 3, method="nonparametric").n_rejected == 0
    assert "asymmetric" in doubts(null1, np.sqrt(null2))
    assert "asymmetric" in doubts(null1, ndtr(ndtri(null2) - 0.7))
    assert "p1_alone" in doubts(*example(10_000, mu=(4, 0), rho=0))
    assert doubts(p1, np.full(10_000, np.nan)) == {"all_missing"}
    heavy = stats.t(3).rvs((2, 10_000), random_state=0) + 6 * (np.arange(10_000) < 1000)
    assert "non_normal" in doubts(*heavy, scale="z", method="parametric")
    assert "non_normal" not in doubts(*heavy, scale="z", method="nonparametric")
    sample = study.replicate(Example2(), 0)
    assert "non_normal" in doubts(sample.p1, sample.p2, scale="z", method="parametric")


def test_one_warning_for_a_batch():
    p1, p2 = example((5, 2000))
    p2[:2] = np.ceil(p2[:2] * 20) / 20
    assert doubts(p1, p2) >= {"ties", "pile_at_one"}
    assert fit(p1, p2).diagnostics["ties"].startswith("In 2 of 5 rows")
