"""The CUDA kernels behind the interface of `simgpu._method.stages`."""

from functools import cached_property
from typing import NamedTuple

from simgpu._backend import Array, Backend
from simgpu._backend.cupy_backend import CupyBackend
from simgpu._engines.cuda import launch as kernels
from simgpu._engines.cuda.launch import launch, launch_in_waves, pieces_for
from simgpu._engines.searching import UNFINISHED, Found, SearchingView
from simgpu._method.guarded.floor import VARIANTS
from simgpu._method.guarded.mixture import CELLS, ITERATIONS, X_BINS, Y_BINS, Mixture
from simgpu._method.scales import Pairs
from simgpu._method.sim.null import Moments
from simgpu._method.sim.threshold import Step

# For long rows, the host looks at whether every count is settled after each so many rounds.
_ROUNDS_PER_READ = 3
# A cell of the mixture's histogram takes about as long as this many pairs.
_CELL_WORK = 50


class HalfPlaneSums(NamedTuple):
    """Each is (batch, directions). A steady sum is in two parts, as in `steady_sum`."""

    positive: Array
    total: Array
    n_reflected: Array
    sum: Array
    sum_rest: Array
    squares: Array
    squares_rest: Array


class CudaCloud:
    """``at_once`` is how many projected values may be sorted at a time."""

    #: This bounds the scratch memory of a long row.
    span = 1024

    def __init__(self, pairs: Pairs, device: CupyBackend, at_once: int) -> None:
        self.pairs = Pairs._make(map(device.contiguous, pairs))
        self.device, self._at_once = device, at_once
        self.be: Backend = device

    def along(self, cos: Array, sin: Array, only_best: bool = False) -> "CudaView":
        return CudaView(self.pairs, cos, sin, self.device, self._at_once)

    def histogram(self) -> Array:
        rows, size = self.pairs.z2.shape
        pieces = pieces_for(rows, size)
        out = self.be.xp.zeros((rows, 2, X_BINS, Y_BINS))
        z1, z2 = self.pairs.z1, self.pairs.z2
        launch(self.device, "pair_histogram", rows * pieces, z1, z2, size, pieces, out)
        return out

    def fit_mixture(self, histogram: Array) -> Mixture:
        rows, work = histogram.shape[0], ITERATIONS * CELLS * _CELL_WORK
        out = self.be.xp.empty((len(Mixture._fields), rows, 1))
        launch_in_waves(self.device, "fit_mixture", rows, work, histogram, rows, out)
        return Mixture._make(out)


class CudaView(SearchingView):
    _be: CupyBackend

    def __init__(self, pairs: Pairs, cos: Array, sin: Array, be: CupyBackend, at_once: int) -> None:
        super().__init__(pairs, cos, sin, be, at_once)
        self._rows, self._size = pairs.z2.shape
        self._data = (pairs.z1, pairs.z2, self._size, self._cos, self._sin)
        self._sums: dict[tuple[float, bool], Array] = {}

    def _each(self, x: Array) -> Array:
        return self._be.contiguous(self._be.xp.broadcast_to(x, self._shape))

    def half_plane_sums(self, c: float, steady: bool) -> Array:
        """The fields of `HalfPlaneSums` as one array."""
        if (c, steady) not in self._sums:
            jobs = self._cos.size
            pieces = pieces_for(jobs, self._size)
            out = self._be.xp.zeros((len(HalfPlaneSums._fields), *self._shape))
            arguments = (*self._data, self._shape[1], jobs, float(c), steady, pieces, out)
            work = self._size // pieces
            launch_in_waves(self._be, "half_plane_sums", jobs * pieces, work, *arguments)
            self._sums[c, steady] = out
        return self._sums[c, steady]

    @cached_property
    def halves(self) -> Array:
        any_in_hand = next(iter(self._sums), (0.0, False))
        return self.half_plane_sums(*any_in_hand)[:2]

    def moments(self, c: float) -> Moments:
        sums = HalfPlaneSums._make(self.half_plane_sums(c, False))
        return Moments(n=sums.n_reflected, total=sums.sum, squares=sums.squares)

    def steady_moments(self, c: float) -> Moments:
        sums = HalfPlaneSums._make(self.half_plane_sums(c, True))
        return Moments(sums.n_reflected, sums.sum + sums.sum_rest, sums.squares + sums.squares_rest)

    def tails(self, cuts: Array, both: bool = True) -> Array:
        n_cuts = cuts.shape[1]
        jobs = self._rows * -(-n_cuts // kernels.CUTS_AT_ONCE)
        pieces, stride = pieces_for(jobs, self._size), n_cuts if len(cuts) > 1 else 0
        out = self._be.xp.zeros((2, self._rows, n_cuts))
        arguments = (*self._data, self._rows, cuts, stride, n_cuts, pieces, out)
        launch_in_waves(self._be, "tails", jobs * pieces, self._size // pieces, *arguments)
        return out

    def reject(self, cut: Array) -> tuple[Array, Array]:
        xp, pieces = self._be.xp, pieces_for(self._rows, self._size)
        rejected = xp.empty((self._rows, self._size), dtype=xp.bool)
        largest = self._be.full((self._rows, 1), -xp.inf)
        launch(self._be, "reject", self._rows * pieces, *self._data, cut, pieces, rejected, largest)
        return rejected, largest

    def search_normal(self, sigma: Array, level: Array | float) -> Found:
        return self.search(kernels.NORMAL_RULE, sigma, level, self._shape[1])

    def search_mirror(self, level: Array | float, guard: bool) -> Found:
        if guard:  # It needs nothing of the null, so any array will do.
            return self.search(kernels.PLUS_ONE_RULE, self._cos, level, self._shape[1])
        return self.search(kernels.MIRROR_RULE, self.halves, level, self._shape[1])

    def search_guarded(self, sigma: Array, level: float) -> Found:
        return self.search(kernels.FLOORED_RULE, sigma, level, len(VARIANTS))

    def search(self, rule: int, null: Array, level: Array | float, columns: int) -> Found:
        """So many counts for each row. steps.cu says what ``null`` holds for each rule."""
        be, pairs, jobs = self._be, self._pairs, self._rows * columns
        pieces = pieces_for(jobs, self._size)
        levels = be.full(pairs.m.shape, level) if isinstance(level, float) else level
        job = (*self._data, null, levels, pairs.m, pairs.n_listed, columns, jobs, rule)
        out = be.xp.empty((2, self._rows, columns))
        step = Step._make(out)
        if pieces == 1:
            work = kernels.ROUNDS * (self._size + kernels.ROUND_WORK)
            launch_in_waves(be, "step_whole_rows", jobs, work, *job, out)
            return Found(step, be.to_host(step.n) == UNFINISHED)
        scratch = be.xp.zeros(jobs * kernels.SCRATCH_BYTES, dtype=be.xp.uint8)
        for number in range(kernels.ROUNDS):
            work = self._size // pieces
            launch_in_waves(be, "step_pass", jobs * pieces, work, *job, pieces, number, scratch)
            launch(be, "step_advance", jobs, *job, number, scratch, out)
            if (number + 1) % _ROUNDS_PER_READ == 0:
                found = Found(step, be.to_host(step.n) == UNFINISHED)
                if not found.is_unfinished.any():
                    break
        return found
