"""`covariate_fdr`: validate, pick an engine, run the method and assemble the answer."""

import math
from typing import Any

from simgpu import _engines
from simgpu._api import diagnostics
from simgpu._api.covariate_result import CovariateAnswer, CovariateResult, Decided
from simgpu._api.covariates import Covariate, arrays_of, prepare_covariates
from simgpu._api.inputs import prepare
from simgpu._api.layout import LAST_AXIS
from simgpu._backend import Array, Backend, BackendName, HostArray, resolve
from simgpu._backend.memory import budget, in_chunks, join
from simgpu._engines import EngineName
from simgpu._method.covariate import bins, rule
from simgpu._method.scales import SCALES, Scale, to_p
from simgpu._util import checks
from simgpu._util.errors import warn

_MESSAGES = {
    "all_missing": "Every p-value is missing (NaN), so nothing was tested.",
    "filtered": diagnostics.FILTERED,
    "rounded_to_zero": (
        "Some p-values are 0 and the next smallest are tied, as when p is rounded or is a share of "
        "permutations. Such a 0 overstates the evidence, for any method. Export more digits, or "
        "use (1 + count) / (1 + permutations)."
    ),
}


def made_from_test_message(names: list[str], *, is_used: bool = False) -> str:
    outcome = "no covariate was used and the answer is Benjamini-Hochberg's"
    return (
        f"The covariate {' and '.join(map(repr, names))} looks made from the test itself, like a "
        "fold change, a statistic or an adjusted p-value. Null p-values are not uniform given such "
        f"a covariate, so {'the FDR is not controlled' if is_used else outcome}. Use one "
        "that is known before the test, such as a mean count or an overall variance."
    )


def _evidence(fit: rule.CovariateFit, be: Backend) -> Array:
    """For each row: m, the p above 1/2, whether zeros look rounded, and each covariate's flag."""
    xp, p = be.xp, fit.p
    n_above_half = fit.m - be.count(p <= 0.5)[:, None]
    is_zero = p == 0
    smallest = be.smallest(xp.where(is_zero, math.inf, p))[:, None]
    is_coarse = (
        (be.count(p == smallest)[:, None] > 1) & (smallest * fit.m > 0.1) & (smallest <= 0.01)
    )
    rounded = is_coarse & (be.count(is_zero)[:, None] > 0)
    flags = xp.astype(xp.concat([rounded, fit.made_from_test], axis=-1), xp.float64)
    return xp.concat([fit.m, n_above_half, flags], axis=-1)


def _judge(table: HostArray, names: list[str]) -> dict[str, diagnostics.Doubt]:
    m, n_above_half, rounded, *made_from_test = table.T
    flags = {
        "all_missing": m == 0,
        "filtered": diagnostics.looks_filtered(m, n_above_half),
        "rounded_to_zero": rounded,
    }
    doubts = diagnostics.raised(flags, _MESSAGES)
    suspects = [name for name, flag in zip(names, made_from_test, strict=True) if flag.any()]
    if suspects:
        doubts["made_from_test"] = diagnostics.Doubt(
            made_from_test_message(suspects), sum(made_from_test) > 0
        )
    return doubts


def _binned(covariate: Covariate, rows: slice, tested: Array, be: Backend) -> bins.Binned:
    values = covariate.values if covariate.values.shape[0] == 1 else covariate.values[rows, :]
    reduce = bins.bin_numbers if covariate.labels is None else bins.bin_labels
    return reduce(be.xp.broadcast_to(values, tested.shape), tested, be)


