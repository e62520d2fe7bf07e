"""FDR and power of the rules for brain maps, at α = 0.05. Exits 1 if a cell misses.

`single`, `groups` and `smooth` use simulated noise, and `ptfce` is `smooth` beside pTFCE.
`real` takes a 4-D image: a run of volumes, whose signs are flipped to make null maps, or with
--subjects a group's contrasts, to which signal is added.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import brains
import nibabel
import numpy as np
from common import table
from scipy import ndimage, special, stats

from simgpu import baselines, neuro, study

ALPHA = 0.05
#: A cell's name, its truth, and a function from a generator to each method's discoveries.
Cell = tuple[str, Any, Callable[[np.random.Generator], dict[str, Any]]]


def by_bh(z: Any, mask: Any, tails: int = 2) -> Any:
    p = 2 * special.ndtr(-np.abs(z[mask])) if tails == 2 else special.ndtr(-z[mask])
    rejected = np.zeros(mask.shape, bool)
    rejected[mask] = baselines.bh(p.astype(float), ALPHA).rejected
    return rejected


def one_map(z: Any, mask: Any, tail: str = "two") -> dict[str, Any]:
    ours = neuro.threshold_volume(z, mask, ALPHA, stat="z", tail=tail)
    return {"simgpu": ours.rejected, "BH": by_bh(z, mask, 1 + (tail == "two"))}


def z_of_subjects(data: Any) -> Any:
    t = stats.ttest_1samp(data.astype(float), 0).statistic
    return np.nan_to_num(np.sign(t) * -special.ndtri(special.stdtr(len(data) - 1, -np.abs(t))))


def one_group(data: Any, mask: Any, seed: int, with_ptfce: bool = False) -> dict[str, Any]:
    images = nibabel.Nifti1Image(np.moveaxis(data, 0, -1), np.eye(4))
    mask_img = nibabel.Nifti1Image(mask.astype("u1"), np.eye(4))
    ours = neuro.threshold_group(images, mask_img, ALPHA, n_permutations=500, seed=seed)
    z = z_of_subjects(data)
    found = {"simgpu": np.asarray(ours.rejected_img.dataobj) > 0, "BH": by_bh(z, mask)}
    if with_ptfce:
        import pytfce

        # Each sign is enhanced apart, and cut at pTFCE's own family-wise threshold for 0.05.
        each = [pytfce.ptfce_exact(sign * z * mask, mask, verbose=False) for sign in (1, -1)]
        passes = [own["Z_enhanced"] > own["fwer_z_thresh"] for own in each]
        found["pTFCE"] = mask & (passes[0] | passes[1])
    return found


def single_cells() -> Iterator[Cell]:
    noises = brains.NOISES | brains.T_NOISES
    signals = (("none", 0.0), ("small", 2.5), ("large", 2.5), ("small", 4.0))
    for (noise, draw), (shape, mask), (kind, mean) in itertools.product(
        noises.items(), brains.MASKS.items(), signals
    ):
        signal = brains.SIGNALS[kind] * mean

        def run(rng: Any, draw: Any = draw, mask: Any = mask, signal: Any = signal) -> Any:
            return one_map(draw(rng) + signal, mask)

        yield f"{noise}; {shape}; {kind} {mean or ''}", (signal != 0) & mask, run
    mask = brains.MASKS["brain"]
    for fwhm, kind in itertools.product((0, 1.5, 2.5, 4), ("none", "large")):
        signal = brains.SIGNALS[kind] * 3

        def run_f(rng: Any, fwhm: float = fwhm, signal: Any = signal) -> Any:
            return one_map(brains.f_as_z(rng, fwhm, signal), mask, "positive")

        yield f"F as z, FWHM {fwhm}; brain; {kind}", (signal != 0) & mask, run_f


def group_cells(only_smooth: bool, with_ptfce: bool = False) -> Iterator[Cell]:
    """Every noise meets every signal. Sizes and masks take turns."""
    designs = itertools.cycle(((12, "brain"), (25, "ribbon"), (50, "brain"), (20, "brain")))
    cells = [(*pair, 3.0) for pair in itertools.product(brains.NOISES, ("none", "large", "small"))]
    if only_smooth:
        designs = itertools.cycle([(20, "brain")])
        cells = list(itertools.product(("FWHM 2.5", "FWHM 4"), ["large"], (2.5, 3.0)))
    for (noise, kind, t), (n, shape) in zip(cells, designs, strict=False):
        signal, mask = brains.SIGNALS[kind] * np.float32(t / np.sqrt(n)), brains.MASKS[shape]

        def run(
            rng: Any, noise: str = noise, n: int = n, signal: Any = signal, mask: Any = mask
        ) -> Any:
            data = np.array([brains.NOISES[noise](rng) + signal for _ in range(n)], np.float32)
            return one_group(data, mask, int(rng.integers(2**31)), with_ptfce)

        name = f"{noise}; {shape}; n = {n}; {kind}" + (f", t = {t}" if signal.any() else "")
        yield name, (signal != 0) & mask, run


def real_cells(path: Path, are_subjects: bool) -> Iterator[Cell]:
    data = np.nan_to_num(np.moveaxis(nibabel.load(path).get_fdata(dtype="f4"), -1, 0))
    mask = (data != 0).all(axis=0) & (data.std(axis=0) > 0)
    if not are_subjects:
        mask &= data.mean(axis=0) > 0.2 * np.quantile(data.mean(axis=0), 0.98)
    data = (data - data.mean(axis=0)) * mask
    spread = data.std(axis=0)
    centres = np.zeros(mask.shape, bool)
    centres.flat[np.random.default_rng(0).choice(np.flatnonzero(mask), 6)] = True
    balls = mask & (ndimage.distance_transform_edt(~centres) <= 5)

    def run(rng: Any, n: int, t: float) -> Any:
        signs = rng.choice(np.float32([-1, 1]), n)[:, None, None, None]
        flipped = data[rng.permutation(len(data))[:n]] * signs
        if are_subjects:
            signal = balls * spread * np.float32(t / np.sqrt(n))
            return one_group(flipped + signal, mask, int(rng.integers(2**31)))
        z = np.zeros(mask.shape)
        z[mask] = z_of_subjects(flipped[:, mask])
        return one_map(z + t * balls, mask)

    for n, t in itertools.product((12, len(data)) if are_subjects else [len(data)], (0, 3)):
        yield f"{path.name}; n = {n}; t = {t}", balls & (t > 0), partial(run, n=n, t=t)


def report(cells: Iterator[Cell], replications: int, seed: int) -> int:
    missed = []

    def rows() -> Iterator[list[object]]:
        for number, (name, truth, run) in enumerate(cells):
            rng, scores = np.random.default_rng([seed, number]), defaultdict(list)
            for _ in range(replications):
                for method, rejected in run(rng).items():
                    scores[method].append(brains.score(rejected, truth))
            ours = np.array(scores["simgpu"])
            fdr, strict, _ = ours.mean(axis=0)
            error, strict_error, _ = ours.std(axis=0, ddof=1) / np.sqrt(replications)
            if fdr > ALPHA + 3 * error or (truth.any() and strict > 1.5 * ALPHA):
                missed.append(name)
            means = {method: np.mean(own, axis=0) for method, own in scores.items()}
            others = ", ".join(f"{k} {own[1]:.3f}" for k, own in means.items() if k != "simgpu")
            power = ", ".join(f"{k} {own[2] / max(truth.sum(), 1):.3f}" for k, own in means.items())
            yield [
                name,
                f"{fdr:.3f} ± {error:.3f}",
                f"{strict:.3f} ± {strict_error:.3f}",
                others,
                power if truth.any() else "",
            ]

    table(["cell", "FDR", "strict FDR", "the others' strict FDR", "power"], rows())
    print(f"FDR over α + 3 se, or strict FDR over 1.5 α: {len(missed)} cells", *missed, sep="\n")
    return len(missed)


def balls_in_white_noise(replications: int, seed: int) -> None:
    radii = ((2,) * 8, (3, 4, 6), (8, 8))
    scenarios = [study.Balls(radii=own, mean=2.5, fwhm=0) for own in radii]
    results = study.run(scenarios, ["map", "bh"], replications, seed=seed, progress=False)
    print(results[["scenario", "procedure", "fdr_near", "fdr", "power"]].to_string(index=False))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "which", choices=["single", "balls", "groups", "smooth", "ptfce", "real"]
    )
    arguments.add_argument("image", nargs="?", type=Path)
    arguments.add_argument("--subjects", action="store_true")
    arguments.add_argument("--replications", type=int, default=200)
    arguments.add_argument("--seed", type=int, default=0)
    given = arguments.parse_args()
    if given.which == "balls":
        raise SystemExit(balls_in_white_noise(given.replications, given.seed))
    cells_of = {
        "single": single_cells,
        "groups": partial(group_cells, only_smooth=False),
        "smooth": partial(group_cells, only_smooth=True),
        "ptfce": partial(group_cells, only_smooth=True, with_ptfce=True),
        "real": partial(real_cells, given.image, given.subjects),
    }
    raise SystemExit(min(report(cells_of[given.which](), given.replications, given.seed), 1))
