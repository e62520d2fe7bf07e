import contextlib
import importlib.util

import cupy_standin
import helpers
import hypothesis
import matplotlib
import pytest

matplotlib.use("agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        default="numpy",
        choices=["numpy", "cupy", "jax", "standin"],
        help="where the statistical tests compute; standin is the CuPy stand-in",
    )


@pytest.fixture(scope="session", autouse=True)
def _chosen_backend(request):
    name = request.config.getoption("--backend")
    helpers.BACKEND["backend"] = name.replace("standin", "cupy")
    with cupy_standin.installed() if name == "standin" else contextlib.nullcontext():
        yield


@pytest.fixture
def gpu():
    """The stand-in's machine, with the stand-in installed as cupy."""
    with cupy_standin.installed() as machine:
        yield machine


@pytest.fixture
def real_cupy(request):
    if request.config.getoption("--backend") == "standin" or not importlib.util.find_spec("cupy"):
        pytest.skip("needs the real CuPy wheel, which .ci/run installs")
    import cupy

    return cupy


@pytest.fixture
def cli(capsys):
    """Run a command in this process, for its status, output and errors."""
    from simgpu.cli import main

    def run(*arguments):
        return main([str(x) for x in arguments]), *capsys.readouterr()

    return run
