"""Which rule decides under ``method="guarded"``. docs/methods.md has the reasons and proof."""

import math
from typing import NamedTuple

from simgpu._backend import Array, Backend
from simgpu._method.decision import BH, BH_HALF, MIRROR, SEARCH, Settings
from simgpu._method.guarded.mixture import Mixture, predicted_power
from simgpu._method.sim.direction import Direction, Directions
from simgpu._method.stages import Cloud

# The mirror rule must be foreseen to beat BH by MARGIN / α discoveries, where BH's real count is
# trusted from SIZEABLE / α up. It is overruled when it then ends more than SPARE / α below
# SHORTFALL times BH's count.
MARGIN = 0.9
SIZEABLE = 0.7
SPARE = 0.35
SHORTFALL = 0.85

# The grid's best direction pays for having been picked, in standard errors of its mirror count:
# TOLL on the level at which it rejects, and HANDICAP in the test of whether it is better. The test
# is waived when it finds PLENTY / α or more, and over twice as many as the rule in hand.
TOLL = 0.5
HANDICAP = 1.5
PLENTY = 10


class Verdict(NamedTuple):
    """A rule's answer for each row, shaped (batch, 1)."""

    theta: Array
    cos: Array
    sin: Array
    n: Array
    cut: Array
    rule: Array
    #: The share of α at which the rule ran.
    share: Array

    @property
    def direction(self) -> Direction:
        return Direction(self.theta, self.cos, self.sin)

    def unless(self, overruled: Array, other: "Verdict", be: Backend) -> "Verdict":
        return Verdict._make(be.xp.where(overruled, b, a) for a, b in zip(self, other, strict=True))


def _benjamini_hochberg(cloud: Cloud, alpha: float) -> tuple[Verdict, Verdict]:
    """BH on p2, at α and at α / 2."""
    one = cloud.be.xp.ones_like(cloud.pairs.m)
    primary = Direction(one * (math.pi / 2), 0 * one, one)
    view = cloud.along(primary.cos, primary.sin)
    return (
        Verdict(*primary, *view.normal_step(one, alpha), one * BH, one),
        Verdict(*primary, *view.normal_step(one, alpha / 2), one * BH_HALF, one / 2),
    )


def _search(cloud: Cloud, direction: Direction, alpha: float) -> tuple[Verdict, Array]:
    """The mirror rule in a direction picked by its count, and that count under the handicap."""
    xp = cloud.be.xp
    view = cloud.along(direction.cos, direction.sin)
    free = view.mirror_step(alpha, guard=True)
    error = 1 / xp.sqrt(xp.maximum(alpha * free.n, 1.0))
    share = 1 - TOLL * error
    step = view.mirror_step(alpha * share, guard=True)
    handicapped = view.mirror_step(alpha * xp.maximum(1 - HANDICAP * error, 0.0), guard=True)
    rule = xp.full_like(share, SEARCH)
    # Under heavy tails the estimated FDR can be flat just at α, and the toll would cost everything.
    ruinous = (free.n >= PLENTY / alpha) & (2 * step.n < free.n)
    untolled = Verdict(*direction, *free, rule, xp.ones_like(share))
    tolled = Verdict(*direction, *step, rule, share)
    return tolled.unless(ruinous, untolled, cloud.be), handicapped.n


def guarded_rule(
    cloud: Cloud, grid: Directions, counts: Array, model: Mixture, settings: Settings
) -> Verdict:
    be, xp, m, alpha = cloud.be, cloud.be.xp, cloud.pairs.m, settings.alpha

    # The mirror rule, in a direction that was chosen blind.
    power = predicted_power(model, grid.cos[None, :], grid.sin[None, :], settings.alpha_prime, be)
    blind = grid.best(power)
    step = cloud.along(blind.cos, blind.sin).mirror_step(alpha, guard=True)
    verdict = Verdict(*blind, *step, xp.full_like(m, MIRROR), xp.ones_like(m))

    # It cannot reject fewer than 1/α, so BH stands behind it. At the full level that second chance
    # lifts the FDR to about 1.2 α where the mirror rule succeeds only some of the time.
    plain, half = _benjamini_hochberg(cloud, alpha)
    if grid.size == 1:
        return verdict.unless(verdict.n == 0, half, be)
    verdict = verdict.unless((verdict.n == 0) | (verdict.n < half.n), half, be)

    # Where no gain is foreseen, or the forecast was far out, the answer is plain BH.
    if settings.alpha_prime != alpha:
        power = predicted_power(model, blind.cos, blind.sin, alpha, be)
    # BH's count is foreseen too: a small real one would pick BH just when false discoveries swell
    # it. A sizeable one is used, since under heavy tails the forecast is far too low.
    rival = m * predicted_power(model, plain.cos, plain.sin, alpha, be, mirror=False)
    rival = xp.where(plain.n >= SIZEABLE / alpha, xp.maximum(rival, plain.n), rival)
    futile = m * xp.max(power, axis=-1, keepdims=True) - rival < MARGIN / alpha
    verdict = verdict.unless(futile | (verdict.n + SPARE / alpha < SHORTFALL * plain.n), plain, be)

    # The model can be badly wrong, as under heavy tails. Then the counts show it beyond doubt.
    searched, handicapped = _search(cloud, grid.best(counts), alpha)
    # Once every signal is found, a direction can still gain a share α by luck with the nulls.
    better = handicapped * (1 - alpha) > verdict.n
    far_better = (searched.n > 2 * verdict.n) & (searched.n >= PLENTY / alpha)
    return verdict.unless(better | far_better, searched, be)
