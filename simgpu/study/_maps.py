"""Brain maps with known truth."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from simgpu._backend import Array, HostArray
from simgpu._util import checks
from simgpu.study._draws import Draws
from simgpu.study._protocol import Sample
from simgpu.study._scenarios import BuiltIn, finite


@dataclass(frozen=True, kw_only=True)
class Balls(BuiltIn):
    """Up to eight balls of signal, one to an octant of a cube of voxels.

    The procedure "map" is the default of `simgpu.neuro.threshold_map`. Other procedures see the
    voxel's p-value as p2 and its six neighbours' mean as p1. ``fdr_near`` does not count a
    neighbour of a signal as false.

    Parameters
    ----------
    name : str, optional
        As in `Example1`.
    size : int
        The cube's width in voxels.
    radii : list of float
        Each ball's radius in voxels.
    mean : float
        The mean of z within a ball. The noise has unit variance.
    both_signs : bool
        Whether every second ball is negative.
    fwhm : float
        The Gaussian smoothness of the noise, in voxels.
    tail : {"two", "positive"}
        Which effects are tested for.

    Attributes
    ----------
    m : int
        The number of voxels, `size` cubed.

    Examples
    --------
    >>> from simgpu import study
    >>> sample = study.replicate(study.Balls(size=20, radii=[3]), 0)
    >>> sample.p2.shape, int(sample.signal.sum())
    ((8000,), 123)
    """

    size: int = 40
    radii: Any = (3.0, 4.0, 6.0)
    mean: float = 2.5
    both_signs: bool = False
    fwhm: float = 0.0
    tail: Literal["two", "positive"] = "two"

    def __post_init__(self) -> None:
        super().__post_init__()
        size, radii = checks.whole_number("size", self.size, 4, 512), finite("radii", self.radii)
        if radii.ndim != 1 or len(radii) > 8 or ((radii < 0) | (radii > size / 4)).any():
            raise ValueError(f"radii={self.radii!r} must list up to 8 radii from 0 to size / 4.")
        finite("mean", checks.number("mean", self.mean))
        if not 0 <= checks.number("fwhm", self.fwhm) <= size:
            raise ValueError(f"fwhm={self.fwhm!r} must lie between 0 and size.")
        checks.choice("tail", self.tail, ("two", "positive"))
        checks.choice("both_signs", self.both_signs, (False, True))

    @property
    def m(self) -> int:
        return self.size**3

    def _truth(self) -> HostArray:
        truth, grid = np.zeros((self.size,) * 3), np.indices((self.size,) * 3).T
        centres = itertools.product((self.size // 4, 3 * self.size // 4), repeat=3)
        for i, (centre, radius) in enumerate(zip(centres, self.radii, strict=False)):
            inside = ((grid - centre) ** 2).sum(axis=-1) <= radius**2
            truth[inside] = -self.mean if self.both_signs and i % 2 else self.mean
        return truth.reshape(1, -1)

    def _noise(self, draws: Draws) -> Array:
        if not self.fwhm:
            return draws.normal(self.m)
        xp, sd = draws.xp, self.fwhm / math.sqrt(8 * math.log(2))
        pad = math.ceil(4 * sd)
        wide = self.size + 2 * pad
        distances = np.arange(wide)[:, None] - pad - np.arange(self.size)
        kernel = np.exp(-(distances**2) / (2 * sd * sd))
        smooth = draws.asarray(kernel / np.linalg.norm(kernel, axis=0))
        noise = xp.reshape(draws.normal(wide**3), (-1, wide, wide, wide))
        for _ in range(3):
            noise = xp.permute_dims(noise @ smooth, (0, 3, 1, 2))
        return xp.reshape(noise, (-1, self.m))

    def generate(self, draws: Draws) -> Sample:
        xp, grid, two_sided = draws.xp, (self.size,) * 3, self.tail == "two"
        truth = draws.asarray(self._truth())
        z = self._noise(draws) + truth
        p2 = 2 * draws.normal_cdf(-xp.abs(z)) if two_sided else draws.normal_cdf(-z)
        signal = truth != 0 if two_sided else truth > 0
        near = signal | (draws.neighbour_mean(xp.astype(signal, xp.float64), grid) > 0)
        volume = xp.reshape(z, (-1, *grid))
        p1 = draws.neighbour_mean(p2, grid)
        return Sample(p1, p2, signal, near=near, volume=volume, tail=self.tail)
