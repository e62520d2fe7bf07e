"""Studies: their numbers, their seeds, resuming, clusters and design files."""

import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import BACKEND, METHODS, files_in, fit, host, python, wait_for
from pandas.testing import assert_frame_equal
from scipy import stats

import simgpu
from simgpu import baselines, study
from simgpu._backend import NUMPY
from simgpu.study import (
    Example1,
    Example2,
    Example3,
    Example4,
    Sample,
    Sim,
    _checkpoints,
    _design,
    _manifest,
    _workers,
)

DATA = Path(__file__).parents[1] / "data"
SMALL = Example1(m=300)


def run(*args, **options):
    return study.run(*args, **BACKEND | options)


def same(a, b):
    assert_frame_equal(a, b, check_exact=True)


@pytest.mark.parametrize("scenario", [Example1(m=400), Example3(m=400)])
def test_any_replication_can_be_replayed(scenario):
    names = [*METHODS, "independent", "bh", "storey", "weighted_bh", "two_stage", "mean_filter"]
    table = run(scenario, names, 5, (0.05, 0.2), seed=3, per_replication=True)
    sample = study.replicate(scenario, 3, seed=3, **BACKEND)
    x1, x2, truth = host(sample.p1), host(sample.p2), host(sample.signal)
    p1, p2 = (stats.norm.sf(x) if sample.scale == "z" else x for x in (x1, x2))
    for row in table.query("replication == 3").itertuples():
        if row.procedure in (*METHODS, "independent"):
            result = fit(x1, x2, row.alpha, method=row.procedure, scale=sample.scale)
            assert (row.theta, row.pi0) == (result.theta, pytest.approx(result.pi0))
        else:
            given = (p1, p2) if row.procedure in ("weighted_bh", "two_stage") else (p2,)
            result = getattr(baselines, row.procedure)(*given, row.alpha)
        hits, n = result.rejected[truth].sum(), result.n_rejected
        assert (row.discoveries, row.power, row.fdp) == (
            n,
            hits / truth.sum(),
            (n - hits) / max(n, 1),
        )


def test_the_summary_summarises_the_replications():
    arguments = ([Example1(m=3000), Example1(m=3000, rho=0)], ["nonparametric", "bh"], 900)
    options = {"alphas": 0.1, "baseline": "bh"}
    table, each = run(*arguments, **options), run(*arguments, **options, per_replication=True)
    groups = each.groupby(["scenario", "procedure"], sort=False)
    for ours, theirs in {
        "fdr": "fdp",
        "power": "power",
        "discoveries": "discoveries",
        "theta_mean": "theta",
        "pi0": "pi0",
        "fdr_diff": "fdp_diff",
        "power_diff": "power_diff",
    }.items():
        np.testing.assert_allclose(table[ours], groups[theirs].mean())
        np.testing.assert_allclose(table[f"{ours}_se"], groups[theirs].sem())
    np.testing.assert_allclose(table["theta_sd"], groups["theta"].std())
    np.testing.assert_allclose(table["fdp_q95"], groups["fdp"].quantile(0.95))
    theta = groups.get_group((table["scenario"][0], "nonparametric"))["theta"].to_numpy()
    resampled = np.random.default_rng(0).choice(theta, (2000, len(theta))).std(axis=1).std()
    assert table["theta_sd_se"][0] == pytest.approx(resampled, rel=4 / np.sqrt(2 * 2000))
    assert table["scenario_rho"].tolist() == [0.2, 0.2, 0, 0]


def test_a_seed_fixes_the_numbers(monkeypatch):
    scenarios = [Example2(m=500), Example3(m=500), study.Balls(size=12, radii=[3], fwhm=2)]
    arguments = (scenarios, [*METHODS, "storey", "weighted_bh"], 7, (0.05, 0.1))
    expected = run(*arguments, engine="array")
    same(run(*arguments, engine="array", max_memory=1), expected)
    monkeypatch.setenv("SIMGPU_NUM_THREADS", "3")
    same(run(*arguments, engine="array" if BACKEND["backend"] == "jax" else "fused"), expected)
    assert run(scenarios[1], "storey", 7)["power"][0] == expected["power"][16]
    assert run(scenarios[1], "storey", 7, seed=1)["power"][0] != expected["power"][16]


