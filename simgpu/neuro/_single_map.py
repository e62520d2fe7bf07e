"""The signed rule for maps. docs/maps.md gives the reasons.

A voxel's own z is combined with its neighbours', and Benjamini–Hochberg is applied to the result.
Three guards keep a null voxel from borrowing a discovery: it needs some evidence of its own, the
threshold must survive reversing that evidence, and the neighbours are used only for a clear gain.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

from simgpu._backend import Array, Backend
from simgpu._method.neighbours import Neighbourhood
from simgpu._method.ranks import median
from simgpu._method.scales import CEILING, MISSING, Z_LIMIT, mark_missing
from simgpu._method.sim.projection import project
from simgpu._method.sim.threshold import SLACK, Step, normal_table, q_values

#: Power changes slowly with θ, and each further direction is a further chance to pick noise.
THETAS = (0.95, 0.55, 0.0)

# Scales are estimated from an evenly spaced sample of at most this many voxels.
_SAMPLE = 2**16

# The score of a voxel that has too little evidence of its own.
_BARRED = Z_LIMIT * 1e10


class VoxelFit(NamedTuple):
    """``score``, where small is evidence, and ``reversed`` are per voxel; the rest (batch, 1)."""

    rejected: Array
    score: Array
    reversed: Array
    theta: Array
    n_bh: Array
    m: Array


def _without_zeros(z: Array, be: Backend) -> Array:
    """An exact zero is a voxel with no data, which says nothing of noise or neighbours."""
    return be.xp.where(z == 0, math.nan, z)


def _sample(x: Array) -> Array:
    return x[:, :: -(-x.shape[-1] // _SAMPLE)]


def _relative_scale(x: Array, z: Array, be: Backend) -> Array:
    """The spread of x as a multiple of that of z, both samples. NaN if it cannot be told."""
    xp = be.xp
    x, z = xp.abs(x + 0 * z), xp.abs(z + 0 * x)
    return _without_zeros(median(x, be), be) / median(z, be)


def neighbour_prior(z: Array, hood: Neighbourhood, how: str, be: Backend) -> Array:
    """The neighbours' summary, scaled so that its variance does not depend on their number."""
    xp = be.xp
    z = _without_zeros(z, be)
    summary, n = hood.summarise(z, how)
    n = xp.maximum(n, 1.0)
    usual = xp.maximum(median(_sample(n) + 0 * _sample(z), be), 2.0)
    ratio = _relative_scale(_sample(summary), _sample(z), be) ** 2
    shared = xp.minimum(xp.maximum((ratio * usual - 1) / (usual - 1), 0.0), 1.0)
    return summary * xp.sqrt(n / (1 + (n - 1) * shared))


def _gate(alpha: float) -> float:
    """The z whose one-sided p-value is α, or just under. No rule here rejects below it."""
    return -NormalDist().inv_cdf(alpha) - 1e-9


def _last(ordered: Array, passes: Array, be: Backend) -> Step:
    n = be.last_true(passes)[:, None]
    return Step(n, be.xp.where(n > 0, be.pick(ordered, n - 1), -math.inf))


def _pooled(
    z: Array,
    prior: Array,
    samples: tuple[Array, Array],
    line: Array,
    alpha: float,
    two_sided: bool,
    be: Backend,
) -> tuple[Step, Array, Array, Array]:
    """The step, scores, reversed scores and θ of the direction with the most discoveries."""
    xp, size = be.xp, z.shape[-1]
    own, gate = xp.abs(z) if two_sided else z, max(_gate(alpha), 0.0)
    paired = ~xp.isnan(prior)
    # Every score is a·theirs + b·ours + fixed. A voxel with no neighbour is scored by itself.
    usable = (xp.abs(z) > gate) & paired
    theirs = xp.where(usable, prior * be.sign(z) if two_sided else prior, 0.0)
    ours = xp.where(usable, own, 0.0)
    strong = own > gate
    fixed = xp.where(strong, xp.where(paired, 0.0, -own), _BARRED)

    zero = xp.zeros_like(z[:, :1])
    best = [zero - 1, zero, zero, zero]
    for angle in THETAS:
        cos, sin = math.cos(angle), math.sin(angle)
        scale = _relative_scale(cos * samples[0] + sin * samples[1], samples[1], be)
        a, b = (xp.where(scale > 0, -weight / scale, 0.0) for weight in (cos, sin))
        n = be.last_true(be.sort(project(theirs, ours, a, b) + fixed) <= line)[:, None]
        best = [
            xp.where(n > best[0], new, old) for new, old in zip((n, a, b, angle), best, strict=True)
        ]
    _, a, b, theta = best

    # A null voxel's own z is as likely to point against its neighbours as with them, so the voxels
    # that would pass with it reversed estimate the false discoveries, borrowed ones included.
    score = project(theirs, ours, a, b) + fixed
    against = project(theirs, ours, -a, b) if two_sided else project(theirs, ours, a, -b)
    against = xp.where(usable if two_sided else usable & ~strong, against, MISSING)
    allowed = xp.minimum(xp.floor(alpha * SLACK * be.arange(1, size + 1)), size - 1.0)
    ordered, limit = (
        be.sort(score),
        xp.take(be.sort(against), xp.astype(allowed, xp.int64), axis=-1),
    )
    return _last(ordered, (ordered <= line) & (ordered < limit), be), score, against, theta


def signed_rule(
    z: Array, prior: Array | None, alpha: float, two_sided: bool, be: Backend
) -> VoxelFit:
    """Large z is evidence, or large |z| if two-sided. Without a prior this is BH."""
    xp = be.xp
    alone, m = mark_missing(-xp.abs(z) if two_sided else -z, be)
    some = be.columns(xp.abs(z) > _gate(alpha))
    ordered = be.sort(some.take(alone))
    line = normal_table(
        alpha * SLACK / (1 + two_sided) / xp.maximum(m[:, 0], 1.0), ordered.shape[-1], be
    )
    bh = _last(ordered, ordered <= line, be)
    if prior is None:
        return VoxelFit(
            alone <= bh.cut, alone, be.full(m.shape, MISSING), 0 * m + math.pi / 2, bh.n, m
        )
    samples = _sample(prior), _without_zeros(_sample(z), be)
    step, score, against, theta = _pooled(
        some.take(z), some.take(prior), samples, line, alpha, two_sided, be
    )
    gains = step.n > bh.n + 10 + 2 * xp.sqrt(bh.n)
    score = xp.where(gains & (alone < CEILING), some.restore(score, _BARRED), alone)
    against = some.restore(xp.where(gains, against, MISSING), MISSING)
    rejected = score <= xp.where(gains, step.cut, bh.cut)
    return VoxelFit(rejected, score, against, xp.where(gains, theta, math.pi / 2), bh.n, m)


def voxel_q_values(fit: VoxelFit, alpha: float, two_sided: bool, be: Backend) -> Array:
    def false(ordered: Array) -> Array:
        by_normal = fit.m * (1 + two_sided) * be.ndtr(ordered)
        return be.xp.maximum(by_normal, be.search(be.sort(fit.reversed), ordered, "right"))

    return q_values(fit.score, fit.rejected, alpha, false, be)
