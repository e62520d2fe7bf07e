"""Turn what users pass into float64 arrays shaped (rows, hypotheses), or say what is wrong."""

import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgpu._backend import NUMPY, Array, Backend, HostArray, owner, resolve
from simgpu._backend.memory import by_rows

#: The most values in one call, and in one row.
MAX_VALUES = 2**33
MAX_HYPOTHESES = 2**31 - 1

# A float64 copy of the input, and a result of two more.
_KEPT_BYTES = 24


@dataclass(frozen=True)
class Layout:
    """How (rows, hypotheses) maps back to the caller's shape."""

    shape: tuple[int, ...]
    axis: int
    #: The pandas index of one-dimensional input.
    index: Any = None

    @property
    def batch(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    def flatten(self, x: Array, be: Backend) -> Array:
        if self.axis != len(self.shape) - 1:
            x = be.xp.moveaxis(x, self.axis, -1)
        return be.xp.reshape(x, (-1, self.shape[self.axis]))

    def per_hypothesis(self, x: Array, be: Backend) -> Array:
        x = be.xp.reshape(x, (*self.batch, self.shape[self.axis]))
        return x if self.axis == len(self.shape) - 1 else be.xp.moveaxis(x, -1, self.axis)

    def labelled(self, x: Array, be: Backend) -> Array:
        """As `per_hypothesis`, and a Series if the input was one."""
        x = self.per_hypothesis(x, be)
        return (
            x
            if self.index is None or be is not NUMPY
            else sys.modules["pandas"].Series(x, self.index)
        )

    def per_row(self, x: Array, be: Backend) -> Array:
        x = be.xp.reshape(x, self.batch)
        return x[()] if be is NUMPY else x


@dataclass(frozen=True)
class Inputs:
    be: Backend
    layout: Layout
    arrays: list[Array]
    #: No value is NaN.
    complete: bool

    def map_rows(self, function: Callable[..., Array]) -> Array:
        """``function(*arrays, be)``, which gives a value per hypothesis, in the caller's shape."""
        be = self.be
        with be.scope():
            return self.layout.labelled(by_rows(be, lambda *x: function(*x, be), *self.arrays), be)


def _position(flat: int, shape: tuple[int, ...]) -> str:
    return "[" + ", ".join(str(i) for i in np.unravel_index(flat, shape)) + "]"


def _is_pandas(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, pandas.Series | pandas.DataFrame)


def host_numbers(name: str, values: Any) -> HostArray:
    """A real NumPy array. Masked entries, None and pandas' NA become NaN; text is refused."""
    try:
        x: HostArray = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: pad its shorter rows with NaN.") from error
    if x.dtype.kind in "OUS":
        absent = getattr(sys.modules.get("pandas"), "NA", None)
        items = np.asarray(values, dtype=object).ravel().tolist()
        for i, item in enumerate(items):
            if item is None or item is absent:
                items[i] = math.nan
            elif isinstance(item, bool) or not isinstance(item, numbers.Number):
                kind = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__}"
                raise ValueError(
                    f"{name}{_position(i, x.shape) if x.ndim else ''} = {item!r} is {kind}, not a "
                    "number. Convert it first, with NaN for a missing value."
                )
        x = np.array(items, dtype=float).reshape(x.shape)
    if x.dtype.kind not in "fiu":
        raise ValueError(f"{name} holds {x.dtype} values; it must hold real numbers.")
    if isinstance(values, np.ma.MaskedArray):
        x = np.where(np.ma.getmaskarray(values), math.nan, x)
    return x


def as_numbers(name: str, values: Any, be: Backend) -> Array:
    holder = owner(values)
    if holder is None:
        return host_numbers(name, values)
    if not holder.xp.isdtype(values.dtype, ("real floating", "integral")):
        raise ValueError(f"{name} holds {values.dtype} values; it must hold real numbers.")
    return values if holder.name == be.name else holder.to_host(values)


def shared_index(named: dict[str, Any], axes: int | None = None) -> Any:
    """The index of the pandas inputs, which must agree on all their axes or on so many."""
    labelled = [(name, x) for name, x in named.items() if _is_pandas(x)]
    for name, x in labelled[1:]:
        first, reference = labelled[0]
        if not all(a.equals(b) for a, b in zip(reference.axes[:axes], x.axes, strict=False)):
            raise ValueError(
                f"{first} and {name} have different indexes, so their rows would be mismatched. "
                f"Align them with {first}.reindex_like({name}), or pass .to_numpy() of each to "
                "pair them by position."
            )
    return labelled[0][1].index if labelled else None


