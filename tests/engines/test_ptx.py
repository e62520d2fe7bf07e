"""The kernels as NVRTC really emits them: `pytest --backend ptxcupy -m ptx`."""

import re

import numpy as np
import pytest
from helpers import example, host
from host_cupy.ptx import program, syntax
from kernels import MODULES, plant

import simgpu
from simgpu import _engines, study
from simgpu._backend import NUMPY, resolve
from simgpu._engines.cuda import module
from simgpu._method.scales import pair_up
from simgpu.cli import _check_cases


def on_ptx(test):
    return pytest.mark.cupy(pytest.mark.ptx(test))


@pytest.fixture(scope="module")
def cases():
    return _check_cases.cases(2, 1000)


@on_ptx
def test_the_self_check_passes(cases, real_ptx):
    if not real_ptx:
        pytest.skip("test_cupy.py runs the whole command on this harness")
    with (be := resolve("cupy")).scope():
        for name, case in cases.items():
            assert _check_cases.agree(case(be, "fused"), case(NUMPY, "array"), be), name


def projections_are_numpys():
    """Whether the largest z(θ) of each row has the same bits."""
    z1, z2 = np.random.default_rng(0).standard_normal((2, 50, 10))
    engine = _engines.choose("fused", resolve("cupy"), 0)
    be = engine.be
    cloud = engine.cloud(pair_up(be.asarray(z1), be.asarray(z2), be, complete=True), 0, True, 0.1)
    cos, sin, cut = (be.full((50, 1), x) for x in (0.6, 0.8, 9.0))
    _, largest = cloud.along(cos, sin).reject(cut)
    return np.array_equal(host(largest)[:, 0], (0.6 * z1 + 0.8 * z2).max(axis=1))


@on_ptx
def test_only_the_real_ptx_shows_a_fused_multiply_add(real_ptx, monkeypatch):
    """The planted fault is a lost compiler option, which g++ never sees."""
    assert projections_are_numpys()
    plant(monkeypatch)
    monkeypatch.setattr(module, "OPTIONS", ("--std=c++17",))
    assert projections_are_numpys() != real_ptx


@on_ptx
def test_only_the_real_ptx_has_cudas_inverse_normal(real_ptx):
    p = np.concatenate([np.arange(1, 1000) / 1000, np.logspace(-307, -3, 300)])
    z = host((be := resolve("cupy")).ndtri(be.asarray(p)))
    np.testing.assert_allclose(z, NUMPY.ndtri(p), rtol=1e-14)
    assert np.array_equal(z, NUMPY.ndtri(p)) != real_ptx


@on_ptx
def test_methods_one_and_two_spare_the_float64_units(machine, real_ptx):
    if not real_ptx:
        pytest.skip("only PTX has instructions to count")
    study.run(study.Example1(), ["parametric", "nonparametric"], 2, backend="cupy")
    assert 10**5 < sum(work.float64 for work in machine.work) / 2 < 3 * 10**5


@pytest.mark.cupy
@pytest.mark.parametrize("name", MODULES)
def test_each_argument_has_its_parameters_type(name, monkeypatch):
    """CuPy passes whatever it is given, and a kernel would read an int64 as a double."""
    source = MODULES[name].source().replace("\\\n", "")
    for macro, text in re.findall(r"#define (\w+_PARAMETERS) (.*)", source):
        source = source.replace(macro, text)
    declared = dict(re.findall(r"__global__ void (\w+)\((.*?)\)", source, re.DOTALL))
    kinds = {"double": "f8", "float": "f4", "bool": "b1", "Index": "i8", "int": "i4"}
    launch = module.Module.launch

    def checked(self, be, kernel, blocks, *arguments):
        for parameter, x in zip(declared[kernel].split(","), arguments, strict=True):
            given = module._argument(x, be)
            kind = parameter.replace("const", "").split()[0]
            assert ("*" in parameter) == hasattr(given, "get"), (kernel, parameter)
            assert given.dtype.str[1:] == kinds.get(kind, given.dtype.str[1:]), (kernel, parameter)
            assert "const" in parameter or "*" not in parameter or given is x, (kernel, parameter)
        seen.add(kernel)
        launch(self, be, kernel, blocks, *arguments)

    be, seen = _engines.choose("fused", resolve("cupy"), 0).be, set()
    monkeypatch.setattr(module.Module, "launch", checked)
    MODULES[name].answers(be)
    assert seen == set(declared)


@pytest.mark.cupy
def test_a_terminal_is_told_of_a_slow_first_use(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(module, "_NOTICE_AFTER", 0)
    monkeypatch.setattr(module, "failures", {})
    for is_first in (True, False):
        simgpu.sim_fdr(*example(100), backend="cupy")
        assert ("compiling CUDA kernels" in capsys.readouterr().err) == is_first


@pytest.mark.parametrize(
    "instruction",
    [
        "sin.approx.f32 %f1, %f2",
        "add.sat.s32 %r1, %r2, %r3",
        "fma.rp.f64 %fd1, %fd1, %fd1, %fd1",
        "ld.global.mmio.u32 %r1, [%rd1]",
        "mov.u32 %r1, %clock",
        "membar.gl",
    ],
)
def test_an_unknown_instruction_is_an_error(instruction):
    def translate(text):
        return program.translate(syntax.parse(f".visible .entry k()\n{{ {text}; ret; }}"), "k")

    assert "KERNEL(" in translate("add.s32 %r1, %r2, %r3")
    with pytest.raises(syntax.UnknownInstruction):
        translate(instruction)
