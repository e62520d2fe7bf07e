"""What a scenario computes with: random numbers, and the functions that the array API lacks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simgpu._backend import Array, Backend
from simgpu._backend.random import Deviates
from simgpu._method import distributions
from simgpu._method.neighbours import GridNeighbourhood, face_steps
from simgpu._method.ranks import rank_pvalues


class Draws:
    """What a scenario draws from and computes with, on any backend. Not for constructing directly.

    Each replication has a stream of its own, which depends on the seed, the scenario's name and the
    replication's number.

    Attributes
    ----------
    xp : module
        The array API namespace to compute with.
    device : object
        The device on which to make arrays with `xp`.
    rows : int
        The number of replications in this batch.

    Examples
    --------
    >>> from simgpu import study
    >>> class Mine:
    ...     m = 3
    ...     def generate(self, draws):
    ...         shift = draws.asarray([0.0, 0.0, 4.0])
    ...         t = (draws.normal(self.m) + shift) / draws.xp.sqrt(draws.chisquare(9, self.m) / 9)
    ...         p2 = draws.t_pvalues(t, df=9)
    ...         return study.Sample(draws.neighbour_mean(p2), p2, signal=shift > 0)
    >>> study.replicate(Mine(), 0).signal
    array([False, False,  True])
    """

    def __init__(self, deviates: Deviates, be: Backend) -> None:
        self._deviates, self._be = deviates, be
        self.xp, self.device, self.rows = be.xp, be.device, deviates.rows

    def asarray(self, values: Any) -> Array:
        """Put `values` from the host on the device, as float64."""
        return self._be.asarray(values)

    def uniform(self, n: int) -> Array:
        """Draw `n` values on the unit interval for each replication, shaped (rows, n)."""
        return self._deviates.uniform(n)

    def normal(self, n: int) -> Array:
        """Draw `n` standard normal values for each replication, shaped (rows, n)."""
        return self._deviates.normal(n)

    def chisquare(self, df: float, n: int) -> Array:
        """Draw `n` χ² values on `df` degrees of freedom for each replication, shaped (rows, n)."""
        return self._deviates.chisquare(df, n)

    def normal_cdf(self, z: Array) -> Array:
        """Evaluate Φ, the standard normal distribution function, at `z`."""
        return self._be.ndtr(z)

    def chisquare_sf(self, x: Array, df: float) -> Array:
        """Evaluate the upper tail at `x` of χ² on `df` degrees of freedom."""
        return self._be.special("chdtrc", float(df), x)

    def t_pvalues(self, t: Array, df: float) -> Array:
        """Turn `t`, shaped (rows, n), on `df` degrees of freedom into two-sided p-values."""
        return distributions.t_two_sided(t, float(df), self._be)

    def t_to_z(self, t: Array, df: float) -> Array:
        """Turn `t`, shaped (rows, n), on `df` degrees of freedom into z of that sign and tail."""
        return distributions.t_to_z(t, float(df), self._be)

    def rank_pvalues(self, x: Array) -> Array:
        """Turn each row of `x` into rank / (m + 1), from the smallest up and averaging ties."""
        return rank_pvalues(x, self._be)

    def neighbour_mean(self, x: Array, shape: Sequence[int] | None = None) -> Array:
        """Average each point's nearest neighbours in each row of `x`.

        A row is a sequence, or fills a grid of this `shape` in C order.
        """
        grid = np.ones(x.shape[-1] if shape is None else shape, bool)
        mean, _ = GridNeighbourhood(grid, face_steps(grid.ndim), self._be).summarise(x, "mean")
        return mean
