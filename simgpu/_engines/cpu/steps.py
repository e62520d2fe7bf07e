"""Each direction's exact count, with no sort.

The count is the largest fixed point of k ↦ #{z(θ) ≤ cut(k)}. The map never decreases, so iterating
it from any upper bound descends to that point. The first rounds use the grid's bounds alone, and
the last ones project only a thin window around the cut. With ``only_best``, a count is given up as
0 once it has descended below the best of its row.
"""

import math

import numpy as np

from simgpu._backend import HostArray
from simgpu._engines.cpu.grid import Grid, at_most, count_up_to, row_of, window
from simgpu._engines.cpu.jit import helper, kernel
from simgpu._engines.cpu.normal import ndtri
from simgpu._engines.searching import UNFINISHED
from simgpu._method.scales import CEILING, TIE
from simgpu._method.sim.threshold import MIRROR_TIE

#: Values that hug the BH line can need a round each. After this many the count is returned as
#: UNFINISHED, and the caller sorts.
ROUNDS = 64

# A window's extent is [low, high], with so many values below it and so many in its buffer.
Window = tuple[float, float, int, int]
_EMPTY = (math.inf, math.inf, 0, 0)


@helper
def _count(
    row: Grid, cos: float, sin: float, cut: float, margin: float, held: Window, values: HostArray
) -> tuple[int, Window]:
    """#{z ≤ cut}, moving the window down if the cut has left it."""
    low, high, below, n = held
    if not low <= cut <= high:
        low, high = cut - margin, cut
        below, n = window(row, cos, sin, low, high, values)
    return below + count_up_to(values, n, cut), (low, high, below, n)


@helper
def _normal_cut(k: int, sigma: float, rate: float) -> float:
    return sigma * ndtri(rate * k) if rate * k < 1 else CEILING


@kernel
def normal_steps(
    start: int, stop: int, grid: Grid, outline: Grid, margin: float, m: HostArray, cos: HostArray,
    sin: HostArray, order: HostArray, only_best: bool, sigma: HostArray, rate: HostArray,
    out: HostArray,
) -> None:  # fmt: skip
    """out[0] is the count and out[1] its cut. Each job is one row and direction."""
    values, width = np.empty(grid.x.shape[1]), cos.shape[1]
    least = np.ones(len(m))  # The least count that is still of interest in each row.
    for job in range(start, stop):
        b, d = job // width, order[job % width]
        row, rough, c, s = row_of(grid, b), row_of(outline, b), cos[b, d], sin[b, d]
        k = int(m[b, 0]) if sigma[b, d] > 0 and rate[b, d] > 0 else 0
        while k >= least[b]:
            bound = at_most(rough, c, s, _normal_cut(k, sigma[b, d], rate[b, d]))
            k, stalled = min(k, bound), bound > 0.9 * k
            if stalled:
                break
        held: Window = _EMPTY
        out[0, b, d], out[1, b, d] = UNFINISHED, -math.inf
        for _ in range(ROUNDS):
            if k < least[b]:
                out[0, b, d] = 0
                break
            cut = _normal_cut(k, sigma[b, d], rate[b, d])
            found, held = _count(row, c, s, cut, margin, held, values)
            if found >= k:
                out[0, b, d], out[1, b, d] = found, cut
                break
            k = found
        if only_best:
            least[b] = max(least[b], out[0, b, d])


