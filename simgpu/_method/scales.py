"""From the user's p, z or −log10 p to the normal scale, z = Φ⁻¹(p)."""

import math
import sys
from statistics import NormalDist
from typing import Literal, NamedTuple, get_args

from simgpu._backend import Array, Backend

Scale = Literal["p", "z", "neglog10"]
SCALES: tuple[Scale, ...] = get_args(Scale)

P_MIN = sys.float_info.min
P_MAX = 1 - 2.0**-53
Z_OF_ZERO = NormalDist().inv_cdf(P_MIN)
Z_OF_ONE = NormalDist().inv_cdf(P_MAX)

#: Finite input is held within this, so that squares cannot overflow.
Z_LIMIT = 1e50
#: Both coordinates of a missing hypothesis. It sorts last in every direction, and unlike infinity
#: it survives a weight of zero.
MISSING = 1e150
#: Above every real projection and below every missing one.
CEILING = 1e100

#: z-values this close are equal, as are a value and the mirror image of another. Otherwise the last
#: bits of Φ⁻¹, which differ between libraries, would decide whether p = 0.99 mirrors p = 0.01.
#: Rounding 1 − p to a float moves z by less than this, down to p = 1e-6.
TIE = 1e-10

# exp() of anything smaller is close to underflow.
_LOG_P_FAR = -690.0


class Pairs(NamedTuple):
    """The data of `sim_fdr`."""

    #: (batch, hypotheses): preliminary and primary z-values, both MISSING where untested.
    z1: Array
    z2: Array
    #: (batch, 1): the hypotheses tested, and those together with the untested ones that have a p1.
    m: Array
    n_listed: Array

    def rows(self, which: slice) -> "Pairs":
        return Pairs._make(x[which, :] for x in self)


def clamp(x: Array, low: float, high: float, be: Backend) -> Array:
    """Hold x within [low, high], keeping NaN. The namespace's own version reads from the device."""
    return be.xp.minimum(be.xp.maximum(x, low), high)


def far_tail_z(log_p: Array, be: Backend) -> Array:
    """Φ⁻¹(exp(log_p)) for p below 1e-174, by iterating the expansion of Mills' ratio."""
    xp = be.xp
    target = -2 * clamp(log_p, -(Z_LIMIT**2) / 2, -400.0, be)
    square = target
    for _ in range(5):
        u = 1 / square
        series = u * (-1 + u * (3 + u * (-15 + u * (105 - 945 * u))))
        square = target - xp.log(2 * math.pi * square) + 2 * xp.log1p(series)
    return -xp.sqrt(square)


def to_z(values: Array, scale: str, be: Backend) -> Array:
    """The normal scale. NaN stays NaN; infinities count as p = 0 and p = 1."""
    xp = be.xp
    if scale == "p":
        return be.ndtri(clamp(values, P_MIN, P_MAX, be))
    if scale == "z":
        z = xp.where(values == -math.inf, Z_OF_ONE, -clamp(values, -Z_LIMIT, Z_LIMIT, be))
    else:
        log_p = -math.log(10) * xp.minimum(values, Z_LIMIT**2)
        p = 10.0 ** -xp.minimum(values, 300.0)
        near_one = p > 0.9
        tail = xp.where(near_one, xp.maximum(-xp.expm1(log_p), 1 - P_MAX), p)
        z = xp.where(near_one, -1.0, be.full((), 1.0)) * be.ndtri(tail)
        far = be.columns(log_p < _LOG_P_FAR)
        z = xp.where(log_p < _LOG_P_FAR, far.restore(far_tail_z(far.take(log_p), be), 0.0), z)
    return xp.where(values == math.inf, Z_OF_ZERO, z)


def mark_missing(z: Array, be: Backend) -> tuple[Array, Array]:
    """Replace NaN by MISSING, and count the hypotheses that are left in each row."""
    absent = be.xp.isnan(z)
    return be.xp.where(absent, MISSING, z), z.shape[-1] - be.count(absent)[:, None]


def pair_up(z1: Array, z2: Array, be: Backend, *, complete: bool = False) -> Pairs:
    """NaN in z2 removes the hypothesis; NaN in z1 alone is a prior that says nothing.

    ``complete`` is the caller's word that there is no NaN.
    """
    xp = be.xp
    if complete:
        m = be.full((z2.shape[0], 1), float(z2.shape[1]))
        return Pairs(z1=z1, z2=z2, m=m, n_listed=m)
    z2, m = mark_missing(z2, be)
    untested, no_prior = z2 > CEILING, xp.isnan(z1)
    n_listed = m + be.count(untested & ~no_prior)[:, None]
    z1 = xp.where(untested, MISSING, xp.where(no_prior, 0.0, z1))
    return Pairs(z1=z1, z2=z2, m=m, n_listed=n_listed)


def to_p(values: Array, scale: str, be: Backend) -> Array:
    """p-values from the user's scale. Those too small for a float become 0."""
    if scale == "p":
        return values
    return be.ndtr(-values) if scale == "z" else 10.0**-values


def blank_missing(values: Array, z: Array, be: Backend) -> Array:
    """NaN wherever the hypothesis is missing."""
    return be.xp.where(z > CEILING, math.nan, values)
