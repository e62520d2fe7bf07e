"""t statistics against SciPy, where the usual formulas lose digits."""

import numpy as np
import pytest
from scipy import special

from simgpu._backend import NUMPY
from simgpu._method import distributions


@pytest.mark.parametrize("df", [0.5, 3.0, 500.0, 1e4, 1e6])
def test_t_quantiles_keep_their_digits_near_zero(df):
    inside = np.round(np.logspace(-9, -0.3, 200) * 2.0**50) * 2.0**-50  # So that 1 − it is exact.
    share = special.betaincinv(0.5, df / 2, inside)
    size = distributions.t_size_of(1 - inside[None], df, NUMPY)[0]
    np.testing.assert_allclose(size, np.sqrt(share / (1 - share)), rtol=1e-7)
