"""FDR, family-wise error and power of threshold_group in many designs. Exits 1 if a cell misses.

Noise is simulated; or with --real IMAGES MASK it is a group's centred contrasts with flipped signs,
to which the designs are made up. With --only, just the cells whose names hold that text are run.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import brains
import nibabel
import numpy as np
from common import table
from scipy import ndimage, stats

from simgpu import neuro

ALPHA, SIDE = 0.05, 18
Generator = np.random.Generator


class Study(NamedTuple):
    arguments: dict[str, Any]
    #: (images, sources): how independent noise of variance 1 enters each image.
    mixing: Any
    #: (images,): what an effect of 1 adds; its standard error; and what the nuisance adds.
    effect: Any
    error: float
    nuisance: Any = 0.0


def _study(
    rng: Generator, columns: dict[str, Any], x: Any, mixing: Any, n_nuisance: int, **arguments: Any
) -> Study:
    """The nuisance columns go with the effect, and matter."""
    others = rng.standard_normal((len(x), n_nuisance)) + 0.5 * x[:, None]
    names = [f"nuisance {j}" for j in range(n_nuisance)]
    fixed = np.unique(columns.get(arguments.get("paired"), x * 0), return_inverse=True)[1]
    means = np.eye(fixed.max() + 1)[fixed] * (np.ptp(x) > 0)
    weights = np.linalg.pinv(np.column_stack([x, means, others - others.mean(axis=0)]))[0]
    if design := columns | dict(zip(names, others.T, strict=True)):
        arguments |= {"design": design, "adjust": names}
    nuisance = 2 * (others - others.mean(axis=0)).sum(axis=1)
    return Study(arguments, mixing, x, float(np.linalg.norm(weights @ mixing)), nuisance)


def mean(rng: Generator, n: int, nuisance: int = 0, uneven: float = 0.0) -> Study:
    return _study(rng, {}, np.ones(n), np.diag(np.exp(uneven * rng.standard_normal(n))), nuisance)


def groups(rng: Generator, sizes: tuple[int, ...], sd: float = 1, nuisance: int = 0) -> Study:
    """The first group has the effect and this sd, and is compared with the second."""
    labels = np.repeat(["b", "a", "c"][: len(sizes)], sizes)
    x = 1.0 * (labels == "b")
    mixing = np.diag(np.where(x, sd, np.where(labels == "c", 2, 1)))
    study = _study(rng, {"group": labels}, x, mixing, nuisance, test="group", contrast="b - a")
    return study._replace(nuisance=study.nuisance + 5 + 3 * (labels == "c"))


def slope(rng: Generator, n: int, sd: float = 1, nuisance: int = 0, skewed: bool = False) -> Study:
    """The sd changes by this factor from one end of the covariate to the other."""
    x = rng.exponential(size=n) if skewed else rng.uniform(-1.7, 1.7, n)
    return _study(rng, {"x": x}, x, np.diag(sd ** ((x - x.min()) / np.ptp(x))), nuisance, test="x")


def visits(rng: Generator, n: int, each: int = 2, sd: float = 1, nuisance: int = 0) -> Study:
    subject, visit = np.repeat(np.arange(n), each), np.tile(list("abc"[:each]), n)
    mixing = np.hstack([np.diag(np.where(visit == "b", sd, 1)), 2 * np.eye(n)[subject]])
    arguments = {"test": "visit", "contrast": "b - a", "paired": "person"}
    columns = {"person": subject, "visit": visit}
    return _study(rng, columns, 1.0 * (visit == "b"), mixing, nuisance, **arguments)


def families(
    rng: Generator, sizes: tuple[int, ...], n: int, apart: str, sd: float = 1, nuisance: int = 0
) -> Study:
    """Relatives share 80% of their variance. Groups set families or people apart, or are one."""
    family = np.repeat(np.arange(n), np.resize(sizes, n))
    x = {"families": family < max(n / 3, 8), "people": rng.permutation(len(family)) % 2}.get(apart)
    mixing = np.hstack([0.2**0.5 * np.eye(len(family)), 0.8**0.5 * np.eye(n)[family]])
    if x is None:
        return _study(rng, {"family": family}, 1.0 + 0 * family, mixing, nuisance, blocks="family")
    columns, mixing = {"family": family, "group": x}, mixing * np.where(x, sd, 1)[:, None]
    return _study(rng, columns, 1.0 * x, mixing, nuisance, test="group", blocks="family")


def smooth(rng: Generator, n: int, fwhm: float) -> Any:
    white = rng.standard_normal((n, SIDE, SIDE, SIDE), np.float32)
    field = ndimage.gaussian_filter(white, (0, *[fwhm / 2.355] * 3), mode="wrap")
    return field / field.std()


def skewed(rng: Generator, n: int) -> Any:
    """A skew of 0.95."""
    return (np.exp(0.3 * smooth(rng, n, 2.5)) - 1.04603) / 0.32100


NOISES: dict[str, Callable[[Generator, int], Any]] = {
    "smooth": partial(smooth, fwhm=2.5),
    "white": partial(smooth, fwhm=0),
    "FWHM 4": partial(smooth, fwhm=4),
    "offset": lambda rng, n: smooth(rng, n, 2.5) + 0.7 * rng.standard_normal((n, 1, 1, 1)),
    "t(4)": lambda rng, n: smooth(rng, n, 2.5) / np.sqrt(rng.chisquare(4, (n, 1, 1, 1)) / 2),
    "skewed": skewed,
}

#: A design, its noise, and the mean of t where there is signal.
CELLS: dict[str, tuple[Callable[[Generator], Study], str, float]] = {
    "mean of 20": (partial(mean, n=20), "smooth", 3),
    "mean of 20, whole-brain offset": (partial(mean, n=20), "offset", 3.3),
    "mean of 6": (partial(mean, n=6), "smooth", 4.9),
    "mean of 5": (partial(mean, n=5), "smooth", 8),
    "mean of 20, 3 nuisance": (partial(mean, n=20, nuisance=3), "smooth", 3.5),
    "4 v 4": (partial(groups, sizes=(4, 4)), "smooth", 5),
    "8 v 8, sd 2:1": (partial(groups, sizes=(8, 8), sd=2), "white", 3.5),
    "20 v 20": (partial(groups, sizes=(20, 20)), "smooth", 3),
    "20 v 20, whole-brain offset": (partial(groups, sizes=(20, 20)), "offset", 3.3),
    "8 v 30, sd 2:1": (partial(groups, sizes=(8, 30), sd=2), "smooth", 4),
    "8 v 30, sd 1:2": (partial(groups, sizes=(8, 30), sd=0.5), "smooth", 3.5),
    "8 v 8, sd 2:1, 3 nuisance": (partial(groups, sizes=(8, 8), sd=2, nuisance=3), "smooth", 5),
    "8 v 8, sd 2:1, 10 nuisance": (partial(groups, sizes=(8, 8), sd=2, nuisance=10), "smooth", 9),
    "8 v 30, sd 2:1, 10 nuisance": (partial(groups, sizes=(8, 30), sd=2, nuisance=10), "white", 4),
    "20 v 20, sd 1:2, 10 nuisance": (
        partial(groups, sizes=(20, 20), sd=0.5, nuisance=10),
        "smooth",
        3.5,
    ),
    "10 v 20 of three groups": (partial(groups, sizes=(10, 20, 12), sd=2, nuisance=2), "smooth", 4),
    "slope in 24, sd 2:1, 2 nuisance": (partial(slope, n=24, sd=2, nuisance=2), "smooth", 3.5),
    "12 pairs, sd 2:1": (partial(visits, n=12, sd=2), "smooth", 3.5),
    "12 with three visits, 1 nuisance": (partial(visits, n=12, each=3, nuisance=1), "smooth", 3.5),
    "mean of 15 twin pairs": (partial(families, sizes=(2,), n=15, apart=""), "smooth", 3.5),
    "8 v 16 twin pairs, sd 2:1": (
        partial(families, sizes=(2,), n=24, apart="families", sd=2),
        "smooth",
        4,
    ),
    # These were first run once the rule was settled.
    "mean of 7, whole-brain offset": (partial(mean, n=7), "offset", 5),
    "mean of 25, unlike subjects": (partial(mean, n=25, uneven=0.5), "FWHM 4", 3),
    "12 v 50, sd 2:1, 5 nuisance, t(4)": (
        partial(groups, sizes=(12, 50), sd=2, nuisance=5),
        "t(4)",
        4,
    ),
    "10 v 14, sd 1:2, 4 nuisance, offset": (
        partial(groups, sizes=(10, 14), sd=0.5, nuisance=4),
        "offset",
        4,
    ),
    "skewed slope in 40, sd 2:1": (partial(slope, n=40, sd=2, skewed=True), "white", 4),
    "groups within 16 families, 3 nuisance": (
        partial(families, sizes=(1, 2, 4), n=16, apart="people", sd=2, nuisance=3),
        "FWHM 4",
        3.5,
    ),
    # These break the assumption of symmetry, and are reported without being held to α.
    "skewed: mean of 20": (partial(mean, n=20), "skewed", 3),
    "skewed: 20 v 20": (partial(groups, sizes=(20, 20)), "skewed", 3),
    "skewed: 10 v 30": (partial(groups, sizes=(10, 30)), "skewed", 3.5),
}
#: For 30 real subjects.
REAL_CELLS = {
    "real: 15 v 15": partial(groups, sizes=(15, 15)),
    "real: 8 v 22, sd 2:1, 3 nuisance": partial(groups, sizes=(8, 22), sd=2, nuisance=3),
    "real: slope, 2 nuisance": partial(slope, n=30, nuisance=2),
    "real: 10 pairs": partial(visits, n=10),
    "real: mean of 30": partial(mean, n=30),
}


class Cell(NamedTuple):
    name: str
    design: Callable[[Generator], Study]
    noise: Callable[[Generator, int], Any]
    #: The mean of t at each voxel, and the voxels to test.
    signal: Any
    mask: Any


def simulated_cells() -> Iterator[Cell]:
    x, y, z = np.indices((SIDE,) * 3)
    balls = 1.0 * ((x - 5) ** 2 + (y - 5) ** 2 + (z - 8) ** 2 <= 18)
    balls -= (x - 13) ** 2 + (y - 12) ** 2 + (z - 9) ** 2 <= 9
    for (name, (design, noise, t)), has_signal in itertools.product(CELLS.items(), (0, 1)):
        yield Cell(name, design, NOISES[noise], has_signal * t * balls, np.ones(balls.shape, bool))


def real_cells(images: str, mask_file: str) -> Iterator[Cell]:
    mask = nibabel.load(mask_file).get_fdata() > 0
    box = ndimage.find_objects(mask.astype(int))[0]
    data = np.moveaxis(np.nan_to_num(nibabel.load(images).get_fdata(dtype="f4")[box]), -1, 0)
    data, mask = data - data.mean(axis=0), mask[box]
    data /= np.maximum(data.std(axis=0), 1e-9)
    centres = np.zeros(mask.shape, bool)
    centres.flat[np.random.default_rng(0).choice(np.flatnonzero(mask), 6)] = True
    balls = mask & (ndimage.distance_transform_edt(~centres) <= 5)

    def noise(rng: Generator, n: int) -> Any:
        return data[rng.permutation(len(data))[:n]] * rng.choice(np.float32([-1, 1]), (n, 1, 1, 1))

    for (name, design), t in itertools.product(REAL_CELLS.items(), (0, 3.5)):
        yield Cell(name, design, noise, t * balls, mask)


def one_run(cell: Cell, rng: Generator, resamples: int) -> list[float]:
    """FDP, strict FDP and true discoveries: ours and then BH's. Then any family-wise error."""
    study, truth = cell.design(rng), cell.signal != 0
    data = np.tensordot(cell.noise(rng, study.mixing.shape[1]), study.mixing.astype("f4"), (0, 1))
    data += cell.signal[..., None] * study.error * study.effect + study.nuisance
    result = neuro.threshold_group(
        nibabel.Nifti1Image(data, np.eye(4)),
        nibabel.Nifti1Image(cell.mask.astype("u1"), np.eye(4)),
        n_permutations=resamples,
        seed=int(rng.integers(2**31)),
        **study.arguments,
    )
    t, by_bh = np.abs(result.t_img.get_fdata()), np.zeros(truth.shape, bool)
    p = 2 * stats.t.sf(t[cell.mask], result.to_dict()["df"][0])
    by_bh[cell.mask] = stats.false_discovery_control(p) <= ALPHA
    scores = [brains.score(x, truth) for x in (result.rejected_img.get_fdata() > 0, by_bh)]
    return [*scores[0], *scores[1], (result.fwe_img.get_fdata()[~truth] <= ALPHA).any()]


