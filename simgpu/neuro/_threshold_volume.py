"""Maps as arrays: `threshold_volume` and its result."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from simgpu._api.conversion import as_numbers
from simgpu._backend import NUMPY, Array, BackendName, HostArray, resolve
from simgpu._method.neighbours import Summary
from simgpu._util.errors import warn
from simgpu.neuro._geometry import Grid, Reach
from simgpu.neuro._inputs.content import with_sign
from simgpu.neuro._inputs.maps import Maps, tested_points
from simgpu.neuro._inputs.masks import given_mask
from simgpu.neuro._rules.stack import MapMethod, Options, PointFit, fit_points
from simgpu.neuro._statistics import Stat, Statistic, Tail


class VolumeResult:
    """The answer of `threshold_volume`, on its backend. Not for constructing directly.

    Attributes
    ----------
    rejected, qvalues : array
        In the input's shape. A q-value is NaN where nothing was tested.
    n_rejected, n_bh, n_tested : int or array
        For each map: its discoveries, those of Benjamini–Hochberg, and the voxels tested.
    theta : float or array
        For each map, the direction in radians: 0 is the prior alone, and π/2 the voxel alone.
    reason : str or array of str
        For each map, whether the neighbours were used, and if not why not.

    Examples
    --------
    >>> import numpy as np, simgpu
    >>> z = np.random.default_rng(0).standard_normal((12, 12, 12))
    >>> z[3:9, 3:9, 3:9] += 3
    >>> result = simgpu.neuro.threshold_volume(z)
    >>> result.rejected.shape, int(result.n_rejected), int(result.n_bh)
    ((12, 12, 12), 204, 111)
    """

    def __init__(self, fit: PointFit, shape: tuple[int, ...]) -> None:
        self._fit, self._be, self._shape = fit, fit.be, shape

    def _as_volume(self, values: Array, outside: float) -> Array:
        be, xp, mask = self._be, self._be.xp, self._fit.mask
        lookup = np.where(mask, np.cumsum(mask) - 1, values.shape[-1])
        padded = xp.concat([values, xp.full_like(values[:, :1], outside)], axis=-1)
        return xp.reshape(xp.take(padded, be.asarray(lookup, xp.int64), axis=-1), self._shape)

    def _per_map(self, x: Array, *, whole: bool = True) -> Array:
        be, xp = self._be, self._be.xp
        with be.scope():
            x = xp.reshape(xp.astype(x, xp.int64 if whole else xp.float64), self._shape[:-3])
            return x[()] if be is NUMPY else x

    @property
    def rejected(self) -> Array:
        with self._be.scope():
            return self._as_volume(self._fit.rejected, False)

    @property
    def qvalues(self) -> Array:
        with self._be.scope():
            return self._as_volume(self._fit.qvalues, math.nan)

    @property
    def n_rejected(self) -> Array:
        with self._be.scope():
            return self._per_map(self._be.count(self._fit.rejected))

    @property
    def n_bh(self) -> Array:
        return self._per_map(self._fit.voxels.n_bh)

    @property
    def n_tested(self) -> Array:
        return self._per_map(self._fit.voxels.m)

    @property
    def theta(self) -> Array:
        return self._per_map(self._fit.theta, whole=False)

    @property
    def reason(self) -> Any:
        with self._be.scope():
            reasons = np.array(self._fit.reasons()).reshape(self._shape[:-3])
        return reasons if reasons.ndim else str(reasons)

    def __repr__(self) -> str:
        return f"VolumeResult(n_rejected={self.n_rejected}, n_bh={self.n_bh})"


def _on_host(x: Any) -> HostArray:
    return resolve(None, x).to_host(x)


def threshold_volume(
    volume: Any,
    mask: Any = None,
    alpha: float = 0.05,
    stat: Stat = "z",
    df: float | Sequence[float] | None = None,
    tail: Tail = "two",
    *,
    neighbours: Literal[6, 18, 26] = 6,
    radius: float | None = None,
    voxel_size: Any = (1.0, 1.0, 1.0),
    summary: Summary = "mean",
    prior: Any = None,
    method: MapMethod = "signed",
    backend: BackendName | None = None,
) -> VolumeResult:
    """Threshold arrays of voxels, as `threshold_map` does images. It needs no extra package.

    Parameters
    ----------
    volume : array_like
        Its last three axes are space, and earlier ones are a batch of separate maps.
    mask : array_like, optional
        The voxels to test, in the shape of one map. By default, the finite non-zero ones.
    alpha : float
        The false discovery rate.
    stat : {"z", "t", "F", "p", "1-p", "neglog10", "signed-neglog10"}
        What the array holds.
    df : float or (float, float), optional
        Degrees of freedom of t or F.
    tail : {"two", "positive", "negative"}
        Which effects to look for.
    neighbours : {6, 18, 26}
        Voxels that share a face, also an edge, or also a corner.
    radius : float, optional
        Use every voxel within this distance instead.
    voxel_size : array_like
        The unit of `radius`: three lengths, or the 3 × 3 part of an affine.
    summary : {"mean", "median"}
        How the neighbours are summarised.
    prior : array_like, optional
        z-values in the shape of one map or of all, used in place of the neighbours.
    method : {"signed", "paper"}
        "paper" is method II on the neighbours' p-values. It fails on most real maps.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where to compute. None follows the input.

    Returns
    -------
    VolumeResult
        Its arrays are on the backend that computed them.

    See Also
    --------
    threshold_group : For subjects' own images, which gains on smooth data too.

    References
    ----------
    Du and Zhang, Annals of Statistics 42(4), 2014, section 6.3, for neighbours as the prior. The
    manual's page on maps has this rule's steps.

    Examples
    --------
    >>> import numpy as np
    >>> from simgpu.neuro import threshold_volume
    >>> z = np.random.default_rng(0).standard_normal((24, 24, 24))
    >>> z[8:16, 8:16, 8:16] += 2.5
    >>> result = threshold_volume(z)
    >>> bool(result.n_rejected > 3 * result.n_bh)
    True
    """
    doubts: list[str] = []
    options = Options(alpha=alpha, reach=Reach(neighbours, radius), summary=summary, method=method)
    be = resolve(backend, volume, prior)
    volume = as_numbers("volume", volume, be)
    if len(shape := tuple(volume.shape)) < 3 or 0 in shape:
        raise ValueError(f"volume has shape {shape}; its last three axes must be a grid of voxels.")
    statistic = Statistic.checked(
        with_sign(stat, volume) if isinstance(volume, np.ndarray) else stat, df, tail
    )
    sizes = np.asarray(voxel_size, float)
    grid = Grid.of_array(shape[-3:], sizes if sizes.ndim == 2 else np.eye(3) * sizes)

    def as_rows(x: Array) -> Array:
        return (np if isinstance(x, np.ndarray) else be.xp).reshape(x, (-1, grid.size))

    with be.scope():
        rows = as_rows(volume)
        if mask is None:
            host = _on_host(rows)
            marked, each = tested_points(host, statistic.kind, grid, doubts)
            rows, mask = rows if marked is host else marked, each.any(axis=0)
        elif (mask := _on_host(mask)).shape != grid.shape:
            raise ValueError(
                f"The mask has shape {mask.shape}; it must match the volume's {grid.shape}."
            )
        if prior is not None:
            prior = as_numbers("prior", prior, be)
            if tuple(prior.shape) not in (shape, grid.shape):
                raise ValueError(
                    f"prior has shape {tuple(prior.shape)}; it must match the volume's {shape}."
                )
        maps = Maps(
            values=rows,
            mask=given_mask(mask).flatten(),
            geometry=grid,
            statistic=statistic,
            prior=None if prior is None else as_rows(prior),
        )
        fit = fit_points(maps, options, doubts, be)
    warn(dict.fromkeys(doubts))
    return VolumeResult(fit, shape)
