"""threshold_group beside its bare matrix products and nilearn's permuted_ols, and its memory.

With --device it counts the bytes that the CUDA kernel moves, on the tests' harness for its PTX.
"""

import importlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import nibabel
import numpy as np
from common import ms, parser, peak_megabytes, peak_of, race, start, table
from maps import brain
from nilearn.mass_univariate import permuted_ols

from simgpu._backend import Backend, resolve
from simgpu.cli._check_group import group_fit
from simgpu.neuro import threshold_group


def subjects(n: int, mm: int) -> Iterator[Any]:
    """They share a weak effect."""
    effect, mask = brain(mm)
    rng, shared = np.random.default_rng(0), 0.2 * effect.get_fdata(dtype="f4")
    for _ in range(n):
        noise = rng.standard_normal(shared.shape[::-1], np.float32).T
        yield nibabel.Nifti1Image((shared + noise) * mask.dataobj, mask.affine)


def in_mask(images: list[Any], mask: Any) -> Any:
    return np.array([np.asarray(image.dataobj)[mask.get_fdata() > 0] for image in images])


def beside_products(be: Backend, mm: int, resamples: int = 10_000) -> list[str]:
    """One product for each width, in batches that are written over the same memory."""
    images, mask = list(subjects(100, mm)), brain(mm)[1]
    values, signs = in_mask(images, mask), np.ones((250, 100), np.float32)
    out = np.empty((250, values.shape[1]), np.float32)
    t = race(
        be,
        2,
        ours=lambda: threshold_group(images, mask, n_permutations=resamples, backend=be.name),
        bare=lambda: [np.matmul(signs, values, out=out) for _ in range(4 * resamples // 250)],
    )
    size = f"mean: 100 × {values.shape[1]:,} × {resamples:,}"
    return [size, ms(t["ours"]), f"{t['ours'] / t['bare']:.2f} of four bare products"]


def beside_nilearn(be: Backend, resamples: int) -> list[str]:
    images, mask = list(subjects(40, 3)), brain(3)[1]
    values, group = in_mask(images, mask), np.arange(40)[:, None] % 2.0
    nuisance = np.random.default_rng(0).standard_normal((40, 3))
    design = {"design": np.hstack([group, 1 - group, nuisance]), "contrast": [1, -1, 0, 0, 0]}
    how = {"n_perm": resamples, "n_jobs": os.cpu_count(), "verbose": 0}
    runners = {
        "ours": partial(
            threshold_group, images, mask, n_permutations=resamples, backend=be.name, **design
        ),
        "nilearn": partial(permuted_ols, group, values, nuisance, **how),
    }
    # The long run follows the short one, so it is warm, and it is timed once.
    t = (
        race(be, 1, **runners)
        if resamples <= 1000
        else {name: timeit(run, number=1) for name, run in runners.items()}
    )
    size = f"two groups, three covariates: 40 × {values.shape[1]:,} × {resamples:,}"
    return [size, ms(t["ours"]), f"{t['ours'] / t['nilearn']:.2f} of permuted_ols"]


def large_group(n: int = 1000) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        for i, image in enumerate(subjects(n, 2)):
            image.to_filename(Path(folder, f"sub-{i:04}.nii"))
        begin, peak = time.perf_counter(), peak_of(folder)
    size = f"mean, from files: {n:,} × {np.count_nonzero(brain(2)[1].dataobj):,} × 1,000"
    return [size, f"{time.perf_counter() - begin:.0f} s", f"{peak:,.0f} MB at its peak"]


def device_bytes(voxels: int = 512) -> float:
    """What 512 more resamples add. Each load or store by a warp counts as 256 bytes."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    harness = importlib.import_module("host_cupy")
    harness.install(real_ptx=True)
    data, accesses = np.random.default_rng(0).standard_normal((100, 8, 8, voxels // 64)), []
    for resamples in (1, 511, 1023):  # The first call checks the kernels.
        harness.machine.reset()
        group_fit(data, resamples, resolve("cupy"), "fused")
        accesses.append(sum(work[4] for work in harness.machine.work))
    return 256 * (accesses[2] - accesses[1]) / (512 * voxels)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--device", action="store_true")
    arguments.add_argument("--peak", help="internal: measure the analysis of a folder's images")
    options = arguments.parse_args()
    if options.device:
        print(f"{device_bytes():.0f} bytes for each resample and voxel")
    elif options.peak:
        files = sorted(Path(options.peak).iterdir())
        threshold_group(files, brain(2)[1], n_permutations=1000, backend=options.backend)
        print(peak_megabytes())
    else:
        be = start(options.backend)
        runs = [partial(beside_nilearn, be, resamples) for resamples in (1000, 10_000)]
        rows = (run() for run in (partial(beside_products, be, 3), *runs, large_group))
        table(["subjects × voxels × resamples", "time", "which is"], rows)
