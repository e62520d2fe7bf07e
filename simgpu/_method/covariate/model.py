"""Step 2: learn from masked counts where small p-values outnumber disguised large ones.

On the scale z = −Φ⁻¹(p) the model is a mixture of the null and four kinds of signal, whose weights
vary smoothly over the covariate's bins. It only orders the hypotheses: a wrong model costs power,
and never the level.
"""

from collections.abc import Callable
from typing import NamedTuple

from simgpu._backend import Array, Backend
from simgpu._method.covariate.bins import BINS
from simgpu._method.covariate.masking import BANDS, SMALL, Cells, Masked

# The null and two conservative nulls, then signals from faint to strong. A standard deviation of
# at least 1 makes each signal's density fall with p, so that a smaller p never has a lower index.
_MEANS = (0.0, -0.5, -2.0, 1.0, 2.0, 3.2, 6.0)
_STANDARD_DEVIATIONS = (1.0, 0.4, 0.5, 1.0, 1.0, 1.2, 2.5)
START_WEIGHTS = (0.8, 0.01, 0.01, 0.08, 0.05, 0.03, 0.02)
_NULLS = 3

#: The model pools the bands after the first in runs of this many.
_POOLED = 4
ITERATIONS = 20
# What a degree of freedom costs in log-likelihood, when the amount of smoothing is chosen.
_PENALTY = 2.0


class Components(NamedTuple):
    """The probability of each kind of p-value under each component."""

    #: (batch, components, BANDS): that p is small and in the band.
    small: Array
    #: (batch, components, 1): that p is large.
    large: Array
    #: (batch, components, 2): that p lies between the small and large ranges, or above both.
    neither: Array
    #: (batch, 1, BANDS): the share of large p-values that are disguised into the band.
    disguised: Array


def components_of(masked: Masked, be: Backend) -> Components:
    xp = be.xp
    zero = xp.zeros_like(masked.end)
    points = xp.concat([zero, masked.edges, masked.start, masked.end, zero + 1], axis=-1)
    means, spreads = (be.asarray(x)[:, None] for x in (_MEANS, _STANDARD_DEVIATIONS))
    cdf = be.ndtr((be.ndtri(points)[:, None, :] + means) / spreads)
    mass = cdf[..., 1:] - cdf[..., :-1]
    widths = points[:, None, 1 : BANDS + 1] - points[:, None, :BANDS]
    return Components(
        small=mass[..., :BANDS],
        large=mass[..., BANDS + 1 : BANDS + 2],
        neither=mass[..., BANDS::2],
        disguised=widths / SMALL,
    )


def _pool_bands(x: Array, be: Backend) -> Array:
    runs = be.xp.reshape(x[..., 1:], (*x.shape[:-1], -1, _POOLED))
    return be.xp.concat([x[..., :1], be.xp.sum(runs, axis=-1)], axis=-1)


def outcome_probabilities(components: Components, be: Backend) -> Array:
    """(batch, components, outcomes), in the order of `outcome_counts`."""
    masked = _pool_bands(components.small + components.large * components.disguised, be)
    outcomes = [masked, _pool_bands(components.small, be), components.large, components.neither]
    return be.xp.maximum(be.xp.concat(outcomes, axis=-1), 1e-100)


def outcome_counts(cells: Cells, is_masked: Array, be: Backend) -> Array:
    """(batch, BINS, outcomes): all that the model sees.

    The outcomes are: masked in a band, revealed as small in a band, revealed as large, and neither.
    """
    xp = be.xp
    masked = _pool_bands(xp.where(is_masked, cells.n_small + cells.n_large, 0.0), be)
    seen_small = _pool_bands(xp.where(is_masked, 0.0, cells.n_small), be)
    seen_large = xp.sum(xp.where(is_masked, 0.0, cells.n_large), axis=-1, keepdims=True)
    return xp.concat([masked, seen_small, seen_large, cells.n_neither], axis=-1)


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


#: `smoothed_em`, as an engine runs it.
SmoothedEm = Callable[[Array, Array, Array, Array], Array]


def start_weights(rows: int, candidates: int, be: Backend) -> Array:
    return be.full((rows, candidates, BINS, 1), 1.0) * be.asarray(START_WEIGHTS)


def best_candidate(
    counts: Array, probabilities: Array, weights: Array, smoothers: Array, be: Backend
) -> Array:
    """(batch, BINS, components): the weights with the largest penalised log-likelihood."""
    xp = be.xp
    fitted = weights @ probabilities[:, None, ...]
    log_likelihood = xp.sum(counts[:, None, ...] * xp.log(fitted), axis=(-2, -1))
    sizes = xp.sum(counts, axis=-1, keepdims=True)[:, None, ...]
    degrees_of_freedom = xp.sum(sizes / (smoothers @ sizes + 1), axis=(-2, -1))
    # Rounded, so that candidates which differ only in their last bits tie on every backend.
    criterion = xp.round((log_likelihood - _PENALTY * degrees_of_freedom) * 1024)
    best = xp.argmax(criterion, axis=-1)[:, None, None, None]
    where = xp.broadcast_to(best, (weights.shape[0], 1, *weights.shape[2:]))
    return xp.take_along_axis(weights, where, axis=1)[:, 0, ...]


def log_index(weights: Array, components: Components, stretch: Array, be: Backend) -> Array:
    """(batch, BINS, BANDS): log(ζ · odds − 1), for the odds that a masked value is a small one.

    ζ · odds is 1 under the null, and about one over the local false discovery rate.
    """
    xp = be.xp
    density = components.small[:, _NULLS:, :] / xp.maximum(components.disguised, 1e-100)
    excess = density * stretch[..., None] - components.large[:, _NULLS:, :]
    index = (weights[..., _NULLS:] @ excess) / (weights @ components.large)
    return xp.log(xp.maximum(index, 1e-100))
