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
    ...         x = 2 * draws.normal(self.m)
    ...         return study.Sample(x, x, signal=x > 9, scale="z")
    >>> study.replicate(Mine(), 0).p2.shape
    (3,)
    """

    def __init__(self, deviates: Deviates, be: Backend) -> None:
        self._deviates, self._be = deviates, be
        self.xp, self.device, self.rows = be.xp, be.device, deviates.rows

    def asarray(self, values: Any) -> Array:
        """Put host numbers on the device, as float64.

        Parameters
        ----------
        values : array_like
            Numbers, lists or a NumPy array.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.asarray([[0.0, 1.0, 4.0]])
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2
        array([0., 1., 4.])
        """
        return self._be.asarray(values)

    def uniform(self, n: int) -> Array:
        """Draw from the uniform distribution on the unit interval.

        Parameters
        ----------
        n : int
            How many to draw for each replication.

        Returns
        -------
        array
            Shaped (rows, n).

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.uniform(self.m)
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.shape
        (3,)
        """
        return self._deviates.uniform(n)

    def normal(self, n: int) -> Array:
        """Draw from the standard normal distribution.

        Parameters
        ----------
        n : int
            How many to draw for each replication.

        Returns
        -------
        array
            Shaped (rows, n).

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.normal(self.m)
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.shape
        (3,)
        """
        return self._deviates.normal(n)

    def chisquare(self, df: float, n: int) -> Array:
        """Draw from the χ² distribution.

        Parameters
        ----------
        df : float
            The degrees of freedom.
        n : int
            How many to draw for each replication.

        Returns
        -------
        array
            Shaped (rows, n).

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.chisquare(4, self.m)
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.shape
        (3,)
        """
        return self._deviates.chisquare(df, n)

    def normal_cdf(self, z: Array) -> Array:
        """Evaluate Φ, the standard normal distribution function.

        Parameters
        ----------
        z : array
            Where to evaluate it.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.normal_cdf(draws.asarray([[0.0, 1.0, 4.0]]))
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.round(3)
        array([0.5  , 0.841, 1.   ])
        """
        return self._be.ndtr(z)

    def chisquare_sf(self, x: Array, df: float) -> Array:
        """Evaluate the upper tail of the χ² distribution.

        Parameters
        ----------
        x : array
            Where to evaluate it.
        df : float
            The degrees of freedom.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.chisquare_sf(draws.asarray([[0.0, 1.0, 4.0]]), df=1)
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.round(3)
        array([1.   , 0.317, 0.046])
        """
        return self._be.special("chdtrc", float(df), x)

    def t_pvalues(self, t: Array, df: float) -> Array:
        """Turn t statistics into two-sided p-values.

        Parameters
        ----------
        t : array
            The statistics, shaped (rows, n).
        df : float
            The degrees of freedom.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.t_pvalues(draws.asarray([[0.0, 1.0, 4.0]]), df=10)
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.round(3)
        array([1.   , 0.341, 0.003])
        """
        return distributions.t_two_sided(t, float(df), self._be)

    def t_to_z(self, t: Array, df: float) -> Array:
        """Turn t statistics into z-values with the same sign and tail probability.

        Parameters
        ----------
        t : array
            The statistics, shaped (rows, n).
        df : float
            The degrees of freedom.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.t_to_z(draws.asarray([[-1.0, 1.0, 4.0]]), df=10)
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2.round(2)
        array([-0.95,  0.95,  3.02])
        """
        return distributions.t_to_z(t, float(df), self._be)

    def rank_pvalues(self, x: Array) -> Array:
        """Rank each replication's values from the smallest up, as rank / (m + 1).

        Parameters
        ----------
        x : array
            Shaped (rows, m). Ties get their average rank.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.rank_pvalues(draws.asarray([[0.0, 1.0, 4.0]]))
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2
        array([0.25, 0.5 , 0.75])
        """
        return rank_pvalues(x, self._be)

    def neighbour_mean(self, x: Array, shape: Sequence[int] | None = None) -> Array:
        """Average each point's nearest neighbours, along a sequence or on a grid.

        Parameters
        ----------
        x : array
            Shaped (rows, m).
        shape : tuple of int, optional
            The grid that each row fills, in C order. By default a sequence.

        Returns
        -------
        array
            In the same shape.

        Examples
        --------
        >>> from simgpu import study
        >>> class Mine:
        ...     m = 3
        ...     def generate(self, draws):
        ...         x = draws.neighbour_mean(draws.asarray([[0.0, 1.0, 4.0]]))
        ...         return study.Sample(x, x, signal=x > 9, scale="z")
        >>> study.replicate(Mine(), 0).p2
        array([1., 2., 1.])
        """
        grid = np.ones(x.shape[-1] if shape is None else shape, bool)
        mean, _ = GridNeighbourhood(grid, face_steps(grid.ndim), self._be).summarise(x, "mean")
        return mean
