"""Find every module of CUDA kernels, and plant faults in one."""

import importlib
import pkgutil

from simgpu._engines import cuda
from simgpu._engines.cuda import module

_FILES = [f"{cuda.__name__}.{found.name}" for found in pkgutil.iter_modules(cuda.__path__)]
MODULES = {
    x.name: x
    for name in _FILES
    for x in vars(importlib.import_module(name)).values()
    if isinstance(x, module.Module)
}


def plant(monkeypatch, old="", new="", name="fits"):
    """For this test, the module is compiled and tried afresh, with a change to its source."""
    chosen = MODULES[name]
    source = chosen.source()
    assert old in source
    monkeypatch.setitem(vars(chosen), "source", lambda: source.replace(old, new))
    monkeypatch.setitem(vars(chosen), "_compiled", {})
    monkeypatch.setattr(module, "failures", {})
