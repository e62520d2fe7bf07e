"""The rule for a group of subjects. docs/maps.md gives it as numbered steps, with the reasons.

Each voxel's values are scaled to unit length, which no resample changes. Its t statistic under any
resample is then an increasing function of one dot product, so a batch of resamples is one matrix
product. The same goes for the subjects' images once each is averaged over a neighbourhood.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simgpu._backend import NUMPY, Array, Backend, HostArray
from simgpu._backend.memory import in_chunks
from simgpu._method.distributions import t_size_of
from simgpu._method.neighbours import Neighbourhood
from simgpu._method.scales import clamp

#: The widths that are compared, as rounds of averaging each voxel with its neighbours. In a volume
#: they are close to Gaussians with a standard deviation of 0, 0.75, 1.2 and 1.85 voxels.
ROUNDS = (0, 2, 5, 12)

# Indexes are counted in so many bins, between the values whose two-sided p-values are these.
_BINS = 384
_P_RANGE = (0.5, 1e-13)
# Thresholds of different widths are matched by their mean null count, at so many values of it.
_LEVELS = 384
# Two float32 sums of the same terms can differ by about this share.
_ROUNDING = 1e-5


class Design(NamedTuple):
    #: (resamples, subjects): each subject's weight. The first row is the data as they are.
    weights: HostArray
    #: Whether the rows are every resample that there is.
    is_complete: bool
    #: The subjects' mean is removed first, which costs a degree of freedom.
    has_groups: bool


class _Observed(NamedTuple):
    """The data as they are, on the host, with a value for each point."""

    #: Its own index, made positive if the test is two-sided, and whether that passes the gate.
    own: HostArray
    passes: HostArray
    #: For each width, the bin of its index: taken along its own sign if it passes, else in size.
    bins: list[HostArray]


class GroupFit(NamedTuple):
    #: On the host, for each point.
    qvalues: HostArray
    fwe_pvalues: HostArray
    #: The rounds of averaging that were chosen.
    rounds: int


def design_of(in_second: HostArray | None, n: int, n_permutations: int, seed: int) -> Design:
    """Sign flips, or permutations of two groups. They are drawn on the host, for every backend."""
    rng = np.random.default_rng(seed)
    if in_second is None:
        if is_complete := 2**n <= n_permutations + 1:
            flips = np.arange(2**n)[:, None] >> np.arange(n) & 1
        else:
            flips = np.vstack([np.zeros(n, int), rng.integers(0, 2, (n_permutations, n))])
        return Design(weights=1.0 - 2.0 * flips, is_complete=is_complete, has_groups=False)
    size = int(in_second.sum())
    if is_complete := math.comb(n, size) <= n_permutations + 1:
        subjects = np.argsort(~in_second, kind="stable")
        members = np.zeros((math.comb(n, size), n))
        np.put_along_axis(
            members, np.array(list(itertools.combinations(subjects, size))), 1, axis=1
        )
    else:
        members = np.vstack(
            [in_second, rng.permuted(np.tile(in_second, (n_permutations, 1)), axis=1)]
        )
    share = size / n
    weights = (members - share) / math.sqrt(share * (1 - share))
    return Design(weights=weights, is_complete=is_complete, has_groups=True)


def _index_of_p(p: HostArray, n: int, has_groups: bool) -> HostArray:
    """The dot product whose t statistic, with so many subjects, has this two-sided p-value."""
    ratio = t_size_of(p[None, :], float(n - 1 - has_groups), NUMPY)[0]
    return np.asarray(math.sqrt(n) * ratio / np.hypot(1, ratio))


def _unit_length(values: Array, be: Backend) -> Array:
    length = be.xp.sqrt(be.xp.sum(values * values, axis=0))
    return values / be.xp.maximum(length, 1e-30)


def _averaged(values: Array, neighbourhood: Neighbourhood, be: Backend) -> list[Array]:
    """(subjects, points) at each width. Subjects go a few at a time, to stay within cache."""
    xp = be.xp
    share = 1 / (1 + neighbourhood.total(xp.ones_like(values[:1, :])))
    size = max(1, (be.cache_bytes or 2**30) // (32 * values.shape[1]))
    parts: dict[int, list[Array]] = {rounds: [] for rounds in ROUNDS[1:]}
    for start in range(0, values.shape[0], size):
        some = values[start : min(start + size, values.shape[0]), :]
        for rounds in range(1, ROUNDS[-1] + 1):
            some = (some + neighbourhood.total(some)) * share
            if rounds in parts:
                parts[rounds].append(some)
    return [
        values,
        *(_unit_length(xp.concat(parts.pop(rounds), axis=0), be) for rounds in ROUNDS[1:]),
    ]


class _Counter:
    """Counts, for resamples and widths, the voxels that pass each threshold."""

    def __init__(
        self, images: list[Array], gates: Array, span: HostArray, two_sided: bool, be: Backend
    ) -> None:
        self._images, self._gates, self._two_sided, self._be = images, gates, two_sided, be
        self._low, self._per_unit = float(span[0]), _BINS / float(span[1] - span[0])

    def _bin_of(self, index: Array) -> Array:
        """From 0, for an index that passes no threshold, to _BINS."""
        be = self._be
        position = (be.xp.astype(index, be.xp.float64) - self._low) * self._per_unit
        return clamp(be.xp.ceil(position), 0.0, float(_BINS), be)

    def observed(self, weights: Array) -> _Observed:
        be, xp = self._be, self._be.xp
        indexes = [xp.astype((weights @ image)[0, :], xp.float64) for image in self._images]
        own = xp.abs(indexes[0]) if self._two_sided else indexes[0]
        passes = own >= self._gates
        if self._two_sided:
            sign = be.sign(indexes[0])
            indexes = [xp.where(passes, index * sign, xp.abs(index)) for index in indexes]
        bins = [be.to_host(self._bin_of(index)).astype(int) for index in indexes]
        return _Observed(own=be.to_host(own), passes=be.to_host(passes), bins=bins)

    def resampled(self, weights: Array) -> tuple[Array, Array]:
        """(resamples, widths, _BINS + 1) counts from each bin up, and each resample's maximum."""
        be, xp = self._be, self._be.xp
        own = weights @ self._images[0]
        size = xp.abs(own) if self._two_sided else own
        rows, points = own.shape
        passes = xp.reshape(size >= self._gates, (1, -1))
        some = be.columns(passes)
        passes, own = some.take(passes), some.take(xp.reshape(own, (1, -1)))
        sign = be.sign(xp.astype(own, xp.float64)) if self._two_sided else 1.0
        first_cell = xp.floor(some.positions(rows * points, be) / points) * (_BINS + 1)
        counts = []
        for image in self._images:
            is_own = image is self._images[0]
            index = own if is_own else some.take(xp.reshape(weights @ image, (1, -1)))
            cell = first_cell + self._bin_of(xp.astype(index, xp.float64) * sign)
            cells = rows * (_BINS + 1)
            tally = be.tally(xp.where(passes, cell, float(cells)), cells)
            counts.append(be.suffix_sum(xp.reshape(tally, (rows, -1))))
        return xp.astype(xp.stack(counts, axis=1), xp.float32), be.largest(size)


