"""threshold_group beside nilearn's permuted_ols, and its memory on a large group."""

import os
import time
from typing import Any

import nibabel
import numpy as np
from common import ms, parser, peak_megabytes, peak_of, race, start, table
from maps import brain
from nilearn.mass_univariate import permuted_ols

from simgpu.neuro import threshold_group


def group(n: int, mm: int) -> tuple[list[Any], Any]:
    """Subjects who share a weak effect, and their mask."""
    effect, mask = brain(mm)
    rng, shared = np.random.default_rng(0), 0.2 * effect.get_fdata(dtype="f4")
    volumes = (shared + rng.standard_normal(shared.shape, np.float32) for _ in range(n))
    return [nibabel.Nifti1Image(volume, mask.affine) for volume in volumes], mask


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--peak", type=int, help="internal: measure one analysis's memory")
    options = arguments.parse_args()
    be = start(options.backend)
    if options.peak:
        threshold_group(*group(100, 2), n_permutations=options.peak, backend=be.name)
        print(peak_megabytes())
        raise SystemExit
    images, mask = group(30, 3)
    values = np.array([np.asarray(image.dataobj)[mask.get_fdata() > 0] for image in images])
    t = race(
        be,
        3,
        ours=lambda: threshold_group(images, mask, backend=be.name, progress=False).n_rejected,
        nilearn=lambda: permuted_ols(
            np.ones((30, 1)), values, model_intercept=False, n_perm=1000, n_jobs=os.cpu_count()
        )["t"],
    )
    row = [f"30 × {values.shape[1]:,} × 1,000", ms(t["ours"]), f"{t['ours'] / t['nilearn']:.2f}"]
    table(["subjects × voxels × resamples", "time", "÷ permuted_ols"], [row])
    begin, peak = time.perf_counter(), peak_of(10_000)
    size = f"100 × {np.count_nonzero(brain(2)[1].dataobj):,} × 10,000"
    row = [size, f"{time.perf_counter() - begin:.0f} s", f"{peak:,.0f} MB"]
    table(["subjects × voxels × resamples", "whole script", "peak, images included"], [row])
