"""A group's resampling loop on each engine. This file has the array engine's, and the choice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simgpu._backend import Array, Backend, HostArray
from simgpu._engines.array import ArrayEngine
from simgpu._method import resampling
from simgpu._method.neighbours import GraphNeighbourhood
from simgpu._method.resampling import BINS, ROUNDS, Binning, Flips, Images

# The array engine takes so many voxels at a time.
_TILE = 2**12


@dataclass(frozen=True)
class ArrayLoop:
    """A compiled engine's is a subclass that replaces some of these stages."""

    be: Backend
    #: (voxels, most neighbours), as `neighbour_table` makes it; or None where none are known.
    neighbours: HostArray | None
    name = "array"

    @cached_property
    def _neighbourhood(self) -> GraphNeighbourhood:
        assert self.neighbours is not None
        return GraphNeighbourhood(self.neighbours, self.be)

    def average(self, values: Array, rounds: int) -> Array:
        return resampling.average(values, self._neighbourhood, rounds, self.be)

    def resample_bytes(self, voxels: int, rows: int) -> int:
        """The working memory of one resample."""
        return 96 * min(voxels, _TILE) + 32 * rows + 48 * BINS * len(ROUNDS)

    def count(self, images: Images, flips: Flips, binning: Binning) -> tuple[HostArray, HostArray]:
        """`resampling.count`, on the host."""
        be, voxels = self.be, images.own.shape[0]
        counts, maxima = 0.0, -1.0
        for start in range(0, voxels, _TILE):
            tile = Images._make(x[start : min(start + _TILE, voxels), ...] for x in images)
            in_tile, greatest = resampling.count(tile, flips, binning, be)
            counts, maxima = counts + in_tile, be.xp.maximum(greatest, maxima)
        return be.to_host(counts).astype(np.int32), be.to_host(maxima)


def loop_of(engine: ArrayEngine, neighbours: HostArray | None) -> ArrayLoop:
    if engine.name == "array":
        return ArrayLoop(engine.be, neighbours)
    if engine.be.name == "cupy":
        from simgpu._engines.cuda.resampling import checked_loop

        return checked_loop(engine.be, neighbours)
    from simgpu._engines.cpu.resampling import CpuLoop

    return CpuLoop(engine.be, neighbours)
