"""Counts and sums over half-planes: what the null estimates and π0 are made of."""

import math

import numpy as np

from simgpu._backend import HostArray
from simgpu._engines.cpu.grid import Grid, block_of, count_up_to, run_of, window
from simgpu._engines.cpu.jit import helper, kernel, summing
from simgpu._method.scales import CEILING, TIE
from simgpu._method.sim.null import SPLIT

#: Rows are cut into pieces of this length for the passes that read every pair.
PIECE = 2**16


@helper
def _finite(cut: float) -> float:
    return min(max(cut, -CEILING), CEILING)


@kernel
def ranks(
    start: int, stop: int, grid: Grid, cos: HostArray, sin: HostArray, cuts: HostArray,
    out: HostArray,
) -> None:  # fmt: skip
    """#{z ≤ cut} for cuts shaped (some, batch or 1, n), of which the first are the least.

    Each job is an entry of (batch, blocks, n).
    """
    values, (some, _, blocks, width) = np.empty(grid.x.shape[1]), out.shape
    for job in range(start, stop):
        b, block, j = job // width // blocks, job // width % blocks, job % width
        row, d = block_of(grid, b, block, blocks), min(j, cos.shape[1] - 1)
        own = min(b, cuts.shape[1] - 1)
        low, high = _finite(cuts[0, own, j]), _finite(cuts[-1, own, j])
        below, n = window(row, cos[b, d], sin[b, d], low, high, values)
        for i in range(some):
            out[i, b, block, j] = below + count_up_to(values, n, cuts[i, own, j])


@helper
def _suffix_sums(row: Grid, out: HostArray) -> None:
    """Σ x, y, x², xy, y² from each cell to the end of its strip."""
    cells = row.edges.shape[1] - 1
    for strip in range(row.edges.shape[0]):
        sx = sy = sxx = sxy = syy = 0.0
        at = np.int64(row.edges[strip, cells])
        for cell in range(cells, -1, -1):
            while at > row.edges[strip, cell]:
                at -= 1
                x, y = row.x[np.uint64(at)], row.y[np.uint64(at)]
                sx, sy, sxx, sxy, syy = sx + x, sy + y, sxx + x * x, sxy + x * y, syy + y * y
            sums = out[strip, cell]
            sums[0], sums[1], sums[2], sums[3], sums[4] = sx, sy, sxx, sxy, syy


@helper
def _above(
    row: Grid, sums: HostArray, cos: float, sin: float, low: float, cut: float, values: HostArray
) -> tuple[float, float, float, float]:
    """The number, sum and sum of squares of the z(θ) above the cut, and the number from low up."""
    count, total, squares = 0.0, 0.0, 0.0
    for strip in range(row.edges.shape[0]):
        last = run_of(row, strip, cos, sin, cut, cut)[1]
        s = sums[strip, last]
        count += row.edges[strip, -1] - row.edges[strip, last]
        total += cos * s[0] + sin * s[1]
        squares += cos * cos * s[2] + 2 * cos * sin * s[3] + sin * sin * s[4]
    n = window(row, cos, sin, low, cut, values)[1]
    more, rest, rest_squared, from_low = _sum_above(values, n, low, cut)
    return count + more, total + rest, squares + rest_squared, count + from_low


@summing
def _sum_above(values: HostArray, n: int, low: float, cut: float) -> tuple[int, float, float, int]:
    count, total, squares, from_low = 0, 0.0, 0.0, 0
    for i in range(n):
        kept = values[i] if values[i] > cut else 0.0
        count += values[i] > cut
        total += kept
        squares += kept * kept
        from_low += values[i] >= low
    return count, total, squares, from_low


@kernel
def moments(
    start: int, stop: int, grid: Grid, cos: HostArray, sin: HostArray, c: float, out: HostArray
) -> None:
    """The reflected sample's size, sum and sum of squares; and with c = 0, #{z ≥ 0}."""
    values, (_, _, blocks, width) = np.empty(grid.x.shape[1]), out.shape
    sums = np.empty((grid.edges.shape[1] // blocks, grid.edges.shape[2], 5))
    for job in range(start, stop):
        b, block, d = job // width // blocks, job // width % blocks, job % width
        row = block_of(grid, b, block, blocks)
        if job == start or d == 0:
            _suffix_sums(row, sums)
        kept = _above(row, sums, cos[b, d], sin[b, d], -c or -TIE, -c or TIE, values)
        reflected, below_c = kept, np.nextafter(c, 0.0)
        if c > 0:
            reflected = _above(row, sums, cos[b, d], sin[b, d], below_c, below_c, values)
        out[0, b, block, d] = kept[0] + reflected[0]
        out[1, b, block, d] = kept[1] - reflected[1]
        out[2, b, block, d] = kept[2] + reflected[2]
        out[3, b, block, d] = kept[3]


@summing
def _split_sum(coarse: HostArray, fine: HostArray, n: int) -> tuple[float, float]:
    high, low = 0.0, 0.0
    for i in range(n):
        high += coarse[i]
        low += fine[i]
    return high, low


@kernel
def steady_sums(
    start: int, stop: int, z1: HostArray, z2: HostArray, cos: HostArray, sin: HostArray,
    low: float, high: float, squared: bool, out: HostArray,
) -> None:  # fmt: skip
    """Count, and `steady_sum`'s two parts, of z or z² where low ≤ z < high. Each job is a piece."""
    pieces, step = out.shape[2], 512
    coarse, fine = np.empty(step), np.empty(step)
    for job in range(start, stop):
        b, piece = job // pieces, job % pieces
        c, s, count, coarse_sum, fine_sum = cos[b, 0], sin[b, 0], 0, 0.0, 0.0
        for first in range(piece * PIECE, min((piece + 1) * PIECE, z1.shape[1]), step):
            x, y = z1[b, first : first + step], z2[b, first : first + step]
            for i in range(len(x)):
                z = c * x[i] + s * y[i]
                inside = (z >= low) & (z < high)
                count += inside
                term = (z * z if squared else z) if inside else 0.0
                coarse[i] = np.floor(term * SPLIT) * (1 / SPLIT)
                fine[i] = term - coarse[i]
            parts = _split_sum(coarse, fine, len(x))
            coarse_sum, fine_sum = coarse_sum + parts[0], fine_sum + parts[1]
        out[0, b, piece], out[1, b, piece], out[2, b, piece] = count, coarse_sum, fine_sum


@kernel
def reject(
    start: int, stop: int, z1: HostArray, z2: HostArray, cos: HostArray, sin: HostArray,
    cut: HostArray, rejected: HostArray, largest: HostArray,
) -> None:  # fmt: skip
    """Mark z ≤ cut and find the largest such z. Each job is a piece."""
    pieces = largest.shape[1]
    for job in range(start, stop):
        b, piece = job // pieces, job % pieces
        own = slice(piece * PIECE, (piece + 1) * PIECE)
        x, y, marks = z1[b, own], z2[b, own], rejected[b, own]
        c, s, limit, most = cos[b, 0], sin[b, 0], cut[b, 0], -math.inf
        for i in range(len(x)):
            z = c * x[i] + s * y[i]
            marks[i] = z <= limit
            most = max(most, z if z <= limit else -math.inf)
        largest[b, piece] = most
