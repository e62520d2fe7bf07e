"""Threshold brain maps, with each voxel's neighbours as its prior.

`threshold_map` takes images and needs the ``neuro`` extra. `threshold_volume` takes arrays.
"""

from simgpu.neuro._images import MapResult, threshold_map
from simgpu.neuro._volumes import VolumeResult, threshold_volume

__all__ = ["MapResult", "VolumeResult", "threshold_map", "threshold_volume"]
