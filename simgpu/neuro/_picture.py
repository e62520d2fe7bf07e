"""The picture of the slices."""

import warnings
from typing import Any

import numpy as np

from simgpu._backend import HostArray
from simgpu._util.errors import require
from simgpu.neuro import _nifti


def slices(
    reference: _nifti.Image, shown: HostArray, brain: HostArray, title: str, figure: Any
) -> Any:
    """Axial slices of one volume over its mask, the only anatomy sure to be in its space."""
    plotting = require("nilearn.plotting", "neuro")
    image, backdrop = (_nifti.like(reference, x.astype(np.float32)) for x in (shown, brain))
    heights = reference.affine[2, 2::-1] @ np.nonzero(shown if shown.any() else brain)
    cuts = np.unique(np.quantile(heights, np.linspace(0.06, 0.94, 7), method="nearest"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nilearn warns of a map with no discovery.
        return plotting.plot_stat_map(
            image,
            bg_img=backdrop,
            display_mode="z",
            cut_coords=list(cuts + reference.affine[2, 3]),
            figure=figure,
            title=title,
            threshold=1e-12,
            black_bg=True,
            dim=1.5,
            colorbar=bool(shown.any()),
            resampling_interpolation="nearest",
        )