def _layout(arrays: dict[str, Array], axis: Any, named: dict[str, Any]) -> Layout:
    (first, shape), *others = ((name, tuple(x.shape)) for name, x in arrays.items())
    for name, other in others:
        if other != shape:
            raise ValueError(
                f"{first} has shape {shape} and {name} has shape {other}; they must be equal, "
                "with one value in each for every hypothesis."
            )
    if not shape:
        raise ValueError(
            f"{first} is a single number; pass an array with one value per hypothesis."
        )
    if 0 in shape:
        raise ValueError(
            f"{first} is empty (shape {shape}); there must be at least one hypothesis."
        )
    if not isinstance(axis, numbers.Integral) or not -len(shape) <= int(axis) < len(shape):
        raise ValueError(f"axis={axis!r} is not an axis of input with shape {shape}.")
    if math.prod(shape) > MAX_VALUES or shape[axis] > MAX_HYPOTHESES:
        raise ValueError(
            f"Input of shape {shape} is too large: the limit is {MAX_VALUES:,} values in a call "
            f"and {MAX_HYPOTHESES:,} in a row. Split the batch over several calls."
        )
    index = shared_index(named)
    return Layout(shape, int(axis) % len(shape), index if len(shape) == 1 else None)


def _refuse_range(name: str, x: HostArray, scale: str) -> None:
    """Name the first value that the scale does not allow, and the scale that the values suggest."""
    bad = (x < 0) | (x > 1) if scale == "p" else x < 0
    first, share = int(np.argmax(bad)), bad.mean()
    low, high = np.nanmin(x), np.nanmax(x)
    hint = "Correct it, or use NaN for a missing value."
    if high <= 0 and share > 0.5:
        hint = 'If these are log10 p, negate them and pass scale="neglog10".'
    elif low < -1e-6 and (share > 0.1 or (high > 1 and share > 0.02)):
        hint = 'These look like z-values: pass scale="z", with large positive values as evidence.'
    elif low >= 0 and high > 1 + 1e-6 and share > 0.02:
        hint = 'These look like -log10 p: pass scale="neglog10".'
        if name == "p1":
            hint += " If p1 is a covariate or a rank, use simgpu.prior_from_covariate."
    allowed = "is outside [0, 1]" if scale == "p" else "is negative, which -log10 p cannot be"
    raise ValueError(
        f"{name}{_position(first, x.shape)} = {float(x.flat[first])!r} {allowed}. {hint}"
    )


def _check_values(arrays: dict[str, Array], scale: str | None, be: Backend) -> bool:
    """Whether there is no NaN. This is one read from the device, unless it raises."""
    xp = be.xp
    low, high = {"p": (0.0, 1.0), "neglog10": (0.0, math.inf)}.get(
        scale or "", (-math.inf, math.inf)
    )
    if be is NUMPY and all(x.min() >= low and x.max() <= high for x in arrays.values()):
        return True
    checks = [[xp.any((x < low) | (x > high)), xp.any(xp.isnan(x))] for x in arrays.values()]
    flags = be.to_host(xp.stack([xp.stack(pair) for pair in checks]))
    for (name, x), bad in zip(arrays.items(), flags[:, 0], strict=True):
        if bad:
            _refuse_range(name, be.to_host(x), scale or "")
    return not flags[:, 1].any()


def prepare(
    named: dict[str, Any], scale: str | None, axis: Any, backend: Backend | str | None
) -> Inputs:
    """Validate arrays of one shape and move them to the backend. No scale allows any value."""
    be = backend if isinstance(backend, Backend) else resolve(backend, *named.values())
    arrays = {name: as_numbers(name, values, be) for name, values in named.items()}
    layout = _layout(arrays, axis, named)
    if (needed := _KEPT_BYTES * math.prod(layout.shape)) > be.capacity():
        raise ValueError(
            f"Input of shape {layout.shape} is too large: it needs {needed / 1e9:,.0f} GB, and the "
            f"limit is this machine's {be.capacity() / 1e9:,.0f} GB. Split the batch."
        )
    with be.scope():
        arrays = {name: be.asarray(x) for name, x in arrays.items()}
        complete = _check_values(arrays, scale, be)
        return Inputs(be, layout, [layout.flatten(x, be) for x in arrays.values()], complete)
