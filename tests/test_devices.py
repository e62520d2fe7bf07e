"""The device path, checked from every side that needs no GPU. Each check is shown to fail."""

import ast
import inspect
import math
import sys
from pathlib import Path

import array_api_strict
import cupy_standin
import jax
import numpy as np
import pytest
import reference
from helpers import METHODS, PAPER_METHODS, assert_matches_reference, example, host
from scipy.special import ndtr

import simgpu
from simgpu import BackendError, sim_fdr, study
from simgpu._api import options
from simgpu._backend import NUMPY, cupy_backend, owner, resolve
from simgpu._backend.random import draws
from simgpu._method import distributions, estimates, evidence, ranks, stages
from simgpu._method.decision import Settings
from simgpu._method.neighbours import Neighbourhood
from simgpu._method.scales import SCALES, pair_up, to_z
from simgpu._method.sim.procedure import decide
from simgpu._method.sim.projection import project
from simgpu._method.sim.threshold import q_values
from simgpu._method.step_up import LinearStepUp
from simgpu.baselines import _definitions
from simgpu.cli import _check_cases
from simgpu.neuro import _single_map

PACKAGE = Path(simgpu.__file__).parent
SCENARIOS = [
    study.Example1(m=64, mu=[(1, 1), (3, 3)], contamination=1),
    study.Example2(m=64, df=1.5),
    study.Example3(m=64),
    study.Example4(m=64),
    study.RankedTable(m=64),
    study.Balls(size=4, radii=[1], fwhm=1),
]
PROCEDURES = [*METHODS, "bh", "storey", "weighted_bh", "two_stage", "mean_filter"]


@pytest.fixture
def strict():
    with array_api_strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        yield owner(array_api_strict.asarray([0.0], device=array_api_strict.Device("device1")))


def awkward_rows():
    p1, p2 = example((7, 80), mu=(3, 3))
    p1[1], p2[1] = p1[1].round(1), p2[1].round(1)
    p1[2] = p2[2]
    p1[3, ::3], p2[3, ::5] = np.nan, np.nan
    p1[4], p2[4] = p1[4] / 3, p2[4] / 3
    p2[5, :3] = 0, 0.5, 1
    p2[6] = np.nan
    return p1, p2


