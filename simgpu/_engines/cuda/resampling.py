"""A group's resampling loop as CUDA kernels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simgpu._backend import NUMPY, Array, HostArray
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._engines.cuda.launch import ENOUGH_BLOCKS, blocks_for
from simgpu._engines.cuda.module import THREADS, Module
from simgpu._engines.resampling import ArrayLoop
from simgpu._method.resampling import BINS, ROUNDS, TINY, Binning, Flips, Images

# A thread holds the sums of so many resamples at so many voxels. They fill most of its registers.
_EACH, _TILE_VOXELS = 4, 4
# A launch does at most so many multiplications, which a slow card ends well within the two seconds
# that Windows allows. Reasoned, not timed.
_MOST_WORK = 2**36


def _as_bits(signs: HostArray) -> HostArray:
    """(words, resamples), with a bit set for each row that is flipped."""
    is_flipped = np.pad(signs < 0, [(0, 0), (0, -signs.shape[1] % 32)])
    return np.packbits(is_flipped, axis=1, bitorder="little").view("<u4").T.copy()


@dataclass(frozen=True)
class CudaLoop(ArrayLoop):
    be: CupyBackend
    name = "fused"

    @cached_property
    def _table(self) -> Array:
        return self.be.asarray(self.neighbours, np.int32)

    def average(self, values: Array, rounds: int) -> Array:
        for _ in range(rounds):
            out = self.be.xp.empty(values.shape, dtype=np.float32)
            arguments = (values, self._table, *values.shape, self._table.shape[1], out)
            MODULE.launch(self.be, "average_once", blocks_for(out.size), *arguments)
            values = out
        return values

    def resample_bytes(self, voxels: int, rows: int) -> int:
        return rows + 4 * (BINS + 8) * len(ROUNDS) + 4 * ENOUGH_BLOCKS

    def count(self, images: Images, flips: Flips, binning: Binning) -> tuple[HostArray, HostArray]:
        be, (resamples, rows), (voxels, widths) = self.be, flips.signs.shape, images.totals.shape
        counts = be.xp.zeros((resamples, widths, BINS + 1), dtype=np.int32)
        flipped = be.asarray(_as_bits(flips.signs), np.uint32)
        directions, factors, settings = (
            be.asarray(x, np.float32) for x in (flips.directions, flips.factors, binning)
        )
        groups = -(-resamples // (THREADS * _EACH))
        step = max(1, _MOST_WORK // (groups * THREADS * _EACH * directions.size * len(ROUNDS)))
        pieces = max(1, min(ENOUGH_BLOCKS // groups, min(step, voxels) // (16 * _TILE_VOXELS)))
        maxima = be.xp.full((pieces, resamples), -1.0, dtype=np.float32)
        for start in range(0, voxels, step):
            some = [x[start : start + step] for x in images]
            MODULE.launch(
                be, "count_resamples", groups * pieces, *some, len(some[0]), rows, widths, flipped,
                resamples, directions, factors, len(directions), settings, pieces, counts, maxima,
            )  # fmt: skip
        return be.to_host(counts), be.to_host(maxima.max(axis=0))


def _answers(be: Any) -> list[Array]:
    """Small whole numbers, whose sums are exact in any order."""
    rng, voxels, rows = np.random.default_rng(0), 130, 35
    ring = (np.arange(voxels)[:, None] + [1, -1, 2]) % voxels
    loop = ArrayLoop(be, ring) if be is NUMPY else CudaLoop(be, ring)
    values = rng.integers(-3, 4, (voxels, len(ROUNDS), rows))
    images = Images(
        own=be.asarray(values[:, 0], np.float32),
        pooled=be.asarray(values[:, 1:], np.int16),
        totals=be.asarray(np.full((voxels, len(ROUNDS)), 2**14), np.float32),
    )
    flips = Flips(rng.choice([-1, 1], (9, rows)), rng.integers(1, 3, (2, rows)), np.ones(1))
    counts, maxima = loop.count(images, flips, Binning(0.1, True, 0.0, 100.0))
    return [be.asarray(counts), be.asarray(maxima.round(3)), loop.average(images.own, 2)]


MODULE = Module(
    name="groups",
    sources=("resampling.cu",),
    constants={
        "BINS": BINS,
        "WIDTHS": len(ROUNDS),
        "TINY": TINY,
        "EACH": _EACH,
        "TILE_VOXELS": _TILE_VOXELS,
    },
    answers=_answers,
)


def checked_loop(be: Any, neighbours: HostArray | None) -> ArrayLoop:
    return CudaLoop(be, neighbours) if MODULE.works(be) else ArrayLoop(be, neighbours)
