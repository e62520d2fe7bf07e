"""Step 2: learn from masked counts where small p-values outnumber disguised large ones.

On the scale z = −Φ⁻¹(p) the model is a mixture of the null and four kinds of signal, whose weights
vary smoothly over the covariate's bins. It only orders the hypotheses: a wrong model costs power,
and never the level.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from simgpu._backend import Array, Backend, HostArray, elementwise
from simgpu._method.covariate.bins import BINS
from simgpu._method.covariate.masking import BANDS, SMALL, Cells, Masked

# The null and two conservative nulls, then signals from faint to strong. A standard deviation of
# at least 1 makes each signal's density fall with p, so that a smaller p never has a lower index.
_MEANS = (0.0, -0.5, -2.0, 1.0, 2.0, 3.2, 6.0)
_STANDARD_DEVIATIONS = (1.0, 0.4, 0.5, 1.0, 1.0, 1.2, 2.5)
START_WEIGHTS = (0.8, 0.01, 0.01, 0.08, 0.05, 0.03, 0.02)

#: The model pools the bands after the first in runs of this many.
_POOLED = 4
_RUNS = 1 + (BANDS - 1) // _POOLED
_OUTCOMES = 2 * _RUNS + 3
ITERATIONS = 20
# What a degree of freedom costs in log-likelihood, when the amount of smoothing is chosen.
_PENALTY = 2.0


class Shape(NamedTuple):
    """What each component implies, given the masking. It does not depend on the covariate."""

    #: (batch, components, outcomes): the probability of each outcome of `outcome_counts`.
    probabilities: Array
    #: (batch, 1, components): the probability of a large p-value.
    large: Array
    #: (batch, components, BANDS): what the component adds to the numerator of `log_index`.
    excess: Array


def _pooled_bands(x: Array, be: Backend) -> list[Array]:
    runs = be.xp.reshape(x[..., 1:], (*x.shape[:-1], -1, _POOLED))
    return [x[..., :1], be.xp.sum(runs, axis=-1)]


def shape_of(masked: Masked, be: Backend) -> Shape:
    xp = be.xp
    zero = xp.zeros_like(masked.end)
    points = xp.concat([zero, masked.edges, masked.start, masked.end, zero + 1], axis=-1)
    means, spreads = (be.asarray(x)[:, None] for x in (_MEANS, _STANDARD_DEVIATIONS))
    cdf = be.ndtr((be.ndtri(points)[:, None, :] + means) / spreads)
    mass = cdf[..., 1:] - cdf[..., :-1]
    small, large, neither = mass[..., :BANDS], mass[..., BANDS + 1 : BANDS + 2], mass[..., BANDS::2]
    # The share of the large p-values that is disguised into each band.
    disguised = (points[:, None, 1 : BANDS + 1] - points[:, None, :BANDS]) / SMALL
    either = small + large * disguised
    outcomes = [*_pooled_bands(either, be), *_pooled_bands(small, be), large, neither]
    excess = small / xp.maximum(disguised, 1e-100) * masked.stretch[..., None] - large
    return Shape(
        probabilities=xp.maximum(xp.concat(outcomes, axis=-1), 1e-100),
        large=xp.matrix_transpose(large),
        excess=xp.where(means > 0, excess, 0.0),
    )


@cache
def _outcome_tables() -> tuple[HostArray, HostArray]:
    """The outcome of each of a bin's `Cells.counts`, while it is masked and once it is revealed."""
    run = np.ceil(np.arange(BANDS) / _POOLED)
    neither = np.minimum(2 * _RUNS + 1 + np.arange(BANDS), _OUTCOMES)
    return np.array([run, run, neither]), np.array([_RUNS + run, 0 * run + 2 * _RUNS, neither])


def outcome_counts(cells: Cells, is_masked: Array, be: Backend) -> Array:
    """(batch, BINS, outcomes): all that the model sees.

    The outcomes are: masked in a band, revealed as small in a band, revealed as large, and neither.
    """
    xp = be.xp
    if_masked, if_revealed = (be.asarray(table) for table in _outcome_tables())
    outcome = xp.where(is_masked[:, :, None, :], if_masked, if_revealed)
    rows = outcome.shape[0] * BINS
    counts = be.tally(
        xp.reshape(outcome, (rows, -1)), _OUTCOMES, xp.reshape(cells.counts, (rows, -1))
    )
    return xp.reshape(counts, (-1, BINS, _OUTCOMES))


def smoothed_em(
    counts: Array, probabilities: Array, weights: Array, smoothers: Array, be: Backend
) -> Array:
    """EM for the weights (batch, candidates, BINS, components), smoothed over bins at each step.

    ``smoothers`` is (candidates, BINS, BINS). Every bin also gets one observation's
    worth of the whole table's weights, so that an empty bin has some.
    """
    xp = be.xp
    counts, probabilities = counts[:, None, ...], probabilities[:, None, ...]
    transposed = xp.matrix_transpose(probabilities)
    for _ in range(ITERATIONS):
        expected = weights * ((counts / (weights @ probabilities)) @ transposed)
        overall = xp.sum(expected, axis=-2, keepdims=True) + 1e-9
        smoothed = smoothers @ expected + overall / xp.sum(overall, axis=-1, keepdims=True)
        weights = smoothed / xp.sum(smoothed, axis=-1, keepdims=True)
    return weights


def start_weights(rows: int, candidates: int, be: Backend) -> Array:
    return be.full((rows, candidates, BINS, 1), 1.0) * be.asarray(START_WEIGHTS)


def penalties(counts: Array, smoothers: Array, be: Backend) -> Array:
    """(batch, candidates): the cost of each smoother's degrees of freedom."""
    xp = be.xp
    sizes = xp.sum(counts, axis=-1)[:, None, :]
    pooled_sizes = xp.sum(smoothers * sizes[:, None, ...], axis=-1)
    return _PENALTY * xp.sum(sizes / (pooled_sizes + 1), axis=-1)


def best_candidate(
    counts: Array, probabilities: Array, weights: Array, penalties: Array, be: Backend
) -> Array:
    """(batch, BINS, components): the weights with the largest penalised log-likelihood."""
    xp = be.xp
    # Shaped so that the product does not broadcast, which would cost CuPy a dozen launches.
    rows, candidates = weights.shape[:2]
    stacked = xp.reshape(weights, (rows, candidates * BINS, -1))
    fitted = xp.reshape(stacked @ probabilities, (rows, candidates, BINS, -1))
    log_likelihood = xp.sum(counts[:, None, ...] * xp.log(fitted), axis=(-2, -1))
    # Rounded, so that candidates which differ only in their last bits tie on every backend.
    criterion = xp.round((log_likelihood - penalties) * 1024)
    best = xp.argmax(criterion, axis=-1)[:, None, None]
    by_candidate = xp.matrix_transpose(xp.reshape(weights, (rows, candidates, -1)))
    chosen = be.pick(by_candidate, xp.broadcast_to(best, (*by_candidate.shape[:2], 1)))
    return xp.reshape(chosen, (rows, BINS, -1))


@elementwise
def _log_ratio(top: Array, bottom: Array, be: Backend) -> Array:
    return be.xp.log(be.xp.maximum(top / bottom, 1e-100))


def log_index(weights: Array, shape: Shape, be: Backend) -> Array:
    """(batch, BINS, BANDS): log(ζ · odds − 1), for the odds that a masked value is a small one.

    ζ · odds is 1 under the null, and about one over the local false discovery rate.
    """
    xp = be.xp
    large = xp.sum(weights * shape.large, axis=-1, keepdims=True)
    return _log_ratio(weights @ shape.excess, large, be)
