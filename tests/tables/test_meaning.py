"""Saying what a table means: groups, filters, tops of lists, second tables, tails and scales."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import simgpu
from simgpu import analyse_table, covariate_fdr, sim_fdr

RNG = np.random.default_rng(0)
EFFECT = (RNG.random(3000) < 0.2) * RNG.choice([-2.5, 2.5], 3000)
Z1, Z2 = RNG.standard_normal((2, 3000)) + EFFECT
DATA = pd.DataFrame(
    {
        "id": [f"g{i}" for i in range(3000)],
        "z1": Z1,
        "z": Z2,
        "p1": 2 * stats.norm.sf(abs(Z1)),
        "p": 2 * stats.norm.sf(abs(Z2)),
        "x": RNG.random(3000) + 0.2 * abs(EFFECT),
        "cluster": RNG.choice(
            ["T", "B", "NK", "rare", None], 3000, p=[0.6, 0.25, 0.13, 0.01, 0.01]
        ),
        "batch": RNG.integers(1, 3, 3000),
    },
    index=range(5, 3005),
)


@pytest.fixture
def command(cli, tmp_path):
    """The output table and the summary; or, on an error, its message."""

    def run(flags, data=DATA, **others):
        for name, frame in {"input": data, **others}.items():
            frame.to_csv(tmp_path / name, index=False)
        words = [tmp_path / word if word in others else word for word in flags.split()]
        status, out, error = cli(
            "table", tmp_path / "input", *words, "--json", "-o", tmp_path / "out.csv"
        )
        if status:
            return error
        table = pd.read_csv(tmp_path / "out.csv")
        assert table["id"].tolist() == data["id"].tolist()
        return table, json.loads(out)

    return run


def test_covariates_go_to_covariate_fdr_and_every_key_stays(command):
    table, summary = command("--p2 p --covariate x --covariate cluster --promising small")
    assert_array_equal(table["qvalue"], covariate_fdr(DATA["p"], DATA[["x", "cluster"]]).qvalues)
    assert list(table)[-3:] == ["sim_pvalue", "qvalue", "rejected"]
    released = (
        "simgpu alpha method backend rows n_tested n_rejected theta pi0 threshold n_bh "
        "rule diagnostics notes"
    )
    assert set(summary) == set(released.split()) == set(command("--p2 p --p1 p1")[1])
    assert (summary["method"], summary["threshold"]) == (
        "covariate",
        table["p"][table["rejected"]].max(),
    )


@pytest.mark.parametrize("method", ["covariate", "guarded"])
def test_a_covariate_made_from_the_test_gets_bh(command, method):
    table, summary = command(f"--p2 p --covariate z --method {method}")
    assert_allclose(table["qvalue"], stats.false_discovery_control(DATA["p"]))
    assert (summary["rule"], "'z'" in summary["diagnostics"]["made_from_test"]) == ("bh", True)


@pytest.mark.parametrize(
    ("flags", "alone"),
    [
        ("--covariate x", lambda rows: covariate_fdr(rows["p"], rows["x"])),
        ("--p1 p1", lambda rows: sim_fdr(rows["p1"], rows["p"])),
        (
            "--covariate x --method parametric",
            lambda rows: sim_fdr(
                simgpu.prior_from_covariate(rows["x"]), rows["p"], method="parametric"
            ),
        ),
    ],
)
def test_each_group_is_analysed_as_if_alone(command, flags, alone):
    table, summary = command(f"--p2 p {flags} --by cluster --by batch")
    groups = table.groupby(["cluster", "batch"], dropna=False, sort=False)
    for (_, rows), listed in zip(groups, summary["groups"], strict=True):
        expected = alone(rows)
        assert_allclose(rows["qvalue"], expected.qvalues, rtol=1e-12)
        assert (listed["n_tested"], listed["n_rejected"]) == (len(rows), expected.n_rejected)
        assert listed["group"]["batch"] == str(rows["batch"].iloc[0])
    assert summary["n_rejected"] == table["rejected"].sum()


def test_thousands_of_groups_take_few_fits(monkeypatch):
    from simgpu._tables import fitting

    calls = []
    monkeypatch.setattr(
        fitting, "sim_fdr", lambda *a, **k: calls.append(a[0].size) or sim_fdr(*a, **k)
    )
    group = np.repeat(np.arange(2000), RNG.integers(1, 100, 2000))
    data = pd.DataFrame({"g": group, "p1": RNG.random(len(group)), "p": RNG.random(len(group))})
    result = analyse_table(data, "p", p1="p1", by="g")
    assert (len(result.groups), "1,950 more groups" in result.summary()) == (2000, True)
    assert (len(calls) < 8, sum(calls) < 1.5 * len(data)) == (True, True)


def test_rows_that_do_not_match_are_kept_and_not_read(command):
    chosen = DATA["cluster"].isin(["T", "B"]) & (DATA["batch"] != 2)
    data = DATA.assign(p=DATA["p"].map(repr).where(chosen, "NOTEST"))
    table, _ = command(
        "--p2 p --covariate x --where cluster=T --where batch!=2.0 --where cluster=B", data
    )
    expected = covariate_fdr(DATA["p"].where(chosen), DATA["x"]).qvalues
    assert_array_equal(table["qvalue"], expected)
    result = analyse_table(DATA, "p", covariates="x", where={"cluster": ["T", "B"], "batch": 1})
    assert_array_equal(result.to_frame()["qvalue"], expected)
    assert result.to_frame().index.equals(DATA.index)


def test_the_top_of_a_list(command):
    top = DATA.nsmallest(500, "p")
    table, _ = command("--p2 p --covariate x --n-tests 3000", top)
    whole = pd.Series(stats.false_discovery_control(DATA["p"]), DATA.index)[top.index]
    assert_array_equal(table["rejected"], whole <= 0.05)
    assert (table["qvalue"].to_numpy() >= whole * (1 - 1e-12)).all()
    for prior in ("--covariate x", "--p1 p1"):
        assert "--n-tests" in command(f"--p2 p {prior}", top)[1]["diagnostics"]["filtered"]


def test_the_prior_from_a_second_table(command):
    other = (
        DATA[["id", "p1"]].iloc[10:].sample(frac=1, random_state=0).rename(columns={"id": "gene"})
    )
    other.loc[0] = ["extra", 0.1]
    table, summary = command(
        "--p2 p --p1 p1 --join other --on id=gene", DATA.drop(columns="p1"), other=other
    )
    expected = sim_fdr(np.append([np.nan] * 10, DATA["p1"].iloc[10:]), DATA["p"]).qvalues
    assert_array_equal(table["qvalue"], expected)
    assert "no prior: 10 ('g0', 'g1'," in summary["notes"][0]
    assert "match no row: 1." in summary["notes"][1]
    result = analyse_table(
        DATA.set_index("id"),
        "p",
        p1="p1",
        join=pl.DataFrame(other.to_dict("list")),
        on=("id", "gene"),
    )
    assert_array_equal(result.to_frame()["qvalue"], expected)


def test_two_tails_reward_agreement_in_sign(command):
    table, summary = command("--p2 z --p1 z1 --scale z --tail two")
    assert_allclose(
        table["qvalue"], sim_fdr(stats.norm.sf(Z1 * np.sign(Z2)), DATA["p"]).qvalues, rtol=1e-8
    )
    assert summary["n_bh"] == simgpu.baselines.bh(DATA["p"]).n_rejected
    opposed = command("--p2 z --p1 z1 --scale z --tail two", DATA.assign(z1=-Z1))[1]
    assert summary["n_rejected"] > 1.5 * opposed["n_rejected"]
    assert min((table["rejected"] & (sign * Z2 > 0)).sum() for sign in (-1, 1)) > 100
    negative, _ = command("--p2 z --covariate x --scale z --tail negative")
    assert_array_equal(negative["qvalue"], covariate_fdr(-Z2, DATA["x"], scale="z").qvalues)


def test_doubts_about_a_column(command):
    def doubts(flags, data=DATA):
        return set(command(flags, data)[1]["diagnostics"]) & {
            "negative_tail",
            "scale",
            "p1_scale",
            "adjusted",
        }

    data = DATA.assign(logp=-np.log10(DATA["p"]), padj=DATA["p"], up=stats.norm.isf(DATA["p"]))
    assert doubts("--p2 z --scale z --covariate x") == {"negative_tail"}
    assert doubts("--p2 up --scale z --covariate x", data) == set()
    assert doubts("--p2 logp --scale neglog10 --p1 p1", data) == {"p1_scale"}
    assert doubts("--p2 p --scale z --covariate x") == {"scale"}
    assert doubts("--p2 logp --scale z --covariate x", data) == {"scale"}
    assert doubts("--p2 padj --covariate x", data) == {"adjusted"}
    table, summary = command("--p2 logp --scale neglog10 --p1 p1 --p1-scale p", data)
    assert_array_equal(table["rejected"], sim_fdr(DATA["p1"], DATA["p"]).rejected)
    assert "p1_scale" not in summary["diagnostics"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--p2 p", "--p1 COLUMN or --covariate"),
        ("--p2 p --p1 p1 --covariate x", "not both"),
        ("--p2 p --p1 p1 --tail two", "--scale z"),
        ("--p2 p --p1 p1 --where cluster", "COLUMN=VALUE"),
        ("--p2 p --p1 p1 --where cluster=t", "No row has 't'"),
        ("--p2 p --p1 p1 --by clustr", "Did you mean 'cluster'"),
        ("--p2 p --n-tests 100", "fewer than the 3,000"),
        ("--p2 p --covariate cluster --method guarded", "labels"),
        ("--p2 p --covariate x --covariate z --method guarded", "one covariate"),
        ("--p2 p --p1 p1 --join twice", "go together"),
        (
            "--p2 p --p1 p1 --join twice --on id",
            "'g0' is repeated in the joined table, at row 3001",
        ),
        ("--p2 p --p1 p9 --join twice --on id", "In the joined table"),
        ("--p2 p --p1 p1 --join twice --on id=z", "repeated"),
    ],
)
def test_errors(command, flags, message):
    error = command(flags, twice=pd.concat([DATA, DATA]))
    assert (message in error, error.count("\n")) == (True, 1), error


def test_the_plot_of_a_covariate(cli, tmp_path):
    DATA.to_csv(tmp_path / "in.csv")
    flags = [
        "--p2",
        "p",
        "--covariate",
        "x",
        "-o",
        tmp_path / "out.csv",
        "--plot",
        tmp_path / "a.svg",
    ]
    assert cli("table", tmp_path / "in.csv", *flags)[0] == 0
    assert "threshold" in (tmp_path / "a.svg").read_text()
