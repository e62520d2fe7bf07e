"""A contrast in a linear model, and its t statistic with no assumption of equal variances.

The estimate is that of least squares. Its variance is the sandwich estimate with the correction for
leverage of Bell and McCaffrey (Survey Methodology 28(2), 2002), known as CR2, and as HC2 when every
row is its own block. For one mean that gives Student's t, and for two groups Welch's. On the host.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simgpu._backend import HostArray

#: Of quantities that are at most 1, anything smaller than this is rounding.
NEGLIGIBLE = 1e-8
# Voxels are fitted so many values at a time, in float64.
_VALUES_AT_ONCE = 2**18
# The groups' variances are compared in an evenly spaced sample of about this many voxels.
_SAMPLE = 2**12


class Solution(NamedTuple):
    """The model solved for each of some sets of rows. A row that is left out has zeros."""

    #: (sets, rows, columns): an orthonormal basis of the fitted values.
    basis: HostArray
    #: (sets, rows): the estimate is the sum of these times the data.
    weights: HostArray
    #: (sets, rows): the weights corrected for leverage. The estimate's variance is the sum over
    #: blocks of the square of these times the residuals.
    corrected: HostArray
    #: (sets,): whether the contrast can be estimated, and whether its variance can.
    is_estimable: HostArray
    has_variance: HostArray


def _inverse_roots(eigenvalues: HostArray) -> HostArray:
    """1 / √x, and 0 for a dimension that is not there."""
    return np.asarray((eigenvalues > NEGLIGIBLE) / np.sqrt(np.maximum(eigenvalues, NEGLIGIBLE)))


def _corrected(weights: HostArray, basis: HostArray, blocks: HostArray) -> HostArray:
    """Each block's weights times (I − H)^(−1/2), where H is its part of the hat matrix."""
    corrected = np.empty_like(weights)
    by_block = np.argsort(blocks, kind="stable")
    sizes = np.bincount(blocks)[blocks[by_block]]
    for size in np.unique(sizes):
        rows = by_block[sizes == size].reshape(-1, size)
        hat = basis[:, rows] @ basis[:, rows].mT
        if size == 1:
            corrected[:, rows] = weights[:, rows] * _inverse_roots(1 - hat[..., 0])
            continue
        eigenvalues, vectors = np.linalg.eigh(np.eye(size) - hat)
        correction = vectors * _inverse_roots(eigenvalues)[..., None, :] @ vectors.mT
        corrected[:, rows] = (correction @ weights[:, rows, None])[..., 0]
    return corrected


@dataclass(frozen=True, eq=False)
class LinearModel:
    #: (rows, columns), and a weight for each column. The columns may be collinear.
    matrix: HostArray
    contrast: HostArray
    #: (rows,): numbers from 0. Rows in different blocks are independent.
    blocks: HostArray

    @cached_property
    def _orthonormal(self) -> tuple[HostArray, HostArray, bool]:
        """The same model with orthonormal columns, and whether its contrast is the same too."""
        lengths = np.maximum(np.linalg.norm(self.matrix, axis=0), 1e-300)
        basis, singular, axes = np.linalg.svd(self.matrix / lengths, full_matrices=False)
        kept, wanted = singular > NEGLIGIBLE, self.contrast / lengths
        along_axes = axes[kept] @ wanted
        is_estimable = along_axes @ along_axes > (1 - NEGLIGIBLE) * (wanted @ wanted)
        contrast = along_axes / singular[kept]
        return basis[:, kept], contrast / (np.linalg.norm(contrast) or 1.0), bool(is_estimable)

    def solve(self, is_present: HostArray) -> Solution:
        """``is_present`` is (sets, rows)."""
        whole_basis, contrast, is_estimable = self._orthonormal
        matrix = whole_basis * is_present[..., None]
        eigenvalues, vectors = np.linalg.eigh(matrix.mT @ matrix)
        inverse_roots, along_vectors = _inverse_roots(eigenvalues), contrast @ vectors
        basis = matrix @ (vectors * inverse_roots[:, None, :])
        weights = (basis @ (along_vectors * inverse_roots)[..., None])[..., 0]
        corrected = _corrected(weights, basis, self.blocks)

        # With equal variances the sandwich is unbiased, unless a row decides its own fitted value.
        true_variance = (weights**2).sum(axis=1)
        fitted = self.block_sums(corrected[:, None, :] * basis.mT)
        expected_variance = (corrected**2).sum(axis=1) - (fitted**2).sum(axis=(1, 2))
        share_seen = expected_variance / np.maximum(true_variance, 1e-300)
        return Solution(
            basis=basis,
            weights=weights,
            # Such a row is taken to vary as the others do, so that there is still a t to show.
            corrected=corrected / np.sqrt(np.maximum(share_seen, NEGLIGIBLE))[:, None],
            is_estimable=is_estimable & ((along_vectors**2 * (inverse_roots == 0)).sum(1) < 1e-6),
            has_variance=share_seen > 1 - 1e-6,
        )

    @cached_property
    def complete(self) -> Solution:
        """The solution with every row."""
        return self.solve(np.ones((1, len(self.blocks)), bool))

    @cached_property
    def n_blocks(self) -> int:
        return int(self.blocks.max()) + 1

    @property
    def has_nuisance(self) -> bool:
        """Whether anything is fitted when the contrast is 0."""
        return bool(self.complete.basis.shape[-1] > 1)

    def block_sums(self, values: HostArray) -> HostArray:
        """Along the last axis, in an order of its own."""
        if self.n_blocks == len(self.blocks):
            return values
        by_block = np.argsort(self.blocks, kind="stable")
        starts = np.searchsorted(self.blocks[by_block], np.arange(self.n_blocks))
        return np.asarray(np.add.reduceat(values[..., by_block], starts, axis=-1))

    @cached_property
    def sandwich_terms(self) -> HostArray:
        """(blocks, rows): the estimate's variance is the sum of squares of these times the data."""
        by_block = self.block_sums(np.diag(self.complete.corrected[0])).T
        return _residuals(by_block, self.complete.basis)

    @cached_property
    def groups(self) -> HostArray:
        """(rows,): a number for each group that the contrast compares. A slope has one group."""
        roles = self.matrix @ self.contrast
        roles = np.round(roles / (np.abs(roles).max() or 1.0), 6)
        _, groups, sizes = np.unique(roles, return_inverse=True, return_counts=True)
        return np.asarray(groups * (sizes.min() > 1 and len(sizes) <= 4))


