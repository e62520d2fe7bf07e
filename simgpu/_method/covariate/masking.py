"""Step 1: disguise each large p-value as a small one, so that a model cannot tell them apart."""

import math
from typing import NamedTuple

import numpy as np

from simgpu._backend import Array, Backend, elementwise
from simgpu._method.covariate.bins import BINS, VALUE_BINS, tally_by_bin

#: A p-value up to this is small, and can be rejected.
SMALL = 0.05
#: The two ranges of large p-values, which count the false discoveries. Signals inflate the count
#: in the lower range, and conservative tests that in the upper one.
_LOWER_RANGE, _UPPER_RANGE = (0.2, 0.65), (0.6, 0.95)
#: The least length of the large range, however early the p-values stop.
_LEAST_LENGTH = 0.1

# The whole table, then the bottom, middle and top third of a covariate, as sets of bins.
_THIRD = np.digitize(np.arange(BINS) - VALUE_BINS // 2, [-3, 4, BINS // 2])
_GROUPS = np.array([_THIRD >= 0, _THIRD == 0, _THIRD == 1, _THIRD == 2], dtype=float)
_STANDARD_ERRORS = (0.0, 3.0, 3.0, 3.0)

#: Masked values are known to the method by their band. Band 0 holds the smallest.
BANDS = 129
#: Band 0 is as wide as holds this many large p-values when every hypothesis is null.
_LARGE_IN_FIRST_BAND = 12.0

# The large range is cut into this many teeth, each of which is stretched over the small range.
_TEETH = 4099.0
_GOLDEN = (math.sqrt(5) - 1) / 2
_FROM_CENTRE = np.abs(np.arange(BINS + 1) - VALUE_BINS // 2) + 1
_BIN_PRINTS = np.floor(_FROM_CENTRE**2 * _GOLDEN % 1 * 2.0**30) * 2.0**-30


class Masked(NamedTuple):
    """What masking makes of the p-values."""

    #: (batch, hypotheses): a small p-value's band; BANDS plus a large one's; 2 · BANDS for one
    #: between the two ranges; and one more for a p-value above both.
    kind: Array
    #: (batch, BANDS): each band's upper end.
    edges: Array
    #: (batch, 1): where the large range starts and ends, and its length over the small one's, ζ.
    start: Array
    end: Array
    stretch: Array


class Cells(NamedTuple):
    """Numbers of p-values in each bin of a covariate."""

    #: (batch, BINS, 3, BANDS): the small ones in each band; the large ones disguised into it; and,
    #: in the first two places, those between the two ranges and those above both.
    counts: Array

    @property
    def n_small(self) -> Array:
        return self.counts[:, :, 0, :]

    @property
    def n_large(self) -> Array:
        return self.counts[:, :, 1, :]


@elementwise
def _zone_of(p: Array, be: Backend) -> Array:
    """1 between the small range and both large ones, 2 between those and 1, and 0 elsewhere."""
    is_low, is_high = (p > SMALL) & (p <= _LOWER_RANGE[0]), (p > _UPPER_RANGE[1]) & (p < 1)
    return be.xp.where(is_low, 1.0, be.xp.where(is_high, 2.0, 0 * p))


@elementwise
def _thins_out(n_low: Array, n_high: Array, standard_errors: Array, be: Backend) -> Array:
    low_length, high_length = _LOWER_RANGE[0] - SMALL, 1 - _UPPER_RANGE[1]
    excess = n_low * high_length - n_high * low_length
    standard_error = be.xp.sqrt((n_low + n_high) * (low_length * high_length))
    return excess > standard_errors * standard_error + 1e-6


def _thin_out_towards_one(p: Array, bins: list[Array], be: Backend) -> Array:
    """(batch, 1): whether p-values are rarer just below 1 than just above the small range.

    They must be so in the whole table, or by three standard errors in a third of some covariate.
    They must also reach that far, as those of discrete and capped tests do not.
    Only p-values outside both large ranges are looked at, and masking never touches those.
    """
    xp = be.xp
    zone = _zone_of(p, be)
    thin_out: Array = False
    for own in bins:
        counts = tally_by_bin(own, zone, 3, be)[:, None, ...]
        by_group = xp.sum(be.asarray(_GROUPS[..., None]) * counts, axis=2)
        groups = _thins_out(by_group[..., 1], by_group[..., 2], be.asarray(_STANDARD_ERRORS), be)
        thin_out = xp.any(groups, axis=-1, keepdims=True) | thin_out
    return thin_out & (by_group[:, :1, 2] > 0)


def _large_range(p: Array, bins: list[Array], be: Backend) -> tuple[Array, Array]:
    """Where the large range starts and ends in each row.

    A discrete p-value stands for the whole gap below it, so each end moves outwards to the next
    p-value if that is a tied one. The range also ends where the p-values do, if they stop short.
    """
    xp = be.xp
    is_upper = _thin_out_towards_one(p, bins, be)
    bounds = xp.where(is_upper, be.asarray(_UPPER_RANGE), be.asarray(_LOWER_RANGE))
    start, end = bounds[:, :1], bounds[:, 1:]

    def if_tied(value: Array, otherwise: Array) -> Array:
        return xp.where(be.count(p == value)[:, None] > 1, value, otherwise)

    next_below = be.largest(xp.where(p <= start, p, SMALL))[:, None]
    next_above = be.smallest(xp.where(p >= end, p, 1.0))[:, None]
    largest = be.largest(xp.where(p <= 1, p, 0.0))[:, None]
    stopped_short = xp.maximum(largest, start + _LEAST_LENGTH)
    end = xp.where(largest < end, stopped_short, if_tied(next_above, end))
    return if_tied(xp.maximum(next_below, SMALL), start), end


@elementwise
def _position_of(p: Array, start: Array, length: Array, be: Backend) -> Array:
    """From 0 to 1 across the large range."""
    return (be.xp.minimum(p, 1.0) - start) / length


def _copy_number(position: Array, large: Array, bins: list[Array], be: Backend) -> Array:
    """0, 1, 2, … among the large p-values that are equal and share every covariate's bin."""
    # No sum of whole multiples of these weights equals another, so only equal rows share a key.
    terms = (own * (1 / (j + math.pi)) for j, own in enumerate(bins))
    return be.number_repeats(be.xp.where(large, sum(terms, start=position), -1.0))


@elementwise
def _disguise(position: Array, fingerprint: Array, copy: Array, be: Backend) -> Array:
    """A number in [0, 1) that is uniform when ``position``, within the large range, is.

    It is the position within a tooth. Rows that are equal in every respect would all land on one
    spot, so each further copy is moved on by a fixed irregular amount. Which copy moves how far
    depends on the order of the rows, and nothing that is counted does.
    """
    turns = copy * _GOLDEN
    shift = copy * (turns - be.xp.floor(turns))
    spot = _TEETH * position + fingerprint + shift
    return spot - be.xp.floor(spot)


def _fingerprint(bins: list[Array], be: Backend) -> Array:
    """An irregular number for each combination of the covariates' bins.

    It is the same for a covariate and its negative, and for any order of the covariates.
    """
    # Multiples of 2⁻³⁰, whose sum is exact in any order.
    first, *others = (be.lookup(be.asarray(_BIN_PRINTS), own) for own in bins)
    return sum(others, start=first)


@elementwise
def _kind_of(p: Array, band: Array, end: Array, be: Backend) -> Array:
    return be.xp.where(p <= SMALL, band, be.xp.where(p <= end, band + BANDS, band + (BANDS + 1)))


def mask(p: Array, m: Array, bins: list[Array], be: Backend) -> Masked:
    """Mask (batch, hypotheses) p-values, given each covariate's bins. Untested p are above 1."""
    xp = be.xp
    start, end = _large_range(p, bins, be)
    length = end - start
    stretch = length / SMALL
    large = (p > start) & (p <= end)
    some = be.columns(large)
    their_p, is_large = some.take(p), some.take(large)
    position = _position_of(their_p, start, length, be)
    their_bins = [some.take(own) for own in bins]
    copy = _copy_number(position, is_large, their_bins, be)
    disguised = SMALL * _disguise(position, _fingerprint(their_bins, be), copy, be)
    del position, their_bins, copy
    masked_value = some.restore(xp.where(is_large, disguised, their_p), p)
    del some, their_p, disguised

    # Bands grow geometrically from the first, which ends at this share of the small range.
    first = xp.minimum(_LARGE_IN_FIRST_BAND / (length * xp.maximum(m, 1.0)), 1.0)
    edges = SMALL * first ** (1 - be.arange(0, BANDS) / (BANDS - 1))
    band = be.search(edges, masked_value, "left")
    del masked_value
    kind = _kind_of(p, band, end, be)
    return Masked(kind=kind, edges=edges, start=start, end=end, stretch=stretch)


def count_cells(bins: Array, masked: Masked, be: Backend) -> Cells:
    counts = tally_by_bin(bins, masked.kind, 3 * BANDS, be)
    return Cells(be.xp.reshape(counts, (-1, BINS, 3, BANDS)))
