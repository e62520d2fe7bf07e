"""Which voxels are tested, and which are each other's neighbours. On the host."""

import itertools
from typing import Any

import numpy as np

from simgpu._backend import HostArray
from simgpu._util import checks

MAX_NEIGHBOURS = 2_000


def steps(neighbours: Any, radius: Any, axes: HostArray) -> HostArray:
    """Index steps to the neighbours. Column i of ``axes`` is one step along axis i, in mm."""
    checks.choice("neighbours", neighbours, (6, 18, 26))
    if radius is None:
        cube = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        moved = np.abs(cube).sum(axis=1)
        return np.asarray(cube[(moved > 0) & (moved <= {6: 1, 18: 2, 26: 3}[neighbours])])
    if neighbours != 6:
        raise ValueError("Pass neighbours or radius, not both.")
    limit = checks.positive("radius", radius) * (1 + 1e-5)  # Headers hold voxel sizes in float32.
    if 4.19 * limit**3 > MAX_NEIGHBOURS * abs(np.linalg.det(axes)):
        raise ValueError(
            f"radius={radius:g} mm holds more than the limit of {MAX_NEIGHBOURS:,} voxels."
        )
    reach = (limit * np.linalg.norm(np.linalg.inv(axes), axis=1)).astype(int)
    box = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    distance = np.linalg.norm(box @ axes.T, axis=1)
    if not (inside := (distance > 0) & (distance <= limit)).any():
        nearest = np.linalg.norm(axes, axis=0).min()
        raise ValueError(
            f"radius={radius:g} mm reaches no neighbour; the nearest is {nearest:g} mm away."
        )
    return np.asarray(box[inside])


def cropped(mask: HostArray) -> HostArray:
    """The mask's bounding box. Its voxels keep their order."""
    for axis in range(3):
        used = np.flatnonzero(mask.any(axis=tuple(a for a in range(3) if a != axis)))
        mask = mask[(slice(None),) * axis + (slice(used[0], used[-1] + 1),)]
    return mask


def _underflowed(p: HostArray, doubts: list[str]) -> HostArray:
    """The zeros of a p map that are its peaks, as opposed to its background."""
    from scipy import ndimage

    zero = p == 0
    if p[0, 0, 0] != 0 and p[-1, -1, -1] != 0:
        return np.asarray(zero)
    labels, n = ndimage.label(zero)
    faces = [labels.take(end, axis) for axis in range(3) if p.shape[axis] > 2 for end in (0, -1)]
    outer = np.isin(np.arange(n + 1), np.concatenate([[0], *(face.ravel() for face in faces)]))
    touching = ndimage.grey_dilation(labels, footprint=ndimage.generate_binary_structure(3, 1))
    rim = (touching > 0) & (p > 0)
    size, small = (np.bincount(touching[x], minlength=n + 1) for x in (rim, rim & (p < 1e-3)))
    peak = ~outer & (2 * small > size)
    if (~outer & ~peak).any() or (outer[touching[rim]] & (p[rim] < 1e-30)).any():
        doubts.append(
            "This p map has zeros that could be background or p-values that underflowed. They are "
            "left out as background; pass a mask to have them tested."
        )
    return np.asarray(peak[labels])


def foreground(volume: HostArray, kind: str, doubts: list[str]) -> HostArray:
    """The default mask: the finite non-zero voxels, and peaks that overflowed or underflowed."""
    inside, corner = (volume != 0) & ~np.isnan(volume), volume[0, 0, 0]
    if np.isinf(corner) or (kind == "p" and corner == 1 == volume[-1, -1, -1]):
        inside &= volume != corner
    return np.asarray(inside | _underflowed(volume, doubts) if kind == "p" else inside)
