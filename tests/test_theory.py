"""Each result of the theory against a simulation, within four standard errors."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from simgpu import theory
from simgpu.theory import NormalModel

N = 400_000
EQUAL = NormalModel((2, 2.5), rho=0.2)
UNEQUAL = NormalModel((2, 1.5), rho=0.2, rho_signal=0.6)
WIDER = NormalModel((1, 2), pi0=0.9, rho=-0.3, sd_signal=(1.2, 1.5))
MODELS = [EQUAL, UNEQUAL, WIDER]


def simulate(model):
    rng, sd = np.random.default_rng(0), np.array(model.sd_signal or (1, 1))
    rho = model.rho if model.rho_signal is None else model.rho_signal
    null = rng.multivariate_normal([0, 0], [[1, model.rho], [model.rho, 1]], N)
    return null.T, (model.mu + sd * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], N)).T


def assert_share(hits, expected):
    assert abs(hits.mean() - expected) < 4 * math.sqrt(expected * (1 - expected) / hits.size)


def assert_power_and_level(model, contains, power):
    null, signal = (contains(*ndtr(-x)) for x in simulate(model))
    assert_share(signal, power)
    assert_share(null, power * 0.05 / 0.95 * (1 - model.pi0) / model.pi0)


@pytest.mark.parametrize("model", MODELS)
def test_power_and_threshold(model):
    for theta in (0.7, math.pi / 2):
        t = theory.threshold(model, theta)

        def contains(p1, p2, theta=theta, t=t):
            return (
                ndtr(math.cos(theta) * stats.norm.ppf(p1) + math.sin(theta) * stats.norm.ppf(p2))
                <= t
            )

        assert_power_and_level(model, contains, theory.power(model, theta))


@pytest.mark.parametrize("model", MODELS)
def test_regions(model):
    oracle, rectangle = theory.oracle_region(model), theory.best_rectangle(model)
    for region in (oracle, rectangle):
        assert_power_and_level(model, region.contains, region.power)
    single = theory.power(model, theory.optimal_theta(model, 0.05 / model.pi0))
    assert theory.power(model, math.pi / 2) < rectangle.power < oracle.power
    assert (
        single == pytest.approx(oracle.power, abs=1e-6) if model is EQUAL else single < oracle.power
    )


@pytest.mark.parametrize("model", [*MODELS, NormalModel((1, 3), rho=0.8), NormalModel((3, -1))])
def test_optimal_theta_maximises_power(model):
    grid = np.linspace(0, math.pi / 2, 201)
    best = grid[theory.power(model, grid, 0.1 * model.pi0).argmax()]
    assert theory.optimal_theta(model, 0.1) == pytest.approx(best, abs=grid[1])


@pytest.mark.parametrize("model", MODELS)
def test_power_gain_is_the_slope_of_the_power(model):
    theta = math.pi / 2 - 1e-5
    exact = theory.power(model, theta) / theory.power(model, math.pi / 2)
    assert theory.power_gain(model, theta) - 1 == pytest.approx(exact - 1, rel=1e-3)


@pytest.mark.parametrize("df", [None, 3])
def test_null_density(df):
    x = simulate(NormalModel((1, 1), rho=0.6))[0]
    p = (
        ndtr(x)
        if df is None
        else stats.t(df).cdf(x / np.sqrt(np.random.default_rng(1).chisquare(df, N) / df))
    )
    steps = (np.arange(200) + 0.5) / 200 * 0.2
    for a, b in ((0.05, 0.05), (0.05, 0.7), (0.4, 0.4)):
        mass = theory.null_density(a + steps[:, None], b + steps, 0.6, df).mean() * 0.04
        assert_share((p[0] > a) & (p[0] < a + 0.2) & (p[1] > b) & (p[1] < b + 0.2), mass)


@pytest.mark.parametrize(
    "options", [{"mu": (1,)}, {"mu": (-1, 0)}, {"rho": 1}, {"pi0": 1}, {"sd": (0, 1)}]
)
def test_bad_model(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NormalModel(**{"mu": (1, 1)} | options)
