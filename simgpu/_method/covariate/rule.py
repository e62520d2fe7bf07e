"""The covariate method, step by step. docs/methods.md has the proof.

A cell is a bin of the covariate and a band of the masked value. Cells are revealed in the order of
a learned index, and the large p-values still masked estimate the false discoveries among the small.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from simgpu._backend import Array, Backend, elementwise
from simgpu._method.covariate import dependence, masking, model
from simgpu._method.covariate.bins import BINS, Binned, bin_numbers, smoothers
from simgpu._method.covariate.masking import BANDS, Cells, Masked
from simgpu._method.scales import MISSING, blank_missing, clamp, mark_missing
from simgpu._method.sim.threshold import least_fdr

_CELLS = BINS * BANDS

# The index is rounded to one of this many levels, each this wide, and a level is revealed at once.
_LEVELS = 1024
_LEVEL_WIDTH = 0.02
# The model is fitted again once the cells with an index below each of these are revealed.
_REFITS = (math.log(0.5), math.log(2.0))
_STEPS = _LEVELS * (len(_REFITS) + 1)

# Several covariates are compared by their index in this band, the middle one.
_TYPICAL_BAND = BANDS // 2


class CovariateFit(NamedTuple):
    """The answer for every α at once."""

    #: (batch, hypotheses): p-values, with MISSING where untested; q-values, with NaN there.
    p: Array
    qvalues: Array
    #: (batch, hypotheses): the bin of the covariate, or of several covariates' combined index.
    bins: Array
    #: (batch, BINS, BANDS): the q-value of any small p in each cell, or a bound on it in band 0.
    cell_qvalues: Array
    #: (batch, BANDS): each band's upper end.
    edges: Array
    #: (batch, 1): the hypotheses tested, and the estimated nulls for each unit of p in band 0.
    m: Array
    null_density: Array
    #: (batch, covariates): true for a covariate made from the test. Such a row is decided by BH.
    made_from_test: Array


class _Learner:
    """Step 2: the index of each cell of one covariate, as more and more cells are revealed."""

    def __init__(self, covariate: Binned, shape: model.Shape, be: Backend) -> None:
        self._shape, self._be = shape, be
        self._candidates = be.asarray(smoothers(covariate.ordered))
        self._weights = model.start_weights(covariate.bins.shape[0], self._candidates.shape[0], be)
        self._penalties: Array = None

    def index(self, cells: Cells, is_masked: Array) -> Array:
        """(batch, BINS, BANDS). Each fit starts from the weights of the one before."""
        be, probabilities = self._be, self._shape.probabilities
        counts = model.outcome_counts(cells, is_masked, be)
        if self._penalties is None:
            self._penalties = model.penalties(counts, self._candidates, be)
        self._weights = model.smoothed_em(
            counts, probabilities, self._weights, self._candidates, be
        )
        weights = model.best_candidate(counts, probabilities, self._weights, self._penalties, be)
        return model.log_index(weights, self._shape, be)


def _single_index(
    covariates: Sequence[Binned],
    masked: Masked,
    shape: model.Shape,
    be: Backend,
) -> Binned:
    """Several covariates become one: the sum of the indexes that each gives alone."""
    if len(covariates) == 1:
        return covariates[0]
    xp = be.xp
    total = xp.zeros_like(covariates[0].bins)
    for covariate in covariates:
        cells = masking.count_cells(covariate.bins, masked, be)
        index = _Learner(covariate, shape, be).index(cells, cells.n_small >= 0)
        typical = xp.round(index[..., _TYPICAL_BAND] / _LEVEL_WIDTH)
        total = total + be.pick(typical, covariate.bins)
    return bin_numbers(total, covariates[0].bins < BINS, be)


@elementwise
def _reveal(step: Array, band: Array, index: Array, stage: int, limit: float, be: Backend) -> Array:
    """Give a step to each masked cell whose index is below the limit. Band 0 stays masked."""
    level = clamp(be.xp.floor(index / _LEVEL_WIDTH), -_LEVELS / 2, _LEVELS / 2 - 1, be)
    is_revealed = (step == _STEPS) & (band > 0) & (level < limit / _LEVEL_WIDTH)
    return be.xp.where(is_revealed, level + (stage + 0.5) * _LEVELS, step)


def _order_of_revealing(cells: Cells, learner: _Learner, be: Backend) -> Array:
    """Step 3: (batch, BINS, BANDS), the step at which each cell is revealed, or else _STEPS."""
    step = be.full(cells.n_small.shape, _STEPS)
    band = be.arange(0, BANDS)
    for stage, limit in enumerate((*_REFITS, _LEVELS * _LEVEL_WIDTH)):
        step = _reveal(step, band, learner.index(cells, step == _STEPS), stage, limit, be)
    return step


@elementwise
def estimated_fdp(n_large: Array, n_small: Array, stretch: Array, be: Backend) -> Array:
    """Estimate the false discovery proportion, adding one as Barber and Candès (2015) do."""
    return (1 + n_large) / (stretch * be.xp.maximum(n_small, 1e-100))


def _cell_qvalues(cells: Cells, step: Array, stretch: Array, be: Backend) -> Array:
    """Step 4: the least estimated FDP at any time when the cell is still masked."""
    xp = be.xp
    flat_step = xp.reshape(step, (-1, _CELLS))

    def still_masked(counts: Array) -> Array:
        return be.suffix_sum(be.tally(flat_step, _STEPS + 1, xp.reshape(counts, (-1, _CELLS))))

    fdp = estimated_fdp(still_masked(cells.n_large), still_masked(cells.n_small), stretch, be)
    least_so_far = xp.flip(be.suffix_min(xp.flip(xp.minimum(fdp, 1.0), axis=-1)), axis=-1)
    return xp.reshape(be.pick(least_so_far, flat_step), step.shape)


@elementwise
def _cell_if_small(bins: Array, kind: Array, be: Backend) -> Array:
    """A small p-value's cell. Any other p-value gets the place after the last cell."""
    return be.xp.where(kind < BANDS, bins * BANDS + kind, float(_CELLS))


