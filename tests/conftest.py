import helpers
import host_cupy
import hypothesis
import matplotlib
import pytest

matplotlib.use("agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

HARNESSES = ("hostcupy", "ptxcupy")


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        default="numpy",
        choices=["numpy", "cupy", "jax", *HARNESSES],
        help="where the statistical tests compute; hostcupy is real CuPy in a CPU harness, and "
        "ptxcupy is the same with the PTX that NVRTC emits",
    )


def _why_no_harness(config):
    if config.getoption("--backend") not in HARNESSES:
        return "needs the CPU harness for CuPy: pytest --backend hostcupy -m cupy"
    return host_cupy.why_unavailable()


def pytest_configure(config):
    backend = config.getoption("--backend")
    helpers.BACKEND["backend"] = "cupy" if backend in HARNESSES else backend
    config.addinivalue_line("markers", "ptx: also run on the real PTX, by --backend ptxcupy -m ptx")
    if not _why_no_harness(config):
        host_cupy.install(real_ptx=backend == "ptxcupy")


def pytest_collection_modifyitems(config, items):
    backend, reason = config.getoption("--backend"), _why_no_harness(config)
    for item in items:
        needs_harness = "machine" in item.fixturenames
        needs_cupy = item.get_closest_marker("cupy") and backend != "cupy"
        if reason and (needs_harness or needs_cupy or backend in HARNESSES):
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture
def real_ptx(request):
    """Whether the kernels are NVRTC's, in the harness or on a GPU."""
    return request.config.getoption("--backend") != "hostcupy"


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
