"""Threshold brain maps, with each voxel's neighbours as its prior.

`threshold_group` takes subjects' images and `threshold_map` one statistic image; both need the
``neuro`` extra. `threshold_volume` takes arrays.
"""

from simgpu.neuro._results import GroupResult, MapResult
from simgpu.neuro._threshold_group import threshold_group
from simgpu.neuro._threshold_map import threshold_map
from simgpu.neuro._threshold_volume import VolumeResult, threshold_volume

__all__ = [
    "GroupResult",
    "MapResult",
    "VolumeResult",
    "threshold_group",
    "threshold_map",
    "threshold_volume",
]
