"""The power of threshold_group for two equal groups with equal variances.

It uses only arguments that every release has, so it can be run on an earlier one for comparison.
"""

import nibabel
import numpy as np
from group_validation import NOISES, simulated_cells

from simgpu import neuro

RUNS = 50
truth = next(cell.signal for cell in simulated_cells() if cell.signal.any()) != 0
for size, noise, t in (
    (8, "smooth", 3.5),
    (10, "white", 2),
    (20, "smooth", 2.5),
    (20, "FWHM 4", 3),
):
    rng, labels, found = np.random.default_rng(0), np.repeat([0, 1], size), []
    for seed in range(RUNS):
        data = np.moveaxis(NOISES[noise](rng, 2 * size), 0, -1)
        data += truth[..., None] * labels * np.float32(t * np.sqrt(2 / size))
        images = nibabel.Nifti1Image(data, np.eye(4))
        result = neuro.threshold_group(images, groups=labels, n_permutations=499, seed=seed)
        found.append(result.rejected_img.get_fdata()[truth].mean())
    print(f"{size} v {size}, {noise}, t = {t}: {np.mean(found):.3f}", flush=True)
