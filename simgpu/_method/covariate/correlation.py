"""Tell correlated tests from clustered signals, on the host, from counts in groups of tests.

Both make small p-values clump. Only correlation also makes *large* ones crowd together, more
than uniform p-values would: signals can only thin them out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgpu._backend import Array, Backend, HostArray
from simgpu._method.covariate.cells import EDGES, NOWHERE, crosstab

#: The shortest run of neighbours that is looked at. Shorter ones hold too few p-values.
RUN = 16
# Fewer groups than this cannot show that their differences are noise.
_LEAST_GROUPS = 14
# A run is compared with this many on each side.
_SIDE = 3

# p-values are counted between these. Most signals are below the first.
_KINDS = np.array([1 / 32, 1 / 4, 1 / 2, 3 / 4, 1.0])
_KIND_OF_RANGE = np.append(np.searchsorted(_KINDS, EDGES), NOWHERE)
# Each is a share: the p-values of the first kinds, among those of the second.
_SMALL = (slice(0, 1), slice(0, 5))
_LARGE = ((slice(2, 5), slice(1, 5)), (slice(3, 5), slice(1, 5)), (slice(4, 5), slice(3, 5)))

# For independent tests, the mean and standard deviation of a squared peak, by simulation: among
# runs, which must top two sides, and among labels.
_NULL_PEAKS = {True: (0.28, 0.75), False: (0.49, 1.07)}
# A crowd counts for at most this many standard errors, so that a few odd groups prove nothing.
_CLIP = 3.0
# Low, since a missed correlation costs the level and a false alarm only the gain over BH.
_STANDARD_ERRORS = 2.5
# In a large table an excess of variance under this share is significant, and harmless.
_LEAST_EXCESS = 0.25


class Clumping(NamedTuple):
    """Each field has a value for each problem."""

    #: Whether small p-values clump.
    is_clumped: HostArray
    #: If large ones crowd too, the small ones' variance over that of independent tests; else 1.
    design_effect: HostArray


def kinds_of(ranges: Array, be: Backend) -> Array:
    table = be.asarray(np.tile(_KIND_OF_RANGE, (ranges.shape[0], 1)))
    return be.pick(table, ranges)


def _at_every_scale(runs: HostArray) -> tuple[HostArray, HostArray]:
    """Hits and sizes in runs that double in length, with gaps between; and each scale's start."""
    scales: list[HostArray] = []
    gap = np.zeros((*runs.shape[:-1], _SIDE), runs.dtype)
    while not scales or runs.shape[-1] >= _LEAST_GROUPS:
        # Ties leave some runs empty. Those are moved to the end, so that the rest are neighbours.
        is_empty, packed = runs[1] == 0, runs
        if np.any(is_empty[:, :-1] & ~is_empty[:, 1:]):
            packed = np.take_along_axis(runs, np.argsort(is_empty, stable=True)[None], axis=-1)
        scales += [gap, packed]
        runs, odd = runs[..., ::2].copy(), runs[..., 1::2]
        runs[..., : odd.shape[-1]] += odd
    ends = np.cumsum([scale.shape[-1] for scale in scales])
    return np.concatenate(scales, axis=-1), ends[::2]


def _surroundings(counts: HostArray, is_ordered: bool) -> list[HostArray]:
    """The totals on each side of a run, or of all other labels."""
    if not is_ordered:
        return [counts.sum(axis=-1, keepdims=True) - counts]
    before, after = np.zeros_like(counts), np.zeros_like(counts)
    for step in range(1, _SIDE + 1):
        before[..., step:] += counts[..., :-step]
        after[..., :-step] += counts[..., step:]
    return [before, after]


def _squared_peaks(
    counts: HostArray, share: tuple[slice, slice], clip: float, is_ordered: bool
) -> HostArray:
    """(2, batch, scales): the groups that can be compared, and the sum of their squared peaks.

    A peak is the standard errors by which a group's share tops its surroundings' and the uniform
    one. So a trend or a step makes none.
    """
    counts, starts = np.stack([counts[kinds].sum(axis=0) for kinds in share]), np.array([0])
    if is_ordered:
        counts, starts = _at_every_scale(counts)
    hits, sizes = counts
    widths = np.diff(_KINDS, prepend=0)
    uniform = float(widths[share[0]].sum() / widths[share[1]].sum())
    with np.errstate(invalid="ignore", divide="ignore"):
        peaks = (hits - uniform * sizes) / np.sqrt(sizes * (uniform * (1 - uniform)))
        for other_hits, others in _surroundings(counts, is_ordered):
            together = sizes + others
            pooled = (hits + other_hits + 0.5) / (together + 1)
            variance = pooled * (1 - pooled) * sizes * others * together
            peaks = np.minimum(peaks, (hits * others - other_hits * sizes) / np.sqrt(variance))
    squares = np.minimum(np.fmax(peaks, 0), clip) ** 2
    return np.add.reduceat([~np.isnan(peaks), squares], starts, axis=-1)


def _dispersion(
    counts: HostArray, shares: Sequence[tuple[slice, slice]], clip: float, is_ordered: bool
) -> Array:
    """The peaks' mean square over that of independent tests, at the scale where it is greatest.

    It is 1 if no scale is beyond chance.
    """
    mean, spread = _NULL_PEAKS[is_ordered]
    n, squares = np.sum([_squared_peaks(counts, x, clip, is_ordered) for x in shares], axis=0)
    excess = squares - mean * n
    least = np.maximum(_STANDARD_ERRORS * spread * np.sqrt(n), _LEAST_EXCESS * mean * n)
    is_real = (n >= _LEAST_GROUPS * len(shares)) & (excess > least)
    return 1 + np.max(is_real * excess / (mean * np.maximum(n, 1)), axis=-1)


def clumping(places: Array, n_labels: int | None, kinds: Array, be: Backend) -> Clumping:
    """Among labels with these numbers, or else among runs of neighbouring places."""
    is_ordered = n_labels is None
    size, run = (places.shape[-1] // RUN + 1, RUN) if n_labels is None else (n_labels, 1)
    counts = be.to_host(crosstab(places, size, kinds, len(_KINDS), be, run))
    counts = np.moveaxis(counts, -1, 0).astype(np.float32, order="C")  # Twice as quick.
    dispersion = _dispersion(counts, [_SMALL], np.inf, is_ordered)
    is_clumped, is_crowded = dispersion > 1, np.zeros(len(dispersion), bool)
    if is_clumped.any():
        is_crowded[is_clumped] = _dispersion(counts[:, is_clumped], _LARGE, _CLIP, is_ordered) > 1
    return Clumping(is_clumped, np.where(is_crowded, dispersion, 1.0))
