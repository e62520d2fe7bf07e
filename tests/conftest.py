import helpers
import host_cupy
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
        choices=["numpy", "cupy", "jax", "hostcupy"],
        help="where the statistical tests compute; hostcupy is real CuPy in a CPU harness",
    )


def _why_no_harness(config):
    if config.getoption("--backend") != "hostcupy":
        return "needs the CPU harness for CuPy: pytest --backend hostcupy -m cupy"
    return host_cupy.why_unavailable()


def pytest_configure(config):
    helpers.BACKEND["backend"] = config.getoption("--backend").removeprefix("host")
    if not _why_no_harness(config):
        host_cupy.install()


def pytest_collection_modifyitems(config, items):
    backend, reason = config.getoption("--backend"), _why_no_harness(config)
    for item in items:
        needs_harness = "machine" in item.fixturenames
        needs_cupy = item.get_closest_marker("cupy") and backend != "cupy"
        if reason and (needs_harness or needs_cupy or backend == "hostcupy"):
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture
def machine():
    """The harness's machine, with the kernels already checked and its counts at zero."""
    from simgpu import _engines
    from simgpu._backend import resolve

    _engines.choose("fused", resolve("cupy"), 0)
    host_cupy.machine.reset()
    yield host_cupy.machine
    divergent = host_cupy.machine.divergent
    host_cupy.machine.reset()
    assert divergent == 0


@pytest.fixture
def cli(capsys):
    """Run a command in this process, for its status, output and errors."""
    from simgpu.cli import main

    def run(*arguments):
        return main([str(x) for x in arguments]), *capsys.readouterr()

    return run
