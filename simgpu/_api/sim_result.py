"""What `sim_fdr` returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from simgpu._api.inputs import prepare
from simgpu._api.result import Result
from simgpu._api.sim_fit import SimFit
from simgpu._api.summary import Report
from simgpu._backend import NUMPY, Array, owner
from simgpu._method.decision import RULES

if TYPE_CHECKING:
    import pandas as pd


class SimResult(Result):
    """The answer of `sim_fdr`. Not for constructing directly.

    Values per hypothesis have the input's shape. Values per problem have the batch's shape, and are
    scalars for one-dimensional input. Every array is a copy, on its backend until `to_numpy`.

    Examples
    --------
    >>> from simgpu import sim_fdr
    >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
    >>> result.rejected
    array([ True,  True, False])
    """

    def __init__(self, fit: SimFit) -> None:
        super().__init__(fit.be, fit.layout)
        self._fit = fit

    @property
    def rejected(self) -> Array:
        """True for each discovery.

        Returns
        -------
        array of bool
            In the input's shape.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.rejected
        array([ True,  True, False])
        """
        return self._per_hypothesis(self._fit.decision.rejected)

    @property
    def pvalues(self) -> Array:
        """The single-index p-values p(θ). They are not uniform under a correlated null.

        Returns
        -------
        array
            In the input's shape.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.pvalues.round(3)
        array([0.001, 0.02 , 0.8  ])
        """
        with self._be.scope():
            return self._per_hypothesis(self._fit.pvalues)

    @property
    def qvalues(self) -> Array:
        """The least estimated FDR at which each is rejected, by the chosen direction and rule.

        Returns
        -------
        array
            In the input's shape. NaN where nothing was tested.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.qvalues.round(3)
        array([0.003, 0.03 , 0.8  ])
        """
        with self._be.scope():
            return self._per_hypothesis(self._fit.qvalues)

    @property
    def n_rejected(self) -> Array:
        """The number of discoveries.

        Returns
        -------
        int or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> int(result.n_rejected)
        2
        """
        return self._per_problem(self._fit.decision.n_rejected, whole=True)

    @property
    def n_tested(self) -> Array:
        """m, the number of hypotheses whose p2 is not missing.

        Returns
        -------
        int or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> int(result.n_tested)
        3
        """
        return self._per_problem(self._fit.pairs.m, whole=True)

    @property
    def theta(self) -> Array:
        """The chosen direction: 0 is p1 alone and π/2 is p2 alone.

        Returns
        -------
        float or array
            In radians, one for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> round(float(result.theta), 3)
        1.571
        """
        return self._per_problem(self._fit.decision.theta)

    @property
    def pi0(self) -> Array:
        """The estimated share of true nulls. The guarded method reports it and does not use it.

        Returns
        -------
        float or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> bool(0 < result.pi0 <= 1)
        True
        """
        return self._per_problem(self._fit.decision.pi0)

    @property
    def lambda_(self) -> Array:
        """The λ at which `pi0` was estimated.

        Returns
        -------
        float or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> bool(0 <= result.lambda_ <= 0.5)
        True
        """
        return self._per_problem(self._fit.decision.lambda_)

    @property
    def sigma0(self) -> Array:
        """The null's standard deviation on the normal scale. Only method I uses it.

        Returns
        -------
        float or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> round(float(result.sigma0), 2)
        1.19
        """
        return self._per_problem(self._fit.decision.sigma)

    @property
    def threshold(self) -> Array:
        """The largest rejected value of `pvalues`, or 0 when nothing is rejected.

        Returns
        -------
        float or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> round(float(result.threshold), 3)
        0.02
        """
        with self._be.scope():
            return self._per_problem(self._be.ndtr(self._fit.decision.cut))

    @property
    def rule(self) -> Any:
        """The rule that decided: the paper's method by name, or "mirror", "bh" or "bh_quarter".

        Returns
        -------
        str or array of str
            One for each problem.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> str(result.rule)
        'bh'
        """
        with self._be.scope():
            codes = self._be.to_host(self._fit.decision.rule).astype(int)
        names = np.array(RULES)[codes].reshape(self._layout.batch)
        return names if names.ndim else str(names)

    @property
    def thetas(self) -> Array:
        """The directions that were compared.

        Returns
        -------
        array
            In radians.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.thetas.shape
        (101,)
        """
        with self._be.scope():
            return self._be.copy(self._fit.grids.directions.theta)

    @property
    def counts(self) -> Array:
        """R(θ) at level α′. Under the guarded method, what the mirror count alone would reject.

        Returns
        -------
        array of int
            For each problem, one for each of `thetas`.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.counts.shape
        (101,)
        """
        xp = self._be.xp
        with self._be.scope():
            return xp.reshape(xp.astype(self._fit.counts, xp.int64), (*self._layout.batch, -1))

    @property
    def alpha(self) -> float:
        """The false discovery rate that was asked for.

        Returns
        -------
        float
            Between 0 and 1.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.alpha
        0.05
        """
        return self._fit.settings.alpha

    @property
    def method(self) -> str:
        """The method that was asked for.

        Returns
        -------
        str
            "guarded", "parametric" or "nonparametric".

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.method
        'guarded'
        """
        return self._fit.settings.method

    @property
    def backend(self) -> str:
        """Where the arrays are: where it ran, or "numpy" after `to_numpy`.

        Returns
        -------
        str
            "numpy", "cupy" or "jax".

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.backend
        'numpy'
        """
        return str(self._be.name)

    @property
    def engine(self) -> str:
        """The engine that ran: "array" or "fused".

        Returns
        -------
        str
            The name that `sim_fdr` takes as ``engine``.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.engine in ("array", "fused")
        True
        """
        return self._fit.engine

    @property
    def diagnostics(self) -> dict[str, str]:
        """The reasons to doubt the answer, by name; empty when there is none.

        Returns
        -------
        dict
            A message for each name.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.diagnostics
        {}
        """
        return dict(self._fit.diagnostics)

    def fdr(self, t: Any) -> Array:
        """Estimate the FDR of rejecting ``pvalues <= t``.

        Parameters
        ----------
        t : float or array_like
            Thresholds for `pvalues`.

        Returns
        -------
        float or array
            For each problem, one for each threshold.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> round(float(result.fdr(0.03)), 3)
        0.045
        """
        return self._at_thresholds(t, self._fit.fdr)

    def null_cdf(self, t: Any) -> Array:
        """Estimate the null distribution function of `pvalues` at `t`.

        Parameters
        ----------
        t : float or array_like
            Thresholds for `pvalues`.

        Returns
        -------
        float or array
            For each problem, one for each threshold.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> round(float(result.null_cdf(0.03)), 3)
        0.03
        """
        return self._at_thresholds(t, self._fit.null_cdf)

    def to_numpy(self) -> "SimResult":
        """Move the result to the host.

        Returns
        -------
        SimResult
            The same answer, in NumPy arrays.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.to_numpy().backend
        'numpy'
        """
        return self if self._be is NUMPY else SimResult(self._fit.on_host())

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate ``sim_pvalue``, ``qvalue`` and ``rejected``.

        Returns
        -------
        pandas.DataFrame
            A row for each hypothesis, with the input's index if it had one.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.to_frame().columns.tolist()
        ['sim_pvalue', 'qvalue', 'rejected']
        """
        return self._frame(sim_pvalue=self.pvalues, qvalue=self.qvalues, rejected=self.rejected)

    def summary(self) -> str:
        """Describe the main figures and the diagnostics.

        Returns
        -------
        str
            A few lines of plain text.

        Examples
        --------
        >>> from simgpu import sim_fdr
        >>> result = sim_fdr([0.01, 0.2, 0.9], [0.001, 0.02, 0.8])
        >>> result.summary().splitlines()[1]
        '  hypotheses      3'
        """
        return self._report().as_text()

    def _report(self) -> Report:
        return self._fit.report()

    def _at_thresholds(self, t: Any, estimate: Callable[[Array], Array]) -> Array:
        be, xp = self._be, self._be.xp
        with be.scope():
            shape = np.shape(t) if owner(t) is None else tuple(t.shape)
            flat = np.ravel(t) if owner(t) is None else xp.reshape(t, (-1,))
            (thresholds,) = prepare({"t": flat}, "p", -1, None).arrays
            out = xp.reshape(estimate(be.asarray(thresholds)), (*self._layout.batch, *shape))
            return out[()] if be is NUMPY else out


def fit_of(result: SimResult) -> SimFit:
    """What lies behind a result, for the plots."""
    return result._fit
