"""The SIM procedure, as section 2.2 of the paper outlines it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from simgpu._backend import Array, Backend
from simgpu._method.decision import NONPARAMETRIC, PARAMETRIC, Decision, Grids, Settings
from simgpu._method.guarded.rule import guarded_rule
from simgpu._method.sim.null import null_scale
from simgpu._method.sim.pi0 import dynamic_pi0
from simgpu._method.stages import Cloud, View


def count_discoveries(view: View, settings: Settings, be: Backend) -> Array:
    """Parts (b) and (c): R(θ) at level α′ in each of the view's directions."""
    if settings.method == "parametric":
        moments = view.moments(settings.c)
        sigma = null_scale(moments, view.halves[0] if settings.c > 0 else moments.n / 2, be)
        return view.normal_step(sigma, settings.alpha_prime).n
    return view.mirror_step(settings.alpha_prime, guard=settings.method == "guarded").n


def pi0_estimates(view: View, m: Array, sigma: Array | None, grids: Grids, be: Backend) -> Array:
    """Part (d), eq. 4.4: π0(λ) under the normal null of scale σ, or the mirrored one for None."""
    xp = be.xp
    cuts = grids.lambda_cuts + 0 * m
    below, mirrored = view.tails(cuts)
    if sigma is not None:
        return (m - below) / (xp.maximum(m, 1.0) * be.ndtr(-cuts / sigma))
    # Whole numbers above and below the line, so that equal ratios are equal floats.
    positive, total = view.halves
    return (m - below) * total / xp.where(positive > 0, m * (total - mirrored), math.nan)


def decide(
    cloud: Cloud, grids: Grids, requests: Sequence[Settings]
) -> Iterator[tuple[Decision, View]]:
    """Run the procedure once for each request, sharing the work that they have in common.

    Each decision comes with the view along its direction.
    """
    be, m = cloud.be, cloud.pairs.m
    counters = [partial(count_discoveries, settings=settings, be=be) for settings in requests]
    model = None
    for settings, counts in zip(requests, grids.directions.scan(cloud, counters), strict=True):
        guarded, parametric = settings.method == "guarded", settings.method == "parametric"
        if guarded:
            model = model or mixture.fit_mixture(mixture.folded_histogram(cloud.pairs, be), be)
            verdict = guarded_rule(cloud, grids.directions, counts, model, settings)
            direction, cut, rule = verdict.direction, verdict.cut, (verdict.rule, verdict.share)
        else:
            direction = grids.directions.best(counts)
            rule = (
                be.full(m.shape, PARAMETRIC if parametric else NONPARAMETRIC),
                be.full(m.shape, 1),
            )
        view = cloud.along(direction.cos, direction.sin)
        sigma = null_scale(view.steady_moments(settings.c), view.halves[0], be)
        estimates = pi0_estimates(view, m, sigma if parametric else None, grids, be)
        pi0, lambda_ = dynamic_pi0(estimates, grids.lambdas, be)
        if not guarded:  # Part (e).
            level = settings.alpha / pi0
            cut = (view.normal_step(sigma, level) if parametric else view.mirror_step(level)).cut
        rejected, largest = view.reject(cut)
        n = be.count(rejected)[:, None]
        figures = (pi0, lambda_, sigma, largest, *view.halves, *rule)
        yield Decision(rejected, counts, n, *direction, *figures), view
        del view
