"""The mean or median of each point's neighbours, along a sequence or in a masked volume."""

import math
from typing import Literal, get_args

import numpy as np

from simgpu._backend import Array, Backend, HostArray

Summary = Literal["mean", "median"]
SUMMARIES: tuple[Summary, ...] = get_args(Summary)

# The median gathers about this many neighbours at a time.
_GATHERED = 2**22


class Neighbourhood:
    """The points of a host mask, in C order, and the steps (n, ndim) that lead to neighbours."""

    def __init__(self, mask: HostArray, steps: HostArray, be: Backend) -> None:
        # In a box with a border, flattened, each step is a fixed shift that never wraps around.
        reach = np.abs(steps).max(axis=0)
        box = np.pad(mask, [(r, r) for r in reach])
        where = np.flatnonzero(box)
        lookup = np.full(box.size, len(where), np.int64)
        lookup[where] = np.arange(len(where))
        strides = [math.prod(box.shape[i + 1 :]) for i in range(box.ndim)]
        self._be, self._shifts = be, [int(shift) for shift in steps @ strides]
        self._border = max(map(abs, self._shifts))
        self._lookup = be.asarray(lookup, be.xp.int64)
        self._where = be.asarray(where, be.xp.int64)

    def _boxed(self, values: Array, outside: Array) -> Array:
        xp = self._be.xp
        return xp.take(xp.concat([values, outside], axis=-1), self._lookup, axis=-1)

    def total(self, values: Array) -> Array:
        """The sum over each point's neighbours, for (batch, points) without NaN."""
        xp, border = self._be.xp, self._border
        box = self._boxed(values, xp.zeros_like(values[:, :1]))
        stop = box.shape[-1] - border
        total = xp.zeros_like(box[:, border:stop])
        for shift in self._shifts:
            total += box[:, border + shift : stop + shift]
        return xp.take(total, self._where - border, axis=-1)

    def summarise(self, values: Array, how: str) -> tuple[Array, Array]:
        """The summary, NaN where there is no neighbour, and the count. NaN is no neighbour."""
        xp = self._be.xp
        present = ~xp.isnan(values)
        n = xp.astype(self.total(xp.astype(present, xp.int16)), xp.float64)
        if how == "mean":
            summary = self.total(xp.where(present, values, 0.0)) / xp.maximum(n, 1.0)
        else:
            summary = self._median(xp.where(present, values, math.inf), n)
        return xp.where(n > 0, summary, math.nan), n

    def _median(self, values: Array, n: Array) -> Array:
        be, xp = self._be, self._be.xp
        box = self._boxed(values, xp.full_like(values[:, :1], math.inf))
        shifts = be.asarray(self._shifts, xp.int64)
        rows, points = values.shape
        size, parts = max(1, _GATHERED // (rows * len(self._shifts))), []
        for start in range(0, points, size):
            some = slice(start, min(start + size, points))
            near = xp.take(box, xp.reshape(self._where[some][:, None] + shifts, (-1,)), axis=-1)
            ordered = be.sort(xp.reshape(near, (rows, -1, len(self._shifts))))
            middle = (n[:, some, None] - 1) / 2
            parts.append(
                (be.pick(ordered, xp.floor(middle)) + be.pick(ordered, xp.ceil(middle))) / 2
            )
        return xp.concat(parts, axis=1)[..., 0]


def along_sequence(
    values: Array, width: int, how: str, be: Backend, *, itself: bool = False
) -> Array:
    """The summary of up to ``width`` neighbours on each side. The ends use the ones they have."""
    steps = np.array([[step] for step in range(-width, width + 1) if step or itself])
    return Neighbourhood(np.ones(values.shape[-1], bool), steps, be).summarise(values, how)[0]
