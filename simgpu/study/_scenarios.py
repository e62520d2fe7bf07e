"""The paper's Examples 1 to 4, and a scenario shaped like a real table.

Their data are made with the public methods of `Draws` alone, as a user's would be.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from simgpu._api.conversion import host_numbers
from simgpu._api.inputs import MAX_HYPOTHESES
from simgpu._backend import Array, HostArray
from simgpu._util import checks
from simgpu.study._draws import Draws
from simgpu.study._names import plain
from simgpu.study._protocol import Sample


@dataclass(frozen=True, kw_only=True)
class BuiltIn:
    name: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, plain(getattr(self, field.name)))


@dataclass(frozen=True, kw_only=True)
class _Table(BuiltIn):
    m: int = 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("m", self.m, 1, MAX_HYPOTHESES)
        if not 0 <= checks.number("pi0", pi0 := getattr(self, "pi0", 1)) <= 1:
            raise ValueError(f"pi0={pi0!r} must lie in [0, 1].")

    def _signal(self, pi0: float, draws: Draws) -> Array:
        """The first (1 − π0) · m hypotheses, rounded."""
        return draws.xp.arange(self.m, device=draws.device) < round((1 - pi0) * self.m)


def finite(name: str, values: Any) -> HostArray:
    x = host_numbers(name, values).astype(float)
    if not np.isfinite(x).all():
        raise ValueError(f"{name}={values!r} must be finite.")
    return x


def _shares(weights: Any, kinds: int) -> HostArray:
    w = np.ones(kinds) if weights is None else finite("weights", weights)
    if w.shape != (kinds,) or (w < 0).any() or not w.sum() > 0:
        raise ValueError(f"weights={weights!r} must be {kinds} numbers from 0 up, one for each mu.")
    return np.cumsum(w / w.sum())[:-1]


def _mixture(means: HostArray, weights: Any, n: int, draws: Draws) -> Array:
    """A row of ``means`` for each hypothesis, drawn by weight: (replications, n, columns)."""
    xp, table = draws.xp, draws.asarray(means)
    if len(means) == 1:
        return table[None, ...]
    boundaries = draws.asarray(_shares(weights, len(means)))
    kind = xp.count_nonzero(draws.uniform(n)[..., None] >= boundaries, axis=-1)
    return xp.reshape(xp.take(table, xp.reshape(kind, (-1,)), axis=0), (draws.rows, n, -1))


@dataclass(frozen=True, kw_only=True)
class Example1(_Table):
    """Bivariate normal statistics with right-sided p-values.

    Examples 1 to 4 are those of Du and Zhang, Annals of Statistics 42(4), 2014.

    Parameters
    ----------
    name : str, optional
        Its name in the table, which also selects its random streams. By default its class
        and the fields that are not at their defaults.
    m : int
        The number of hypotheses.
    pi0 : float
        The share of true nulls.
    mu : (float, float) or list of them
        The signals' mean (preliminary, primary), or several means to draw from.
    weights : list of float, optional
        The chance of each mean. By default they are equal.
    rho : float
        The correlation under the null.
    rho_signal : float, optional
        The correlation of the signals, if it differs.
    contamination : float
        The standard deviation of noise that is added to the preliminary statistic.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.Example1(m=100, rho=0.5), 0)
    >>> sample.p2.shape, int(sample.signal.sum())
    ((100,), 25)
    """

    pi0: float = 0.75
    mu: Any = (2.0, 2.5)
    weights: Any = None
    rho: float = 0.2
    rho_signal: float | None = None
    contamination: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        mu = finite("mu", self.mu)
        if mu.ndim not in (1, 2) or mu.shape[-1] != 2:
            raise ValueError(f"mu={self.mu!r} must be a pair (prior, primary), or a list of pairs.")
        _shares(self.weights, mu.size // 2)
        checks.correlation("rho", self.rho)
        if self.rho_signal is not None:
            checks.correlation("rho_signal", self.rho_signal)
        if self.contamination not in (0, None):
            checks.positive("contamination", self.contamination)

    def _statistics(self, draws: Draws, df: float | None) -> tuple[Array, Array, Array]:
        xp, signal = draws.xp, self._signal(self.pi0, draws)
        rho = draws.asarray([self.rho, self.rho if self.rho_signal is None else self.rho_signal])
        rho = xp.where(signal, rho[1], rho[0])
        x1, x2 = draws.normal(self.m), draws.normal(self.m)
        x1 *= xp.sqrt(1 - rho * rho)
        x1 += rho * x2
        if df is not None:
            spread = xp.sqrt(df / xp.maximum(draws.chisquare(df, self.m), 1e-200))
            x1, x2 = x1 * spread, x2 * spread
        mu = _mixture(np.reshape(self.mu, (-1, 2)), self.weights, self.m, draws)
        x1 += xp.where(signal, mu[..., 0], 0.0)
        x2 += xp.where(signal, mu[..., 1], 0.0)
        if self.contamination:
            x1 += self.contamination * draws.normal(self.m)
        return x1, x2, signal

    def generate(self, draws: Draws) -> Sample:
        return Sample(*self._statistics(draws, None), scale="z")


@dataclass(frozen=True, kw_only=True)
class Example2(Example1):
    """As `Example1`, with bivariate t noise.

    Parameters
    ----------
    name, m, pi0, mu, weights, rho, rho_signal, contamination : optional
        As in `Example1`, but `mu` is (4, 4) by default.
    df : float
        The degrees of freedom of the noise.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.Example2(m=100, df=5), 0)
    >>> sample.p2.shape, int(sample.signal.sum())
    ((100,), 25)
    """

    mu: Any = (4.0, 4.0)
    df: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("df", self.df)

    def generate(self, draws: Draws) -> Sample:
        t1, t2, signal = self._statistics(draws, float(self.df))
        return Sample(draws.t_to_z(t1, self.df), draws.t_to_z(t2, self.df), signal, scale="z")


@dataclass(frozen=True, kw_only=True)
class Example3(_Table):
    """Three runs of signals, each a tenth of a sequence; p1 is the mean of the two neighbours.

    Parameters
    ----------
    name, m : optional
        As in `Example1`.
    mu : list of float
        The means from which each signal's is drawn.
    weights : list of float, optional
        The chance of each mean. By default they are equal.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.Example3(m=100), 0)
    >>> sample.p2.shape, int(sample.signal.sum())
    ((100,), 30)
    """

    mu: Any = (1.5, 2.0, 2.5)
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _shares(self.weights, finite("mu", self.mu).size)

    def generate(self, draws: Draws) -> Sample:
        signal = draws.asarray(np.isin(np.arange(self.m) * 10 // self.m, (1, 5, 8))) > 0
        mu = _mixture(np.reshape(self.mu, (-1, 1)), self.weights, self.m, draws)[..., 0]
        p2 = draws.normal_cdf(-draws.normal(self.m) - draws.xp.where(signal, mu, 0.0))
        return Sample(draws.neighbour_mean(p2), p2, signal)


@dataclass(frozen=True, kw_only=True)
class Example4(_Table):
    """Two groups of samples: p2 is a t test, and p1 the χ² test of the overall variance.

    Parameters
    ----------
    name, m, pi0 : optional
        As in `Example1`.
    effect : float
        A signal's difference in means, in standard deviations.
    n : int
        The number of samples in each group.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.Example4(m=100), 0)
    >>> sample.p2.shape, int(sample.signal.sum())
    ((100,), 10)
    """

    pi0: float = 0.9
    effect: float = 1.5
    n: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        finite("effect", checks.number("effect", self.effect))
        checks.whole_number("n", self.n, 2)

    def generate(self, draws: Draws) -> Sample:
        df, signal = 2.0 * self.n - 2, self._signal(self.pi0, draws)
        # Both tests depend on the samples only through these two statistics.
        shift = self.effect * draws.xp.astype(signal, draws.xp.float64)
        difference = draws.normal(self.m) * math.sqrt(2 / self.n) + shift
        within, size = draws.chisquare(df, self.m), self.n / 2
        t = difference * draws.xp.sqrt(size / (within / df))
        overall = within + size * difference**2
        return Sample(draws.chisquare_sf(overall, df + 1), draws.t_pvalues(t, df), signal)


@dataclass(frozen=True, kw_only=True)
class RankedTable(_Table):
    """Dense signals of widely spread size, two-sided p-values, and a weak prior made of ranks.

    Parameters
    ----------
    name, m, pi0 : optional
        As in `Example1`.
    effect : float
        The mean of the effects, which are gamma with shape 1.5.
    prior : float
        The covariate is standard normal plus this times half the effect, levelling off at an effect
        of 3.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.RankedTable(m=100), 0)
    >>> sample.p2.shape, int(sample.signal.sum())
    ((100,), 50)
    """

    pi0: float = 0.5
    effect: float = 2.0
    prior: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("effect", self.effect)
        finite("prior", checks.number("prior", self.prior))

    def generate(self, draws: Draws) -> Sample:
        xp, signal = draws.xp, self._signal(self.pi0, draws)
        effect = xp.where(signal, draws.chisquare(3.0, self.m) * (self.effect / 3), 0.0)
        covariate = draws.normal(self.m) + self.prior / 2 * xp.minimum(effect, 3.0)
        p2 = 2 * draws.normal_cdf(-xp.abs(draws.normal(self.m) + effect))
        return Sample(draws.rank_pvalues(-covariate), p2, signal)
