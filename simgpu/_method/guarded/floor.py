"""Steps 3 and 4: the mirror count, the floor under it, and the threshold that they allow.

The mirror count estimates the false discoveries when null pairs are symmetric. The floor does when
null p2 are merely valid and p1 is a ranking, however empty the mirror is.
"""

import math

from simgpu._backend import Array, Backend
from simgpu._method.scales import Pairs
from simgpu._method.sim.threshold import MIRROR_TIE, Step


def possible_nulls(n_listed: Array, n_rejected: Array, be: Backend) -> Array:
    """The hypotheses that are not rejected, and at least half of all."""
    return be.xp.maximum(n_listed - n_rejected, n_listed / 2)


def expected_false(
    ordered: Array, s: Array, n_rejected: Array, pairs: Pairs, sigma: Array, be: Backend
) -> Array:
    """The estimated number of false discoveries among the z ≤ s, for sorted rows of z."""
    xp = be.xp
    n_mirrored = pairs.m - be.search(ordered, -s - MIRROR_TIE, "right")
    tail = be.ndtr(xp.minimum(s, 0.0) / sigma)
    floor = possible_nulls(pairs.n_listed, n_rejected, be) * tail / (1 - tail)
    return xp.where(s <= -MIRROR_TIE, xp.maximum(1 + n_mirrored, floor), math.inf)


def guarded_step(ordered: Array, pairs: Pairs, sigma: Array, level: float, be: Backend) -> Step:
    """The largest k at which `expected_false` is at most level · k, solved for z₍k₎."""
    xp = be.xp
    allowed = level * be.arange(1, ordered.shape[-1] + 1)
    # The largest value that would be one mirror image too many.
    next_image = be.pick(ordered, pairs.m - xp.floor(allowed))
    passes = (allowed >= 1) & (ordered <= -xp.maximum(next_image, 0.0) - MIRROR_TIE)
    some = be.columns(passes)
    k = some.take(be.arange(1, ordered.shape[-1] + 1)[None, :])
    tail = level * k / (possible_nulls(pairs.n_listed, k, be) + level * k)
    passes = some.take(passes) & (some.take(ordered) <= sigma * be.ndtri(tail))
    n = xp.max(xp.where(passes, k, 0.0), axis=-1, keepdims=True)
    return Step(n=n, cut=xp.where(n > 0, be.pick(ordered, n - 1), -math.inf))