def covariate_fdr(
    pvalues: Any,
    covariates: Any,
    alpha: float = 0.05,
    *,
    scale: Scale = "p",
    axis: int = LAST_AXIS,
    backend: BackendName | None = None,
    engine: EngineName = "auto",
    max_memory: int | None = None,
) -> CovariateResult:
    """Control the false discovery rate of p-values, with thresholds learned from side information.

    A discovery is a claim about its p-value alone. The covariates only decide which hypotheses get
    the more generous thresholds, and there is no need to say which way they point. The FDR is at
    most `alpha` for any number of hypotheses, if null p-values are independent, and uniform or
    conservative whatever the covariates.

    Parameters
    ----------
    pvalues : array_like
        One for each hypothesis. NaN leaves a hypothesis out. Axes other than `axis` are a batch of
        separate problems.
    covariates : array_like, dict or pandas.DataFrame
        One covariate, or several by name. Each holds numbers or labels, in the shape of `pvalues`
        or along its `axis`. Missing values, infinities and ties are allowed. A covariate made from
        the test itself, such as a fold change, gets Benjamini–Hochberg and a warning.
    alpha : float
        The false discovery rate to control, in (0, 1). The q-values do not depend on it.
    scale : {"p", "z", "neglog10"}
        What `pvalues` holds. For "z", large positive values are evidence.
    axis : int
        The axis along which the hypotheses lie.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where to compute. None follows the input.
    engine : {"auto", "array", "fused"}
        As in `sim_fdr`.
    max_memory : int, optional
        Bytes of working memory, besides the input and the result.

    Returns
    -------
    CovariateResult
        Its arrays are on the backend that computed them.

    Raises
    ------
    ValueError
        For bad values or options, naming the value and its position.
    BackendError
        When the requested backend cannot run on this machine.

    Warns
    -----
    SimWarning
        Once, listing every reason found to doubt the answer.

    References
    ----------
    Lei and Fithian, "AdaPT: an interactive procedure for multiple testing with side information",
    JRSS B 80(4), 2018. Chao and Fithian, "AdaPT-GMM", 2021. The manual's page on methods has this
    variant's steps and proof.

    Examples
    --------
    >>> import simgpu
    >>> data = simgpu.datasets.leukemia()
    >>> result = simgpu.covariate_fdr(data["pvalue"], data["sd"])
    >>> int(result.n_rejected), int(result.n_bh)
    (326, 169)
    """
    alpha = checks.level("alpha", alpha)
    checks.choice("scale", scale, SCALES)
    limit = None if max_memory is None else checks.whole_number("max_memory", max_memory, 1)
    be = resolve(backend, pvalues, *arrays_of(covariates))
    inputs = prepare({"pvalues": pvalues}, scale, axis, be)
    named = prepare_covariates(covariates, pvalues, inputs)
    (values,) = inputs.arrays
    n_rows, size = values.shape
    runner = _engines.choose(engine, be, n_rows * _engines.fitting_work())
    need = rule.working_bytes(size, len(named))

    def work(rows: slice, _: int) -> tuple[Decided, Array]:
        p = to_p(values[rows, :], scale, be)
        tested = ~be.xp.isnan(p)
        binned = [_binned(covariate, rows, tested, runner.be) for covariate in named.values()]
        fit = rule.fit_covariates(p, binned, runner.be)
        decided = Decided(
            p=fit.p,
            qvalues=fit.qvalues,
            bins=be.xp.astype(fit.bins, be.xp.int8),
            bin_thresholds=rule.bin_thresholds(fit, alpha, runner.be),
            m=fit.m,
        )
        return decided, _evidence(fit, be)

    with be.scope():
        allowed = budget(be, limit, need, streaming=True)
        decided, table = join(be, in_chunks(be, work, n_rows, need, allowed))
        doubts = _judge(be.to_host(table), list(named))
        # Only one problem can be plotted, so only then are the covariates' values kept.
        kept = {
            name: covariate._replace(values=be.copy(covariate.values) if n_rows == 1 else None)
            for name, covariate in named.items()
        }
    messages = inputs.doubts | diagnostics.in_words(doubts)
    warn(messages.values())
    answer = CovariateAnswer(
        be=be,
        layout=inputs.layout,
        decided=decided,
        covariates=kept,
        alpha=alpha,
        doubts=doubts,
        diagnostics=messages,
    )
    return CovariateResult(answer)
