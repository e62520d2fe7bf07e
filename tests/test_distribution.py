"""What is published: the project's own files, all of them, and nothing that a tool left behind."""

import shutil
import subprocess
import tarfile
import zipfile
from pathlib import Path

import pytest
from hatchling.build import build_sdist, build_wheel

ROOT = Path(__file__).parents[1]
LITTER = [
    ".results/tfce/table.npy",
    "benchmarks/.results/table.py",
    "benchmarks/timings.csv",
    "docs/examples/results/study.json",
    "notes.md",
    "simgpu/datasets/patients.csv.gz",
    "simgpu/scratch.npz",
    "tests/data/format2/.cache/table.npy",
    "tests/data/format2/.lock",
]


@pytest.fixture(scope="module")
def tracked():
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("needs a git checkout")
    listing = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    return {name for name in listing.split("\0") if (ROOT / name).is_file()}


def test_no_cache_is_committed(tracked):
    hidden = {name for name in tracked if "/." in f"/{name}"}
    assert hidden == {".ci/lowest.py", ".ci/run", ".gitignore"}


def test_the_sdist_and_wheel_hold_the_project_and_nothing_else(tracked, tmp_path, monkeypatch):
    for name in (*tracked, *LITTER):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(b"" if name in LITTER else (ROOT / name).read_bytes())
    monkeypatch.chdir(tmp_path)

    sdist = Path("dist", build_sdist("dist"))
    with tarfile.open(sdist) as archive:
        held = {name.partition("/")[2] for name in archive.getnames()}
    assert held == {name for name in tracked if not name.startswith(".ci/")} | {"PKG-INFO"}
    assert sdist.stat().st_size < 2_000_000

    with zipfile.ZipFile(Path("dist", build_wheel("dist"))) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert held == {name for name in tracked if name.startswith("simgpu/")}
