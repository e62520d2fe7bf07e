"""The paper's tables, to the tolerances that the project set, and its claims."""

import math

import pandas as pd
import pytest
from helpers import BACKEND, PAPER_METHODS
from matplotlib.image import imread

from simgpu import study
from simgpu.study import Example1, Example2, Example4


def reproduced(cli, folder, name):
    assert cli("reproduce", name, "-o", folder, "--backend", BACKEND["backend"])[0] == 0
    return pd.read_csv(folder / f"{name}.csv")


def gap(table, name):
    return (table[name] - table[f"paper_{name}"]).abs().max()


def test_table_2(cli, tmp_path):
    table = reproduced(cli, tmp_path, "table2")
    assert list(table)[:6] == ["mu1", "mu2", "alpha_prime", "method", "theta_mean", "theta_sd"]
    assert len(table) == 20
    assert gap(table, "theta_mean") < 0.025
    assert gap(table, "theta_sd") < 0.03
    assert gap(table, "theta0") < 0.00005


@pytest.mark.slow
def test_table_3(cli, tmp_path):
    table = reproduced(cli, tmp_path, "table3")
    inferred, equal = (table[table["weights"] == label] for label in ("4:4:1", "equal"))
    assert len(inferred) == len(equal) == 48
    assert gap(inferred, "fdp") < 0.005
    assert gap(inferred, "power") < 0.01
    assert gap(equal, "power") > 0.05


@pytest.mark.slow
def test_every_figure_is_drawn(cli, tmp_path):
    names = [f"figure{i}" for i in range(1, 13)]
    assert cli("reproduce", *names, "--replications", 2, "-o", tmp_path)[0] == 0
    assert all(imread(tmp_path / f"{name}.png").std() > 0.05 for name in names)
    assert "figure13" in cli("reproduce", "figure13", "-o", tmp_path)[2]


def rows(scenario, procedures):
    return list(study.run(scenario, procedures, 500, **BACKEND).itertuples())


def keeps_control(row):
    return row.fdr <= row.alpha + 3 * row.fdr_se


def beats(a, b):
    return a.power - b.power > 3 * math.hypot(a.power_se, b.power_se)


@pytest.mark.slow
def test_method_one_loses_control_on_t_noise_where_method_two_keeps_it():
    """In a fixed direction, as in the paper's Figure 8."""
    fixed = [study.Sim(method, thetas=[math.pi / 4]) for method in PAPER_METHODS]
    one, two = rows(Example2(pi0=0.9, mu=(8, 8)), fixed)
    assert not keeps_control(one)
    assert keeps_control(two)


@pytest.mark.slow
def test_that_claim_is_only_approximate_once_the_direction_is_chosen():
    """Picking the best of 101 directions lifts method II too, far less. See docs/paper.md."""
    one, two, guarded = rows(Example2(pi0=0.9, mu=(8, 8)), [*PAPER_METHODS, "guarded"])
    assert not keeps_control(two)
    assert one.fdr - two.fdr > 3 * math.hypot(one.fdr_se, two.fdr_se)
    assert keeps_control(guarded)


def test_competitors_lose_control_under_positive_correlation():
    scenario = Example1(pi0=0.9, mu=[(1, 1), (2, 2), (3, 3)], rho=0.5)
    weighted, filtered, guarded = rows(scenario, ["weighted_bh", "two_stage", "guarded"])
    assert not keeps_control(weighted)
    assert not keeps_control(filtered)
    assert keeps_control(guarded)


def test_a_contaminated_prior_keeps_control():
    *sims, storey = rows(Example1(contamination=1), [*PAPER_METHODS, "storey"])
    assert all(keeps_control(sim) and beats(sim, storey) for sim in sims)


@pytest.mark.parametrize("effect", [1.25, pytest.param(2, marks=pytest.mark.slow)])
def test_sim_beats_the_variance_filter(effect):
    *sims, variance_filter = rows(Example4(effect=effect), [*PAPER_METHODS, "two_stage"])
    assert all(beats(sim, variance_filter) for sim in sims)