def draw(scenario):
    sample = study.replicate(scenario, 0, **BACKEND)
    return host(sample.p1), host(sample.p2), host(sample.signal)


def test_scenarios_have_their_distributions():
    z1, z2, truth = draw(Example1(m=80_000, mu=(1, 3), rho=-0.3, rho_signal=0.6, contamination=2))
    assert truth.sum() == 20_000
    for chosen, mean, rho in ((~truth, (0, 0), -0.3), (truth, (1, 3), 0.6)):
        factor = np.linalg.cholesky([[5, rho], [rho, 1]])
        white = np.linalg.solve(factor, np.array([z1[chosen] - mean[0], z2[chosen] - mean[1]]))
        assert (
            min(stats.kstest(x, "norm").pvalue for x in (*white, white.sum(0) / np.sqrt(2))) > 1e-4
        )
    z2 = draw(Example1(m=20_000, pi0=0, mu=[(0, 0), (0, 20)], weights=(3, 1)))[1]
    assert stats.binomtest(int((z2 > 10).sum()), 20_000, 0.25).pvalue > 1e-4
    _, z2, truth = draw(Example2(m=20_000, df=4.5))
    assert (
        stats.kstest(stats.t(4.5).isf(stats.norm.sf(z2)) - 4 * truth, stats.t(4.5).cdf).pvalue
        > 1e-4
    )
    p1, p2, truth = draw(Example3())
    assert np.flatnonzero(np.diff(truth)).tolist() == [999, 1999, 4999, 5999, 7999, 8999]
    np.testing.assert_allclose(p1[1:-1], (p2[:-2] + p2[2:]) / 2)
    x, y = np.random.default_rng(0).standard_normal((2, 20_000, 10))
    x[:10_000] += 1.5
    direct = simgpu.priors.two_sample_pvalues(x, y, variance=1)
    for ours, theirs in zip(draw(Example4(m=20_000, pi0=0.5)), direct, strict=False):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


@dataclass
class Shifted:
    m: int = 200
    shift: float = 3.0

    def generate(self, draws):
        truth = draws.uniform(self.m) < 0.2
        mean = self.shift * draws.xp.astype(truth, draws.xp.float64)
        return Sample(draws.normal(self.m) + mean, draws.normal(self.m) + mean, truth, scale="z")


def bonferroni(p1, p2, alpha):
    return p2 <= alpha / p2.shape[-1]


