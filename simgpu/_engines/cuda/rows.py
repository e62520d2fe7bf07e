"""CuPy with kernels of our own for the operations along rows that it lacks."""

from collections.abc import Callable
from typing import Any, Literal

from simgpu._backend import Array
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._engines.cuda.launch import SCAN_TILE, blocks_for, launch

# CuPy's fusion of each function, for each set of the numbers among its arguments.
_fused: dict[tuple[Any, ...], Any] = {}


class KernelBackend(CupyBackend):
    def run_elementwise(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        numbers = tuple(x if isinstance(x, int | float) else None for x in arguments)

        def of_arrays(*arrays: Array) -> Any:
            remaining = iter(arrays)
            return function(*(next(remaining) if x is None else x for x in numbers), self)

        if (key := (function, *numbers)) not in _fused:
            _fused[key] = self.fuse(of_arrays, function.__name__)
        return _fused[key](
            *(x for x, number in zip(arguments, numbers, strict=True) if number is None)
        )

    def tally(self, cells: Array, size: int, weights: Array | None = None) -> Array:
        cells = self.contiguous(cells)
        out = self.xp.zeros((cells.shape[0], size))
        weighting = (cells, 0) if weights is None else (weights, 1)
        launch(self, "tally", blocks_for(cells.size), cells, *weighting, *cells.shape, size, out)
        return out

    def search(self, ordered: Array, values: Array, side: Literal["left", "right"]) -> Array:
        out = self.xp.empty(values.shape)
        arguments = (ordered, ordered.shape[-1], values, *values.shape, int(side == "right"), out)
        launch(self, "search_rows", blocks_for(values.size), *arguments)
        return out

    def pick(self, x: Array, position: Array) -> Array:
        if x.shape[:-1] != position.shape[:-1]:
            return super().pick(x, position)
        position = position.astype(self.xp.float64, copy=False)
        out, n = self.xp.empty(position.shape), position.shape[-1]
        launch(
            self, "pick_rows", blocks_for(out.size), x, x.shape[-1], position, out.size // n, n, out
        )
        return out

    def suffix_min(self, x: Array) -> Array:
        return self._scan(x, is_sum=0)

    def suffix_sum(self, x: Array) -> Array:
        return self._scan(x, is_sum=1)

    def _scan(self, x: Array, is_sum: int) -> Array:
        x = self.contiguous(x)
        rows, n = x.shape
        tiles = -(-n // SCAN_TILE)
        totals, out = self.xp.empty((rows, tiles)), self.xp.empty((rows, n))
        launch(self, "suffix_scan", rows * tiles, x, n, tiles, is_sum, 0, totals, out)
        if tiles > 1:
            carried = self._scan(totals, is_sum)
            launch(self, "suffix_scan", rows * tiles, x, n, tiles, is_sum, 1, carried, out)
        return out