def _from_bin_up(bins: HostArray) -> HostArray:
    return np.cumsum(np.bincount(bins, minlength=_BINS + 2)[::-1])[::-1]


def _matched_counts(null_counts: HostArray) -> tuple[HostArray, HostArray]:
    """Thresholds at which the widths have like mean null counts, and the resamples' counts there.

    The thresholds are (widths, levels) bins, from strict to lenient, and the counts are
    (resamples, widths, levels).
    """
    mean_counts = null_counts.mean(axis=0, dtype=float)[:, 1:]
    levels = np.geomspace(0.5 / len(null_counts), max(mean_counts.max(), 1.0), _LEVELS)
    cuts = 1 + np.array([np.searchsorted(-counts, -levels) for counts in mean_counts])
    matched = null_counts[:, np.arange(len(cuts))[:, None], np.minimum(cuts, _BINS)]
    matched *= cuts <= _BINS
    return cuts, matched


def _global_pvalue(counts: HostArray) -> float:
    """The share of resamples with as great an excess as the data's, at any width and threshold."""
    expected = np.maximum(counts.mean(axis=0), 1e-9)
    excess = np.array([(own / expected).max() for own in counts])
    return float(np.mean(excess >= excess[0] * (1 - _ROUNDING)))


def _false_after_choice(counts: HostArray, n_rejected: HostArray) -> HostArray:
    """(levels,): the mean null count in the width that would be chosen.

    Each resample's counts stand for the false discoveries, on top of the estimated true ones. So a
    width that wins only by its luck with the nulls is charged for that luck.
    """
    n_true = np.maximum(n_rejected - counts.mean(axis=0), 0).astype(counts.dtype)
    total = np.zeros(_LEVELS)
    for some in np.array_split(counts, math.ceil(len(counts) / 1024)):
        chosen = (n_true + some).argmax(axis=1, keepdims=True)
        total += np.take_along_axis(some, chosen, axis=1).sum(axis=(0, 1), dtype=float)
    return total / len(counts)


