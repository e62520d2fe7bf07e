"""Array libraries. This is the only package that names CuPy or JAX."""

from typing import Any, Literal, get_args

import array_api_compat
import numpy as np

from simgpu._backend.base import Array, Backend, HostArray, elementwise, has_twin
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._backend.jax_backend import JaxBackend
from simgpu._backend.numpy_backend import NUMPY
from simgpu._util.errors import BackendError

__all__ = [
    "BACKENDS",
    "NUMPY",
    "Array",
    "Backend",
    "BackendName",
    "HostArray",
    "elementwise",
    "has_twin",
    "owner",
    "resolve",
]

BackendName = Literal["numpy", "cupy", "jax", "auto"]
BACKENDS: tuple[BackendName, ...] = get_args(BackendName)


def owner(x: Any) -> Backend | None:
    """The backend that holds ``x``, or None for host data: NumPy, pandas, lists."""
    if isinstance(x, np.ndarray | np.generic) or not array_api_compat.is_array_api_obj(x):
        return None
    if array_api_compat.is_cupy_array(x):
        return CupyBackend(x.device)
    if array_api_compat.is_jax_array(x):
        return JaxBackend(x.device)
    if array_api_compat.is_dask_array(x):
        return None
    xp = array_api_compat.array_namespace(x)
    return Backend(xp.__name__.removeprefix("array_api_compat."), xp, array_api_compat.device(x))


def resolve(name: str | None, *inputs: Any) -> Backend:
    """The backend to compute on. Host inputs follow device inputs; nothing falls back silently."""
    if name is not None and (not isinstance(name, str) or name not in BACKENDS):
        raise ValueError(f"backend={name!r} is unknown; use None or one of {BACKENDS}.")
    held = [backend for backend in map(owner, inputs) if backend is not None]
    if name not in (None, "auto"):
        held = [backend for backend in held if backend.name == name]
    if any((other.name, other.device) != (held[0].name, held[0].device) for other in held):
        places = " and ".join(f"{backend.name} ({backend.device})" for backend in held)
        raise ValueError(f"The inputs are on different devices, {places}; move them to one.")
    if held:
        return held[0]
    if name == "jax":
        return JaxBackend()
    if name in ("cupy", "auto"):
        try:
            return CupyBackend()
        except BackendError:
            if name == "cupy":
                raise
    return NUMPY
