"""The few numbers per row from which the diagnostics are judged."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from simgpu._backend import Array
from simgpu._method.decision import Decision
from simgpu._method.scales import CEILING, Z_OF_ONE, Z_OF_ZERO
from simgpu._method.stages import Cloud, View

#: Tails are counted beyond these multiples of the null's scale.
MULTIPLES = (0.0, 0.5, 1.0, 2.0, 2.5, 3.0)
_CUTS = [[-s for s in (*MULTIPLES, Z_OF_ONE - 1e-9)]]

# Ties are counted in an evenly spaced sample of at most this many, to spare a sort.
_SAMPLE = 1024


class Evidence(NamedTuple):
    """Each value is a number for one row, or an array over the rows."""

    m: Any
    n_rejected: Any
    sigma: Any
    #: Discoveries whose p2 is above 1/2.
    against: Any
    sampled: Any
    tied: Any
    #: #{z ≤ −s} and #{z ≥ s} in the chosen direction, for s each multiple of σ.
    left: Sequence[Any]
    right: Sequence[Any]
    #: The same for z2, with s each multiple of 1.
    primary_left: Sequence[Any]
    primary_right: Sequence[Any]
    #: p2 equal to 1.
    at_one: Any

    @classmethod
    def unpack(cls, columns: Any) -> "Evidence":
        n = len(MULTIPLES)
        tails = [columns[start : start + n] for start in range(6, len(columns), n + 1)]
        return cls._make([*columns[:6], *tails, columns[-1]])


def gather(cloud: Cloud, chosen: View, fit: Decision) -> Array:
    """The evidence as one array, so that it takes one read."""
    be, xp = cloud.be, cloud.be.xp
    _, z2, m = cloud.pairs
    zero = 0 * m
    cuts = zero + be.asarray(_CUTS)
    tails = chosen.tails(xp.where(fit.sigma > 0, fit.sigma, 1.0) * cuts)
    primary = cloud.along(zero, zero + 1).tails(cuts)
    sample = be.sort(z2[:, :: -(-z2.shape[-1] // _SAMPLE)])
    # Underflow to p = 0 is strong evidence, not discreteness.
    usable = (sample < CEILING) & (sample > Z_OF_ZERO + 1e-9)
    tied = (sample[:, 1:] == sample[:, : sample.shape[-1] - 1]) & usable[:, 1:]
    counts = (be.count(x)[:, None] for x in (fit.rejected & (z2 > 0), usable, tied))
    return xp.concat([m, fit.n_rejected, fit.sigma, *counts, *tails, *primary], axis=-1)