def check_against_reference(be, method, alpha=0.2, c=0.0):
    p1, p2 = awkward_rows()
    # As z, so that each library's last bit of Φ⁻¹ does not decide the ties.
    z1, z2 = (-np.vectorize(reference.normal_scale)(p) for p in (p1, p2))
    with be.scope():
        x1, x2 = be.asarray(z1), be.asarray(z2)
    result = sim_fdr(x1, x2, alpha, method=method, thetas=7, scale="z", c=c, engine="array")
    assert result.backend == be.name
    assert result.qvalues.device == result.rejected.device == x1.device
    for row in range(len(p1)):
        names = ("counts", "theta", "lambda_", "rejected", "pi0", "qvalues")
        ours = type("Row", (), {"alpha": alpha} | {k: host(getattr(result, k))[row] for k in names})
        expected = (
            reference.sim(p1[row], p2[row], alpha, method, 7, c=c) if method != "guarded" else None
        )
        if expected is None:
            expected = sim_fdr(z1[row], z2[row], alpha, thetas=7, scale="z")
        assert_matches_reference(ours, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("where", ["numpy", "jax", "strict", "stand-in"])
def test_core_equals_the_reference(where, method, strict, gpu):
    be = strict if where == "strict" else resolve(where.replace("stand-in", "cupy"))
    check_against_reference(be, method)
    if method in PAPER_METHODS and where != "jax":
        check_against_reference(be, method, alpha=0.7, c=0.5)


@pytest.fixture(scope="module")
def cases():
    every = _check_cases.cases(2, 600)
    return {name: (case, case(NUMPY)) for name, case in every.items()}


@pytest.mark.parametrize("where", ["strict", "stand-in"])
def test_every_feature_gives_numpys_answer(where, cases, strict, gpu):
    be = strict if where == "strict" else resolve("cupy")
    for name, (case, expected) in cases.items():
        if be is not strict or name not in ("study", "random numbers"):  # These go by backend name.
            assert _check_cases.agree(case(be), expected, be), name


def test_scenarios_on_the_strict_device(strict, gpu):
    for scenario in SCENARIOS:
        a, b = (scenario.generate(draws(be, 0, "", range(2))) for be in (strict, resolve("cupy")))
        np.testing.assert_allclose(host(a.p1), host(b.p1), rtol=1e-9)


def test_jax_leaves_the_global_setting_alone():
    p1, p2 = awkward_rows()
    result = sim_fdr(p1, p2, 0.2, method="parametric", thetas=7, backend="jax")
    assert isinstance(result.qvalues, jax.Array)
    assert result.qvalues.dtype == result.theta.dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert jax.numpy.ones(1).dtype == np.float32
    expected = sim_fdr(p1, p2, 0.2, method="parametric", thetas=7)
    np.testing.assert_allclose(result.to_numpy().qvalues, expected.qvalues, rtol=1e-9)


def trace_the_core(methods=METHODS):
    be = resolve("jax")

    def everything(p1, p2):
        pairs = pair_up(to_z(p1, "p", be), to_z(p2, "p", be), be)
        cloud, out = stages.SortedCloud(pairs, be, 3), [to_z(p1, scale, be) for scale in SCALES]
        requests = [Settings(method, 0.05, 0.1, 0.5) for method in methods]
        for (fit, view), settings in zip(
            decide(cloud, options.grids(5, None, be), requests), requests, strict=True
        ):
            z = project(pairs.z1, pairs.z2, fit.cos, fit.sin)
            s = estimates.cut_of(p1, be.sort(z), pairs.m, be)
            false = estimates.expected_false(be.sort(z), s, pairs.m, fit, settings, be)
            out += [
                evidence.gather(cloud, view, fit),
                q_values(z, fit.rejected, 0.05, lambda _, x=false: x, be),
            ]
        for p in (
            _definitions.weighted_pvalues(p1, p2, 2, be),
            _definitions.filtered_pvalues(p1, p2, 0.5, be),
        ):
            out.append(LinearStepUp(p, be, adaptive=True).rejected(0.05))
        hood = Neighbourhood(np.ones((4, 4, 4), bool), np.eye(3, dtype=int), be)
        fit = _single_map.signed_rule(
            p2, _single_map.neighbour_prior(p2, hood, "median", be), 0.05, True, be
        )
        out += [_single_map.voxel_q_values(fit, 0.05, True, be), ranks.rank_pvalues(p1, be)]
        out += [distributions.f_to_z(p1, 2, 9, be), _definitions.mean_filtered(p2, be)]
        return out + [
            scenario.generate(draws(be, 0, "", range(2))).p1 for scenario in SCENARIOS[2:]
        ]

    with be.scope():
        shape = jax.ShapeDtypeStruct((2, 64), np.float64)
        return jax.jit(everything).trace(shape, shape).out_info


def test_core_traces_under_jit():
    assert all(x.shape[0] == 2 for x in trace_the_core())


SYNCHRONISING = {
    "clip",
    "nonzero",
    "bincount",
    "nanmin",
    "nanmax",
    "repeat",
    "to_host",
    "item",
    "tolist",
    "get",
    "asnumpy",
}


def synchronising_calls(source):
    names = [node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)]
    if "xp.sign(" in source:  # array-api-compat's assigns through a mask on CuPy.
        return ["sign"]
    return [name for name in names if name in SYNCHRONISING or name.startswith("unique")]


def test_no_synchronising_call_in_the_core():
    files = [*PACKAGE.glob("_method/**/*.py"), PACKAGE / "_backend/random.py"]
    files += [PACKAGE / f"study/_{name}.py" for name in ("scenarios", "maps", "procedures")]
    assert len(files) > 15
    assert {
        path.name: found for path in files if (found := synchronising_calls(path.read_text()))
    } == {}
    assert synchronising_calls("xp.clip(z, 0, 1) + xp.unique_values(z)") == [
        "clip",
        "unique_values",
    ]


