"""NVRTC, from its wheel. It needs no GPU and no driver."""

import ctypes
import importlib.metadata
from functools import cache

from host_cupy.building import BuildError

#: What CuPy adds to the options of every module.
_CUPY_OPTIONS = ("--ftz=true", "--device-as-default-execution-space")


def version():
    return importlib.metadata.version("nvidia-cuda-nvrtc")


def _file_of(wheel, name):
    return next(f.locate() for f in importlib.metadata.files(wheel) if f.name.startswith(name))


@cache
def _library():
    ctypes.CDLL(_file_of("nvidia-cuda-nvrtc", "libnvrtc-builtins.so"), ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(_file_of("nvidia-cuda-nvrtc", "libnvrtc.so"))


def _text_of(program, what):
    size = ctypes.c_size_t()
    getattr(_library(), f"nvrtcGet{what}Size")(program, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value)
    getattr(_library(), f"nvrtcGet{what}")(program, text)
    return text.value.decode()


def _compile(source, options, wanted):
    library, program = _library(), ctypes.c_void_p()
    headers = _file_of("nvidia-cuda-runtime", "cuda_fp16.h").parent
    words = [word.encode() for word in (*options, *_CUPY_OPTIONS, f"-I{headers}")]
    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernels.cu", 0, None, None)
    try:
        if library.nvrtcCompileProgram(program, len(words), (ctypes.c_char_p * len(words))(*words)):
            raise BuildError(f"NVRTC refuses it: {_text_of(program, 'ProgramLog')[:3000]}")
        return _text_of(program, wanted)
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))


def compile_to_ptx(source, options):
    return _compile(source, (*options, "--gpu-architecture=compute_80"), "PTX")


def assembler_log(source, options, architecture):
    """What ptxas says of each kernel's registers and memory."""
    verbose = (f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v", "--no-cache")
    return _compile(source, (*options, *verbose), "ProgramLog")
