"""What the kernels for fits must get right before they are used on a device.

The data are prepared on the host, so that the trial has CuPy compile next to nothing of its own.
"""

import math

import numpy as np

from simgpu._backend import NUMPY, Array, Backend
from simgpu._backend.random import CounterDeviates, key_of
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cuda.engine import CudaEngine
from simgpu._engines.cuda.rows import KernelBackend
from simgpu._method.decision import Grids, Settings
from simgpu._method.evidence import count_ties
from simgpu._method.guarded.rule import candidates, learn_blind
from simgpu._method.scales import Pairs, pair_up
from simgpu._method.sim.pi0 import LAMBDAS
from simgpu._method.sim.procedure import estimate_null


def _of_fits(engine: ArrayEngine, shape: tuple[int, int]) -> list[Array]:
    be, rng = engine.be, np.random.default_rng(0)
    z1, z2 = rng.standard_normal((2, *shape)) - 2.5 * (np.arange(shape[1]) % 5 == 0)
    z1, z2 = (z1 - 0.3 * z2).round(2), z2.round(3)
    z2[0, 1] = math.nan
    pairs = Pairs._make(map(be.asarray, pair_up(z1, z2, NUMPY)))
    cloud = engine.cloud(pairs, 2**26, False, 0.1)
    grids = Grids(np.linspace(0.1, 1.5, 15), np.array(LAMBDAS), be)
    blind = learn_blind(cloud, grids.directions)
    view = cloud.along(blind.direction.cos, blind.direction.sin)
    normal, mirror = view.normal_step(blind.sigma, 0.1), view.mirror_step(0.1)
    rejected, largest = view.reject(mirror.cut)
    found = [*blind.direction, blind.sigma, blind.empty_mirror, normal.n, mirror.n, largest]
    found += [be.count(rejected), *view.moments(0.5), *count_ties(pairs.z2, be)]
    for method in ("parametric", "nonparametric"):
        found += estimate_null(view, pairs.m, grids, Settings(method, 0.1, 0.1, 0.5), be)
    return [*found, *(step.n for step in candidates(cloud, blind, 0.1, be))]


def answers(be: Backend) -> list[Array]:
    """Every kernel's result on fixed data: short rows, and a row long enough to be shared out."""
    engine = CudaEngine(be) if isinstance(be, KernelBackend) else ArrayEngine(be)
    found = [*_of_fits(engine, (2, 900)), *_of_fits(engine, (1, 2**15))]
    numbers = np.random.default_rng(0).integers(0, 9, (2, 5000))
    cells, ordered, p = map(be.asarray, (numbers, np.sort(numbers), numbers / 8))
    found += [be.tally(cells, 8, cells), be.suffix_sum(cells), be.search(ordered, cells, "left")]
    found += [be.pick(cells, cells), engine.to_z(p, "p")]
    deviates = (
        CounterDeviates(be, key_of(0, ""), range(2))
        if be is NUMPY
        else engine.deviates(0, "", range(2))
    )
    return [*found, deviates.chisquare(1.5, 9), deviates.normal(9), deviates.uniform(9)]
