"""The kernels under the sanitizers and under NVRTC. Each check is shown to fail."""

import ctypes
import importlib.metadata
import re

import numpy as np
import pytest
from helpers import example
from host_cupy import sanitizers
from scipy.special import ndtri

from simgpu import _engines
from simgpu._backend import resolve
from simgpu._engines import cuda
from simgpu._engines.cuda import launch
from simgpu._method.scales import pair_up

pytestmark = pytest.mark.cupy


@pytest.fixture
def record(machine, tmp_path, monkeypatch):
    """Launches of every kernel, among them ties that need several rounds."""
    from host_cupy.compiler import kernel_names

    engine = _engines.choose("fused", resolve("cupy"), 0)
    be = engine.be
    with sanitizers.recording(tmp_path / "launches", monkeypatch) as names:
        cuda._answers(engine)
        for m in (5000, 2**15):
            pairs = pair_up(*(be.asarray(ndtri(p).round(1)) for p in example((1, m))), be)
            engine.cloud(pairs, 0, True, 0.7).along(
                be.asarray([[0, 0.6]]), be.asarray([[1, 0.8]])
            ).mirror_step(0.7)
    assert sorted(set(names)) == kernel_names(launch.source())
    return tmp_path / "launches"


@pytest.mark.parametrize("sanitizer", [sanitizers.MEMORY, sanitizers.RACES])
def test_the_kernels_are_clean(sanitizer, record, tmp_path):
    done = sanitizers.replay(launch.source(), record, sanitizer, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout.split()[0]) > 30


FAULTS = {
    "a missing barrier": (
        "lowest_possible = BINS;\n    __syncthreads();",
        "lowest_possible = BINS;",
        sanitizers.RACES,
        "data race",
    ),
    "a missing atomic within a block": (
        "atomicMax(&highest_possible, bin);",
        "highest_possible = max(highest_possible, bin);",
        sanitizers.RACES,
        "data race",
    ),
    "a missing atomic between blocks": (
        "atomicAdd(&shared.tally.values[bin], own.values[bin]);",
        "shared.tally.values[bin] += own.values[bin];",
        sanitizers.RACES,
        "data race",
    ),
    "an index off by one": (
        "size * (piece + 1) / pieces}",
        "size * (piece + 1) / pieces + 1}",
        sanitizers.MEMORY,
        "heap-buffer-overflow",
    ),
    "a shift too far": (
        "(x >> 31)",
        "(x >> (31 + 33 * (x != 0)))",
        sanitizers.MEMORY,
        "runtime error",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, record, tmp_path):
    old, new, sanitizer, report = FAULTS[fault]
    assert old in launch.source()
    done = sanitizers.replay(launch.source().replace(old, new), record, sanitizer, tmp_path)
    assert done.returncode != 0
    assert report in done.stderr


def nvrtc_report(source, architecture):
    """What ptxas says of each kernel: its name, bytes spilled, and bytes of shared memory."""
    try:
        files = importlib.metadata.files("nvidia-cuda-nvrtc")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs NVRTC: pip install --group cupy-harness")
    for name in ("libnvrtc-builtins.so", "libnvrtc.so"):
        nvrtc = ctypes.CDLL(
            next(f.locate() for f in files if f.name.startswith(name)), ctypes.RTLD_GLOBAL
        )
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"simgpu.cu", 0, None, None)
    options = [
        *launch.OPTIONS,
        "--ftz=true",
        f"--gpu-architecture=sm_{architecture}",
        "--ptxas-options=-v",
        "--no-cache",
    ]
    status = nvrtc.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
    )
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert status == 0, f"NVRTC refuses it: {log.value.decode()}"
    report = {}
    for text in log.value.decode().split("Compiling entry function '")[1:]:
        spilled, shared = (
            sum(map(int, re.findall(rf"(\d+) bytes {what}", text))) for what in ("spill", "smem")
        )
        report[text.partition("'")[0]] = (spilled, shared)
    return report


def assert_fits(source, architecture):
    report = nvrtc_report(source, architecture)
    assert len(report) == source.count("__global__")
    spilled, shared = np.array(list(report.values())).T
    assert not spilled.any(), f"spills: {report}"
    assert 0 < shared.max() <= 48 * 1024


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
def test_nvrtc_compiles_with_no_spill_and_within_shared_memory(architecture):
    assert_fits(launch.source(), architecture)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("void fit_mixture(", "void __maxnreg__(24) fit_mixture(", "spills"),
        ("unsigned counts[2 * CELLS]", "unsigned counts[20 * CELLS]", "NVRTC refuses"),
    ],
)
def test_nvrtc_catches_a_planted_fault(old, new, message):
    with pytest.raises(AssertionError, match=message):
        assert_fits(launch.source().replace(old, new), 80)
