"""A stand-in for CuPy that computes with NumPy. It is not a GPU and shows nothing about speed.

It is as strict as CuPy: no implicit conversion, no host operands, no operands from another device,
only functions that CuPy has, and finite memory. It counts reads, launches and bytes. The real
array-api-compat wrapper runs on top of it.
"""

import contextlib
import operator
import sys
import types
import weakref
from dataclasses import dataclass, field

import numpy as np
import scipy.special

KERNELS = """
abs add all any arange argmax argsort ceil concatenate count_nonzero exp expm1 floor full
full_like isinf isnan less less_equal log log1p matmul max maximum mean min minimum nextafter
ones_like searchsorted copysign sort sqrt stack sum take take_along_axis where zeros_like clip
round arccos arccosh arcsin arcsinh arctan arctan2 arctanh left_shift right_shift invert power
array
""".split()  # noqa: SIM905
VIEWS = "broadcast_to expand_dims empty empty_like flip moveaxis reshape swapaxes transpose".split()  # noqa: SIM905
SYNCHRONISING = ["nonzero", "unique", "bincount", "nanmin", "nanmax"]
HOST = """
bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128
dtype intp integer issubdtype isdtype result_type
""".split()  # noqa: SIM905
SPECIAL = ["ndtr", "ndtri", "chdtrc", "betainc", "betaincinv"]
METHODS = ["astype", "reshape", "copy"]


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Machine:
    devices: int = 2
    driver_error: str | None = None
    current: int = 0
    capacity: int = 2**33
    #: What memGetInfo reports, if it is to be wrong.
    claimed: int | None = None
    pool_limit: int = 0
    used: int = 0
    peak: int = 0
    failures: int = 0
    reads: int = 0
    launches: int = 0
    uploaded: int = 0
    downloaded: int = 0
    touched: int = 0
    #: (name, number of arguments, keywords) of every call, and the shapes that were sorted.
    calls: set = field(default_factory=set)
    sorts: list = field(default_factory=list)

    def free(self, size):
        self.used -= size


machine = Machine()


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else getattr(device, "id", device)

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __enter__(self):
        self._before, machine.current = machine.current, self.id
        return self

    def __exit__(self, *_):
        machine.current = self._before

    def synchronize(self):
        pass


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data, base=None):
        self._data, self._base = np.asarray(data), base
        self.device = Device() if base is None else base.device
        if base is None:
            if machine.used + self._data.nbytes > machine.capacity:
                machine.failures += 1
                raise OutOfMemoryError(f"Out of memory allocating {self._data.nbytes} bytes")
            machine.used += self._data.nbytes
            machine.peak = max(machine.peak, machine.used)
            weakref.finalize(self, machine.free, self._data.nbytes)

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._data)

    def __repr__(self):
        return str(asnumpy(self))

    def __bool__(self):
        return bool(asnumpy(self))

    def __float__(self):
        return float(asnumpy(self))

    def __int__(self):
        return int(asnumpy(self))

    def __getitem__(self, key):
        keys = key if isinstance(key, tuple) else (key,)
        arrays = [k for k in keys if isinstance(k, ndarray)]
        machine.reads += any(k.dtype == bool for k in arrays)
        if not arrays:
            return ndarray(self._data[key], self)
        return _launch(operator.getitem, (self, keys), {})

    def __setitem__(self, key, value):
        machine.reads += isinstance(key, ndarray) and key.dtype.kind == "b"
        _launch(lambda *a: operator.setitem(*a) or 0, (self, key, value), {})


def _unwrap(x, seen):
    if isinstance(x, ndarray):
        if x.device.id != machine.current:
            raise ValueError("The array is on another device than the current one.")
        seen.append(x)
        return x._data
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray")
    if isinstance(x, list) and not all(isinstance(item, ndarray) for item in x):
        raise TypeError("Unsupported type list")
    return type(x)(_unwrap(item, seen) for item in x) if type(x) in (list, tuple) else x


def _launch(function, args, kwargs, kernel=True):
    seen = []
    with np.errstate(all="ignore"):
        out = function(*_unwrap(args, seen), **{k: _unwrap(v, seen) for k, v in kwargs.items()})
    base = next((x for x in seen if np.may_share_memory(x._data, out)), None)
    if base is None and (kernel or seen):
        machine.launches += 1
        machine.touched += np.asarray(out).nbytes + sum(x._data.nbytes for x in seen)
    return ndarray(out, base)


