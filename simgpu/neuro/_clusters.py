"""The table of clusters."""

from typing import TYPE_CHECKING

import numpy as np

from simgpu._backend import HostArray

if TYPE_CHECKING:
    import pandas as pd


def cluster_table(stack: HostArray, affine: HostArray, smallest_is_peak: bool) -> "pd.DataFrame":
    """Clusters in (maps, k, j, i): voxels of one sign that share a face, largest first."""
    import pandas as pd
    from scipy import ndimage

    parts = []
    for number, volume in enumerate(stack):
        (labels, n), (negative, _) = ndimage.label(volume > 0), ndimage.label(volume < 0)
        labels = np.where(negative > 0, negative + n, labels).ravel()
        where = np.flatnonzero(labels)
        values = volume.ravel()[where]
        order = np.argsort(values if smallest_is_peak else -np.abs(values), kind="stable")
        _, first, size = np.unique(labels[where[order]], return_index=True, return_counts=True)
        by_size = np.lexsort((first, -size))
        peak, size = where[order[first[by_size]]], size[by_size]
        x, y, z = (
            affine[:3, :3] @ np.array(np.unravel_index(peak, volume.shape)[::-1]) + affine[:3, 3:]
        )
        columns = {"map": number, "cluster": np.arange(len(size)) + 1, "size": size}
        columns |= {
            "size_mm3": size * abs(np.linalg.det(affine[:3, :3])),
            "peak": volume.ravel()[peak],
        }
        parts.append(pd.DataFrame(columns | {"x_mm": x, "y_mm": y, "z_mm": z}))
    return pd.concat(parts, ignore_index=True)
