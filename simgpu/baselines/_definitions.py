"""The procedures that the paper compares SIM with (section 6). These work on p-values."""

import math
from typing import Any

from simgpu._backend import Array, Backend
from simgpu._method.neighbours import along_sequence
from simgpu._method.ranks import among_smallest
from simgpu._method.scales import MISSING, to_z
from simgpu._method.step_up import LinearStepUp

NEED_P1 = ("weighted_bh", "two_stage")
STEP_UP_NAMES = ("bh", "storey", *NEED_P1)
#: The mean filter is SIM with these options, on `mean_filtered` p-values.
MEAN_FILTER_OPTIONS: dict[str, Any] = {"method": "nonparametric", "thetas": [math.pi / 2]}


def weighted_pvalues(p1: Array, p2: Array, b: float, be: Backend) -> Array:
    """p2 / w for the cumulative weights w ∝ Φ(Φ⁻¹(1 − p1) − B), of mean 1 (section 3.3)."""
    xp = be.xp
    absent = xp.isnan(p2)
    z1 = to_z(xp.where(xp.isnan(p1), 0.5, p1), "p", be)
    v = xp.where(absent, 0.0, be.ndtr(-z1 - b))
    mean = be.total(v)[:, None] / xp.maximum(be.count(~absent)[:, None], 1.0)
    return xp.minimum(p2 * (mean / xp.maximum(v, 1 / MISSING)), 1.0)


def filtered_pvalues(p1: Array, p2: Array, fraction: float, be: Backend) -> Array:
    """p2, with NaN for the fraction whose p1 is largest."""
    xp = be.xp
    prior = xp.where(xp.isnan(p2), math.nan, xp.where(xp.isnan(p1), 0.5, p1))
    return xp.where(among_smallest(prior, 1 - fraction, be), p2, math.nan)


def mean_filtered(p: Array, be: Backend) -> Array:
    """The mean of each p-value and its two neighbours (section 6.3)."""
    return be.xp.where(be.xp.isnan(p), math.nan, along_sequence(p, 1, "mean", be, itself=True))


def step_up_rule(
    name: str, p1: Array, p2: Array, be: Backend, *, b: float = 2.0, fraction: float = 0.5
) -> LinearStepUp:
    """Each of STEP_UP_NAMES is a step-up on p-values of its own. The defaults are the paper's."""
    if name == "weighted_bh":
        p2 = weighted_pvalues(p1, p2, b, be)
    elif name == "two_stage":
        p2 = filtered_pvalues(p1, p2, fraction, be)
    return LinearStepUp(p2, be, adaptive=name == "storey")
