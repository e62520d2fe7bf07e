"""Notice a covariate that was made from the test itself, such as a fold change.

Given such a covariate a null p-value is not uniform, and no method that uses it holds its level.
A covariate may rightly mark where signals are, or where tests are conservative. Neither of those
leaves the two traces that are looked for here.
"""

import numpy as np

from simgpu._backend import Array, Backend, elementwise
from simgpu._method.covariate.bins import VALUE_BINS, Binned, tally_by_bin

# Upper ends of the ranges of p that are counted. The last two ranges are (1/2, 3/4] and (3/4, 1].
_EDGES = np.concatenate([0.5 ** np.arange(24, 0.9, -0.5), [0.75, 1.0]])
_RANGES = len(_EDGES)

# A hole must be one that at least this many p-values were expected in, and that this many fill.
_LEAST_HOLE = 8.0
# A tilt must exceed this share of the p-values above 1/2, and this many standard errors.
_LEAST_TILT = 0.12
_STANDARD_ERRORS = 4.0
# The bottom third, the top one, and the outer one.
_THIRDS = [[1.0], [-1.0], [0.0]]


def ranges_of(p: Array, be: Backend) -> Array:
    """The range that each p-value is counted in."""
    return be.search(be.xp.broadcast_to(be.asarray(_EDGES), (p.shape[0], _RANGES)), p, "left")


def _sorts_the_pvalues(counts: Array, be: Backend) -> Array:
    """Bins with no p above 1/2 hold every p below some level, which leaves a hole in the others."""
    xp = be.xp
    is_mixed = xp.sum(counts[..., -2:], axis=-1, keepdims=True) > 0
    # Counts of p up to each edge, from the largest edge down.
    descending = xp.flip(counts, axis=-1)
    in_mixed = be.suffix_sum(xp.sum(xp.where(is_mixed, descending, 0.0), axis=1))
    in_all = be.suffix_sum(xp.sum(descending, axis=1))
    expected = in_mixed[:, :1] * be.asarray(_EDGES[::-1].copy())
    return xp.any((in_mixed == 0) & (xp.minimum(expected, in_all) >= _LEAST_HOLE), axis=-1)


@elementwise
def _in_third(from_bin_up: Array, size: Array, total: Array, third: Array, be: Backend) -> Array:
    from_centre = (from_bin_up - size / 2) / total - 0.5
    return be.xp.where(third == 0, be.xp.abs(from_centre) - 1 / 6, third * from_centre) > 1 / 6


@elementwise
def _is_tilted(lower: Array, size: Array, all_lower: Array, total: Array, be: Backend) -> Array:
    """Of a third's ``size`` p-values above 1/2, too many are ``lower`` than 3/4."""
    xp = be.xp
    excess = lower - xp.maximum(all_lower / total, 0.5) * size
    standard_error = xp.sqrt(size * (1 - size / total)) / 2
    return excess > xp.maximum(_LEAST_TILT * size, _STANDARD_ERRORS * standard_error)


def _tilts_the_nulls(counts: Array, be: Backend) -> Array:
    """In the covariate's top, bottom or outer third, the p above 1/2 thin out towards 1."""
    xp = be.xp
    lower_half = counts[:, :VALUE_BINS, -2]
    sizes = lower_half + counts[:, :VALUE_BINS, -1]
    total = xp.maximum(xp.sum(sizes, axis=-1, keepdims=True), 1.0)
    thirds = _in_third(
        be.suffix_sum(sizes)[:, None, :],
        sizes[:, None, :],
        total[..., None],
        be.asarray(_THIRDS),
        be,
    )
    size = xp.sum(xp.where(thirds, sizes[:, None, :], 0.0), axis=-1)
    in_lower_half = xp.sum(xp.where(thirds, lower_half[:, None, :], 0.0), axis=-1)
    all_lower = xp.sum(lower_half, axis=-1, keepdims=True)
    return xp.any(_is_tilted(in_lower_half, size, all_lower, total, be), axis=-1)


def made_from_the_test(covariate: Binned, ranges: Array, be: Backend) -> Array:
    """(batch,): whether the covariate looks like a function of the test statistic."""
    counts = tally_by_bin(covariate.bins, ranges, _RANGES, be)
    found = _sorts_the_pvalues(counts, be)
    return found | _tilts_the_nulls(counts, be) if covariate.ordered else found