def row_of(cell: Cell, runs: Any, missed: list[str]) -> list[str]:
    (fdr, strict, found, _, bh_fdr, bh_found, fwe), errors = runs.mean(axis=0), stats.sem(runs)
    of_share, n_signal = np.sqrt(ALPHA * (1 - ALPHA) / len(runs)), np.count_nonzero(cell.signal)
    is_wrong = fdr > ALPHA + 3 * (errors[0] if n_signal else of_share) or fwe > ALPHA + 3 * of_share
    is_weak = found < 0.95 * bh_found and bh_fdr <= ALPHA + 3 * errors[4]
    if (is_wrong or is_weak) and not cell.name.startswith("skewed:"):
        missed.append(cell.name)
    rates = [f"{fdr:.3f} ± {errors[0]:.3f}", *(f"{x:.3f}" for x in (strict, bh_fdr, fwe))]
    power = f"{found / n_signal:.3f} / {bh_found / n_signal:.3f}" if n_signal else ""
    return [cell.name, "yes" if n_signal else "no", *rates, power]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--real", nargs=2, metavar=("IMAGES", "MASK"))
    arguments.add_argument("--only", nargs="+", default=[""])
    arguments.add_argument("--replications", type=int, default=200)
    arguments.add_argument("--resamples", type=int, default=499)
    arguments.add_argument("--seed", type=int, default=0)
    given, missed = arguments.parse_args(), []

    def rows() -> Iterator[list[str]]:
        for number, cell in enumerate(real_cells(*given.real) if given.real else simulated_cells()):
            if any(text in cell.name + ";" for text in given.only):
                rng = np.random.default_rng([given.seed, number])
                runs = [one_run(cell, rng, given.resamples) for _ in range(given.replications)]
                yield row_of(cell, np.array(runs, float), missed)

    table(["design", "signal", "FDR", "strict", "BH's", "family-wise", "power / BH's"], rows())
    print(f"Over α + 3 se, or under 95% of BH's power: {len(missed)} cells", *missed, sep="\n")
    raise SystemExit(bool(missed))
