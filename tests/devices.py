"""What the tests of every device share."""

import numpy as np
import reference
from helpers import METHODS, assert_matches_reference, example, host
from scipy.special import ndtr

from simgpu import sim_fdr, study

SCENARIOS = [
    study.Example1(m=64, mu=[(1, 1), (3, 3)], contamination=1),
    study.Example2(m=64, df=1.5),
    study.Example3(m=64),
    study.Example4(m=64),
    study.RankedTable(m=64),
    study.Balls(size=4, radii=[1], fwhm=1),
]
PROCEDURES = [*METHODS, "covariate", "bh", "storey", "weighted_bh", "two_stage", "mean_filter"]


def awkward_rows():
    p1, p2 = example((7, 80), mu=(3, 3))
    p1[1], p2[1] = p1[1].round(1), p2[1].round(1)
    p1[2] = p2[2]
    p1[3, ::3], p2[3, ::5] = np.nan, np.nan
    p1[4], p2[4] = p1[4] / 3, p2[4] / 3
    p2[5, :3] = 0, 0.5, 1
    p2[6] = np.nan
    return p1, p2


def check_against_reference(be, method, alpha=0.2, c=0.0, engine="array"):
    p1, p2 = awkward_rows()
    with be.scope():
        x1, x2 = be.asarray(p1), be.asarray(p2)
    result = sim_fdr(x1, x2, alpha, method=method, thetas=7, c=c, engine=engine)
    assert result.backend == be.name
    assert result.qvalues.device == result.rejected.device == x1.device
    for row in range(len(p1)):
        names = ("counts", "theta", "lambda_", "rejected", "pi0", "qvalues")
        ours = type("Row", (), {"alpha": alpha} | {k: host(getattr(result, k))[row] for k in names})
        expected = (
            reference.sim(p1[row], p2[row], alpha, method, 7, c=c) if method != "guarded" else None
        )
        if expected is None:
            expected = sim_fdr(p1[row], p2[row], alpha, thetas=7)
        assert_matches_reference(ours, expected)


FAULTS = {
    "a read": lambda z, xp: z + 0 * float(xp.sum(z[..., :1] * 0)),
    "a mask": lambda z, xp: z + 0 * xp.sum(xp.ones_like(z)[z > 0]),
    "a host call": lambda z, xp: z + 0 * xp.asarray(ndtr(np.asarray(z))),
    "a host operand": lambda z, xp: z + np.zeros(z.shape[-1]),
    "a wrong sign": lambda z, xp: -z,
}


FAILURES = (AssertionError, TypeError, ValueError, IndexError, RuntimeError, BufferError)
