"""Kernels for each row's few numbers, which would take CuPy a launch for every operation."""

from collections.abc import Callable
from typing import Any

from simgpu._backend import Array
from simgpu._engines.cuda.cloud import CudaCloud, CudaView
from simgpu._engines.cuda.launch import FLOORED_RULE, launch, launch_in_waves
from simgpu._engines.cuda.module import THREADS
from simgpu._engines.cuda.rows import KernelBackend
from simgpu._method import evidence
from simgpu._method.decision import Grids, Settings
from simgpu._method.guarded import rule
from simgpu._method.guarded.mixture import Mixture
from simgpu._method.sim import procedure
from simgpu._method.sim.direction import Direction, Directions


def _twin_of(function: Callable[..., Any]) -> Callable[[Callable[..., Any]], object]:
    return lambda twin: KernelBackend.twins.setdefault(function, twin)


@_twin_of(rule.choose_blind)
def _blind(model: Mixture, histogram: Array, grid: Directions, be: KernelBackend) -> rule.Blind:
    rows = len(histogram)
    out = be.xp.empty((5, rows, 1))
    arguments = (*model, histogram, rows, grid.theta, grid.cos, grid.sin, grid.size, out)
    launch(be, "choose_blind", -(-rows // THREADS), *arguments)
    theta, cos, sin, sigma, empty_mirror = out
    return rule.Blind(Direction(theta, cos, sin), sigma, empty_mirror)


@_twin_of(rule.candidates)
def _candidates(
    cloud: CudaCloud, blind: rule.Blind, alpha: float, _: KernelBackend
) -> rule.Candidates | None:
    """All in one search. It declines if any count is unfinished."""
    view, columns = cloud.along(blind.direction.cos, blind.direction.sin), rule.Candidates._fields
    found = view.search(FLOORED_RULE, blind.sigma, alpha, len(columns))
    if found.is_unfinished.any():
        return None
    return rule.Candidates._make(map(found.step.column, range(len(columns))))


@_twin_of(procedure.estimate_null)
def _null(
    view: CudaView, m: Array, grids: Grids, settings: Settings, be: KernelBackend
) -> procedure.NullEstimate:
    sums, tails = view.half_plane_sums(settings.c, True), view.tails(grids.lambda_limits)
    out = be.xp.empty((len(procedure.NullEstimate._fields), len(m), 1))
    grid = (grids.lambdas, grids.lambda_cuts, grids.lambdas.size)
    arguments = (sums, tails, m, len(m), *grid, settings.method == "parametric", out)
    launch(be, "estimate_null", -(-len(m) // THREADS), *arguments)
    return procedure.NullEstimate._make(out)


@_twin_of(evidence.count_ties)
def _ties(z: Array, be: KernelBackend) -> Array:
    out = be.xp.zeros((2, len(z), 1))
    launch_in_waves(be, "count_ties", len(z), evidence.SAMPLE**2, z, *z.shape, out)
    return out
