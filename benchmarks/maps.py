"""threshold_map beside nilearn's threshold_stats_img, from image to thresholded image."""

from functools import partial
from typing import Any

import nibabel
import numpy as np
from common import ms, parser, peak_megabytes, peak_of, race, start, table
from nilearn.glm import threshold_stats_img
from scipy import ndimage

from simgpu.neuro import threshold_map


def brain(mm: int) -> tuple[Any, Any]:
    """Smooth noise with two balls of signal, in a brain-sized ellipsoid on the MNI grid."""
    shape = (182 // mm, 218 // mm, 182 // mm)
    x, y, z = (mm * (i - n / 2) for i, n in zip(np.indices(shape, sparse=True), shape, strict=True))
    mask = (x / 70) ** 2 + (y / 88) ** 2 + (z / 71) ** 2 <= 1
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal(shape, np.float32), 1.0
    )
    data = noise / noise.std()
    for side in (-1, 1):
        data[(x - 35 * side) ** 2 + y**2 + z**2 < 20**2] += 3 * side
    affine = np.diag([mm, mm, mm, 1.0])
    return tuple(
        nibabel.Nifti1Image(np.asfortranarray(v), affine) for v in (data * mask, mask.astype("u1"))
    )


def ours(image: Any, mask: Any, backend: str, everything: bool = False) -> None:
    result = threshold_map(image, mask, stat="z", backend=backend)
    _ = (result.thresholded_img, everything and (result.rejected_img, result.q_img))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--peak", type=int, help="internal: measure one map's memory")
    options = arguments.parse_args()
    be = start(options.backend)
    if options.peak:
        ours(*brain(options.peak), be.name, everything=True)
        print(peak_megabytes())
    else:
        rows = []
        for mm in (2, 1):
            image, mask = brain(mm)
            t = race(
                be,
                5,
                ours=partial(ours, image, mask, be.name),
                everything=partial(ours, image, mask, be.name, True),
                nilearn=partial(threshold_stats_img, image, mask, 0.05, height_control="fdr"),
            )
            ratios = [f"{t[k] / t['nilearn']:.2f}" for k in ("ours", "everything")]
            voxels = f"{np.count_nonzero(mask.dataobj):,}"
            rows.append([f"{mm} mm", voxels, ms(t["ours"]), *ratios, f"{peak_of(mm):,.0f} MB"])
        table(["grid", "voxels", "time", "÷ nilearn", "with the q image too", "peak memory"], rows)
