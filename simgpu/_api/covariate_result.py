"""What `covariate_fdr` returns."""

from typing import TYPE_CHECKING, NamedTuple

from simgpu._api.covariates import Covariate
from simgpu._api.diagnostics import Doubt
from simgpu._api.layout import Layout
from simgpu._api.result import Result
from simgpu._api.summary import Report, sizes, spread
from simgpu._backend import NUMPY, Array, Backend
from simgpu._backend.memory import by_rows, map_arrays
from simgpu._method.scales import blank_missing
from simgpu._method.step_up import LinearStepUp

if TYPE_CHECKING:
    import pandas as pd


class Decided(NamedTuple):
    """What is kept of a `simgpu._method.covariate.rule.CovariateFit`, whose fields these are."""

    p: Array
    qvalues: Array
    bins: Array
    bin_thresholds: Array
    m: Array


class CovariateAnswer(NamedTuple):
    be: Backend
    layout: Layout
    decided: Decided
    covariates: dict[str, Covariate]
    alpha: float
    #: The doubts about the data, and in words those together with any about its shape.
    doubts: dict[str, Doubt]
    diagnostics: dict[str, str]


class CovariateResult(Result):
    """The answer of `covariate_fdr`. Not for constructing directly.

    Values per hypothesis have the input's shape. Values per problem have the batch's shape, and are
    scalars for one-dimensional input. Every array is a copy, on its backend until `to_numpy`.

    Examples
    --------
    >>> from simgpu import covariate_fdr
    >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
    >>> result.rejected
    array([ True,  True, False])
    """

    def __init__(self, answer: CovariateAnswer) -> None:
        super().__init__(answer.be, answer.layout)
        self._answer, self._decided = answer, answer.decided

    @property
    def rejected(self) -> Array:
        """True for each discovery.

        Returns
        -------
        array of bool
            In the input's shape.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.rejected
        array([ True,  True, False])
        """
        with self._be.scope():
            return self._per_hypothesis(self._decided.qvalues <= self.alpha)

    @property
    def qvalues(self) -> Array:
        """The least level at which each hypothesis is rejected. They serve every α.

        Returns
        -------
        array
            In the input's shape. NaN where nothing was tested.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.qvalues.round(3)
        array([0.002, 0.022, 1.   ])
        """
        return self._per_hypothesis(self._decided.qvalues)

    @property
    def thresholds(self) -> Array:
        """The largest p-value that is rejected with each hypothesis's covariates.

        Returns
        -------
        array
            In the input's shape.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> (result.thresholds >= [0.001, 0.02, 0.8]).tolist()
        [True, True, False]
        """
        be, decided = self._be, self._decided
        with be.scope():
            own = be.pick(decided.bin_thresholds, decided.bins)
            return self._per_hypothesis(blank_missing(own, decided.p, be))

    @property
    def n_rejected(self) -> Array:
        """The number of discoveries.

        Returns
        -------
        int or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> int(result.n_rejected)
        2
        """
        with self._be.scope():
            return self._per_problem(
                self._be.count(self._decided.qvalues <= self.alpha), whole=True
            )

    @property
    def n_bh(self) -> Array:
        """The number that Benjamini–Hochberg finds with no covariate.

        Returns
        -------
        int or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> int(result.n_bh)
        2
        """
        be = self._be

        def count(p: Array) -> Array:
            return be.count(LinearStepUp(blank_missing(p, p, be), be).rejected(self.alpha))

        with be.scope():
            return self._per_problem(by_rows(be, count, self._decided.p), whole=True)

    @property
    def n_tested(self) -> Array:
        """The number of hypotheses whose p-value is not missing.

        Returns
        -------
        int or array
            One for each problem.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> int(result.n_tested)
        3
        """
        return self._per_problem(self._decided.m, whole=True)

    @property
    def alpha(self) -> float:
        """The false discovery rate that was asked for.

        Returns
        -------
        float
            Between 0 and 1.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.alpha
        0.05
        """
        return self._answer.alpha

    @property
    def backend(self) -> str:
        """Where the arrays are: where it ran, or "numpy" after `to_numpy`.

        Returns
        -------
        str
            "numpy", "cupy" or "jax".

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.backend
        'numpy'
        """
        return str(self._be.name)

    @property
    def diagnostics(self) -> dict[str, str]:
        """The reasons to doubt the answer, by name; empty when there is none.

        Returns
        -------
        dict
            A message for each name.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.diagnostics
        {}
        """
        return dict(self._answer.diagnostics)

    def to_numpy(self) -> "CovariateResult":
        """Move the result to the host.

        Returns
        -------
        CovariateResult
            The same answer, in NumPy arrays.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.to_numpy().backend
        'numpy'
        """
        be = self._be
        if be is NUMPY:
            return self
        with be.scope():
            covariates = {
                name: x._replace(values=None if x.values is None else be.to_host(x.values))
                for name, x in self._answer.covariates.items()
            }
            decided = map_arrays(be.to_host, self._decided)
        return CovariateResult(
            self._answer._replace(be=NUMPY, decided=decided, covariates=covariates)
        )

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate ``threshold``, ``qvalue`` and ``rejected``.

        Returns
        -------
        pandas.DataFrame
            A row for each hypothesis, with the input's index if it had one.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.to_frame().columns.tolist()
        ['threshold', 'qvalue', 'rejected']
        """
        return self._frame(threshold=self.thresholds, qvalue=self.qvalues, rejected=self.rejected)

    def summary(self) -> str:
        """Describe the main figures and the diagnostics.

        Returns
        -------
        str
            A few lines of plain text.

        Examples
        --------
        >>> from simgpu import covariate_fdr
        >>> result = covariate_fdr([0.001, 0.02, 0.8], [9, 5, 1])
        >>> result.summary().splitlines()[1]
        '  hypotheses      3'
        """
        return self._report().as_text()

    def _report(self) -> Report:
        be, layout = self._be, self._layout
        with be.scope():
            m, n_rejected, n_bh = map(be.to_host, (self.n_tested, self.n_rejected, self.n_bh))
        figures = sizes(m, layout.shape[layout.axis]) | {
            "covariates": ", ".join(self._answer.covariates),
            "discoveries": spread(n_rejected),
            "BH alone": spread(n_bh),
        }
        title = f"Covariate method at FDR {self.alpha:g} ({be.name})"
        return Report(title=title, figures=figures, doubts=self._answer.diagnostics.values())


def answer_of(result: CovariateResult) -> CovariateAnswer:
    """What lies behind a result, for the plots."""
    return result._answer
