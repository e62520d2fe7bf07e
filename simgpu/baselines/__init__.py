"""The procedures that the paper compares SIM with, batched and on every backend.

Each takes ``axis`` and ``backend`` as `simgpu.sim_fdr` does, and treats NaN as it does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from simgpu._api.inputs import prepare
from simgpu._api.sim import sim_fdr
from simgpu._api.sim_result import SimResult
from simgpu._backend import Array, Backend, resolve
from simgpu._backend.memory import by_rows
from simgpu._method.step_up import LinearStepUp
from simgpu._util import checks
from simgpu.baselines import _definitions

__all__ = ["BaselineResult", "bh", "mean_filter", "storey", "two_stage", "weighted_bh"]


@dataclass(frozen=True, eq=False)
class BaselineResult:
    """``rejected`` and ``qvalues`` have the input's shape; the others have the batch's."""

    rejected: Array
    qvalues: Array
    n_rejected: Array
    pi0: Array

    def to_numpy(self) -> "BaselineResult":
        """The same result on the host."""
        be = resolve(None, self.rejected)
        return BaselineResult(
            *(be.to_host(getattr(self, field.name))[()] for field in fields(self))
        )


def _step_up(
    named: dict[str, Any],
    alpha: float,
    axis: int,
    backend: str | None,
    combine: Callable[[Array, Array, Backend], Array] | None = None,
    *,
    adaptive: bool = False,
) -> BaselineResult:
    alpha = checks.level("alpha", alpha)
    inputs = prepare(named, "p", axis, backend)
    be, xp, layout = inputs.be, inputs.be.xp, inputs.layout

    def rows(*p: Array) -> tuple[Array, ...]:
        tested = p[0] if combine is None else combine(p[0], p[1], be)
        rule = LinearStepUp(tested, be, adaptive=adaptive)
        rejected = rule.rejected(alpha)
        filtered_out = xp.isnan(tested) & ~xp.isnan(p[-1])
        q = xp.where(filtered_out, 1.0, rule.qvalues(rejected, alpha))
        return rejected, q, xp.astype(be.count(rejected), xp.int64), rule.pi0

    with be.scope():
        rejected, q, n, pi0 = by_rows(be, rows, *inputs.arrays)
        each = layout.per_hypothesis(rejected, be), layout.per_hypothesis(q, be)
        return BaselineResult(*each, layout.per_row(n, be), layout.per_row(pi0, be))


def bh(
    p: Any, alpha: float = 0.05, *, axis: int = -1, backend: str | None = None
) -> BaselineResult:
    """Benjamini–Hochberg. Its ``qvalues`` are those of `scipy.stats.false_discovery_control`.

    Examples
    --------
    >>> bh([0.001, 0.02, 0.8]).rejected
    array([ True,  True, False])
    """
    return _step_up({"p": p}, alpha, axis, backend)


def storey(
    p: Any, alpha: float = 0.05, *, axis: int = -1, backend: str | None = None
) -> BaselineResult:
    """Benjamini–Hochberg at α / π0, with π0 estimated at the paper's dynamic λ."""
    return _step_up({"p": p}, alpha, axis, backend, adaptive=True)


def weighted_bh(
    p1: Any,
    p2: Any,
    alpha: float = 0.05,
    *,
    b: float = 2.0,
    axis: int = -1,
    backend: str | None = None,
) -> BaselineResult:
    """Benjamini–Hochberg on p2 / w, with cumulative weights w ∝ Φ(Φ⁻¹(1 − p1) − b) of mean 1.

    It loses control of the FDR when `p1` and `p2` are positively correlated under the null.
    """
    if not abs(checks.number("b", b)) <= 10:
        raise ValueError(f"b={b!r} must be a z-value between -10 and 10; the paper uses 2.")
    named = {"p1": p1, "p2": p2}
    return _step_up(
        named, alpha, axis, backend, lambda x, y, be: _definitions.weighted_pvalues(x, y, b, be)
    )


def two_stage(
    p1: Any,
    p2: Any,
    alpha: float = 0.05,
    *,
    fraction: float = 0.5,
    axis: int = -1,
    backend: str | None = None,
) -> BaselineResult:
    """Remove the `fraction` with the largest `p1`, then apply Benjamini–Hochberg to the rest.

    Ties at the boundary stay in, and what is removed gets a q-value of 1. It loses control of the
    FDR when `p1` and `p2` are positively correlated under the null.
    """
    share, named = checks.fraction("fraction", fraction), {"p1": p1, "p2": p2}
    return _step_up(
        named, alpha, axis, backend, lambda x, y, be: _definitions.filtered_pvalues(x, y, share, be)
    )


def mean_filter(
    p: Any, alpha: float = 0.05, *, axis: int = -1, backend: str | None = None
) -> SimResult:
    """The paper's method II on the mean of each p-value and its two neighbours along `axis`."""
    inputs = prepare({"p": p}, "p", axis, backend)
    smooth = inputs.map_rows(_definitions.mean_filtered)
    return sim_fdr(smooth, smooth, alpha, method="nonparametric", thetas=[math.pi / 2], axis=axis)
