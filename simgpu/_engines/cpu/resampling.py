"""A group's resampling loop on CPU threads.

BLAS makes the voxels' own sums, a tile at a time, and a kernel gates, bins and counts them while
they are in cache. The neighbourhoods' sums are made only for the few that pass the gate.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from simgpu._backend import HostArray
from simgpu._engines.cpu.jit import helper, kernel, launch
from simgpu._engines.cpu.vectors import LANES, three_sums
from simgpu._engines.resampling import ArrayLoop
from simgpu._method.resampling import BINS, ROUNDS, TINY, Binning, Flips, Images
from simgpu._util.threads import in_threads

# A thread takes so many resamples at a time, and so many sums: both then stay in its cache.
_RESAMPLES = 2**8
_SUMS = 2**16


@kernel
def _average_once(
    start: int, stop: int, values: HostArray, neighbours: HostArray, out: HostArray
) -> None:
    for voxel in range(start, stop):
        total, n = out[voxel], 1
        for row in range(len(total)):
            total[row] = values[voxel, row]
        for other in neighbours[voxel]:
            if other < len(values):
                n += 1
                for row in range(len(total)):
                    total[row] += values[other, row]
        share = np.float32(1) / np.float32(n)
        for row in range(len(total)):
            total[row] *= share


@helper
def _indexes(sums: HostArray, n: Any, total: Any, factors: HostArray, out: HostArray) -> None:
    """Of one voxel at one width, in the first n resamples. ``sums`` is (directions, resamples)."""
    if len(factors) == 0:
        scale = np.float32(1) / np.sqrt(total + np.float32(TINY))
        for b in range(n):
            out[b] = sums[0, b] * scale
        return
    for b in range(n):
        out[b] = total
    for j in range(len(factors)):
        factor = factors[j]
        for b in range(n):
            out[b] -= factor * sums[j + 1, b] * sums[j + 1, b]
    for b in range(n):
        out[b] = sums[0, b] / np.sqrt(max(out[b], sums[0, b] * sums[0, b] + np.float32(TINY)))


@kernel
def _count_tile(
    sums: HostArray, pooled: HostArray, totals: HostArray, signs: HostArray, directions: HostArray,
    factors: HostArray, binning: HostArray, counts: HostArray, maxima: HostArray,
) -> None:  # fmt: skip
    """``sums`` is (voxels, directions, resamples), and ``binning`` a `Binning` in float32."""
    gate, two_sided, low, per_unit = binning[0], binning[1] > 0, binning[2], binning[3]
    resamples, widths, zero = len(signs), totals.shape[1], np.float32(0)
    own, index = np.empty(resamples, np.float32), np.empty(resamples, np.float32)
    passing, bins = np.empty(resamples, np.uint32), np.empty(resamples, np.uint32)
    their_sign = np.ones(resamples, np.float32)
    their_sums = np.zeros((len(ROUNDS), len(directions), resamples), np.float32)
    terms = np.zeros((len(directions), len(ROUNDS) - 1, signs.shape[1]), np.float32)
    for voxel in range(len(sums)):
        _indexes(sums[voxel], resamples, totals[voxel, 0], factors, own)
        for b in range(resamples):
            index[b] = abs(own[b]) if two_sided else own[b]
            maxima[b] = max(maxima[b], index[b])
        n_passing = np.uint64(0)
        for b in range(resamples):  # With no branch, which would often be mispredicted.
            passing[n_passing] = b
            n_passing += np.uint64(index[b] >= gate)
        n = np.int64(n_passing)

        for j in range(len(directions)):
            for width in range(widths - 1):
                for row in range(pooled.shape[2]):
                    value = np.float32(pooled[voxel, width, row])
                    terms[j, width, row] = directions[j, row] * value
            for i in range(n if widths > 1 else 0):
                narrow, middle, wide = three_sums(signs, passing[i], terms, j)
                their_sums[1, j, i], their_sums[2, j, i], their_sums[3, j, i] = narrow, middle, wide
        for i in range(n):
            index[i] = own[passing[i]]
            their_sign[i] = math.copysign(1, index[i]) if two_sided else 1
        for width in range(widths):
            if width:
                _indexes(their_sums[width], n, totals[voxel, width], factors, index)
            for i in range(n):
                position = np.ceil((their_sign[i] * index[i] - low) * per_unit)
                bins[i] = np.int32(min(max(position, zero), np.float32(BINS)))
            for i in range(n):
                counts[passing[i], width, bins[i]] += 1


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _count_some(
    images: Images, flips: Flips, binning: Binning, counts: HostArray, maxima: HostArray
) -> None:
    resamples, rows = flips.signs.shape
    signs = np.pad(flips.signs, [(0, 0), (0, -rows % LANES)]).astype(np.float32)
    directions, factors = flips.directions.astype(np.float32), flips.factors.astype(np.float32)
    weights = (directions[:, None, :] * signs[:, :rows]).reshape(-1, rows).T
    settings = signs, directions, factors, np.array(binning, np.float32)
    step = max(_SUMS // weights.shape[1], _RESAMPLES // 2)
    for start in range(0, len(images.own), step):
        own, pooled, totals = (x[start : start + step] for x in images)
        sums = (own @ weights).reshape(len(own), -1, resamples)
        _count_tile(sums, pooled, totals, *settings, counts, maxima)


class CpuLoop(ArrayLoop):
    name = "fused"

    def average(self, values: HostArray, rounds: int) -> HostArray:
        values, out = values.copy(), np.empty(values.shape, np.float32)
        for _ in range(rounds):
            launch(_average_once, len(values), values.size // 8, values, self.neighbours, out)
            values, out = out, values
        return values

    def resample_bytes(self, voxels: int, rows: int) -> int:
        return 32 * rows + 4 * (BINS + 1) * len(ROUNDS)

    def count(self, images: Images, flips: Flips, binning: Binning) -> tuple[HostArray, HostArray]:
        resamples = len(flips.signs)
        counts = np.zeros((resamples, images.totals.shape[1], BINS + 1), np.int32)
        maxima = np.full(resamples, -1.0, np.float32)

        def work(start: int, stop: int) -> None:
            edges = np.linspace(start, stop, 1 + math.ceil((stop - start) / _RESAMPLES)).astype(int)
            for some in map(slice, edges[:-1], edges[1:]):
                own_flips = flips._replace(signs=flips.signs[some])
                _count_some(images, own_flips, binning, counts[some], maxima[some])

        with _blas().limit(limits=1):  # Its threads would compete with ours.
            in_threads(work, resamples, 1 + 4 * resamples // _RESAMPLES)
        return counts, maxima
