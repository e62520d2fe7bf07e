"""Maps as images: `threshold_map` and its result."""

import json
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simgpu import __version__
from simgpu._backend import Array, HostArray
from simgpu._util.errors import SimWarning
from simgpu._util.files import PathLike, atomic, refuse_overwrite
from simgpu.neuro import _clusters, _nifti, _picture
from simgpu.neuro._statistics import KINDS, Statistic
from simgpu.neuro._volumes import VolumeResult, threshold_volume

if TYPE_CHECKING:
    import pandas as pd

_FILES = (
    "thresholded.nii.gz",
    "rejected.nii.gz",
    "q.nii.gz",
    "clusters.csv",
    "summary.json",
    "slices.png",
)


@dataclass(frozen=True, eq=False, repr=False)
class MapResult:
    """The answer of `threshold_map`, on the host. Not for constructing directly.

    Counts are numbers for one map and arrays for a stack. Images are made on first use.
    """

    _image: _nifti.Image
    _fit: VolumeResult
    _settings: dict[str, Any]
    _inputs: tuple[PathLike, ...]
    _warnings: tuple[str, ...]

    def _host(self, x: Array) -> Any:
        with self._fit._be.scope():
            host = self._fit._be.to_host(x)
        return host if host.ndim else host.item()

    @property
    def n_rejected(self) -> Any:
        """The number of discoveries."""
        return self._host(self._fit.n_rejected)

    @property
    def n_bh(self) -> Any:
        """The number that Benjamini–Hochberg finds on the same voxels."""
        return self._host(self._fit.n_bh)

    @property
    def n_tested(self) -> Any:
        return self._host(self._fit.n_tested)

    @property
    def theta(self) -> Any:
        """The direction: 0 is the prior alone, and π/2 the voxel alone."""
        return self._host(self._fit.theta)

    @cached_property
    def _rejected(self) -> HostArray:
        return np.asarray(self._host(self._fit.rejected))

    @cached_property
    def _thresholded(self) -> HostArray:
        where, data = np.flatnonzero(self._rejected), self._image.data
        out = np.zeros(data.shape, np.float64 if data.dtype == np.float64 else np.float32)
        values = data.ravel()[where].astype(out.dtype)
        if self._settings["stat"] == "p":  # A peak that underflowed must not read as background.
            values = np.maximum(values, np.finfo(np.float32).tiny * (values == 0))
        top = np.abs(values[np.isfinite(values)]).max(initial=0) or 38.0
        out.ravel()[where] = np.clip(values, -top, top)
        return out

    @cached_property
    def rejected_img(self) -> Any:
        """1 at each discovery and 0 elsewhere."""
        return _nifti.like(self._image, self._rejected.astype(np.uint8))

    @cached_property
    def thresholded_img(self) -> Any:
        """The input's value at each discovery and 0 elsewhere."""
        return _nifti.like(self._image, self._thresholded)

    @cached_property
    def q_img(self) -> Any:
        """q-values, and 1 where nothing was tested."""
        return _nifti.like(self._image, np.nan_to_num(self._host(self._fit.qvalues), nan=1.0))

    @cached_property
    def clusters(self) -> "pd.DataFrame":
        """Each cluster's size, peak value and peak position in mm, largest first."""
        stack = self._thresholded.reshape(-1, *self._thresholded.shape[-3:])
        return _clusters.cluster_table(stack, self._image.affine, self._settings["stat"] == "p")

    def to_dict(self) -> dict[str, Any]:
        """The settings, the counts beside BH's and any warnings, ready for JSON."""
        names = ("n_tested", "n_rejected", "n_bh", "theta")
        found = {name: np.asarray(getattr(self, name)).tolist() for name in names}
        return {"simgpu": __version__, **self._settings, **found, "warnings": list(self._warnings)}

    def summary(self) -> str:
        """The counts beside BH's, as text."""
        d = self.to_dict()
        head = f"{d['stat']} map at FDR {d['alpha']:g}, tail {d['tail']}, {d['method']} method"
        rows = zip(
            *(np.ravel(d[k]) for k in ("n_rejected", "n_tested", "n_bh", "theta")), strict=True
        )
        lines = [
            f"  {n:,} of {m:,} voxels (BH: {bh:,}), theta {theta:.2f}" for n, m, bh, theta in rows
        ]
        return "\n".join([head, *lines, *(f"  ! {text}" for text in self._warnings)])

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, index: int = 0, *, figure: Any = None) -> Any:
        """Axial slices of one map's discoveries, as nilearn's display. p is shown as −log10 p."""
        shown = self._thresholded.reshape(-1, *self._thresholded.shape[-3:])[index]
        if self._settings["stat"] == "p":
            shown = -np.log10(np.where(shown > 0, shown, 1))
        ours, bh = (np.ravel(x)[index] for x in (self.n_rejected, self.n_bh))
        title = f"{ours:,} voxels at FDR {self._settings['alpha']:g} (BH: {bh:,})"
        return _picture.slices(self._image, shown, self._fit._mask, title, figure)

    def save(self, folder: PathLike) -> list[Path]:
        """Write the three images, the clusters, the summary and the first map's picture."""
        from matplotlib import pyplot

        paths = [Path(folder, name) for name in _FILES]
        refuse_overwrite(paths, self._inputs)
        with ExitStack() as stack:  # No file appears until all are written.
            files = [stack.enter_context(atomic(path)) for path in paths]
            for image, file in zip(
                (self.thresholded_img, self.rejected_img, self.q_img), files, strict=False
            ):
                image.to_filename(file)
            self.clusters.to_csv(files[3], index=False)
            files[4].write_text(json.dumps(self.to_dict(), indent=2) + "\n", encoding="utf-8")
            figure = pyplot.figure(figsize=(13, 2.8), facecolor="black")
            stack.callback(pyplot.close, figure)
            self.plot(figure=figure).savefig(files[5], dpi=100)
        return paths


