"""The covariate method: its level, its power, and what its proof rests on."""

import math

import numpy as np
import pytest
from helpers import BACKEND, example
from scipy.special import ndtr, ndtri
from tables_with_covariates import COVARIATES, PVALUES, Table

import simgpu
from simgpu import study
from simgpu._backend import NUMPY
from simgpu._method.covariate import bins, masking, model, rule

KINDS = [{"covariate": name} for name in COVARIATES] + [{"pvalues": name} for name in PVALUES]


def assert_level_and_power(scenario, n, least_gain=0.95):
    each = study.run(scenario, ["covariate", "bh"], n, per_replication=True)
    ours, bh = (each[each["procedure"] == name].reset_index() for name in ("covariate", "bh"))
    error = ours["fdp"].sem() if scenario.share else math.sqrt(0.05 * 0.95 / n)
    assert ours["fdp"].mean() <= 0.05 + 3 * error
    if scenario.share:
        surplus = (ours["power"] - least_gain * bh["power"]).dropna()
        assert surplus.mean() >= -3 * surplus.sem()


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: next(iter(kind.values())))
def test_nulls_that_are_merely_valid(kind):
    assert_level_and_power(Table(500, **kind), 100)
    assert_level_and_power(Table(2000, share=0.1, **kind), 60)


@pytest.mark.parametrize(
    ("scenario", "least_gain"),
    [
        (Table(50), None),
        (Table(50, share=0.1), 0.95),
        (Table(10_000, share=0.0005, effect=4.5, link="useless"), 0.95),
        *(
            (Table(4000, share=0.1, link=link), 1.1)
            for link in ("informative", "wrong way", "both ends")
        ),
    ],
    ids=repr,
)
def test_few_hypotheses_few_signals_and_either_end(scenario, least_gain):
    assert_level_and_power(scenario, 400 if scenario.m == 50 else 100, least_gain)


def test_leukemia():
    data = simgpu.datasets.leukemia()
    result = simgpu.covariate_fdr(data["pvalue"], data["sd"], **BACKEND).to_numpy()
    assert (result.n_rejected >= 320, result.diagnostics) == (True, {})


def cells_and_steps(p, x):
    binned = bins.bin_numbers(x, p >= 0, NUMPY)
    masked = masking.mask(p, NUMPY.full((1, 1), p.size), [binned.bins], NUMPY)
    cells = masking.count_cells(binned.bins, masked, NUMPY)
    learner = rule._Learner(binned, model.shape_of(masked, NUMPY), NUMPY)
    return (
        binned.bins[0].astype(int),
        masked,
        cells,
        rule._order_of_revealing(cells, learner, NUMPY)[0],
    )


def test_a_masked_value_cannot_change_the_order_before_it_is_revealed():
    """Large p-values are swapped for the small ones that they are disguised as."""
    x, p = example((1, 5000), rho=0)
    own_bins, masked, _, step = cells_and_steps(p, x)
    band = masked.kind[0].astype(int) - masking.BANDS
    is_large = (band >= 0) & (band < masking.BANDS)
    own_step = step[own_bins, np.where(is_large, band, 0)]
    first_swapped = np.median(own_step[is_large])
    swapped = is_large & (own_step >= first_swapped)
    changed = np.where(swapped, masked.edges[0, np.where(swapped, band, 0)] * 0.999, p)
    *_, other_step = cells_and_steps(changed, x)
    assert swapped.sum() > 100
    np.testing.assert_array_equal(
        np.minimum(step, first_swapped), np.minimum(other_step, first_swapped)
    )
    assert (step != other_step).any()


def test_q_values_are_the_literal_rule():
    x, p = example((1, 3000), rho=0)
    own_bins, masked, _, step = cells_and_steps(p, x)
    kind, zeta, first_edge = masked.kind[0].astype(int), masked.stretch.item(), masked.edges[0, 0]
    is_small, is_large = kind < masking.BANDS, (kind >= masking.BANDS) & (kind < 2 * masking.BANDS)
    own_step = step[own_bins, kind % masking.BANDS]
    q = simgpu.covariate_fdr(p[0], x[0]).qvalues
    for alpha in (0.002, 0.01, 0.05, 0.2):
        for now in np.unique(step):
            small, large = is_small & (own_step >= now), is_large & (own_step >= now)
            if 1 + large.sum() <= alpha * zeta * small.sum():
                break
        else:
            density = (1 + large.sum()) / (zeta * first_edge)
            passing = [t for t in p[0, small] if density * t <= alpha * (p[0] <= t).sum()]
            small = p[0] <= max(passing)
        np.testing.assert_array_equal(q <= alpha, small)


def test_disguised_values_are_uniform():
    from scipy.stats import chisquare

    p = np.random.default_rng(0).random((1, 400_000))
    for given in (p, np.ceil(p * 100) / 100):
        _, masked, cells, _ = cells_and_steps(given, np.zeros_like(p))
        counts, shares = (
            cells.n_large[0].sum(axis=0),
            np.diff(masked.edges[0], prepend=0) / masking.SMALL,
        )
        runs = np.arange(0, masking.BANDS, 16)
        assert (
            chisquare(
                np.add.reduceat(counts, runs), np.add.reduceat(shares, runs) * counts.sum()
            ).pvalue
            > 1e-4
        )


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("name", ["fold change", "its size", "statistic", "adjusted", "call", "p"])
def test_a_covariate_made_from_the_test(name, share):
    rng = np.random.default_rng(0)
    z = rng.standard_normal(4000) + (rng.random(4000) < share) * rng.normal(0, 3, 4000)
    p, change = 2 * ndtr(-np.abs(z)), z * rng.lognormal(0, 0.8, 4000)
    made = {
        "fold change": change,
        "its size": np.abs(change),
        "statistic": ndtri(p),
        "adjusted": simgpu.baselines.bh(p).qvalues,
        "call": np.where(p > 0.05, "ns", np.where(z > 0, "up", "down")),
        "p": p,
    }
    with pytest.warns(simgpu.SimWarning, match=f"covariate '{name}' looks made"):
        result = simgpu.covariate_fdr(p, {"fair": rng.random(4000), name: made[name]})
    np.testing.assert_allclose(result.qvalues, simgpu.baselines.bh(p).qvalues)
    np.testing.assert_array_equal(p <= result.thresholds, result.rejected)
