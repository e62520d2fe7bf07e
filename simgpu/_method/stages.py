"""The stages that touch every hypothesis, as the procedure sees them, and their array-API form.

An engine is a `Cloud`: one that holds the pairs and can be looked at along directions. This file
does so by sorting. `simgpu._engines.cpu` does so with compiled kernels. One procedure drives both.
"""

import math
from functools import cached_property
from typing import Protocol

from simgpu._backend import Array, Backend
from simgpu._method.scales import Pairs
from simgpu._method.sim import threshold
from simgpu._method.sim.null import Moments, reflected_moments
from simgpu._method.sim.projection import project
from simgpu._method.sim.threshold import SLACK, Step


class View(Protocol):
    """The pairs projected on some directions. Results are shaped (batch, directions)."""

    @property
    def halves(self) -> tuple[Array, Array]:
        """K = #{z > 0} and D = 2K + #{z = 0}."""

    def moments(self, c: float) -> Moments:
        """The reflected sample of method I."""

    def steady_moments(self, c: float) -> Moments:
        """The same, to the last bit whatever the engine or row order. For a single direction."""

    def normal_step(self, sigma: Array, level: Array | float) -> Step:
        """The largest k with m · Φ(z₍k₎ / σ) ≤ level · k."""

    def mirror_step(self, level: Array | float, *, guard: bool = False) -> Step:
        """The same under the nonparametric null, or under the guarded rule."""

    def tails(self, cuts: Array) -> tuple[Array, Array]:
        """#{z ≤ cut} and #{z ≥ −cut} for (batch, cuts). For a single direction."""

    def reject(self, cut: Array) -> tuple[Array, Array]:
        """The mask z ≤ cut, and the largest such z. For a single direction."""


class Cloud(Protocol):
    pairs: Pairs
    be: Backend
    #: How many directions one view may hold.
    span: int

    def along(self, cos: Array, sin: Array) -> View:
        """Project on weights shaped (1, directions) or (batch, 1)."""


def mirror_rate(
    m: Array, halves: tuple[Array, Array], level: Array, guard: bool, be: Backend
) -> Array:
    """Mirror images allowed per rejection; 0 where method II has no null estimate."""
    positive, total = halves
    if guard:
        return 0 * total + level * SLACK
    return be.xp.where(positive > 0, level * SLACK * total / be.xp.maximum(m, 1.0), 0.0)


def normal_rate(m: Array, level: Array, be: Backend) -> Array:
    """Null probability allowed per rejection."""
    return level * SLACK / be.xp.maximum(m, 1.0)


class SortedCloud:
    """The array engine. ``complete`` says that no row has a missing hypothesis."""

    def __init__(self, pairs: Pairs, be: Backend, span: int = 1, complete: bool = False) -> None:
        self.pairs, self.be, self.span = pairs, be, span
        self._m = pairs.m[:1, :] if complete else pairs.m
        self._tables: dict[float, Array] = {}

    def along(self, cos: Array, sin: Array) -> "SortedView":
        z1, z2, _ = self.pairs
        return SortedView(
            self, project(z1[:, None, :], z2[:, None, :], cos[..., None], sin[..., None])
        )

    def table(self, level: Array | float) -> Array:
        """The Φ⁻¹ table of a level, kept when the level is one number for all rows."""
        if isinstance(level, float) and level in self._tables:
            return self._tables[level]
        rate = normal_rate(self._m, level, self.be)
        table = threshold.normal_table(rate, self.pairs.z2.shape[-1], self.be)
        if isinstance(level, float):
            self._tables[level] = table
        return table


class SortedView:
    def __init__(self, cloud: SortedCloud, z: Array) -> None:
        self._cloud, self._be, self._m, self._z = cloud, cloud.be, cloud.pairs.m, z
        self._moments: dict[float, Moments] = {}

    @cached_property
    def _ordered(self) -> Array:
        return self._be.sort(self._z)

    @cached_property
    def halves(self) -> tuple[Array, Array]:
        absent = self._z.shape[-1] - self._m
        positive = self._be.count(self._z > 0) - absent
        return positive, positive + self._be.count(self._z >= 0) - absent

    def moments(self, c: float) -> Moments:
        if c not in self._moments:
            self._moments[c] = reflected_moments(self._ordered, c, self._be, steady=False)
        return self._moments[c]

    def steady_moments(self, c: float) -> Moments:
        return reflected_moments(self._z, c, self._be, steady=True)

    def normal_step(self, sigma: Array, level: Array | float) -> Step:
        return threshold.normal_step(self._ordered, sigma, self._cloud.table(level), self._be)

    def mirror_step(self, level: Array | float, *, guard: bool = False) -> Step:
        # At most level · D ≤ 2 · level · m mirror images can ever be allowed.
        share = min(level * SLACK, 1.0) if isinstance(level, float) else 1.0
        width = math.floor((1 if guard else 2) * share * self._z.shape[-1]) + 1
        rate = mirror_rate(self._m, self.halves, level, guard, self._be)
        total = self.halves[1]
        return threshold.mirror_step(self._ordered, self._m, total, rate, width, guard, self._be)

    def tails(self, cuts: Array) -> tuple[Array, Array]:
        ordered, be = self._ordered[:, 0, :], self._be
        mirrored = be.xp.maximum(self._m - be.search(ordered, -cuts, "left"), 0.0)
        return be.search(ordered, cuts, "right"), mirrored

    def reject(self, cut: Array) -> tuple[Array, Array]:
        xp, z = self._be.xp, self._z[:, 0, :]
        rejected = z <= cut
        return rejected, xp.max(xp.where(rejected, z, -math.inf), axis=-1, keepdims=True)
