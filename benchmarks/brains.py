"""Simulated brain maps and groups of subjects, with known truth and awkward noise."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage, special, stats

SIZE = 36
_AXES = np.indices((SIZE,) * 3) - (SIZE - 1) / 2
_RADIUS = np.sqrt((_AXES[0] / 17) ** 2 + (_AXES[1] / 18) ** 2 + (_AXES[2] / 16) ** 2)
MASKS = {"brain": _RADIUS <= 1, "ribbon": (_RADIUS <= 1) & (_RADIUS > 0.84)}

Noise = Callable[[np.random.Generator], Any]


def field(rng: np.random.Generator, fwhm: Any) -> Any:
    """Gaussian noise of variance 1, with one FWHM in voxels or one for each axis."""
    sds, norm = np.broadcast_to(fwhm, 3) / 2.355, 1.0
    for sd in sds[sds > 0]:
        norm *= np.linalg.norm(ndimage.gaussian_filter1d(np.eye(1, SIZE)[0], sd, mode="wrap"))
    white = rng.standard_normal((SIZE,) * 3, np.float32)
    return ndimage.gaussian_filter(white, sds, mode="wrap") / np.float32(norm)


def _two_regions(rough: float, smooth: float, where: Any) -> Noise:
    return lambda rng: np.where(where, field(rng, smooth), field(rng, rough))


def _t_map(rng: np.random.Generator, fwhm: float) -> Any:
    subjects = np.array([field(rng, fwhm) for _ in range(11)])
    t = subjects.mean(axis=0) / subjects.std(axis=0, ddof=1) * np.sqrt(11)
    return np.sign(t) * -special.ndtri(special.stdtr(10, -np.abs(t.astype(float))))


def _gradient(rng: np.random.Generator) -> Any:
    share = (_AXES[1] / SIZE + 0.5).astype(np.float32)
    return np.sqrt(share) * field(rng, 4) + np.sqrt(1 - share) * field(rng, 0)


#: Noise that serves for one map and for each subject of a group.
NOISES: dict[str, Noise] = {
    "white": lambda rng: field(rng, 0),
    "FWHM 1.5": lambda rng: field(rng, 1.5),
    "FWHM 2.5": lambda rng: field(rng, 2.5),
    "FWHM 4": lambda rng: field(rng, 4),
    "FWHM 1.5, and 3 in a fifth": _two_regions(1.5, 3, _AXES[0] > 7),
    "white, and FWHM 4 in a fifth": _two_regions(0, 4, _AXES[0] > 7),
    "FWHM 0, 1.5 and 4 by axis": lambda rng: field(rng, (0, 1.5, 4)),
    "long-tailed autocorrelation": lambda rng: 0.8 * field(rng, 1.2) + 0.6 * field(rng, 7),
    # Kept out of the design of both rules, for their last validation.
    "white to FWHM 4 by degrees": _gradient,
    "white, and FWHM 3 in the core": _two_regions(0, 3, _RADIUS < 0.4),
}
T_NOISES: dict[str, Noise] = {
    "t with 10 df, white": lambda rng: _t_map(rng, 0),
    "t with 10 df, FWHM 1.5": lambda rng: _t_map(rng, 1.5),
}


def f_as_z(rng: np.random.Generator, fwhm: float, signal: Any) -> Any:
    """A χ² map on 2 df, which is an F map with many, converted to z."""
    return stats.norm.isf(
        np.exp(-((field(rng, fwhm) + signal) ** 2.0 + field(rng, fwhm) ** 2) / 2 - 1e-9)
        .astype(float)
        .clip(1e-300, 1 - 1e-12)
    )


def balls(radii: tuple[float, ...]) -> Any:
    """±1 in balls that reach the ribbon, of alternating signs."""
    truth = np.zeros((SIZE,) * 3, np.float32)
    centres = itertools.product((-8, 8), repeat=3)
    for i, (centre, radius) in enumerate(zip(centres, radii, strict=False)):
        truth[radius**2 >= ((_AXES.T - centre) ** 2).sum(axis=-1).T] = -1 if i % 2 else 1
    return truth


SIGNALS = {"none": balls(()), "small": balls((2.3,) * 8), "large": balls((4, 5, 7))}


def score(rejected: Any, truth: Any) -> tuple[float, float, int]:
    """The FDP that forgives a signal's neighbours, the strict FDP, and the true discoveries."""
    n, near = max(rejected.sum(), 1), ndimage.binary_dilation(truth)
    return (rejected & ~near).sum() / n, (rejected & ~truth).sum() / n, (rejected & truth).sum()
