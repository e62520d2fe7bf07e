"""The procedures that the paper compares SIM with (section 6). These work on p-values."""

import math
from functools import cached_property

from simgpu.backend import Array, Backend
from simgpu.core.neighbours import along_sequence
from simgpu.core.pi0 import LAMBDAS, dynamic_pi0
from simgpu.core.ranks import among_smallest
from simgpu.core.scales import MISSING, mark_missing, to_z
from simgpu.core.threshold import q_values


class LinearStepUp:
    """Benjamini–Hochberg on rows of p, at any level. With ``adaptive``, Storey's procedure."""

    def __init__(self, p: Array, be: Backend, *, adaptive: bool = False) -> None:
        self._be, self._adaptive = be, adaptive
        self._p, self.m = mark_missing(p, be)

    @cached_property
    def _ordered(self) -> Array:
        return self._be.sort(self._p)

    @cached_property
    def pi0(self) -> Array:
        """1, or eq. 4.4 under a uniform null, with at least one value counted above λ."""
        be, xp = self._be, self._be.xp
        if not self._adaptive:
            return xp.ones_like(self.m)
        lambdas = be.asarray(LAMBDAS)
        cuts = xp.where(lambdas > 0, lambdas, -1.0) + 0 * self.m
        above = xp.maximum(self.m - be.search(self._ordered, cuts, "right"), 1.0)
        return dynamic_pi0(above / (xp.maximum(self.m, 1.0) * (1 - lambdas)), lambdas, be)[0]

    def cut(self, alpha: float) -> Array:
        """The largest rejected p, or −1. The arithmetic is SciPy's, so that ties fall alike."""
        be, xp = self._be, self._be.xp
        factor = xp.maximum(self.m, 1.0) * self.pi0 / be.arange(1, self._p.shape[-1] + 1)
        n = be.last_true(self._ordered * factor <= alpha)[:, None]
        return xp.where(n > 0, be.pick(self._ordered, n - 1), -1.0)

    def rejected(self, alpha: float) -> Array:
        return self._p <= self.cut(alpha)

    def qvalues(self, rejected: Array, alpha: float) -> Array:
        return q_values(self._p, rejected, alpha, lambda p: self.m * self.pi0 * p, self._be)


def weighted_pvalues(p1: Array, p2: Array, b: float, be: Backend) -> Array:
    """p2 / w for the cumulative weights w ∝ Φ(Φ⁻¹(1 − p1) − B), of mean 1 (section 3.3)."""
    xp = be.xp
    absent = xp.isnan(p2)
    z1 = to_z(xp.where(xp.isnan(p1), 0.5, p1), "p", be)
    v = xp.where(absent, 0.0, be.ndtr(-z1 - b))
    mean = xp.sum(v, axis=-1, keepdims=True) / xp.maximum(be.count(~absent)[:, None], 1.0)
    return xp.minimum(p2 * (mean / xp.maximum(v, 1 / MISSING)), 1.0)


def filtered_pvalues(p1: Array, p2: Array, fraction: float, be: Backend) -> Array:
    """p2, with NaN for the fraction whose p1 is largest."""
    xp = be.xp
    prior = xp.where(xp.isnan(p2), math.nan, xp.where(xp.isnan(p1), 0.5, p1))
    return xp.where(among_smallest(prior, 1 - fraction, be), p2, math.nan)


def mean_filtered(p: Array, be: Backend) -> Array:
    """The mean of each p-value and its two neighbours (section 6.3)."""
    return be.xp.where(be.xp.isnan(p), math.nan, along_sequence(p, 1, "mean", be, itself=True))
