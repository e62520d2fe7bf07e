"""Step 2: the null distribution of z(θ), estimated from its positive half (section 4.2)."""

import math
from typing import NamedTuple

from simgpu._backend import Array, Backend
from simgpu._method.scales import CEILING, TIE

#: Terms are split into multiples of 1 / SPLIT and a remainder; see `steady_sum`.
SPLIT = 2.0**20
#: A spread below this share of the sum of squares is only rounding.
LEAST_SPREAD = 1e-12


class Moments(NamedTuple):
    """Size, sum and sum of squares of the reflected sample that stands in for the null."""

    n: Array
    total: Array
    squares: Array


def steady_sum(x: Array, be: Backend) -> Array:
    """A sum that does not depend on the order of its terms.

    The coarse parts add exactly while the sum is under 2³³, and the remainders' rounding falls
    far below the last bit. Beyond that it is an ordinary sum.
    """
    coarse = be.xp.floor(x * SPLIT) * (1 / SPLIT)
    return be.total(coarse) + be.total(x - coarse)


def reflected_moments(z: Array, c: float, be: Backend, *, steady: bool) -> Moments:
    """Values within (−c, c) count once; those from c up count as themselves and as reflections."""
    xp = be.xp

    def squares(x: Array) -> Array:
        return steady_sum(x * x, be) if steady else be.sum_of_squares(x)

    outer = ((z >= c) if c > 0 else (z > TIE)) & (z < CEILING)
    n, reflected = 2 * be.count(outer), 2 * squares(xp.where(outer, z, 0.0))
    if c == 0:
        return Moments(n, 0 * n, reflected)
    inner = xp.abs(z) < c
    kept = xp.where(inner, z, 0.0)
    total = steady_sum(kept, be) if steady else be.total(kept)
    return Moments(n + be.count(inner), total, reflected + squares(kept))


def null_scale(moments: Moments, positive: Array, be: Backend) -> Array:
    """σ of method I (eq. 4.2), or NaN where there is no positive value or no spread."""
    xp = be.xp
    n = xp.maximum(moments.n, 2.0)
    spread = moments.squares - moments.total**2 / n
    defined = (positive > 0) & (moments.n > 1) & (spread > LEAST_SPREAD * moments.squares)
    return xp.sqrt(xp.where(defined, spread, math.nan) / (n - 1))


def mirror_count(ordered: Array, s: Array, m: Array, total: Array, be: Backend) -> Array:
    """D · F0(s) of method II (eq. 4.3), where ``total`` is D."""
    xp, is_positive = be.xp, s > 2 * TIE
    beyond = xp.where(is_positive, s, -xp.minimum(s, 0.0)) - TIE
    at_least = m - be.search(ordered, beyond, "left")
    return xp.where(is_positive, total - at_least, at_least)
