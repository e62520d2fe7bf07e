"""What a group's resamples ask of a device, on the CPU harness for CuPy."""

import numpy as np
import pytest

from simgpu import _engines
from simgpu._backend import resolve
from simgpu._engines.resampling import loop_of
from simgpu._method.resampling import Binning, Flips, Images
from simgpu.cli._check_group import group_fit

pytestmark = pytest.mark.cupy


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_cublas_is_given_no_float32_for_tf32_to_round(engine, machine, monkeypatch):
    from host_cupy import libraries

    subjects, kinds, matrix = (
        np.random.default_rng(0).standard_normal((20, 6, 6, 6)),
        set(),
        libraries._matrix,
    )
    subjects[:, 2:5, 2:5, 2:5] += 1.5
    monkeypatch.setattr(libraries, "_matrix", lambda *x: (kinds.add(np.dtype(x[1])), matrix(*x))[1])
    fit = group_fit(subjects, 99, resolve("cupy"), engine)
    assert (kinds, fit.fwe_pvalues.min()) == ({np.dtype(float)}, 1 / 100)


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_a_batch_keeps_to_its_budget(engine, machine):
    rng, voxels, rows, resamples = np.random.default_rng(0), 5000, 10, 40
    loop = loop_of(_engines.choose(engine, resolve("cupy"), 0), None)
    images = Images(
        own=loop.be.asarray(rng.standard_normal((voxels, rows)), np.float32),
        pooled=loop.be.asarray(rng.integers(-9, 9, (voxels, 3, rows)), np.int16),
        totals=loop.be.asarray(np.full((voxels, 4), 200), np.float32),
    )
    flips = Flips(rng.choice([-1, 1], (resamples, rows)), np.ones((2, rows)), np.ones(1))
    machine.reset()
    loop.count(images, flips, Binning(gate=0.4, two_sided=True, low=0.1, per_unit=400.0))
    assert 0 < machine.peak <= resamples * loop.resample_bytes(voxels, rows)
