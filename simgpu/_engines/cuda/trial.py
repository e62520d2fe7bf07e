"""What the kernels for fits must get right before they are used on a device."""

import math

import numpy as np

from simgpu._backend import NUMPY, Array, Backend
from simgpu._backend.random import CounterDeviates, key_of
from simgpu._engines.array import ArrayEngine
from simgpu._engines.cuda.engine import CudaEngine
from simgpu._engines.cuda.rows import KernelBackend
from simgpu._method.scales import pair_up


def answers(be: Backend) -> list[Array]:
    """Every kernel's result on fixed data: short rows, and a row long enough to be shared out."""
    engine = CudaEngine(be) if isinstance(be, KernelBackend) else ArrayEngine(be)
    rng = np.random.default_rng(0)
    found: list[Array] = []
    for shape in ((2, 900), (1, 2**15)):
        z1, z2 = rng.standard_normal((2, *shape)) - 2.5 * (np.arange(shape[1]) % 5 == 0)
        z2[0, 1] = math.nan
        cloud = engine.cloud(pair_up(be.asarray(z1), be.asarray(z2), be), 2**26, False, 0.1)
        one = be.full((shape[0], 1), 1.0)
        view = cloud.along(0.6 * one, 0.8 * one)
        guarded, histogram = view.guarded_steps(one, 0.1), cloud.histogram()
        found += [view.normal_step(one, 0.1).n, view.mirror_step(0.1).n, guarded.n, histogram]
        found += [*view.reject(guarded.cut[:, :1]), *view.halves, *view.steady_moments(0.5)]
        found += [
            *view.tails(-one),
            *cloud.fit_mixture(histogram[:, 0, ...] + histogram[:, 1, ...]),
        ]
    cells = be.asarray(rng.integers(0, 9, (2, 5000)))
    found += [
        be.tally(cells, 8, cells),
        be.suffix_sum(cells),
        be.search(be.sort(cells), cells, "left"),
    ]
    found.append(be.pick(cells, cells - 1))
    deviates = (
        CounterDeviates(be, key_of(0, ""), range(2))
        if be is NUMPY
        else engine.deviates(0, "", range(2))
    )
    return [*found, deviates.chisquare(1.5, 9), deviates.normal(9), deviates.uniform(9)]
