"""The CUDA kernels behind the interface of `simgpu._method.stages`."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simgpu._backend import Array, Backend
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._engines.array import SortedCloud
from simgpu._engines.cuda import launch as kernels
from simgpu._engines.cuda.launch import launch, pieces_for
from simgpu._method.guarded.floor import ADDED
from simgpu._method.guarded.mixture import X_BINS, Y_BINS, Mixture
from simgpu._method.scales import Pairs
from simgpu._method.sim.null import Moments
from simgpu._method.sim.threshold import SLACK, Step
from simgpu._method.stages import View, mirror_rate, normal_rate

# A step of the array engine, given its view and which row and direction of ours that is.
_BySorting = Callable[[View, tuple[slice, slice]], Step]

# For long rows, the host looks at whether every count is settled after each so many rounds.
_ROUNDS_PER_READ = 3


class HalfPlaneSums(NamedTuple):
    """Each is (batch, directions). A sum is in two parts, as in `steady_sum`."""

    positive: Array
    total: Array
    n: Array
    inner_sum: Array
    inner_sum_rest: Array
    outer_squares: Array
    outer_squares_rest: Array
    inner_squares: Array
    inner_squares_rest: Array


class CudaCloud:
    span = 2**31

    def __init__(self, pairs: Pairs, device: CupyBackend) -> None:
        self.pairs = Pairs._make(map(device.contiguous, pairs))
        self.device = device
        self.be: Backend = device

    def along(self, cos: Array, sin: Array) -> "CudaView":
        return CudaView(self.pairs, cos, sin, self.device)

    def histogram(self) -> Array:
        rows, size = self.pairs.z2.shape
        pieces = pieces_for(rows, size)
        out = self.be.xp.zeros((rows, 2, X_BINS, Y_BINS))
        z1, z2 = self.pairs.z1, self.pairs.z2
        launch(self.device, "pair_histogram", rows * pieces, z1, z2, size, pieces, out)
        return out

    def fit_mixture(self, folded: Array) -> Mixture:
        rows = folded.shape[0]
        out = self.be.xp.empty((len(Mixture._fields), rows, 1))
        launch(self.device, "fit_mixture", rows, folded, out)
        return Mixture._make(out)


class CudaView:
    def __init__(self, pairs: Pairs, cos: Array, sin: Array, be: CupyBackend) -> None:
        self._pairs, self._be = pairs, be
        self._rows, self._size = pairs.z2.shape
        self._directions = cos.shape[1]
        self._jobs = self._rows * self._directions
        self._cos, self._sin = self._each(cos), self._each(sin)
        self._data = (pairs.z1, pairs.z2, self._size, self._cos, self._sin)
        self._sums: dict[float, HalfPlaneSums] = {}
        #: (batch, directions): how many passes over its row each count of the last step took.
        self.passes: Array = None

    def _each(self, x: Array | float) -> Array:
        """One value for each row and direction."""
        shape = (self._rows, self._directions)
        if isinstance(x, float):
            return self._be.full(shape, x)
        return self._be.contiguous(self._be.xp.broadcast_to(x, shape))

    def _half_plane_sums(self, c: float) -> HalfPlaneSums:
        if c not in self._sums:
            pieces = pieces_for(self._jobs, self._size)
            out = self._be.xp.zeros((len(HalfPlaneSums._fields), self._rows, self._directions))
            arguments = (*self._data, self._directions, float(c), pieces, out)
            launch(self._be, "half_plane_sums", self._jobs * pieces, *arguments)
            self._sums[c] = HalfPlaneSums._make(out)
        return self._sums[c]

    @cached_property
    def halves(self) -> tuple[Array, Array]:
        sums = self._half_plane_sums(next(iter(self._sums), 0.0))  # They do not depend on c.
        return sums.positive, sums.total

    def moments(self, c: float) -> Moments:
        sums = self._half_plane_sums(c)
        squares = 2 * (sums.outer_squares + sums.outer_squares_rest)
        if c == 0:
            return Moments(n=sums.n, total=sums.inner_sum, squares=squares)
        squares += sums.inner_squares + sums.inner_squares_rest
        return Moments(n=sums.n, total=sums.inner_sum + sums.inner_sum_rest, squares=squares)

    def steady_moments(self, c: float) -> Moments:
        return self.moments(c)

    def tails(self, cuts: Array) -> tuple[Array, Array]:
        n_cuts = cuts.shape[1]
        jobs = self._rows * -(-n_cuts // kernels.CUTS_AT_ONCE)
        pieces = pieces_for(jobs, self._size)
        out = self._be.xp.zeros((self._rows, n_cuts, 2))
        launch(self._be, "tails", jobs * pieces, *self._data, cuts, n_cuts, pieces, out)
        return out[..., 0], out[..., 1]

    def reject(self, cut: Array) -> tuple[Array, Array]:
        xp, pieces = self._be.xp, pieces_for(self._rows, self._size)
        rejected = xp.empty((self._rows, self._size), dtype=xp.bool)
        largest = xp.empty((self._rows, pieces))
        launch(self._be, "reject", self._rows * pieces, *self._data, cut, pieces, rejected, largest)
        return rejected, xp.max(largest, axis=-1, keepdims=True) if pieces > 1 else largest

    def normal_step(self, sigma: Array, level: Array | float) -> Step:
        sigma = self._each(sigma)
        return self._step(
            kernels.NORMAL_RULE,
            normal_rate(self._pairs.m, level, self._be),
            sigma,
            lambda view, at: view.normal_step(sigma[at], _level_of(level, at)),
        )

    def mirror_step(self, level: Array | float, *, guard: bool = False) -> Step:
        rate = (
            level * SLACK
            if guard
            else mirror_rate(self._pairs.m, self.halves, level, False, self._be)
        )
        return self._step(
            kernels.PLUS_ONE_RULE if guard else kernels.MIRROR_RULE,
            rate,
            1.0,
            lambda view, at: view.mirror_step(_level_of(level, at), guard=guard),
        )

    def guarded_steps(self, sigma: Array, level: float) -> Step:
        each = CudaView(
            self._pairs,
            self._be.xp.broadcast_to(self._cos, (self._rows, len(ADDED))),
            self._sin,
            self._be,
        )

        def by_sorting(view: View, at: tuple[slice, slice]) -> Step:
            rows, wanted = at
            found = view.guarded_steps(sigma[rows, :], level)
            return Step(n=found.n[:, wanted], cut=found.cut[:, wanted])

        return each._step(kernels.FLOORED_RULE, level * SLACK, sigma, by_sorting)

    def _step(self, rule: int, rate: Array, sigma: Array, by_sorting: _BySorting) -> Step:
        be, jobs, pieces = self._be, self._jobs, pieces_for(self._jobs, self._size)
        listed = self._pairs.n_listed
        job = (*self._data, self._each(rate), self._each(sigma), listed, self._directions, rule)
        out = be.xp.empty((3, self._rows, self._directions))
        n, cut, self.passes = out

        def is_settled() -> bool:
            return bool(be.to_host(be.xp.min(n)) != kernels.UNFINISHED)

        if pieces == 1:
            launch(be, "step_whole_rows", jobs, *job, out)
            settled = is_settled()
        else:
            scratch = be.xp.zeros(jobs * kernels.SCRATCH_BYTES, dtype=be.xp.uint8)
            for number in range(kernels.ROUNDS):
                launch(be, "step_pass", jobs * pieces, *job, pieces, number, scratch)
                launch(be, "step_advance", jobs, *job, number, scratch, out)
                if settled := (number + 1) % _ROUNDS_PER_READ == 0 and is_settled():
                    break
        if not settled:
            for row, direction in np.argwhere(be.to_host(n) == kernels.UNFINISHED).tolist():
                at = slice(row, row + 1), slice(direction, direction + 1)
                alone = SortedCloud(self._pairs.rows(slice(row, row + 1)), be)
                n[at], cut[at] = by_sorting(alone.along(self._cos[at], self._sin[at]), at)
        return Step(n=n, cut=cut)


def _level_of(level: Array | float, at: tuple[slice, slice]) -> Array | float:
    rows, _ = at
    return level if isinstance(level, float) else level[rows, :]