def test_own_scenarios_and_procedures():
    procedures = {
        "own": bonferroni,
        "function": partial(simgpu.sim_fdr, method="parametric", thetas=5),
        "sim": Sim("parametric", thetas=5),
    }
    table = run(Shifted(), procedures, 30).set_index("procedure")
    assert table["power"]["own"] < table["power"]["sim"]
    for column in ("fdr", "power", "theta_mean"):
        assert table[column]["function"] == table[column]["sim"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(SMALL, "bhh"), "bhh"),
        (lambda: run(SMALL, []), "at least one"),
        (lambda: run(Example1, "bh"), "not a scenario"),
        (lambda: run([SMALL, SMALL], "bh"), "Two scenarios"),
        (lambda: run(SMALL, "map"), "Balls"),
        (lambda: run(SMALL, "bh", 0), "replications"),
        (lambda: run(SMALL, "bh", 10**12), "limit"),
        (lambda: run(SMALL, "bh", alphas=[5]), "alpha"),
        (lambda: run(SMALL, "bh", precision=0), "precision"),
        (lambda: run(SMALL, ["bh", "storey"], baseline="BH"), "one of 'bh', 'storey'"),
        (lambda: study.load(DATA), "holds no replications"),
        (lambda: run(SMALL, lambda p1, p2, alpha: p2), "booleans"),
        (lambda: Example1(pi0=2), "pi0"),
        (lambda: Example1(mu=2), "pair"),
        (lambda: Example3(weights=(1, 1)), "weights"),
        (lambda: Sim(thetas=[4]), "thetas"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_extending_does_only_the_new_work(tmp_path, monkeypatch):
    expected, done, compute = run(SMALL, "storey", 2300), [], _workers.run_block
    run(SMALL, "storey", 1200, output=tmp_path)
    monkeypatch.setattr(
        _workers, "run_block", lambda job, rows: done.append(rows) or compute(job, rows)
    )
    same(run(SMALL, "storey", 2300, output=tmp_path), expected)
    assert done == [range(1200, 2000), range(2000, 2300)]
    before = files_in(tmp_path)
    same(run(SMALL, "storey", 50, output=tmp_path), run(SMALL, "storey", 50))
    assert files_in(tmp_path) == before


def test_a_folder_is_never_misused(tmp_path):
    arguments = {"scenarios": SMALL, "procedures": ["bh"], "replications": 1100, "output": tmp_path}
    run(**arguments)

    def refused(message, **changes):
        before = files_in(tmp_path)
        with pytest.raises(ValueError, match=message):
            run(**arguments | {"replications": 3000} | changes)
        assert files_in(tmp_path) == before

    for changes in (
        {"seed": 1},
        {"alphas": 0.1},
        {"procedures": ["storey"]},
        {"scenarios": Example1(m=301)},
    ):
        refused(f"different design: {next(iter(changes))}", **changes)
    manifest, (first, second) = tmp_path / "study.json", sorted(tmp_path.glob("blocks/*"))
    text, whole = manifest.read_text(), second.read_bytes()
    with _checkpoints.opened(tmp_path, _manifest.read(manifest)):
        refused("Another process")
    for damaged in (b"", whole[:200], whole[:500] + b"\x55" + whole[501:], first.read_bytes()):
        second.write_bytes(damaged)
        refused(f"{second.name} is damaged")
    for content, message in (
        ("{", "damaged"),
        (text.replace('"format": 2', '"format": 3'), "version 3"),
    ):
        manifest.write_text(content)
        refused(message)
    manifest.unlink()
    refused("no study.json")


def test_a_changed_function_is_noticed(tmp_path):
    run(Shifted(), lambda p1, p2, alpha: p2 < alpha, 5, output=tmp_path)
    run(Shifted(), lambda p1, p2, alpha: p2 < alpha, 6, output=tmp_path)
    with pytest.raises(ValueError, match="has changed"):
        run(Shifted(), lambda p1, p2, alpha: p1 < alpha, 7, output=tmp_path)


def test_format_1_still_opens(tmp_path, monkeypatch):
    """tests/data/format1 was written by the first release. Never regenerate it."""
    folder = shutil.copytree(DATA / "format1", tmp_path / "study")
    arguments = _design.load(folder / "design.toml") | {"output": folder}
    with monkeypatch.context() as patch:
        patch.delattr(_workers, "run_block")
        assert_frame_equal(
            study.run(**arguments).iloc[:, :16], pd.read_csv(folder / "results.csv").iloc[:, :16]
        )
    # New replications must come from the same streams as the stored ones.
    assert_frame_equal(study.run(**arguments), study.run(**arguments | {"output": None}))


DESIGN = """
replications = 6000
procedures = ["storey"]
[[scenarios]]
type = "example1"
m = 10_000
"""


def test_killed_and_resumed(tmp_path, cli):
    (design := tmp_path / "design.toml").write_text(DESIGN.replace("10_000", "50"))
    folder = tmp_path / "killed"
    endless = [sys.executable, "-m", "simgpu", "study", design, "--replications", "1000000"]

    def saved():
        return len(list(folder.glob("blocks/0*.npz")))

    for _ in range(2):
        before = saved()
        with subprocess.Popen([*endless, "-o", folder]) as process:
            wait_for(lambda n=before: saved() > n)
            process.kill()
        assert not (folder / "results.csv").exists()
    n = 1000 * saved() + 500
    assert cli("study", design, "--replications", n, "-o", folder, "--per-replication")[0] == 0
    assert cli("study", design, "--replications", n, "-o", tmp_path / "whole")[0] == 0
    assert (folder / "results.csv").read_bytes() == (tmp_path / "whole/results.csv").read_bytes()
    assert len(pd.read_csv(folder / "replications.csv")) == n


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    arguments = (Example1(), "storey", 3000)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        running = pool.submit(study.run, *arguments, client=client, output=tmp_path / "a")
        wait_for(lambda: running.done() or any(tmp_path.glob("a/blocks/0*.npz")))
        assert not running.done()
        os.kill(victim, signal.SIGKILL)
        expected = study.run(*arguments)
        same(running.result(), expected)
        scenarios = [Example1(m=20_000, pi0=pi0) for pi0 in (0.99, 0.5)]
        precise = partial(study.run, scenarios, "bh", 5000, precision=0.0025)
        same(precise(client=client), precise())
        (design := tmp_path / "design.toml").write_text(DESIGN.replace("6000", "300"))
        done = python(
            "-m",
            "simgpu",
            "study",
            design,
            "-o",
            tmp_path / "b",
            "--scheduler",
            cluster.scheduler_address,
        )
    assert done.returncode == 0, done.stderr
    assert_frame_equal(
        pd.read_csv(tmp_path / "b/results.csv"), study.run(Example1(), "storey", 300)
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replications", "replicatons", "'replicatons' in the design. Did you mean 'replications'"),
        ("m =", "rhoo =", "'rhoo' in scenario 1"),
        ("m =", "df =", "'df' in scenario 1"),
        ("type", "typ", "'typ'"),
        ("replications", 'precision = "high"\nreplications', "precision must be one number"),
        ("replications", 'baseline = ["storey"]\nreplications', "baseline="),
        ("example1", "example9", "example9"),
        ('"storey"', '{methd = "guarded"}', "'methd' in procedure 1"),
        ("m = 10_000", "vary.rho = 0.5", "list of values"),
        ("10_000", '"many"', "many"),
        ("replications", "version = 2\nreplications", "version 2"),
        ("replications", 'version = "1"\nreplications', "no quotes"),
        ("replications", f"seed = {'9' * 400}\nreplications", "seed is too large"),
        ("m = 10_000", "seed = 3", "Move it to the top"),
        ("m = 10_000", 'rho_signal = ""', "In scenario 1, rho_signal"),
        ("m = 10_000", "m = 2_000_000_000", "one replication needs about 384.0 GB"),
        ("6000", "1_000_000_000", "limit is 100,000,000"),
        (
            "m = 10_000",
            "".join(f"vary.{k} = {[0] * 300}\n" for k in ("rho", "pi0", "m")),
            "27,000,000",
        ),
        ("= 6000", "6000", "line 2"),
    ],
)
def test_bad_design_files(tmp_path, cli, old, new, message, monkeypatch):
    monkeypatch.setattr(NUMPY, "capacity", lambda: 64e9)
    (design := tmp_path / "design.toml").write_text(DESIGN.replace(old, new))
    status, _, error = cli("study", design, "-o", tmp_path / "out")
    assert (status, error.count("\n"), (tmp_path / "out").exists()) == (2, 1, False)
    assert message in error


def test_progress(capsys):
    run(SMALL, "bh", 3)
    assert capsys.readouterr().err == ""
    run(SMALL, "bh", 3, progress=True)
    assert "0/3" in capsys.readouterr().err
