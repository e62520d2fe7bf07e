"""What a folder holds is never passed off as the result of other code or another method."""

import inspect
import json
import re
import shutil
import threading
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import python
from pandas.testing import assert_frame_equal
from scipy import stats

import simgpu
from simgpu import study
from simgpu.study import Example1, _design, _maps, _runner, _scenarios

DATA = Path(__file__).parents[1] / "data"
NULL = Example1(m=500, pi0=1)
FACTOR = 1


def files_in(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def stored(name, tmp_path):
    folder = shutil.copytree(DATA / name, tmp_path / "study")
    return folder, _design.load(folder / "design.toml") | {"output": folder}


def assert_saved_table(table, folder):
    assert_frame_equal(table.iloc[:, :16], pd.read_csv(folder / "results.csv").iloc[:, :16])


@pytest.fixture
def computed(monkeypatch):
    """The names of the scenarios for which any block is computed."""
    names, compute = set(), _runner.run_block
    monkeypatch.setattr(
        _runner,
        "run_block",
        lambda job, *span: names.add(repr(job.scenario)) or compute(job, *span),
    )
    return names


def test_a_study_from_before_a_correction_opens_and_cannot_be_extended(tmp_path, computed, cli):
    """tests/data/format1_corrected was written by the first release. Never regenerate it."""
    folder, arguments = stored("format1_corrected", tmp_path)
    before = files_in(folder)
    with pytest.warns(simgpu.SimWarning, match="'guarded' and 'map' was corrected"):
        assert_saved_table(study.run(**arguments), folder)
    for change in (
        {"replications": 6},
        {"scenarios": [*arguments["scenarios"], study.Balls(size=24)]},
    ):
        with pytest.raises(ValueError, match="must not be mixed"):
            study.run(**arguments | change)
    assert "was corrected" in cli("study", folder / "design.toml", "-o", folder)[1]
    assert (files_in(folder), computed) == (before, set())


def test_format_2_opens(tmp_path, computed):
    """Never regenerate tests/data/format2."""
    folder, arguments = stored("format2", tmp_path)
    assert_saved_table(study.run(**arguments), folder)
    assert not computed


@pytest.mark.parametrize("name", ["format1", "format2"])
def test_a_finished_design_gains_scenarios(name, tmp_path, computed):
    _, arguments = stored(name, tmp_path)
    first, *rest = arguments["scenarios"]
    arguments["scenarios"] = [first, new := Example1(m=77), *rest[::-1]]
    table = study.run(**arguments)
    assert computed == {repr(new)}
    assert_frame_equal(table, study.run(**arguments | {"output": None}))
    longer = arguments | {"replications": arguments["replications"] + 2}
    assert_frame_equal(study.run(**longer), study.run(**longer | {"output": None}))


def test_a_difference_is_named_and_not_dumped(tmp_path):
    scenarios = [Example1(m=50, rho=i / 100, name=f"s{i}") for i in range(40)]
    study.run(scenarios, "bh", 1, output=tmp_path)
    for changed, procedures, message in (
        (
            [*scenarios[:-1], Example1(m=50, rho=0.9, name="s39")],
            "bh",
            "'s39' had rho=0.39 and now has rho=0.9",
        ),
        (scenarios[1:], "bh", "'s0', which is now missing"),
        (scenarios, ["bh", "storey"], "now has 'storey' too"),
    ):
        with pytest.raises(ValueError, match=message) as caught:
            study.run(changed, procedures, 1, output=tmp_path)
        assert len(str(caught.value).replace(str(tmp_path), "")) < 250


def by_closure(k):
    def bonferroni(p1, p2, alpha):
        return p2 <= k * alpha / p2.shape[-1]

    return bonferroni


def by_global(p1, p2, alpha):
    return by_closure(FACTOR)(p1, p2, alpha)


class ByAttribute:
    def __init__(self, k):
        self.k = k

    def __call__(self, p1, p2, alpha):
        return by_closure(self.k)(p1, p2, alpha)


def by_source(k):
    return eval(f"lambda p1, p2, alpha: p2 <= {k} * alpha / 500")


@pytest.mark.parametrize("make", [by_closure, ByAttribute, by_source, lambda k: by_global])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_change_is_noticed_and_a_harmless_one_is_not(make, seed, tmp_path, monkeypatch):
    def run(k):
        monkeypatch.setitem(globals(), "FACTOR", k)
        return study.run(NULL, [make(k)], 1500, seed=seed, output=tmp_path)

    assert_frame_equal(run(1), run(1.0))
    with pytest.raises(ValueError, match="has changed"):
        run(1.2)


@dataclass
class Noise:
    distribution: object
    m: int = 100
    name: str | None = None

    def generate(self, draws):
        z = self.distribution.ppf(draws.uniform(self.m)) + 3 * (
            signal := draws.uniform(self.m) < 0.1
        )
        return study.Sample(z, z, signal, scale="z")


def test_a_field_is_known_by_its_content_in_any_process(tmp_path):
    script = f"""
import sys; sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parents[1])]!r}
from test_identity import *
scenario = Noise(stats.norm(), name=None)
print(study.run(scenario, [by_global], 5, output=sys.argv[1]).to_csv())
"""
    first = python("-c", script, tmp_path)
    before = files_in(tmp_path)
    assert (first.returncode, python("-c", script, tmp_path).stdout) == (0, first.stdout), (
        first.stderr
    )
    assert files_in(tmp_path) == before
    assert "0x" not in first.stdout
    table = study.run([Noise(stats.norm()), Noise(stats.norm(1)), Noise(stats.logistic())], "bh", 2)
    assert table["scenario"].nunique() == 3


def as_format1(folder):
    """What the first release would have stored for the same values."""
    import zlib

    design = json.loads((folder / "study.json").read_text())["design"]
    design = json.loads(re.sub(r">#[0-9a-f]{8}", " at 0x7f00>", json.dumps(design)))
    (folder / "study.json").write_text(json.dumps({"format": 1, "design": design}))
    for path in folder.glob("blocks/*"):
        values = np.load(path)["values"]
        place = zlib.crc32(json.dumps([design, path.name], sort_keys=True).encode())
        np.savez(path, values=values, checksum=zlib.crc32(values.tobytes(), place))


def test_format_1_with_a_users_code_still_opens(tmp_path):
    arguments = {"scenarios": Noise(stats.norm(), name="n"), "replications": 50, "output": tmp_path}
    saved = study.run(procedures=[by_closure(1)], **arguments)
    as_format1(tmp_path)
    assert_frame_equal(study.run(procedures=[by_closure(1)], **arguments), saved)
    # As when the procedure calls a method that has been corrected since.
    with pytest.warns(simgpu.SimWarning, match="saved table"):
        assert_frame_equal(study.run(procedures=[by_closure(9)], **arguments), saved)
    with pytest.raises(ValueError, match="has changed"):
        study.run(procedures=[by_closure(9)], **arguments | {"replications": 60})


def test_code_that_mixes_replications_is_refused(tmp_path):
    def scipy_bh(p1, p2, alpha, axis=0):
        return stats.false_discovery_control(p2, axis=axis) <= alpha

    class Centred(Noise):
        def generate(self, draws):
            z = draws.normal(self.m)
            return study.Sample(z, 3 * (z - z.mean(axis=0)), z > 2, scale="z")

    with pytest.raises(ValueError, match="procedure scipy_bh mixes rows"):
        study.run(NULL, ["bh", scipy_bh], 1, output=tmp_path)
    with pytest.raises(ValueError, match=r"scenario Centred.* mixes rows"):
        study.run(Centred(None), "bh", 5)
    # The failed run has no claim on the folder.
    table = study.run(NULL, ["bh", partial(scipy_bh, axis=-1)], 20, output=tmp_path)
    assert table["fdr"][0] == table["fdr"][1]


def test_a_result_may_give_one_figure_for_all_rows():
    def procedure(p1, p2, alpha, pi0):
        return SimpleNamespace(rejected=p2 < alpha, pi0=pi0)

    assert study.run(NULL, [partial(procedure, pi0=1.0)], 5)["pi0"][0] == 1
    with pytest.raises(ValueError, match=r"returned a \.pi0 that is neither"):
        study.run(NULL, [partial(procedure, pi0=np.ones(7))], 5)


def test_no_stale_table_is_left(tmp_path, cli):
    folder, _ = stored("format2", tmp_path)
    cli("study", folder / "design.toml", "-o", folder, "--per-replication")
    cli("study", folder / "design.toml", "-o", folder, "--replications", "7")
    assert pd.read_csv(folder / "replications.csv")["replication"].nunique() == 7


def test_built_in_scenarios_draw_with_public_names_alone():
    for module in (_scenarios, _maps):
        source = inspect.getsource(module)
        assert not re.search(r"draws\._|simgpu\._method|simgpu\.neuro\._", source)

    @dataclass
    class Own:
        m: int = 12**3
        name: str = "same"

        def generate(self, draws):
            return balls.generate(draws)

    balls = study.Balls(size=12, radii=[3], name="same")
    assert study.run(Own(), "map", 3)["power"][0] == study.run(balls, "map", 3)["power"][0] > 0


def test_silence_belongs_to_the_studys_thread():
    inside, done = threading.Event(), threading.Event()

    def waiting(p1, p2, alpha):
        inside.set()
        done.wait(60)
        return simgpu.sim_fdr(p1 / 9, p2 / 9)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        thread = threading.Thread(target=study.run, args=(NULL, [waiting], 2))
        thread.start()
        inside.wait(60)
        simgpu.sim_fdr([np.nan], [np.nan])
        done.set()
        thread.join()
    assert [str(w.message)[:19] for w in caught] == ["Every p2 is missing"]


def test_a_cluster_worker_takes_one_thread_for_a_block(monkeypatch):
    from simgpu._util.threads import thread_count
    from simgpu.study import _blocks

    monkeypatch.setenv("SIMGPU_NUM_THREADS", "8")
    monkeypatch.setattr(_blocks, "run_block", lambda *_: thread_count())
    assert (_blocks.run_block_on_worker(None, 0, 1), thread_count()) == (1, 8)
