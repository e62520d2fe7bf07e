"""What `sim_fdr` returns."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from simgpu._api import diagnostics, summary
from simgpu._api.inputs import Layout, prepare
from simgpu._backend import NUMPY, Array, Backend, owner
from simgpu._backend.memory import by_rows
from simgpu._method import estimates
from simgpu._method.decision import RULES, Decision, Grids, Settings
from simgpu._method.scales import Pairs, blank_missing
from simgpu._method.sim.projection import project
from simgpu._method.sim.threshold import q_values

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class SimResult:
    """The answer of `sim_fdr`. Not for constructing directly.

    Values per hypothesis have the input's shape. Values per problem have the batch's shape, and are
    scalars for one-dimensional input. Arrays stay on their backend until `to_numpy`.
    """

    _be: Backend
    _layout: Layout
    _pairs: Pairs
    _fit: Decision
    _grids: Grids
    _settings: Settings
    _engine: str
    _doubts: dict[str, int]
    _max_memory: int | None

    # Per hypothesis

    @property
    def rejected(self) -> Array:
        """True for each discovery."""
        with self._be.scope():
            return self._layout.per_hypothesis(self._fit.rejected, self._be)

    @cached_property
    def pvalues(self) -> Array:
        """The single-index p-values p(θ). They are not uniform under a correlated null."""
        be = self._be
        with be.scope():
            p = self._by_rows(lambda z, m, fit: blank_missing(be.ndtr(z), z, be))
            return self._layout.per_hypothesis(p, be)

    @cached_property
    def qvalues(self) -> Array:
        """The least estimated FDR at which each is rejected, by the chosen direction and rule."""
        be, settings = self._be, self._settings

        def rows(z: Array, m: Array, fit: Decision) -> Array:
            def false(ordered: Array) -> Array:
                return estimates.expected_false(ordered, ordered, m, fit, settings, be)

            return q_values(z, fit.rejected, settings.alpha, false, be)

        with be.scope():
            return self._layout.per_hypothesis(self._by_rows(rows), be)

    # Per problem

    @property
    def n_rejected(self) -> Array:
        """The number of discoveries."""
        return self._per_row(self._fit.n_rejected, whole=True)

    @property
    def n_tested(self) -> Array:
        """m, the number of hypotheses whose p2 is not missing."""
        return self._per_row(self._pairs.m, whole=True)

    @property
    def theta(self) -> Array:
        """The chosen direction: 0 is p1 alone and π/2 is p2 alone."""
        return self._per_row(self._fit.theta)

    @property
    def pi0(self) -> Array:
        """The estimated share of true nulls. The guarded method reports it and does not use it."""
        return self._per_row(self._fit.pi0)

    @property
    def lambda_(self) -> Array:
        """The λ at which `pi0` was estimated."""
        return self._per_row(self._fit.lambda_)

    @property
    def sigma0(self) -> Array:
        """The null's standard deviation on the normal scale. Only method I uses it."""
        return self._per_row(self._fit.sigma)

    @property
    def threshold(self) -> Array:
        """The largest rejected value of `pvalues`, or 0 when nothing is rejected."""
        with self._be.scope():
            return self._per_row(self._be.ndtr(self._fit.cut))

    @property
    def rule(self) -> Any:
        """The rule that decided, as text on the host. docs/methods.md lists them."""
        with self._be.scope():
            codes = self._be.to_host(self._fit.rule).astype(int)
        names = np.array(RULES)[codes].reshape(self._layout.batch)
        return names if names.ndim else str(names)

    # The grid

    @property
    def thetas(self) -> Array:
        """The directions that were compared."""
        return self._grids.directions.theta

    @property
    def counts(self) -> Array:
        """R(θ) at level α′, along a last axis. Under the guarded method, the mirror rule's."""
        xp = self._be.xp
        with self._be.scope():
            return xp.reshape(xp.astype(self._fit.counts, xp.int64), (*self._layout.batch, -1))

    # How it was run

    @property
    def alpha(self) -> float:
        return self._settings.alpha

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def backend(self) -> str:
        """Where the arrays are: where it ran, or "numpy" after `to_numpy`."""
        return self._be.name

    @property
    def engine(self) -> str:
        return self._engine

    @property
    def diagnostics(self) -> dict[str, str]:
        """The reasons to doubt the answer, by name; empty when there is none."""
        messages = diagnostics.describe(self._doubts, math.prod(self._layout.batch))
        return dict(zip(self._doubts, messages, strict=True))

    def fdr(self, t: Any) -> Array:
        """The estimated FDR of rejecting ``pvalues <= t``, shaped as the batch and then as `t`."""
        be, xp = self._be, self._be.xp

        def at(ordered: Array, s: Array, m: Array, fit: Decision) -> Array:
            rejections = xp.minimum(be.search(ordered, s, "right"), m)
            false = estimates.expected_false(ordered, s, m, fit, self._settings, be)
            return xp.minimum(false / xp.maximum(rejections, 1.0), 1.0)

        return self._at_thresholds(t, at)

    def null_cdf(self, t: Any) -> Array:
        """The estimated null CDF of `pvalues` at `t`, shaped as the batch and then as `t`."""
        return self._at_thresholds(
            t,
            lambda ordered, s, m, fit: estimates.null_cdf(
                ordered, s, m, fit, self.method, self._be
            ),
        )

    def to_numpy(self) -> "SimResult":
        """The same result on the host."""
        be = self._be
        if be is NUMPY:
            return self
        with be.scope():
            pairs, fit = Pairs(*map(be.to_host, self._pairs)), Decision(*map(be.to_host, self._fit))
            grids = Grids(be.to_host(self.thetas), be.to_host(self._grids.lambdas), NUMPY)
            how = (self._settings, self._engine, self._doubts, None)
            host = SimResult(NUMPY, self._layout, pairs, fit, grids, *how)
            for name in ("pvalues", "qvalues"):
                if name in vars(self):
                    vars(host)[name] = be.to_host(vars(self)[name])
        return host

    def to_frame(self) -> "pd.DataFrame":
        """``sim_pvalue``, ``qvalue`` and ``rejected``, under the input's pandas index if any.

        A batch gets one index level for each axis of the input.
        """
        import pandas as pd

        shape, index = self._layout.shape, self._layout.index
        if len(shape) > 1:
            index = pd.MultiIndex.from_product([range(n) for n in shape])
        columns = {"sim_pvalue": self.pvalues, "qvalue": self.qvalues, "rejected": self.rejected}
        with self._be.scope():
            return pd.DataFrame({k: self._be.to_host(x).ravel() for k, x in columns.items()}, index)

    def summary(self) -> str:
        """The main figures and the diagnostics, as text."""
        title, lines = self._lines()
        return summary.as_text(title, lines, self.diagnostics.values())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        title, lines = self._lines()
        rows = "".join(f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in lines.items())
        notes = "".join(f"<p>⚠ {html.escape(text)}</p>" for text in self.diagnostics.values())
        return f"<div><b>{html.escape(title)}</b><table>{rows}</table>{notes}</div>"

    def _lines(self) -> tuple[str, dict[str, str]]:
        be, xp, fit = self._be, self._be.xp, self._fit
        with be.scope():
            against = be.count(fit.rejected & (self._pairs.z2 > 0))[:, None]
            columns = [self._pairs.m, fit.n_rejected, against, fit.theta, fit.pi0, be.ndtr(fit.cut)]
            table = be.to_host(xp.concat([*columns, fit.rule], axis=-1))
        title = f"SIM, {self.method} method, at FDR {self.alpha:g}"
        title += f" ({self.backend}, {self.engine} engine)"
        return title, summary.lines(table, self._layout.shape[self._layout.axis])

    def _per_row(self, x: Array, *, whole: bool = False) -> Array:
        be = self._be
        with be.scope():
            return self._layout.per_row(be.xp.astype(x, be.xp.int64) if whole else x, be)

    def _by_rows(self, function: Callable[..., Array], *more: Array) -> Array:
        """Apply ``function(z(θ), m, fit, *more)`` within the memory limit."""

        def chunk(z1: Array, z2: Array, m: Array, *rest: Array) -> Array:
            fit = Decision(*rest[: len(self._fit)])
            return function(project(z1, z2, fit.cos, fit.sin), m, fit, *rest[len(self._fit) :])

        return by_rows(self._be, chunk, *self._pairs, *self._fit, *more, limit=self._max_memory)

    def _at_thresholds(self, t: Any, function: Callable[..., Array]) -> Array:
        be, xp = self._be, self._be.xp

        def rows(z: Array, m: Array, fit: Decision, t: Array) -> Array:
            ordered = be.sort(z)
            s = estimates.cut_of(t, ordered, m, be)
            return xp.where(xp.isnan(t), math.nan, function(ordered, s, m, fit))

        with be.scope():
            shape = np.shape(t) if owner(t) is None else tuple(t.shape)
            flat = np.ravel(t) if owner(t) is None else xp.reshape(t, (-1,))
            wanted = be.asarray(prepare({"t": flat}, "p", -1, None).arrays[0])
            out = self._by_rows(
                rows, xp.broadcast_to(wanted, (self._pairs.m.shape[0], wanted.shape[1]))
            )
            out = xp.reshape(out, (*self._layout.batch, *shape))
            return out[()] if be is NUMPY else out
