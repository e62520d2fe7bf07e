"""Arrays that could be taken to mean something else, and results that could be edited."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import example

import simgpu
from simgpu import baselines, neuro

CALLS = {
    "sim_fdr": lambda p, **how: simgpu.sim_fdr(p, p, **how),
    "covariate_fdr": lambda p, **how: simgpu.covariate_fdr(p, np.ones(p.shape), **how),
    "prior": simgpu.prior_from_covariate,
    "weighted_bh": lambda p, **how: baselines.weighted_bh(p, p, **how),
    "two_stage": lambda p, **how: baselines.two_stage(p, p, **how),
    **{name: getattr(baselines, name) for name in ("bh", "storey", "mean_filter")},
}


def warnings_of_axis(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args, **options)
    return [(w.filename, str(w.message)) for w in caught if "axis=" in str(w.message)]


@pytest.mark.parametrize("name", CALLS)
def test_a_shape_that_suggests_another_axis(name):
    call, p = CALLS[name], np.random.default_rng(0).random((120, 60))
    for suspect in (p[:, :1], p[:, :3], pd.DataFrame(p)):
        ((_, message),) = warnings_of_axis(call, suspect)
        assert "axis=0" in message
        assert not warnings_of_axis(call, suspect, axis=0)
    assert "axis=1" in warnings_of_axis(call, p[:1], axis=0)[0][1]
    assert not warnings_of_axis(call, p[:, :3], axis=-1)
    assert not any(warnings_of_axis(call, fine) for fine in (p, p[:3], p[0], p[0, :1]))


def test_the_warning_points_at_the_caller():
    p = np.full((9, 1), 0.5)
    for call in (baselines.bh, simgpu.prior_from_covariate, CALLS["sim_fdr"]):
        assert warnings_of_axis(call, p)[0][0] == __file__


def test_xarray_coordinates_must_agree():
    a, b = (xr.DataArray(p, coords={"gene": np.arange(500)}) for p in example(500))
    assert simgpu.sim_fdr(a, b).n_rejected == simgpu.sim_fdr(a.values, b.values).n_rejected
    for call in (simgpu.sim_fdr, simgpu.covariate_fdr, baselines.weighted_bh):
        for other in (b[::-1], b.to_series()[::-1]):
            with pytest.raises(ValueError, match="different indexes or coordinates"):
                call(a, other)
    square = xr.DataArray(np.full((4, 4), 0.5), dims=("x", "y"))
    with pytest.raises(ValueError, match="dimensions"):
        simgpu.sim_fdr(square, square.T)


def test_masks_inside_a_list_are_kept():
    p1, p2 = example(200)
    masked = np.ma.array(p2, mask=np.arange(200) % 10 == 0)
    assert simgpu.sim_fdr([p1], [masked]).n_tested.tolist() == [180]
    assert simgpu.sim_fdr([[p1]], [(masked,)]).n_tested.tolist() == [[180]]
    assert simgpu.sim_fdr(p1, list(masked)).n_tested == 180


def results():
    p1, p2 = example((2, 300))
    yield simgpu.sim_fdr(p1, p2)
    yield simgpu.covariate_fdr(p2, p1)
    yield baselines.storey(p2)
    yield neuro.threshold_volume(p2.reshape(2, 5, 6, 10), stat="p", tail="positive")


def test_editing_an_array_cannot_change_a_result():
    for result in results():
        names = [
            n for n in dir(result) if n[0] != "_" and isinstance(getattr(result, n), np.ndarray)
        ]
        before = {name: getattr(result, name).copy() for name in names}
        for name in names:
            getattr(result, name)[...] = 0
        assert len(names) >= 4
        for name in names:
            np.testing.assert_array_equal(getattr(result, name), before[name], err_msg=name)


@pytest.mark.slow
def test_a_device_result_can_be_pickled_and_copied():
    result = simgpu.sim_fdr(*example(50), method="parametric", thetas=2, backend="jax")
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        np.testing.assert_array_equal(other.rejected, result.rejected)