def exercise(machine):
    be = resolve("cupy")
    for case in _check_cases.cases(2, 600).values():
        case(be)
    study.run(SCENARIOS, PROCEDURES, 2, backend="cupy")
    study.run(SCENARIOS[-1], "map", 2, backend="cupy")
    sim_fdr(*example((50, 3)), axis=0, backend="cupy").summary()
    return machine.calls


def assert_cupy_accepts(cupy, name, count, keywords):
    import cupyx.scipy.special

    home = {"special": cupyx.scipy.special, "ndarray": cupy.ndarray, "": cupy}[
        name.rpartition(".")[0]
    ]
    function = getattr(home, name.rpartition(".")[2])
    if isinstance(function, cupy.ufunc):
        assert (count, keywords) == (function.nin, ())
    elif inspect.isfunction(function):
        inspect.signature(function).bind(*range(count), **dict.fromkeys(keywords))
    else:  # Compiled, with its signature in its docstring.
        assert all(keyword in function.__doc__.splitlines()[0] for keyword in keywords)


def test_every_name_and_keyword_exists_in_the_real_cupy(real_cupy):
    with cupy_standin.installed() as machine:
        calls = exercise(machine)
    assert len(calls) > 50
    for call in calls:
        assert_cupy_accepts(real_cupy, *call)
    s = cupy_standin
    for home, names in (
        (
            real_cupy,
            [*s.KERNELS, *s.VIEWS, *s.HOST, *s.SYNCHRONISING, "asnumpy", "get_default_memory_pool"],
        ),
        (real_cupy.cuda.runtime, s.RUNTIME),
        (real_cupy.cuda.MemoryPool, s.POOL),
        (real_cupy.cuda.Device, ["id", "synchronize", "__enter__"]),
        (
            real_cupy.ndarray,
            [
                name
                for name in vars(s.ndarray)
                if name[0] != "_" or callable(getattr(s.ndarray, name))
            ],
        ),
    ):
        assert [name for name in names if not hasattr(home, name)] == []
    assert issubclass(real_cupy.cuda.memory.OutOfMemoryError, MemoryError)
    with pytest.raises(TypeError):
        assert_cupy_accepts(real_cupy, "sort", 1, ("stable",))
    with pytest.raises(AttributeError):
        assert_cupy_accepts(real_cupy, "special.stdtr", 2, ())


def test_real_cupy_without_a_driver(real_cupy):
    if real_cupy.is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(BackendError, match=r"no (usable CUDA driver|CUDA device).*pip install"):
        sim_fdr(*example(10), backend="cupy")
    assert sim_fdr(*example(10), backend="auto").backend == "numpy"


def reads_of(machine, shape, **options):
    before = machine.reads
    result = sim_fdr(*example(shape), backend="cupy", **options)
    for name in ("rejected", "qvalues", "pvalues", "theta", "n_rejected", "threshold", "counts"):
        assert isinstance(getattr(result, name), cupy_standin.ndarray)
    return machine.reads - before


@pytest.mark.parametrize("method", METHODS)
def test_two_reads_however_much_work(gpu, method):
    assert reads_of(gpu, 100, method=method, thetas=3) == 2
    assert reads_of(gpu, (6, 500), method=method, max_memory=400_000) == 2


def test_host_input_is_moved_once(gpu):
    sim_fdr(*example((10, 5000)), backend="cupy", max_memory=3_000_000, thetas=5)
    assert 2 * 8 * 50_000 <= gpu.uploaded < 2.05 * 8 * 50_000


def test_a_study_reads_only_summaries(gpu):
    study.run(study.Example1(m=3000), PROCEDURES, 6, backend="cupy", max_memory=2_000_000)
    assert (gpu.reads, gpu.downloaded) == (1, 6 * len(PROCEDURES) * 6 * 8)


def test_a_map_makes_one_read(gpu):
    z = np.random.default_rng(0).standard_normal((3, 8, 8, 8))
    assert isinstance(
        simgpu.neuro.threshold_volume(z, backend="cupy").qvalues, cupy_standin.ndarray
    )
    assert gpu.reads == 1


