"""Run the PTX that NVRTC really emits, for CuPy's own kernels and for simgpu's.

`nvrtc` compiles, `syntax` reads the PTX, `instructions` says what each instruction does in C++, and
`program` joins them into a kernel that `warps.h` runs with each warp in lockstep. So CUDA's own
mathematics runs, with NVRTC's options and optimisations, and instructions can be counted.

Blocks run one after another, the hardware's approximate reciprocals are imitated, and what ptxas
makes of the PTX is not run.
"""

import ctypes
import hashlib
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from host_cupy import building
from host_cupy.machine import Work, machine
from host_cupy.ptx import nvrtc, program, syntax

_WARPS = Path(__file__).with_name("warps.h").read_text()
_FLAGS = ("-shared", "-Wl,-Bsymbolic", "-march=native", "-fwrapv", "-fno-strict-aliasing")


def ptx_of(source, options):
    key = repr((source, options, nvrtc.version())).encode()
    path = building.CACHE / f"{hashlib.sha256(key).hexdigest()[:24]}.ptx"
    if not path.exists():
        with building.in_place_of(path) as part:
            part.write_text(nvrtc.compile_to_ptx(source, options))
    return path.read_text()


def _run(name, library, blocks, threads, arguments):
    counts = (ctypes.c_longlong * 3)()
    library.run(blocks, threads, arguments, counts)
    machine.work.append(Work(name, blocks, *counts))
    return 0


def build(source, options):
    """An object with a function ``run_NAME`` for each kernel of the CUDA source."""
    module, runners = syntax.parse(ptx_of(source, options)), {}
    for name in module.kernels:
        text = _WARPS + program.translate(module, name)
        library = ctypes.PyDLL(building.built(text, ".so", *_FLAGS, "-x", "c++"))
        runners[f"run_{name}"] = partial(_run, name, library)
    return SimpleNamespace(**runners)