class VoxelFits(NamedTuple):
    """For each voxel. t is NaN where there is nothing to test."""

    t: HostArray
    #: The degrees of freedom that are left to it, as a share of those with every row.
    df_share: HostArray


def _residuals(data: HostArray, basis: HostArray) -> HostArray:
    """Of (voxels, rows), with one basis for all or one for each."""
    if len(basis) == 1:
        return np.asarray(data - data @ basis[0] @ basis[0].T)
    return np.asarray(data - (data[:, None, :] @ basis @ basis.mT)[:, 0])


def _effective_rows(model: LinearModel, solution: Solution) -> HostArray:
    """So many blocks of equal weight would estimate the variance as precisely."""
    shares = model.block_sums(solution.corrected**2)
    return np.asarray(shares.sum(axis=1) ** 2 / np.maximum((shares**2).sum(axis=1), 1e-300))


def _fit(model: LinearModel, solution: Solution, data: HostArray) -> tuple[HostArray, HostArray]:
    """t, and the null model's residuals at unit length."""
    weights = solution.weights
    estimate = np.vecdot(data, weights)
    residuals = _residuals(data, solution.basis)
    by_block = model.block_sums(solution.corrected * residuals)
    t = estimate / np.sqrt(np.maximum(np.vecdot(by_block, by_block), 1e-300))

    # The null model fits all that the full model does, but for the contrast.
    residuals += (estimate / np.maximum(np.vecdot(weights, weights), 1e-300))[:, None] * weights
    length = np.sqrt(np.vecdot(residuals, residuals))
    is_left = length > NEGLIGIBLE * np.sqrt(np.vecdot(data, data))
    residuals *= (is_left / np.maximum(length, 1e-300))[:, None]
    return np.where(is_left, t, np.nan), residuals


def fit_voxels(model: LinearModel, values: HostArray) -> VoxelFits:
    """Fit (voxels, rows), each voxel with the rows that are not NaN there.

    The values are **replaced** by the null model's residuals at unit length, and by 0 for NaN.
    """
    t, df_share = np.empty(len(values)), np.ones(len(values))
    is_complete = ~np.isnan(values.sum(axis=1, dtype=float))
    step = max(1, _VALUES_AT_ONCE // values.shape[1])
    complete, incomplete = np.flatnonzero(is_complete), np.flatnonzero(~is_complete)
    for start in range(0, len(complete), step):
        some = complete[start : start + step]
        t[some], values[some] = _fit(model, model.complete, values[some].astype(float))

    all_rows = _effective_rows(model, model.complete)
    step = max(1, step // model.matrix.shape[1])
    for start in range(0, len(incomplete), step):
        some = incomplete[start : start + step]
        solution = model.solve(~np.isnan(values[some]))
        own_t, values[some] = _fit(model, solution, np.nan_to_num(values[some]).astype(float))
        t[some] = np.where(solution.is_estimable & solution.has_variance, own_t, np.nan)
        df_share[some] = (_effective_rows(model, solution) - 1) / np.maximum(all_rows - 1, 1e-300)
    return VoxelFits(t=t, df_share=np.clip(df_share, NEGLIGIBLE, 1.0))


def row_variances(model: LinearModel, null_residuals: HostArray) -> HostArray:
    """(rows,): each group's variance over the whole map, at most 1, by the method of moments."""
    members = np.equal.outer(np.unique(model.groups), model.groups).astype(float)
    if len(members) == 1:
        return np.ones(len(model.groups))
    sample = null_residuals[:: 1 + len(null_residuals) // _SAMPLE].astype(float)
    squares = _residuals(sample, model.complete.basis) ** 2
    # A residual mixes the rows' noise, so its mean square mixes the groups' variances.
    mixing = _residuals(np.eye(len(model.groups)), model.complete.basis) ** 2
    variances = np.ones(len(members))
    # Voxels count alike once each is scaled by its own variance, which depends on the answer. Each
    # round leaves about 2 / df of the error.
    for _ in range(4):
        expected = np.maximum(mixing @ (variances @ members), NEGLIGIBLE)
        mean_squares = squares.T @ (1 / np.maximum(squares @ (1 / expected), 1e-300))
        variances = np.linalg.lstsq(members @ mixing @ members.T, members @ mean_squares)[0]
        variances = np.maximum(variances / (variances.max() or 1.0), 1e-3)
    return np.asarray(variances @ members)


def degrees_of_freedom(model: LinearModel, variances: HostArray) -> float:
    """Satterthwaite's, for rows with these variances: n − 1 for a mean, and Welch's for two."""
    covariance = model.sandwich_terms * variances @ model.sandwich_terms.T
    df = np.trace(covariance) ** 2 / max((covariance**2).sum(), 1e-300)
    return max(round(float(df), 6), 1.0)
