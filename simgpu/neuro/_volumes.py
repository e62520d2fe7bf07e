"""Maps as arrays: validation, and the fit on the chosen backend."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from simgpu._api.conversion import as_numbers
from simgpu._api.sim import sim_fdr
from simgpu._backend import NUMPY, Array, Backend, HostArray, resolve
from simgpu._backend.memory import by_rows
from simgpu._method.neighbours import SUMMARIES, Neighbourhood
from simgpu._util import checks
from simgpu._util.errors import SimWarning
from simgpu.neuro import _grid, _single_map
from simgpu.neuro._statistics import KINDS, Statistic

METHODS = ("signed", "paper")

# The rejections, θ, a function for the q-values, and any doubts.
_Answer = tuple[Array, Array, Callable[[], Array], list[str]]

_UNSIGNED = (
    "This statistic has no sign, and pooling neighbours is not valid for it under smooth noise, so "
    "each voxel was tested alone by Benjamini-Hochberg. To use the prior, pass the z or t map; or, "
    'if the p-values are one-sided, tail="positive".'
)


@dataclass(frozen=True, eq=False, repr=False)
class VolumeResult:
    """The answer of `threshold_volume`, on its backend. Not for constructing directly."""

    #: One value for each map: discoveries, BH's discoveries, voxels tested, and the direction.
    n_rejected: Array
    n_bh: Array
    n_tested: Array
    theta: Array
    _be: Backend
    _shape: tuple[int, ...]
    _mask: HostArray
    _rejected: Array
    _qvalues: Callable[[], Array]
    _doubts: tuple[str, ...]

    def _as_volume(self, values: Array, outside: float) -> Array:
        be, xp, points = self._be, self._be.xp, values.shape[-1]
        lookup = np.full(self._mask.size, points, np.int64)
        lookup[self._mask.ravel()] = np.arange(points)
        padded = xp.concat([values, xp.full_like(values[:, :1], outside)], axis=-1)
        return xp.reshape(xp.take(padded, be.asarray(lookup, xp.int64), axis=-1), self._shape)

    @cached_property
    def rejected(self) -> Array:
        """True for each discovery, in the input's shape."""
        with self._be.scope():
            return self._as_volume(self._rejected, False)

    @cached_property
    def qvalues(self) -> Array:
        """q-values in the input's shape, NaN where nothing was tested."""
        with self._be.scope():
            return self._as_volume(self._qvalues(), math.nan)

    def __repr__(self) -> str:
        return f"VolumeResult(n_rejected={self.n_rejected}, n_bh={self.n_bh})"


def _on_host(x: Any) -> HostArray:
    return resolve(None, x).to_host(x)


def _tested(volumes: Array, mask: Any, kind: str, doubts: list[str]) -> tuple[Array, HostArray]:
    """The volumes, with NaN for each one's own background, and the mask that they share."""
    shape = tuple(volumes.shape[-3:])
    if mask is None:
        host = _on_host(volumes)
        each = np.array([_grid.foreground(v, kind, doubts) for v in host.reshape(-1, *shape)])
        mask = each.any(axis=0)
        if len(each) > 1 and not (each == mask).all():
            volumes = np.where(each.reshape(host.shape), host, math.nan)
    else:
        mask = _on_host(mask)
        if mask.shape != shape:
            raise ValueError(
                f"The mask has shape {mask.shape}; it must match the volume's {shape}."
            )
        mask = mask if mask.dtype == bool else (mask != 0) & ~np.isnan(mask)
    if not mask.any():
        raise ValueError(
            "The mask is empty, or the map has no finite non-zero voxel: nothing to test."
        )
    return volumes, mask


def _in_mask(volumes: Array, where: HostArray, be: Backend) -> Array:
    """(maps, voxels) on the backend. Of host data, only the voxels in the mask are moved."""
    holder = NUMPY if isinstance(volumes, np.ndarray) else be
    flat = holder.xp.reshape(volumes, (-1, math.prod(volumes.shape[-3:])))
    return be.asarray(holder.xp.take(flat, holder.asarray(where, holder.xp.int64), axis=-1))


def _check_range(values: Array, kind: str, be: Backend) -> None:
    (low, high), xp = KINDS[kind][0], be.xp
    bad = (values < low) | (values > high)
    flags = be.to_host(xp.stack([xp.any(bad), xp.all(xp.isnan(values))]))
    if flags[0]:
        value = be.to_host(values)[be.to_host(bad)][0]
        raise ValueError(f"The map holds {value:g}, which a {kind} map cannot; check stat.")
    if flags[1]:
        raise ValueError("The map is NaN everywhere in the mask, so there is nothing to test.")


def _signed_q(fit: _single_map.VoxelFit, alpha: float, two: bool, be: Backend) -> Array:
    return by_rows(
        be, lambda *x: _single_map.voxel_q_values(_single_map.VoxelFit(*x), alpha, two, be), *fit
    )