def _decide(
    null_counts: HostArray, observed: _Observed, gate_share: float, alpha: float
) -> tuple[int, HostArray]:
    """The chosen width and the q-values. ``gate_share`` of null voxels pass the gate."""
    cuts, counts = _matched_counts(null_counts)

    def passing(chosen: HostArray) -> HostArray:
        each = zip(observed.bins, cuts, strict=True)
        return np.array([_from_bin_up(bins[chosen])[own_cuts] for bins, own_cuts in each])

    n_rejected = passing(observed.passes)
    n_false = np.maximum(_false_after_choice(counts, n_rejected), counts.mean(axis=0))
    # Beside a signal, a null voxel's neighbourhood passes in the data and in no resample. Those
    # that fail the gate show how many more pass it.
    n_borrowed = passing(~observed.passes) * (gate_share / (1 - gate_share))
    fdp = np.minimum((n_false + n_borrowed) / np.maximum(n_rejected, 1e-9), 1.0)
    least_fdp = np.minimum.accumulate(fdp[:, ::-1], axis=1)[:, ::-1]
    best = int(np.where(fdp <= alpha, n_rejected, 0).max(axis=1).argmax())
    first_level = np.searchsorted(-cuts[best], -observed.bins[best])
    qvalues = np.where(observed.passes, np.append(least_fdp[best], 1.0)[first_level], 1.0)
    return best, np.maximum(qvalues, _global_pvalue(counts))


def working_bytes(points: int) -> int:
    """The working memory of one resample."""
    return 64 * points + 64 * _BINS * len(ROUNDS)


def kept_bytes(resamples: int) -> int:
    """The host memory that the resamples' counts take."""
    return 3 * 4 * _BINS * len(ROUNDS) * resamples


def fit_group(
    values: HostArray, n_present: HostArray, design: Design, neighbourhood: Neighbourhood | None,
    alpha: float, two_sided: bool, allowed: int, advance: Callable[[int], object], be: Backend,
) -> GroupFit:  # fmt: skip
    """``values`` is float32 (subjects, points), with 0 where a subject has no data."""
    xp, (n, points) = be.xp, values.shape
    scaled = _unit_length(be.asarray(values, xp.float32), be)
    images = [scaled] if neighbourhood is None else _averaged(scaled, neighbourhood, be)
    gate_p = np.array([alpha if two_sided else min(2 * alpha, 1.0)])
    gate_of = np.zeros(n + 1)
    for count in np.unique(n_present):
        gate_of[count] = _index_of_p(gate_p, int(count), design.has_groups)[0]
    span = _index_of_p(np.array(_P_RANGE), n, design.has_groups)
    counter = _Counter(images, be.asarray(gate_of[n_present], xp.float32), span, two_sided, be)
    weights = be.asarray(design.weights, xp.float32)

    def work(rows: slice, _: int) -> tuple[HostArray, HostArray]:
        counts, maxima = map(be.to_host, counter.resampled(weights[rows, :]))
        advance(len(maxima))
        return counts, maxima

    parts = in_chunks(be, work, len(design.weights), working_bytes(points), allowed)
    null_counts, maxima = (np.concatenate(column) for column in zip(*parts, strict=True))
    observed = counter.observed(weights[:1, :])
    best, qvalues = _decide(null_counts, observed, alpha / (1 + two_sided), alpha)

    n_below = np.searchsorted(np.sort(maxima), observed.own - _ROUNDING * np.abs(observed.own))
    fwe_pvalues = (len(maxima) - n_below) / len(maxima)
    # Once anything is found, a voxel that passes the family-wise test is among the discoveries.
    qvalues = np.minimum(qvalues, np.maximum(fwe_pvalues, qvalues.min()))
    return GroupFit(qvalues=qvalues, fwe_pvalues=fwe_pvalues, rounds=ROUNDS[best])
