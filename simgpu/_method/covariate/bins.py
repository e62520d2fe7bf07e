"""A covariate reduced to a few bins, so that the model's cost does not grow with the table."""

import math
import sys
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from simgpu._backend import Array, Backend, HostArray, elementwise
from simgpu._method.scales import clamp

#: Bins that hold values. The number is odd, so that −x is binned as the mirror image of x.
VALUE_BINS = 47
#: One more holds the hypotheses whose covariate is missing.
BINS = VALUE_BINS + 1

# Bins are equally wide on the scale of normal scores, which gives the extremes bins of their own.
_BIN_WIDTH = 0.14
_CENTRES = (np.arange(VALUE_BINS) - VALUE_BINS // 2) * _BIN_WIDTH
_EDGE_QUANTILES = [NormalDist().cdf(centre + _BIN_WIDTH / 2) for centre in _CENTRES[:-1]]

# Values are held within this, which leaves room above for the missing ones.
_LARGEST = sys.float_info.max / 2

# Candidate amounts of smoothing, the last being a covariate that says nothing. For numbers they
# are bandwidths in normal scores; for labels, the weight that one label gives to each other one.
_BANDWIDTHS = (0.15, 0.3, 0.6, 1.2, math.inf)
_POOLING = (0.0, 0.003, 0.02, 0.1, 1.0)


class Binned(NamedTuple):
    """One covariate."""

    #: (batch, hypotheses): each hypothesis's bin, or BINS if it is not tested.
    bins: Array
    #: Neighbouring bins hold neighbouring values. False for labels.
    ordered: bool


@elementwise
def _first_of_bin(at_edge: Array, next_value: Array, goes_up: Array, be: Backend) -> Array:
    return be.xp.where(
        goes_up, at_edge, be.xp.where(next_value > at_edge, next_value, _LARGEST * 2)
    )


@elementwise
def _missing_last(x: Array, present: Array, be: Backend) -> Array:
    return be.xp.where(present, clamp(x, -_LARGEST, _LARGEST, be), math.inf)


def bin_numbers(x: Array, tested: Array, be: Backend) -> Binned:
    """Bin by mid-rank among the tested hypotheses, so that equal values share a bin."""
    xp = be.xp
    present = tested & ~xp.isnan(x)
    values = _missing_last(x, present, be)
    ordered = be.sort(values)
    edge_ranks = be.count(present)[:, None] * be.asarray(_EDGE_QUANTILES)
    at_edges = be.pick(ordered, xp.floor(edge_ranks))
    up_to_edges = be.search(ordered, at_edges, "right")
    mid_ranks = (be.search(ordered, at_edges, "left") + up_to_edges) / 2
    # Values that tie across an edge all go to the side on which their mid-rank lies.
    next_value = be.pick(ordered, up_to_edges)
    del ordered
    first_of_bin = _first_of_bin(at_edges, next_value, mid_ranks > edge_ranks, be)
    bins = be.search(first_of_bin, values, "right")
    return Binned(_with_missing(bins, present, tested, be), ordered=True)


def bin_labels(codes: Array, tested: Array, be: Backend) -> Binned:
    """``codes`` number the labels from the commonest. The rarest of many share the last bin."""
    bins = be.xp.minimum(codes, float(VALUE_BINS - 1))
    return Binned(_with_missing(bins, ~be.xp.isnan(codes), tested, be), ordered=False)


@elementwise
def _with_missing(bins: Array, present: Array, tested: Array, be: Backend) -> Array:
    return be.xp.where(tested, be.xp.where(present, bins, float(VALUE_BINS)), float(BINS))


@elementwise
def _cell_of(bins: Array, kind: Array, kinds: int, be: Backend) -> Array:
    return be.xp.minimum(bins * kinds + kind, float(BINS * kinds))


def tally_by_bin(bins: Array, kind: Array, kinds: int, be: Backend) -> Array:
    """(batch, BINS, kinds): the number of tested hypotheses of each kind in each bin."""
    counts = be.tally(_cell_of(bins, kind, kinds, be), BINS * kinds)
    return be.xp.reshape(counts, (-1, BINS, kinds))


@cache
def smoothers(ordered: bool) -> HostArray:
    """(candidates, BINS, BINS): the weight that each bin gives to each other bin."""
    weights = np.array(_POOLING)[:, None, None] + np.zeros((BINS, BINS))
    if ordered:
        distances = (_CENTRES[:, None] - _CENTRES) / np.array(_BANDWIDTHS)[:, None, None]
        weights[:-1] = 0.0
        weights[:, :VALUE_BINS, :VALUE_BINS] = np.exp(-np.minimum(distances**2 / 2, 200.0))
    weights[:, np.arange(BINS), np.arange(BINS)] = 1.0
    return weights
