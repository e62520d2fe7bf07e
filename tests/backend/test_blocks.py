"""Long NumPy rows, worked in blocks, give what whole rows do."""

import numpy as np
import pytest

import simgpu
from simgpu._backend import blocks


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("digits", [3, 17])
def test_blocks_do_not_change_a_fit(monkeypatch, rows, digits):
    rng = np.random.default_rng(0)
    covariate = rng.random((rows, 5003))
    p = np.round(rng.random((rows, 5003)) ** np.where(covariate > 0.7, 6, 1), digits)
    p[:, ::17] = np.nan
    whole = simgpu.covariate_fdr(p, covariate)
    monkeypatch.setattr(blocks, "BLOCK", 100)
    monkeypatch.setattr(blocks, "LONG", 800)
    in_blocks = simgpu.covariate_fdr(p, covariate)
    assert whole.rejected.sum() > 100
    np.testing.assert_array_equal(in_blocks.qvalues, whole.qvalues)
