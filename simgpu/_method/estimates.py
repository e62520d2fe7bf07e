"""What follows from a decision: the estimated number of false discoveries at any threshold."""

import math

from simgpu._backend import Array, Backend
from simgpu._method.decision import BH, BH_QUARTER, Decision
from simgpu._method.guarded import floor
from simgpu._method.guarded.rule import NEAR_MISS_SHARE
from simgpu._method.scales import CEILING, TIE, Pairs
from simgpu._method.sim.null import mirror_count


def null_cdf(ordered: Array, s: Array, m: Array, fit: Decision, method: str, be: Backend) -> Array:
    """F0 at the z-values s (eq. 4.2 and 4.3), or NaN where there is no null estimate."""
    xp = be.xp
    if method == "parametric":
        return be.ndtr(s / fit.sigma)
    total = xp.where(fit.positive > 0, fit.total, math.nan)
    return xp.where(fit.rule >= BH, be.ndtr(s), mirror_count(ordered, s, m, total, be) / total)


def expected_false(
    ordered: Array, s: Array | None, pairs: Pairs, fit: Decision, method: str, be: Backend
) -> Array:
    """The numerator of the deciding rule's FDR estimate at the z-values s (eq. 4.8 and 4.10).

    Without s it is at each of the ordered values, of which the kth counts as k rejections.
    """
    if s is None:
        s, n_rejected = ordered, be.arange(1, ordered.shape[-1] + 1)
    else:
        n_rejected = be.search(ordered, s, "right")
    if method == "independent":
        return pairs.m * be.ndtr(s)
    if method != "guarded":
        return pairs.m * fit.pi0 * null_cdf(ordered, s, pairs.m, fit, method, be)
    by_mirror = floor.expected_false(ordered, s, n_rejected, pairs, fit.floor_sigma, be)
    share = be.xp.where(fit.rule == BH_QUARTER, NEAR_MISS_SHARE, be.xp.ones_like(fit.rule))
    return be.xp.where(fit.rule >= BH, pairs.m / share * be.ndtr(s), by_mirror)


def cut_of(t: Array, ordered: Array, m: Array, be: Backend) -> Array:
    """Φ⁻¹(t), moved within rounding so that z ≤ cut selects what Φ(z) ≤ t does, and p = t."""
    xp = be.xp
    s = be.ndtri(t)
    by_p, by_z = be.search(be.ndtr(ordered), t, "right"), be.search(ordered, s + TIE, "right")
    n = xp.minimum(xp.maximum(by_p, by_z), m)
    last = be.pick(ordered, n - 1)
    exact = (n > 0) & ((be.ndtr(last) == t) | (last > s)) & (t < 1)
    return xp.minimum(xp.where(exact, last, s), CEILING)