def fit_covariates(p: Array, covariates: Sequence[Binned], be: Backend) -> CovariateFit:
    """Fit (batch, hypotheses) p-values, with NaN where untested."""
    xp = be.xp
    p, m = mark_missing(p, be)
    ranges = dependence.ranges_of(p, be)
    made_from_test = xp.stack(
        [dependence.made_from_the_test(covariate, ranges, be) for covariate in covariates], axis=-1
    )
    del ranges
    use_bh = xp.any(made_from_test, axis=-1, keepdims=True)

    masked = masking.mask(p, m, [covariate.bins for covariate in covariates], be)
    shape = model.shape_of(masked, be)
    covariate = _single_index(covariates, masked, shape, be)
    cells = masking.count_cells(covariate.bins, masked, be)
    step = _order_of_revealing(cells, _Learner(covariate, shape, be), be)
    cell_qvalues = _cell_qvalues(cells, step, masked.stretch, be)
    cell_qvalues = xp.where(use_bh[..., None], 1.0, cell_qvalues)
    by_cell = xp.concat([xp.reshape(cell_qvalues, (-1, _CELLS)), xp.ones_like(m)], axis=-1)
    qvalues = be.pick(by_cell, _cell_if_small(covariate.bins, masked.kind, be))

    # Step 5: within band 0, a step-up on the p-values themselves. With a band 0 that holds every
    # p-value, and m for the density of nulls, that is Benjamini and Hochberg's procedure.
    large_in_first = xp.sum(cells.n_large[..., 0], axis=-1, keepdims=True)
    null_density = (1 + large_in_first) / (masked.stretch * masked.edges[:, :1])
    null_density = xp.where(use_bh, m, null_density)
    edges = xp.where(use_bh, 1.0, masked.edges)
    del masked
    in_first = p <= edges[:, :1]
    some = be.columns(in_first)
    candidates = xp.where(some.take(in_first), some.take(p), MISSING)
    by_step_up = least_fdr(candidates, lambda ordered: null_density * ordered, be)
    qvalues = some.restore(xp.minimum(some.take(qvalues), by_step_up), qvalues)
    return CovariateFit(
        p=p,
        qvalues=blank_missing(qvalues, p, be),
        bins=covariate.bins,
        cell_qvalues=cell_qvalues,
        edges=edges,
        m=m,
        null_density=null_density,
        made_from_test=made_from_test,
    )


def bin_thresholds(fit: CovariateFit, alpha: float, be: Backend) -> Array:
    """(batch, BINS): the p-value up to which a hypothesis in each bin is rejected at this level."""
    xp, first_edge = be.xp, fit.edges[:, :1]
    rejected = fit.qvalues <= alpha
    n_rejected = xp.maximum(be.count(rejected)[:, None], 1.0)
    # Step 5's line, held just under itself so that rounding cannot put an accepted p below it.
    line = xp.minimum(alpha * (1 - 1e-12) * n_rejected / fit.null_density, first_edge)
    largest = be.largest(xp.where(rejected & (fit.p <= first_edge), fit.p, 0.0))[:, None]
    passed = xp.where(fit.cell_qvalues <= alpha, fit.edges[:, None, :], 0.0)
    return xp.maximum(xp.max(passed, axis=-1), xp.maximum(line, largest))


def working_bytes(size: int, n_covariates: int) -> int:
    """The working memory of one row."""
    return (120 + 8 * n_covariates) * size + 160 * _CELLS
