"""The regions in which a map's smoothness is measured. They are laid out on the host."""

from typing import NamedTuple

import numpy as np

from simgpu._backend import Array, Backend, HostArray
from simgpu.neuro._geometry import Geometry

# Regions are cubes, widened from this until the typical point shares one with so many others.
_LEAST_WIDTH = 6
_TYPICAL_REGION = 150


class Regions(NamedTuple):
    """Two ways to cut the mask into cubes, the second shifted by half a cube."""

    #: Each is (maps or 1, points), with a number from 0 up to ``n``.
    labels: list[Array]
    n: int


def _width(geometry: Geometry, mask: HostArray) -> int:
    width = _LEAST_WIDTH
    while width <= 6 * _LEAST_WIDTH:
        sizes = np.bincount(geometry.cubes(mask, width, 0))
        if sizes @ sizes >= _TYPICAL_REGION * sizes.sum():
            break
        width += 2
    return width


def regions_of(
    geometry: Geometry, mask: HostArray, be: Backend, own_masks: HostArray | None = None
) -> Regions:
    """Given (maps, points) ``own_masks``, each map is cut as it would be if it stood alone."""
    widths = [_width(geometry, own) for own in ([mask] if own_masks is None else own_masks)]
    if len(set(widths)) == 1:
        widths = widths[:1]
    aligned = np.stack([geometry.cubes(mask, width, 0) for width in widths])
    shifted = np.stack([geometry.cubes(mask, width, width // 2) for width in widths])
    n = int(max(aligned.max(), shifted.max())) + 1
    return Regions(labels=[be.asarray(aligned), be.asarray(shifted)], n=n)