def _refuse_thresholded(image: _nifti.Image, kind: str) -> None:
    """An unthresholded map has many unremarkable values, and a signed one has both signs."""
    low, high = KINDS[kind][1]
    for volume in image.data.reshape(-1, np.prod(image.data.shape[-3:])):
        kept = (volume != 0) & np.isfinite(volume) & ((volume != 1) | (kind != "p"))
        values = volume[kept]
        dull = np.count_nonzero((values >= low) & (values <= high))
        one_signed = low < 0 and values.size >= 200 and (values.min() > 0 or values.max() < 0)
        if one_signed or (values.size >= (20 if kept.all() else 5) and dull < 0.005 * values.size):
            raise ValueError(
                f"{image.name} looks already thresholded, or is not a {kind} map: it lacks the "
                "values that null voxels have. Pass the unthresholded map, with every tested voxel."
            )


def _files_of(*images: Any) -> tuple[PathLike, ...]:
    holders = [h for x in images for h in getattr(x, "file_map", {}).values()]
    return (
        *(x for x in images if isinstance(x, str | Path)),
        *(h.filename for h in holders if h.filename),
    )


def threshold_map(
    stat_img: Any,
    mask_img: Any = None,
    alpha: float = 0.05,
    stat: str | None = None,
    df: float | Sequence[float] | None = None,
    tail: str = "two",
    *,
    neighbours: int = 6,
    radius: float | None = None,
    summary: str = "mean",
    prior_img: Any = None,
    method: str = "signed",
    backend: str | None = None,
) -> MapResult:
    """Threshold a statistic image at a false discovery rate, with the neighbours as the prior.

    A discovery means that there is signal in the voxel or in its neighbourhood. The share of
    discoveries with no signal of their own is measured at under 1.5 `alpha`.

    Parameters
    ----------
    stat_img : path or nibabel image
        An unthresholded 3-D map, or a 4-D stack of maps that are fitted separately.
    mask_img : path or nibabel image, optional
        The voxels to test, on the same grid. By default, the finite non-zero ones.
    alpha : float
        The false discovery rate.
    stat : {"z", "t", "F", "p", "1-p", "neglog10"}, optional
        What the map holds. Needed unless the header says.
    df : float or (float, float), optional
        Degrees of freedom of t or F. Needed unless the header says.
    tail : {"two", "positive", "negative"}
        Which effects to look for. For p-values, "positive" or "negative" declares them one-sided.
        F maps and two-sided p-values have no sign, and get plain BH with a warning.
    neighbours : {6, 18, 26}
        Voxels that share a face, also an edge, or also a corner.
    radius : float, optional
        Use every voxel within this many mm instead.
    summary : {"mean", "median"}
        How the neighbours are summarised.
    prior_img : path or nibabel image, optional
        A z map such as a localiser, used in place of the neighbours.
    method : {"signed", "paper"}
        "paper" is method II on the neighbours' p-values. It fails on most real maps.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where the neighbourhoods and the fit run.

    Examples
    --------
    >>> from nilearn.datasets import load_sample_motor_activation_image
    >>> threshold_map(load_sample_motor_activation_image(), stat="z").n_bh
    4081
    """
    doubts: list[str] = []
    image = _nifti.load(stat_img, "statistic")
    stat, df = _nifti.statistic_of(image, stat, df, doubts)
    statistic = Statistic.checked(stat, df, tail)
    mask = None if mask_img is None else _nifti.on_grid_of(image, mask_img, "mask")
    if mask is not None and mask.ndim > 3:
        raise ValueError("The mask is a 4-D stack; pass one 3-D mask.")
    prior = None if prior_img is None else _nifti.on_grid_of(image, prior_img, "prior")
    _refuse_thresholded(image, stat)
    options: dict[str, Any] = {
        "neighbours": neighbours,
        "radius": radius,
        "summary": summary,
        "method": method,
    }
    fit = threshold_volume(
        image.data, mask, alpha, stat, df, tail,
        voxel_size=image.affine[:3, 2::-1], prior=prior, backend=backend, **options,
    )  # fmt: skip
    if doubts:
        warnings.warn("\n".join(doubts), SimWarning, stacklevel=2)
    settings = {
        "alpha": float(alpha),
        "stat": stat,
        "df": list(statistic.df),
        "tail": tail,
        **options,
    }
    settings |= {"prior": "neighbours" if prior is None else "image", "backend": fit._be.name}
    return MapResult(
        image, fit, settings, _files_of(stat_img, mask_img, prior_img), (*doubts, *fit._doubts)
    )
