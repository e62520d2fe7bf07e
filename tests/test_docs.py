"""Every Python example and simgpu command in the docs and docstrings runs."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot
from nilearn.datasets import load_sample_motor_activation_image

import simgpu

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = ["baselines", "datasets", "neuro", "plot", "priors", "study", "theory"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path, monkeypatch, request):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    if page.name == "gpu.md":
        request.getfixturevalue("gpu")
    monkeypatch.chdir(tmp_path)
    simgpu.datasets.leukemia().to_csv("results.csv", index=False)
    shutil.copy(load_sample_motor_activation_image(), "zstat.nii.gz")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        assert language in ("python", "toml", "sh")
        if language == "python":
            exec(block, namespace)
        elif language == "toml":
            Path("design.toml").write_text(block)
        for line in re.findall(r"(?:^|&& )simgpu (.*)", block, re.MULTILINE) * (language == "sh"):
            quick = ["--replications", "1"] * line.startswith("reproduce")
            assert cli(*shlex.split(line), *quick)[::2] == (0, "")
    pyplot.close("all")


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for module in (simgpu, *(getattr(simgpu, name) for name in PUBLIC)):
        for item in filter(callable, (getattr(module, name) for name in module.__all__)):
            home = importlib.import_module(item.__module__)
            for example in doctest.DocTestFinder().find(item, module=home):
                runner.run(example)
    assert (runner.failures, runner.tries > 15) == (0, True)


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*simgpu.__all__, *(n for module in PUBLIC for n in getattr(simgpu, module).__all__)]
    names += [name for name in vars(simgpu.SimResult) if name[0] != "_"]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", text)] == []