def _function(name, function, kernel=True):
    def call(*args, **kwargs):
        machine.calls.add((name, len(args), tuple(kwargs)))
        machine.reads += name in SYNCHRONISING
        if name in ("sort", "argsort"):
            machine.sorts.append(args[0].shape)
        if name in ("take", "take_along_axis") and (args[1]._data < 0).any():
            raise IndexError("CuPy would wrap this index silently.")
        return _launch(function, args, kwargs, kernel)

    return call


def _operator(name):
    def call(self, *others):
        out = _launch(getattr(np.ndarray, name), (self, *others), {})
        if name[2] == "i" and others:  # In place.
            machine.launches += 1
            machine.touched += 3 * self._data.nbytes
            return self
        return out

    return call


_BINARY = [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "pow",
    "and",
    "or",
    "xor",
    "rshift",
    "matmul",
]
for _name in [
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "neg",
    "invert",
    *(p + b for p in ("", "r", "i") for b in _BINARY),
]:
    if _name != "imatmul":
        setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in METHODS:
    setattr(ndarray, _name, _function(f"ndarray.{_name}", getattr(np.ndarray, _name)))


def asarray(a, dtype=None):
    machine.calls.add(("asarray", 1, ("dtype",)))
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=False)
    out = ndarray(np.array(a, dtype))
    machine.uploaded += out._data.nbytes
    return out


def asnumpy(a):
    machine.reads += 1
    machine.downloaded += a._data.nbytes
    return a._data.copy()


def _device_count():
    if machine.driver_error:
        raise RuntimeError(machine.driver_error)
    return machine.devices


RUNTIME = {
    "getDeviceCount": _device_count,
    "getDeviceProperties": lambda device: {"name": b"a stand-in"},
    "memGetInfo": lambda: (machine.claimed or machine.capacity - machine.used, machine.capacity),
}
POOL = {
    "free_bytes": lambda: 0,
    "used_bytes": lambda: machine.used,
    "get_limit": lambda: machine.pool_limit,
    "free_all_blocks": lambda: None,
}


def _modules():
    names = ["cupy", "cupyx", "cupyx.scipy", "cupyx.scipy.special", "cupy.cuda", "cupy.cuda.device"]
    names += ["array_api_compat.cupy.linalg", "array_api_compat.cupy.fft"]
    modules = {name: types.ModuleType(name) for name in names}
    cupy, special, cuda = modules["cupy"], modules["cupyx.scipy.special"], modules["cupy.cuda"]
    vars(cupy).update(
        {name: _function(name, getattr(np, name)) for name in KERNELS + SYNCHRONISING}
    )
    vars(cupy).update({name: _function(name, getattr(np, name), False) for name in VIEWS})
    vars(cupy).update({name: getattr(np, name) for name in HOST})
    vars(cupy).update(
        ndarray=ndarray, asarray=asarray, asnumpy=asnumpy, cuda=cuda, __version__="stand-in"
    )
    cupy.get_default_memory_pool = lambda: types.SimpleNamespace(**POOL)
    cuda.Device = modules["cupy.cuda.device"].Device = Device
    cuda.runtime = types.SimpleNamespace(**RUNTIME)
    vars(special).update({n: _function(f"special.{n}", getattr(scipy.special, n)) for n in SPECIAL})
    modules["cupyx"].scipy, modules["cupyx.scipy"].special = modules["cupyx.scipy"], special
    return modules


_MODULES = _modules()


def _take_out():
    names = [
        n
        for n in sys.modules
        if n.split(".")[0] in ("cupy", "cupyx") or n.startswith("array_api_compat.cupy")
    ]
    return {name: sys.modules.pop(name) for name in names}


@contextlib.contextmanager
def installed():
    """Make ``import cupy`` give the stand-in, on a fresh machine."""
    global machine
    before, machine = machine, Machine()
    real = _take_out()
    sys.modules.update(_MODULES)
    try:
        yield machine
    finally:
        _MODULES.update(_take_out())
        sys.modules.update(real)
        machine = before