def test_input_stays_on_its_own_device(gpu):
    p1, p2 = example(200)
    with cupy_standin.Device(1):
        on_second = cupy_standin.asarray(p2)
    result = sim_fdr(p1, on_second)
    assert result.qvalues.device.id == result.fdr([0.1]).device.id == 1
    assert "discoveries" in result.summary()
    np.testing.assert_array_equal(
        sim_fdr(p1, on_second, backend="numpy").rejected, host(result.rejected)
    )
    with pytest.raises(ValueError, match="different devices"):
        sim_fdr(cupy_standin.asarray(p1), on_second)
    with pytest.raises(ValueError, match=r"p2\[3\] = 1.5"):
        sim_fdr(p1, cupy_standin.asarray(np.where(np.arange(200) == 3, 1.5, p2)))
    with pytest.raises(ValueError, match="runs on the CPU"):
        sim_fdr(p1, on_second, engine="fused")


@pytest.mark.parametrize("method", METHODS)
def test_out_of_memory_is_retried_with_the_same_result(gpu, method):
    p1, p2 = example((8, 4000))
    expected = sim_fdr(p1, p2, method=method, thetas=21)
    gpu.capacity, gpu.claimed = 3_000_000, 10**9
    result = sim_fdr(p1, p2, method=method, thetas=21, backend="cupy")
    assert gpu.failures > 1
    np.testing.assert_array_equal(host(result.counts), expected.counts)
    np.testing.assert_array_equal(host(result.qvalues), expected.qvalues)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.05, 0.9])
def test_chunks_sized_from_free_memory_fit(gpu, method, alpha):
    gpu.capacity = 12_000_000
    assert host(
        sim_fdr(*example((12, 8000)), alpha, method=method, backend="cupy").qvalues
    ).shape == (12, 8000)
    assert gpu.failures == 0
    assert gpu.peak > gpu.capacity / 3


def test_one_row_that_cannot_fit(gpu):
    gpu.capacity = 1_500_000
    with pytest.raises(MemoryError, match="even one row"):
        sim_fdr(*example(50_000), backend="cupy")


def test_long_rows_are_sorted_one_by_one(gpu, monkeypatch):
    monkeypatch.setattr(cupy_backend, "LONG_ROW", 2000)
    sim_fdr(*example((3, 2000)), method="parametric", thetas=4, backend="cupy")
    assert [shape for shape in gpu.sorts if shape[-1] == 2000] == [(2000,)] * 3 * (4 + 2)
    gpu.sorts.clear()
    sim_fdr(*example((30, 200)), method="parametric", backend="cupy")
    assert gpu.sorts[0] == (30, 101, 200)
    assert len(gpu.sorts) == 4


def unavailable(machine, monkeypatch):
    for machine.driver_error, machine.devices, message in (
        ("cudaErrorInsufficientDriver", 1, "no usable CUDA driver"),
        ("cudaErrorNoDevice", 1, "no CUDA device"),
        (None, 0, "no CUDA device"),
    ):
        with pytest.raises(BackendError, match=message + ".*pip install"):
            sim_fdr(*example(10), backend="cupy")
        assert sim_fdr(*example(10), backend="auto").backend == "numpy"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        with pytest.raises(BackendError, match=r"not installed.*pip install \"\.\[cuda13\]\""):
            sim_fdr(*example(10), backend="cupy")