def _paper_recipe(
    z: Array,
    prior: Array | None,
    hood: Neighbourhood,
    how: str,
    alpha: float,
    two: bool,
    be: Backend,
) -> _Answer:
    """Section 6.3: method II, with the neighbours' p-values as p1."""

    def pvalues(z: Array) -> Array:
        return 2 * be.ndtr(-be.xp.abs(z)) if two else be.ndtr(-z)

    p2 = pvalues(z)
    p1 = by_rows(be, lambda p: hood.summarise(p, how)[0], p2) if prior is None else pvalues(prior)
    fit = sim_fdr(p1, p2, alpha, method="nonparametric")
    return fit.rejected, fit.theta, partial(getattr, fit, "qvalues"), list(fit.diagnostics.values())


def threshold_volume(
    volume: Any,
    mask: Any = None,
    alpha: float = 0.05,
    stat: str = "z",
    df: float | Sequence[float] | None = None,
    tail: str = "two",
    *,
    neighbours: int = 6,
    radius: float | None = None,
    voxel_size: Any = (1.0, 1.0, 1.0),
    summary: str = "mean",
    prior: Any = None,
    method: str = "signed",
    backend: str | None = None,
) -> VolumeResult:
    """`threshold_map` for an array whose last three axes are space. Earlier axes are a batch.

    `mask` has the shape of one volume, and `prior` that of one or of all. `voxel_size` gives
    `radius` its unit: three lengths, or the 3 × 3 part of an affine.

    Examples
    --------
    >>> z = np.random.default_rng(0).standard_normal((24, 24, 24))
    >>> z[8:16, 8:16, 8:16] += 2.5
    >>> result = threshold_volume(z)
    >>> bool(result.n_rejected > 3 * result.n_bh)
    True
    """
    doubts: list[str] = []
    alpha, statistic = checks.level("alpha", alpha), Statistic.checked(stat, df, tail)
    checks.choice("summary", summary, SUMMARIES)
    checks.choice("method", method, METHODS)
    sizes = np.asarray(voxel_size, float)
    steps = _grid.steps(neighbours, radius, sizes if sizes.ndim == 2 else np.eye(3) * sizes)
    be = resolve(backend, volume, prior)
    volume, xp, two = as_numbers("volume", volume, be), be.xp, statistic.two_sided
    if len(shape := tuple(volume.shape)) < 3 or 0 in shape:
        raise ValueError(f"volume has shape {shape}; its last three axes must be a grid of voxels.")
    volume, mask = _tested(volume, mask, statistic.kind, doubts)
    where = np.flatnonzero(mask)
    if prior is not None:
        prior = as_numbers("prior", prior, be)
        if tuple(prior.shape) not in (shape, shape[-3:]):
            raise ValueError(
                f"prior has shape {tuple(prior.shape)}; it must match the volume's {shape}."
            )
        if (neighbours, radius, summary) != (6, None, "mean"):
            raise ValueError("A prior takes the neighbours' place; leave out their options.")
    pooled = statistic.signed and method == "signed"
    if not statistic.signed and method == "signed":
        doubts.append(_UNSIGNED)
    if doubts := list(dict.fromkeys(doubts)):
        warnings.warn("\n".join(doubts), SimWarning, stacklevel=2)

    def fit_rows(z: Array, given: Array | None = None) -> _single_map.VoxelFit:
        if pooled and given is None:
            given = _single_map.neighbour_prior(z, hood, summary, be)
        return _single_map.signed_rule(z, given if pooled else None, alpha, two, be)

    with be.scope():
        values = _in_mask(volume, where, be)
        _check_range(values, statistic.kind, be)
        z, hood = statistic.to_z(values, be), Neighbourhood(_grid.cropped(mask), steps, be)
        del values
        if prior is not None:
            given = Statistic("z", (), tail).to_z(_in_mask(prior, where, be), be)
            prior = xp.broadcast_to(xp.where(given == 0, math.nan, given), z.shape)
        fit = by_rows(be, fit_rows, z, *(() if prior is None else (prior,)))
        answer: _Answer = fit.rejected, fit.theta, partial(_signed_q, fit, alpha, two, be), doubts
        if method == "paper":
            answer = _paper_recipe(z, prior, hood, summary, alpha, two, be)
        counts = [xp.astype(x, xp.int64) for x in (be.count(answer[0]), fit.n_bh, fit.m)]
        each = [xp.reshape(x, shape[:-3]) for x in (*counts, answer[1])]
        n, n_bh, m, theta = (x[()] if be is NUMPY else x for x in each)
        return VolumeResult(
            n, n_bh, m, theta, be, shape, mask, answer[0], answer[2], tuple(answer[3])
        )