@helper
def _select(values: HostArray, first: int, last: int, position: int) -> float:
    """The value that sorting values[first:last] would put at the position. Partitions around it."""
    while last - first > 1:
        a, b, c = values[first], values[(first + last) // 2], values[last - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        under = first
        for i in range(first, last):  # Swapping always, and advancing sometimes, needs no branch.
            value = values[np.uint64(i)]
            values[np.uint64(i)], values[np.uint64(under)] = values[np.uint64(under)], value
            under += value < pivot
        if position < under:
            last = under
        elif under > first:
            first = under
        else:  # The pivot is the least value: set its ties aside.
            for i in range(first, last):
                value = values[np.uint64(i)]
                values[np.uint64(i)], values[np.uint64(under)] = values[np.uint64(under)], value
                under += value <= pivot
            if position < under:
                return float(pivot)
            first = under
    return float(values[position])


@helper
def _exact_window(
    row: Grid, cos: float, sin: float, low: float, high: float, values: HostArray
) -> Window:
    """A window that holds just the values in (low, high]."""
    below, n = window(row, cos, sin, low, high, values)
    kept = 0
    for i in range(n):
        value = values[i]
        values[np.uint64(kept)] = value
        kept += (value > low) & (value <= high)
        below += value <= low
    return low, high, below, kept


@helper
def _locate(
    row: Grid, cos: float, sin: float, position: int, margin: float, held: Window, values: HostArray
) -> Window:
    """Slide an exact window until it holds the value at this position of the sorted row."""
    while not held[2] <= position < held[2] + held[3]:
        low, high = (
            (held[0] - margin, held[0]) if position < held[2] else (held[1], held[1] + margin)
        )
        held = _exact_window(row, cos, sin, low, high, values)
        margin *= 2
    return held


@helper
def _march(
    row: Grid, cos: float, sin: float, m: int, rate: float, offset: int, finest: float
) -> tuple[int, float]:
    """An upper bound on the count, and an s such that the cut is known to be at or below −s."""
    k, s, step, has_overshot = m, 0.0, 1.0, False
    while step > finest and k > 0 and s < 40:
        if m - at_most(row, cos, sin, s + step) > int(rate * k) - offset:
            s += step
            k = min(k, at_most(row, cos, sin, -s))
        else:
            has_overshot = True
        if has_overshot:
            step /= 2
    return k, s


@kernel
def mirror_steps(
    start: int, stop: int, grid: Grid, outline: Grid, margin: float, m: HostArray, cos: HostArray,
    sin: HostArray, order: HostArray, only_best: bool, halves: HostArray, rate: HostArray,
    guard: bool, floor: HostArray, out: HostArray,
) -> None:  # fmt: skip
    """As `normal_steps`, with the cuts of `simgpu._method.sim.threshold.mirror_step`.

    ``floor`` holds the σ of the guarded method's floor, or 0 for none; the hypotheses listed; and
    what is added to the mirror count under a floor.
    """
    values, images, width = np.empty(grid.x.shape[1]), np.empty(grid.x.shape[1]), cos.shape[1]
    least = np.ones(len(m))  # The least count that is still of interest in each row.
    for job in range(start, stop):
        b, d = job // width, order[job % width]
        row, c, s, size = row_of(grid, b), cos[b, d], sin[b, d], int(m[b, 0])
        total = int(halves[1, b, d])
        available = total - int(halves[0, b, d])
        sigma, listed = floor[0, b, d], floor[1, b, d]
        added = int(floor[2, b, d]) if sigma > 0 else int(guard)
        k, passed = 0, 0.0
        if rate[b, d] > 0:
            k, passed = _march(row_of(outline, b), c, s, size, rate[b, d], added, margin / 2)
        out[0, b, d], out[1, b, d] = 0, -math.inf
        if k < least[b]:
            continue
        held: Window = _EMPTY
        top = _exact_window(row, c, s, passed, passed + 3 * margin, images)
        settled, before = 0, -2
        out[0, b, d], out[1, b, d] = UNFINISHED, -math.inf
        for _ in range(ROUNDS):
            # Without a floor, the cut depends on k only through the mirror images allowed.
            allowed = int(rate[b, d] * k) - added
            state = k if sigma > 0 else allowed
            if k < least[b] or (guard and rate[b, d] * k < 1):
                out[0, b, d], out[1, b, d] = 0, -math.inf
                break
            if state == before:
                out[0, b, d] = k
                break
            before = state
            if allowed >= (available if guard else total):
                cut = -MIRROR_TIE if guard else CEILING
            else:
                position = size - 1 - allowed if allowed < available else size - total + allowed
                if not top[2] + settled <= position < top[2] + top[3]:
                    top, settled = _locate(row, c, s, position, 2 * margin, top, images), 0
                cut = _select(images, settled, top[3], position - top[2])
                settled = position - top[2]
                if guard:
                    cut = -max(cut, 0.0) - MIRROR_TIE
                else:
                    cut = np.nextafter(-cut - TIE, -math.inf) if allowed < available else cut + TIE
            if sigma > 0:
                tail = rate[b, d] * k / (max(listed - k, listed / 2) + rate[b, d] * k)
                cut = min(cut, sigma * ndtri(tail))
            k, held = _count(row, c, s, cut, margin, held, values)
            out[1, b, d] = cut
        if only_best:
            least[b] = max(least[b], out[0, b, d])