def test_every_line_of_the_adapter_runs(gpu, monkeypatch):
    seen, tracer = set(), sys.gettrace()

    def trace(frame, event, _):
        if frame.f_code.co_filename == cupy_backend.__file__:
            seen.add(frame.f_lineno)
            return trace
        return None

    monkeypatch.setattr(cupy_backend, "LONG_ROW", 2000)
    sys.settrace(trace)
    try:
        be = resolve("auto")
        assert be.describe() == "CuPy stand-in on a stand-in (device 0)"
        assert host(be.sort(be.asarray([[2, 1], [3, 4]]))).tolist() == [[1, 2], [3, 4]]
        assert host(be.argsort(be.asarray([[2, 1]]))).tolist() == [[1, 0]]
        gpu.pool_limit = 10**6
        assert be.working_memory() == 0.6 * 10**6
        gpu.capacity, gpu.pool_limit = 1_500_000, 0
        gpu.claimed = 10**8
        be.synchronize(sim_fdr(*example((2, 2000)), method="parametric", backend="cupy").qvalues)
        assert be.is_out_of_memory(RuntimeError("std::bad_alloc"))
        assert not be.is_out_of_memory(KeyError())
        unavailable(gpu, monkeypatch)
    finally:
        sys.settrace(tracer)
    functions = [
        n
        for n in ast.walk(ast.parse(inspect.getsource(cupy_backend)))
        if isinstance(n, ast.FunctionDef)
    ]
    lines = {
        n.lineno for f in functions for n in ast.walk(f) if isinstance(n, ast.stmt) and n is not f
    }
    assert lines - seen == set()


FAULTS = {
    "a read": lambda z, xp: z + 0 * float(xp.sum(z[..., :1] * 0)),
    "a mask": lambda z, xp: z + 0 * xp.sum(xp.ones_like(z)[z > 0]),
    "a host call": lambda z, xp: z + 0 * xp.asarray(ndtr(z)),
    "a host operand": lambda z, xp: z + np.zeros(z.shape[-1]),
    "a wrong sign": lambda z, xp: -z,
}


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("strict", "a wrong sign"),
        ("strict", "a mask"),
        ("strict", "a host call"),
        ("strict", "a host operand"),
        ("jit", "a read"),
        ("jit", "a mask"),
        ("stand-in", "a read"),
        ("stand-in", "a mask"),
        ("stand-in", "a host call"),
        ("stand-in", "a host operand"),
    ],
)
def test_a_planted_fault_is_caught(check, fault, strict, gpu, monkeypatch):
    xp = {"strict": strict.xp, "jit": jax.numpy, "stand-in": resolve("cupy").xp}[check]
    monkeypatch.setattr(stages, "project", lambda *a: FAULTS[fault](project(*a), xp))
    run = {
        "strict": lambda: check_against_reference(strict, "parametric"),
        "jit": lambda: trace_the_core(["parametric"]),
        "stand-in": lambda: test_two_reads_however_much_work(gpu, "parametric"),
    }[check]
    with pytest.raises(
        (AssertionError, TypeError, ValueError, IndexError, RuntimeError, BufferError)
    ):
        run()


def test_check_command_passes_and_fails(cli, gpu, monkeypatch):
    from simgpu.cli import _check as check

    monkeypatch.setattr(check, "_SHAPE", (2, 500))
    cases = {k: v for k, v in _check_cases.cases(2, 500).items() if k != "long rows"}
    monkeypatch.setattr(_check_cases, "cases", lambda *_: cases)
    status, out, _ = cli("check", "--backend", "cupy")
    assert (status, "stand-in" in out, "MISMATCH" in out) == (0, True, False)
    assert cli("check")[0] == 0
    special = sys.modules["cupyx.scipy.special"]
    monkeypatch.setattr(special, "ndtr", lambda z, right=special.ndtr: right(z) * (1 - 1e-5))
    status, out, _ = cli("check", "--backend", "cupy")
    assert (status, "MISMATCH" in out) == (1, True)


@pytest.mark.parametrize("df", [0.7, 3.0, 18.0])
def test_device_random_numbers(gpu, df):
    from scipy import stats

    source = draws(resolve("cupy"), 0, "test", range(40))
    normal, chi = host(source.normal(2000)), host(source.chisquare(df, 2000))
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(chi.ravel(), stats.chi2(df).cdf).pvalue > 1e-3
    for a, b in ((normal[1:], normal[:-1]), (normal[:, 1:], normal[:, :-1]), (normal, chi)):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / math.sqrt(a.size)
    np.testing.assert_array_equal(
        host(draws(resolve("cupy"), 0, "test", range(7, 9)).normal(2000)), normal[7:9]
    )
    # Seeds that differ only above 32 bits are different seeds.
    assert not np.allclose(
        host(draws(resolve("cupy"), 2**32, "test", range(40)).normal(2000)), normal
    )
