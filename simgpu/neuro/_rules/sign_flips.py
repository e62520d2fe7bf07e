"""The resamples of a linear model: whose residuals change sign, and how t is then computed.

t is handled as the correlation ρ = t / √(df + t²), which is bounded. A flip leaves each block's own
square as it was, so ρ needs only a few weighted sums of the flipped residuals. On the host.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from simgpu._backend import HostArray
from simgpu._method.resampling import Flips
from simgpu.neuro._rules.linear_model import NEGLIGIBLE, LinearModel

# Tails are compared at these two-sided p-values, in some resamples. Resamples differ less as the
# rows grow many, and each costs more, so they number this budget over the rows, within limits.
_TAILS = np.geomspace(0.1, 1e-9, 17)
_BUDGET, _FEWEST, _MOST = 2**13, 9, 63


class Matching(NamedTuple):
    """At some sizes of the data's t, the factor that gives a typical resample's t of equal tail."""

    sizes: HostArray
    factors: HostArray

    def matched(self, t: HostArray) -> HostArray:
        return np.asarray(t * np.interp(np.abs(t), self.sizes, self.factors))


def draw_signs(model: LinearModel, most: int, two_sided: bool, seed: int) -> tuple[HostArray, bool]:
    """(resamples, rows) of ±1, the data's own first; and whether that is every resample.

    A two-sided test cannot tell a resample from its opposite, so only one of them is listed.
    """
    n = model.n_blocks
    if is_complete := 2**n <= most + 1:
        every_choice = np.array(list(itertools.product((1, -1), repeat=n)), np.int8)
        signs = every_choice[every_choice[:, 0] == 1] if two_sided else every_choice
    else:
        is_flipped = np.random.default_rng(seed).integers(0, 2, (most, n))
        signs = np.vstack([np.ones(n), 1 - 2 * is_flipped]).astype(np.int8)
    return np.ascontiguousarray(signs[:, model.blocks]), is_complete


def _directions(model: LinearModel, df: float) -> tuple[HostArray, HostArray]:
    """The sums that ρ needs, the estimate first, and the factor of each further one's square.

    With C the blocks' own squares, H the hat matrix and u the estimate's weights, the square of ρ's
    denominator is the quadratic form df (I − H) C (I − H) + u u′. That is df C, which no flip
    changes, less a form of low rank, whose eigenvectors are the directions.
    """
    basis, weights, corrected = (x[0] for x in model.complete[:3])
    own_squares = np.outer(corrected, corrected) * np.equal.outer(model.blocks, model.blocks)
    span = np.linalg.qr(np.hstack([basis, own_squares @ basis]))[0]
    residual = span - basis @ (basis.T @ span)
    lost_to_fit = span.T @ own_squares @ span - residual.T @ own_squares @ residual
    factors, vectors = np.linalg.eigh(df * lost_to_fit - np.outer(weights @ span, weights @ span))
    matters = np.abs(factors) > math.sqrt(NEGLIGIBLE) / 10
    return np.vstack([weights, (span @ vectors[:, matters]).T]), factors[matters]


def flips_of(model: LinearModel, signs: HostArray, df: float) -> Flips:
    directions, factors = _directions(model, df)
    return Flips(signs=signs, directions=directions, factors=factors)


def _critical_values(numerator: HostArray, terms: HostArray) -> HostArray:
    """The |t| that has each of the tails, for t = numerator · z / |terms z| and standard normal z.

    This is the saddlepoint approximation, with the noise reweighted by exp(−a |terms z|² / 2) for
    many values of a. It is used on both sides of a comparison, where its small error cancels.
    """
    spreads, axes = np.linalg.eigh(terms.T @ terms)
    a = np.geomspace(0.1, 1e10, 120)[:, None] / (numerator @ numerator)
    shrinkage = 1 / (1 + a * np.maximum(spreads, 0))
    variance, decline = (shrinkage**power @ (numerator @ axes) ** 2 for power in (1, 2))
    curvature = 2 * math.pi * (1 - shrinkage).sum(axis=1) * decline / variance
    log_tail = (np.log(shrinkage).sum(axis=1) - np.log(curvature)) / 2
    log_size = np.log(a[:, 0] * variance) / 2
    return np.asarray(np.exp(np.interp(-np.log(_TAILS), -log_tail, log_size)))


def tail_matching(model: LinearModel, signs: HostArray, variances: HostArray) -> Matching:
    """Residuals are not independent, so with nuisance columns a flip's t has too thin a tail."""
    if not model.has_nuisance:  # The residuals are the data, and flipping them is exact.
        return Matching(sizes=np.ones(1), factors=np.ones(1))
    basis, weights = model.complete.basis[0], model.complete.weights[0]
    to_residuals = np.eye(len(weights)) - basis @ basis.T + np.outer(weights, weights)
    noise = to_residuals * np.sqrt(variances)
    n_compared = min(max(_BUDGET // len(weights), _FEWEST), _MOST)
    in_data, *in_resamples = (
        _critical_values(weights * own @ noise, model.sandwich_terms * own @ noise)
        for own in signs[:: max(1, len(signs) // n_compared)][: n_compared + 1]
    )
    typical = np.median(in_resamples or [in_data], axis=0)
    return Matching(sizes=in_data, factors=np.minimum(typical / in_data, 1.0))
