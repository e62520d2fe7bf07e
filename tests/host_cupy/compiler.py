"""g++ in place of NVRTC. Built kernels are kept in a folder, named by their source's hash."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import cupy
from cupy.cuda import compiler, function
from scipy.special import cython_special

from host_cupy import runtime

HERE = Path(__file__).parent
CACHE = Path(
    os.environ.get("HOST_CUPY_CACHE", Path(tempfile.gettempdir(), f"host-cupy-{os.getuid()}"))
)
_INCLUDE = Path(cupy.__file__).parent / "_core/include"
_FOLDERS = (CACHE, HERE, _INCLUDE, _INCLUDE / "cupy", _INCLUDE / "cupy/xsf/include")
_COMMAND = ["g++", "-std=c++17", "-O1", "-w", "-fPIC", "-fpermissive", "-ffp-contract=off"]
_COMMAND += [f"-I{folder}" for folder in _FOLDERS]
_PRELUDE = (HERE / "cuda.h").read_text() + (HERE / "fibres.h").read_text()


def _built(text, suffix, *flags):
    out = CACHE / (hashlib.sha256((_PRELUDE + text).encode()).hexdigest()[:24] + suffix)
    if not out.exists():
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            source, part = Path(folder, "source"), Path(folder, "built")
            source.write_text(text)
            command = [*_COMMAND, *flags, source, "-o", part]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise compiler.CompileException(done.stderr[:3000], text, "kernel", (), "g++")
            part.replace(out)
    return out


def _as_one_thread(source):
    """CuPy's generated kernels stride over their work, so one thread can do all of it, quickly."""
    if "_sdata_raw" in source:  # A reduction.
        source = re.sub(r"_J_stride = \d+ >> __popc\(_block_stride - 1\)", "_J_stride = 1", source)
        source = re.sub(r"_block = \d+ / 2", "_block = 0", source)
        one = "int _tid = 0;\n#define _block_stride 1\n"
        source = source.replace("int _tid = threadIdx.x;", one)
    return source.replace("{ return; }", "{ continue; }") if "searchsorted" in source else source


def kernel_names(source):
    return sorted(set(re.findall(r"__global__\s+void\s+(\w+)", source)))


def replace_compiler():
    (CACHE / "cupy").mkdir(parents=True, exist_ok=True)
    for left_empty in ("complex.cuh", "atomics.cuh"):
        (CACHE / "cupy" / left_empty).touch()
    header = _built(_PRELUDE, ".h.gch", "-x", "c++-header").with_suffix("")
    with header.open("a"):  # g++ reads the precompiled header beside it, and never this file.
        pass
    slot = _built('extern "C" { void* scipy_ndtri; }', ".so", "-shared", "-x", "c++")
    pointer = ctypes.c_void_p.in_dll(ctypes.CDLL(slot, ctypes.RTLD_GLOBAL), "scipy_ndtri")
    pointer.value = runtime.address_in(cython_special.__pyx_capi__["ndtri"])

    def compile_module(source, options=(), **_):
        is_generated = "CIndexer" in source
        text = re.sub(
            r'#include [<"]cupy/(carray.cuh|math_constants.h|float16.cuh)[>"]', "", source
        )
        text = _as_one_thread(text) if is_generated else text
        for name in kernel_names(source):
            once = f"call({name}, p)"
            run = f"{once}, 0" if is_generated else f"run_grid(blocks, threads, [=] {{ {once}; }})"
            text += f'\nextern "C" int run_{name}(unsigned blocks, unsigned threads, void** p)'
            text += f" {{ return {run}; }}"
        flags = ("-shared", "-Wl,-Bsymbolic", "-include", header, "-x", "c++")
        runtime.modules.append(ctypes.PyDLL(_built(text, ".so", *flags)))
        module = function.Module()
        module.load(str(len(runtime.modules) - 1).encode())
        return module

    compiler._compile_module_with_cache = compile_module
