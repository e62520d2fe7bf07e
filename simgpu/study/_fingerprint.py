"""A hash of a user's code and of the values that it uses, which is the same in every process.

It is a cheap way to tell that nothing has changed. When it differs, the saved results are computed
again and compared, so a harmless edit or a new Python costs time and is never refused.
"""

import functools
import hashlib
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    site.getusersitepackages(),
    str(Path(__file__).parents[1]),
)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, Path)
_DEEPEST = 40


def _is_library(module_name: str | None) -> bool:
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return module_name in sys.builtin_module_names or str(file).startswith(_LIBRARY_FOLDERS)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _used_by(function: types.FunctionType) -> Iterator[Any]:
    """The function's code and defaults, and the outside values that it refers to."""
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    names = sorted(_names_in(function.__code__))
    outside = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            outside.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            continue
    for value in outside:
        yield value
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield [vars(value).get(name) for name in names]


def _parts(item: Any, with_code: bool) -> list[Any]:
    """What an item that is not plain is made of."""
    if isinstance(item, np.ndarray):
        return [item.shape, item.tolist() if item.dtype == object else item.tobytes()]
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(fingerprint(x, with_code=with_code) for x in item)
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_names, item.co_consts]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, types.ModuleType):
        return [item.__name__]
    if inspect.isclass(item) or inspect.isroutine(item) or isinstance(item, np.ufunc):
        name = getattr(item, "__name__", None)
        wrapped = getattr(item, "__wrapped__", None) or getattr(item, "func", None)
        if not with_code or _is_library(getattr(item, "__module__", None)):
            return [name, wrapped]
        if isinstance(item, types.FunctionType):
            return [name, *_used_by(item)]
        members = getattr(item, "__dict__", {}).items()
        own = {k: v for k, v in members if not k.startswith("__") or inspect.isfunction(v)}
        return [name, wrapped, own, getattr(item, "__bases__", ())]
    if hasattr(item, "__array__") and hasattr(item, "to_numpy"):
        return [item.to_numpy()]
    slots = {name: getattr(item, name, None) for name in getattr(item, "__slots__", ())}
    state = getattr(item, "__dict__", slots)
    if _is_library(type(item).__module__):  # Its private state holds caches and generators.
        state = {name: value for name, value in state.items() if not name.startswith("_")}
    return [type(item), state]


def fingerprint(item: Any, *, with_code: bool = True) -> str:
    """Without code, functions and classes count by their names alone."""
    digest = hashlib.blake2b(digest_size=16)
    seen: dict[int, Any] = {}  # Holding each item keeps its id from being used again.

    def visit(x: Any, depth: int) -> None:
        if isinstance(x, _PLAIN):
            digest.update(x if isinstance(x, bytes) else repr(x).encode(errors="replace"))
        elif id(x) not in seen and depth < _DEEPEST:
            seen[id(x)] = x
            for part in _parts(x, with_code):
                visit(part, depth + 1)
            if isinstance(x, tuple):  # Whether equal tuples are one object is Python's whim.
                del seen[id(x)]
        digest.update(b";")

    visit(item, 0)
    return digest.hexdigest()
