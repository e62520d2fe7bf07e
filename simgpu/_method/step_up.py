"""Benjamini and Hochberg's linear step-up procedure, and Storey's adaptive form of it."""

from functools import cached_property

from simgpu._backend import Array, Backend
from simgpu._method.scales import blank_missing, mark_missing
from simgpu._method.sim.pi0 import LAMBDAS, dynamic_pi0


class LinearStepUp:
    """Benjamini–Hochberg on rows of p, at any level. With ``adaptive``, Storey's procedure.

    ``n_tests`` says that each row holds only the smallest of so many p-values.
    """

    def __init__(
        self, p: Array, be: Backend, *, adaptive: bool = False, n_tests: int | None = None
    ) -> None:
        self._be, self._adaptive = be, adaptive
        self._p, self.m = mark_missing(p, be)
        if n_tests is not None:
            self.m = be.xp.full_like(self.m, n_tests)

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

    def _estimates(self, ordered: Array) -> Array:
        """Of the FDR at each sorted p. The arithmetic is SciPy's, so that ties fall alike."""
        be = self._be
        nulls, ranks = be.xp.maximum(self.m, 1.0) * self.pi0, be.arange(1, ordered.shape[-1] + 1)
        return be.by_columns(lambda p, rank: p * (nulls / rank), ordered, ranks)

    def cut(self, alpha: float) -> Array:
        """The largest rejected p, or −1."""
        be = self._be
        n = be.last_true(self._estimates(self._ordered) <= alpha)[:, None]
        return be.xp.where(n > 0, be.pick(self._ordered, n - 1), -1.0)

    def rejected(self, alpha: float) -> Array:
        return self._p <= self.cut(alpha)

    def qvalues(self, *_: object) -> Array:
        """At most α for just those that are rejected at α, and NaN for the missing."""
        be, order = self._be, self._be.argsort(self._p)
        least = be.unsort(be.suffix_min(self._estimates(be.pick(self._p, order))), order)
        del order
        return blank_missing(be.xp.minimum(least, 1.0), self._p, be)
