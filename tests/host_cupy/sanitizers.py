"""Record launches of simgpu's kernels, and replay them in a program built with sanitizers."""

import os
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
MEMORY, RACES = "address,undefined", "thread"


@contextmanager
def recording(path, monkeypatch):
    """Write each launch, with its arguments as they were before it. Yields the kernels' names."""
    from simgpu._engines.cuda.module import Module

    find, names = Module.kernel, []

    def find_and_record(module, device, name):
        def run(grid, block, arguments):
            names.append(name)
            stream.write(struct.pack("q", len(name)) + name.encode())
            stream.write(struct.pack("qqq", grid[0], block[0], len(arguments)))
            for x in arguments:
                is_array = hasattr(x, "get")
                stream.write(struct.pack("q", x.nbytes if is_array else 0))
                stream.write((x.get() if is_array else x).tobytes())
            find(module, device, name)(grid, block, arguments)

        return run

    with path.open("wb") as stream, monkeypatch.context() as patch:
        patch.setattr(Module, "kernel", find_and_record)
        yield names


def replay(source, record, sanitizer, folder):
    """Build the kernels with a sanitizer and run the record. Returns the finished process."""
    from host_cupy.compiler import kernel_names

    body = source.replace('extern "C" ', "")
    entries = "".join(f'{{"{n}", [](void **p) {{ call({n}, p); }}}},' for n in kernel_names(source))
    copies = [f"namespace {name} {{\n{body}\nKernels all = {{{entries}}};\n}}" for name in "ab"]
    main = (
        "int main(int, char **a) { Kernels both[] = {a::all, b::all}; return replay(a[1], both); }"
    )
    text = "\n".join(['#include "cuda.h"', '#include "replay.h"', *copies, main])
    (folder / "replay.cpp").write_text(text)
    flags = ["-std=c++17", "-O1", "-g", "-pthread", "-fno-sanitize-recover=all", f"-I{HERE}"]
    program = folder / "replay"
    command = ["g++", *flags, f"-fsanitize={sanitizer}", folder / "replay.cpp", "-o", program]
    subprocess.run(command, check=True)
    # ThreadSanitizer cannot map its shadow memory beside a widely randomised address space.
    run = ["setarch", "-R", program, record]
    environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(
        run, capture_output=True, text=True, env=environment, timeout=900, check=False
    )
