"""Estimates over replications, each with its Monte Carlo standard error, and when to stop."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from simgpu._backend import HostArray
from simgpu.study._blocks import Block

# A standard error from fewer replications is itself too unsure to stop on.
_FEWEST = 100


class Moments:
    """Sums of powers about the first replication, so memory does not grow. NaN is skipped."""

    def __init__(self) -> None:
        self.n: Any = 0
        self._origin: Any = None
        self._sums: Any = 0.0

    def add(self, values: HostArray) -> None:
        if self._origin is None:
            self._origin = np.nan_to_num(values[0])
        gaps = np.nan_to_num(values - self._origin)
        squares = gaps * gaps
        self.n = self.n + np.sum(~np.isnan(values), axis=0)
        self._sums = self._sums + np.sum([gaps, squares, squares * gaps, squares**2], axis=1)

    def mean(self) -> HostArray:
        """The means, stacked on their standard errors."""
        with np.errstate(all="ignore"):
            return np.stack([self._origin + self._sums[0] / self.n, self.sd()[0] / np.sqrt(self.n)])

    def sd(self) -> HostArray:
        """The standard deviations, stacked on their standard errors by the delta method."""
        with np.errstate(all="ignore"):
            a, b, c, d = self._sums / self.n
            second = np.maximum(b - a * a, 0)
            fourth = d - 4 * a * c + 6 * a * a * b - 3 * a**4
            sd = np.sqrt(second * self.n / (self.n - 1))
            variance_error = np.sqrt(np.maximum(fourth - second**2, 0) / self.n)
            return np.stack([sd, np.where(sd == 0, 0, variance_error / (2 * sd))])


def quantile(tally: Counter[float], share: float) -> tuple[float, float]:
    """As `numpy.quantile` of the tallied values, with its standard error."""
    values, counts = np.transpose(sorted(tally.items()))
    n = tally.total()
    # Each value fills the ranks from its first to its last, and ranks between are interpolated.
    last = np.cumsum(counts) - 1
    ranks = np.column_stack([last - counts + 1, last]).ravel()
    # The count below the true quantile is binomial, which gives an interval of ± 2 errors.
    margin = 2 * math.sqrt(share * (1 - share) / n)
    wanted = (n - 1) * np.array([share - margin, share, share + margin])
    low, middle, high = np.interp(wanted, ranks, np.repeat(values, 2))
    return middle, (high - low) / 4 if share + margin <= 1 else math.nan


def until_precise(blocks: Iterable[Block], precision: float, stopped: set[int]) -> Iterator[Block]:
    """End each scenario, and add it to ``stopped``, once its FDR and power are precise enough."""
    for scenario, own in itertools.groupby(blocks, lambda block: block.scenario):
        moments = Moments()
        for block in own:
            yield block
            moments.add(block.values[..., :2])
            if _is_precise(moments, precision):
                stopped.add(scenario)
                break


def _is_precise(moments: Moments, precision: float) -> bool:
    (mean, error), n = moments.mean(), moments.n
    has_seen_event = mean > 0
    # A power of 1 every time has an error of 0, and one exception could make that 1 / n.
    error = np.where(error == 0, 1 / np.maximum(n, 1), error)
    is_undefined = n == 0  # Power, with no signal.
    is_precise = has_seen_event & (error <= precision)
    return bool(n.max() >= _FEWEST and np.all(is_precise | is_undefined))
