"""The fused engine behind the interface of `simgpu._method.stages`."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from simgpu._backend import NUMPY, Backend, HostArray
from simgpu._engines.array import SortedCloud
from simgpu._engines.cpu import grid, mixtures, steps, sums
from simgpu._engines.cpu.jit import launch
from simgpu._method.guarded.floor import ADDED
from simgpu._method.guarded.mixture import Mixture
from simgpu._method.scales import CEILING, TIE, Pairs
from simgpu._method.sim.null import Moments
from simgpu._method.sim.threshold import SLACK, Step
from simgpu._method.stages import View, mirror_rate, normal_rate
from simgpu._util.threads import in_threads

# A step of the array engine, given its view, where that lies in ours, and the level.
_BySorting = Callable[[View, tuple[slice, HostArray], HostArray | float], Step]


class GridCloud:
    be: Backend = NUMPY
    span = 2**31

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = Pairs(*(np.ascontiguousarray(x) for x in pairs))
        self.size: int = pairs.z2.size
        self.grid, self.blocks, width = grid.build(self.pairs)
        self.outline = grid.outline(self.grid, self.blocks)
        #: How far below a cut a window reaches.
        self.margin = min(width / 4, 0.5)

    def along(self, cos: HostArray, sin: HostArray) -> "GridView":
        return GridView(self, cos, sin)

    def histogram(self) -> HostArray:
        return mixtures.histogram_of(self.pairs)

    def fit_mixture(self, folded: HostArray) -> Mixture:
        return mixtures.fit_mixture(folded)


class GridView:
    def __init__(self, cloud: GridCloud, cos: HostArray, sin: HostArray) -> None:
        self._cloud, self._m = cloud, cloud.pairs.m
        self._shape = (len(self._m), cos.shape[1])
        self._cos, self._sin = self._each(cos), self._each(sin)
        self._moments: dict[float, Moments] = {}

    def _each(self, x: HostArray | float) -> HostArray:
        """One value for each row and direction, in the one layout that kernels are compiled for."""
        out = np.empty(self._shape)
        out[...] = x
        return out

    def _over_blocks(
        self, kernel: Callable[..., None], results: int, width: int, *arguments: object
    ) -> HostArray:
        """Sums shaped (results, batch, width), taken a block at a time to stay within cache."""
        cloud = self._cloud
        out, work = (
            np.empty((results, len(self._m), cloud.blocks, width)),
            cloud.size * width // 150,
        )
        launch(kernel, out.size // results, work, cloud.grid, self._cos, self._sin, *arguments, out)
        return out[:, :, 0] if cloud.blocks == 1 else np.add.reduce(out, axis=2)

    def _ranks(self, cuts: HostArray, tie: float = 0.0) -> HostArray:
        return self._over_blocks(sums.ranks, 2, cuts.shape[1], cuts, tie)

    @cached_property
    def halves(self) -> tuple[HostArray, HostArray]:
        positive, not_negative = self._m - self._ranks(np.zeros(self._shape), TIE)
        return positive, positive + not_negative

    def tails(self, cuts: HostArray) -> tuple[HostArray, HostArray]:
        n = cuts.shape[1]
        ranks = self._ranks(np.concatenate([cuts, -cuts], axis=1))
        return ranks[0, :, :n], self._m - ranks[1, :, n:]

    def moments(self, c: float) -> Moments:
        if c not in self._moments:
            self._moments[c] = Moments(*self._over_blocks(sums.moments, 3, self._shape[1], c))
        return self._moments[c]

    def _over_pairs(self, kernel: Callable[..., None], *arguments: object) -> None:
        z1, z2 = self._cloud.pairs.z1, self._cloud.pairs.z2
        launch(
            kernel, len(z1) * self._pieces, z1.size // 4, z1, z2, self._cos, self._sin, *arguments
        )

    @property
    def _pieces(self) -> int:
        return -(-int(self._cloud.pairs.z1.shape[1]) // sums.PIECE)

    def _steady(self, low: float, high: float, squared: bool) -> tuple[HostArray, HostArray]:
        out = np.empty((3, self._shape[0], self._pieces))
        self._over_pairs(sums.steady_sums, low, high, squared, out)
        count, coarse, fine = np.add.reduce(out, axis=-1, keepdims=True)
        return count, coarse + fine

    def steady_moments(self, c: float) -> Moments:
        n, squares = self._steady(c or math.nextafter(TIE, 1), CEILING, True)
        if c == 0:
            return Moments(2 * n, np.zeros(n.shape), 2 * squares)
        inner, total = self._steady(math.nextafter(-c, 0), c, False)
        inner_squares = self._steady(math.nextafter(-c, 0), c, True)[1]
        return Moments(2 * n + inner, total, 2 * squares + inner_squares)

    def reject(self, cut: HostArray) -> tuple[HostArray, HostArray]:
        rejected = np.empty(self._cloud.pairs.z1.shape, bool)
        largest = np.empty((self._shape[0], self._pieces))
        self._over_pairs(sums.reject, self._each(cut), rejected, largest)
        return rejected, np.maximum.reduce(largest, axis=-1, keepdims=True)

    def normal_step(self, sigma: HostArray, level: HostArray | float) -> Step:
        sigma, rate = self._each(sigma), self._each(normal_rate(self._m, level, NUMPY))
        return self._step(
            steps.normal_steps,
            (sigma, rate),
            level,
            lambda view, at, level: view.normal_step(sigma[at], level),
        )

    def mirror_step(self, level: HostArray | float, *, guard: bool = False) -> Step:
        rate = mirror_rate(self._m, self.halves, level, guard, NUMPY)
        return self._step(
            steps.mirror_steps,
            (np.array(self.halves), rate, guard, np.zeros((3, *self._shape))),
            level,
            lambda view, _, level: view.mirror_step(level, guard=guard),
        )

    def guarded_steps(self, sigma: HostArray, level: float) -> Step:
        each = GridView(self._cloud, *(np.repeat(x, len(ADDED), 1) for x in (self._cos, self._sin)))
        halves = np.repeat(self.halves, len(ADDED), axis=-1)
        floor = np.array(
            [each._each(x) for x in (sigma, self._cloud.pairs.n_listed, np.array(ADDED))]
        )

        def by_sorting(view: View, at: tuple[slice, HostArray], _: object) -> Step:
            rows, wanted = at
            found = view.guarded_steps(sigma[rows], level)
            return Step(n=found.n[:, wanted], cut=found.cut[:, wanted])

        arguments = (halves, each._each(level * SLACK), True, floor)
        return each._step(steps.mirror_steps, arguments, level, by_sorting)

    def _step(
        self,
        kernel: Callable[..., None],
        arguments: tuple[object, ...],
        level: HostArray | float,
        by_sorting: _BySorting,
    ) -> Step:
        out, cloud = np.empty((2, *self._shape)), self._cloud
        common = (cloud.grid, cloud.outline, cloud.margin, self._m, self._cos, self._sin)
        # A direction touches about a fiftieth of the pairs.
        launch(kernel, self._cos.size, cloud.size * self._shape[1] // 50, *common, *arguments, out)
        if out[0].min() == steps.UNFINISHED:
            for b in np.flatnonzero(out[0].min(axis=1) == steps.UNFINISHED):
                self._finish(int(b), level, by_sorting, out)
        return Step(out[0], out[1])

    def _finish(
        self, b: int, level: HostArray | float, by_sorting: _BySorting, out: HostArray
    ) -> None:
        """Hand a row's unfinished directions to the array engine, a cacheful at a time."""
        rows, left = slice(b, b + 1), np.flatnonzero(out[0, b] == steps.UNFINISHED)
        row = SortedCloud(self._cloud.pairs.rows(rows), NUMPY)
        own, size = level if isinstance(level, float) else level[rows], row.pairs.z2.size
        groups = np.array_split(left, min(len(left), math.ceil(len(left) * size / 2**17)))

        def sort(start: int, stop: int) -> None:
            for group in groups[start:stop]:
                at = rows, group
                out[:, rows, group] = by_sorting(row.along(self._cos[at], self._sin[at]), at, own)

        in_threads(sort, len(groups), most=4)
