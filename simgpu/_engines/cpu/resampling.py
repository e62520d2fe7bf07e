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
from simgpu._engines.cpu.vectors import LANES, list_passing, three_forms, three_sums
from simgpu._engines.resampling import ArrayLoop
from simgpu._method.resampling import BINS, ROUNDS, TINY, Binning, Flips, Images
from simgpu._util.threads import in_threads

# A thread takes so many resamples at a time, and so many sums: both then stay in its cache.
_RESAMPLES = 2**8
_SUMS = 2**16
_FEWEST_VOXELS = 2**6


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
def _index(estimate: Any, square: Any) -> Any:
    return estimate / np.sqrt(max(square, estimate * estimate + np.float32(TINY)))


@helper
def _own_indexes(
    sums: HostArray, voxel: int, total: Any, factors: HostArray, out: HostArray
) -> None:
    if len(factors) == 0:
        scale = np.float32(1) / np.sqrt(total + np.float32(TINY))
        for b in range(len(out)):
            out[b] = sums[voxel, 0, b] * scale
        return
    for b in range(len(out)):
        out[b] = total
    for j in range(len(factors)):
        factor = factors[j]
        for b in range(len(out)):
            out[b] -= factor * sums[voxel, j + 1, b] * sums[voxel, j + 1, b]
    for b in range(len(out)):
        out[b] = _index(sums[voxel, 0, b], out[b])


@kernel
def _count_tile(
    sums: HostArray, pooled: HostArray, totals: HostArray, weights: HostArray, factors: HostArray,
    signs: HostArray, columns: HostArray, binning: HostArray, counts: HostArray, maxima: HostArray,
) -> None:  # fmt: skip
    """``sums`` is (voxels, directions, resamples), and ``binning`` a `Binning` in float32."""
    gate, two_sided, low, per_unit = binning[0], binning[1] > 0, binning[2], binning[3]
    resamples, widths = len(maxima), totals.shape[1]
    own, passing = np.empty(resamples, np.float32), np.empty(resamples, np.uint32)
    sizes = np.full(resamples + -resamples % LANES, -2, np.float32)
    values = np.zeros((len(ROUNDS) - 1, weights.shape[1]), np.float32)
    # For each one that passes and each width, so that the tile's are all binned in one loop.
    most = len(sums) * resamples * widths
    estimates, squares = np.empty(most, np.float32), np.empty(most, np.float32)
    cells, n = np.empty(most, np.uint32), np.uint64(0)
    for voxel in range(len(sums)):
        _own_indexes(sums, voxel, totals[voxel, 0], factors, own)
        for b in range(resamples):
            sizes[b] = abs(own[b]) if two_sided else own[b]
            maxima[b] = max(maxima[b], sizes[b])
        for width in range(widths - 1):
            for row in range(pooled.shape[2]):
                values[width, row] = pooled[voxel, width, row]
        for i in range(list_passing(sizes, gate, passing)):
            b = passing[i]
            first_cell = b * widths * (BINS + 1)
            estimates[n], squares[n], cells[n] = sizes[b], 1, first_cell
            n += np.uint64(1)
            if widths == 1:
                continue
            narrow, middle, wide = totals[voxel, 1], totals[voxel, 2], totals[voxel, 3]
            if len(columns):
                for part in range(len(columns) - 1, -1, -1):  # The estimate is in the first.
                    forms = three_forms(signs, b, values, part, columns)
                    x, y, z = forms[:3]
                    narrow, middle, wide = narrow - forms[3], middle - forms[4], wide - forms[5]
            else:
                for j in range(len(factors)):
                    x, y, z = three_sums(weights, (j + 1) * resamples + b, values)
                    narrow -= factors[j] * x * x
                    middle -= factors[j] * y * y
                    wide -= factors[j] * z * z
                x, y, z = three_sums(weights, b, values)
            sign = np.float32(math.copysign(1, own[b]) if two_sided else 1)
            for estimate, square in ((x, narrow), (y, middle), (z, wide)):
                first_cell += BINS + 1
                estimates[n], squares[n], cells[n] = sign * estimate, square, first_cell
                n += np.uint64(1)

    for i in range(n):
        position = np.ceil((_index(estimates[i], squares[i]) - low) * per_unit)
        cells[i] += np.int32(min(max(position, np.float32(0)), np.float32(BINS)))
    flat_counts = counts.reshape(-1)
    for i in range(n):
        flat_counts[cells[i]] += 1


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _as_columns(flips: Flips) -> HostArray:
    """For `three_forms`; or empty where `three_sums` takes fewer instructions."""
    n, rows = flips.directions.shape
    parts = math.ceil(n / LANES) * (n * (3 * rows / LANES + 40) > 4 * rows * math.ceil(n / LANES))
    with_factors = np.column_stack([flips.directions, np.append(0, flips.factors)])
    padded = np.pad(with_factors, [(0, -n % LANES), (0, 0)]).reshape(-1, LANES, rows + 1)
    return np.ascontiguousarray(padded[:parts].mT, np.float32)


def _count_some(
    images: Images, flips: Flips, binning: Binning, counts: HostArray, maxima: HostArray
) -> None:
    resamples, rows = flips.signs.shape
    weights = (flips.directions[:, None, :] * flips.signs).reshape(-1, rows).astype(np.float32)
    padded, by_row = np.pad(weights, [(0, 0), (0, -rows % LANES)]), weights.T.copy()
    factors, signs = flips.factors.astype(np.float32), flips.signs.astype(np.float32)
    settings = padded, factors, signs, _as_columns(flips), np.array(binning, np.float32)
    step = max(_SUMS // len(weights), _FEWEST_VOXELS)
    for start in range(0, len(images.own), step):
        own, pooled, totals = (x[start : start + step] for x in images)
        sums = (own @ by_row).reshape(len(own), -1, resamples)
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
