"""Compiled CPU kernels for the stages that touch every hypothesis. Internal.

`GridCloud` gives the same answers as `simgpu.core.stages.SortedCloud`, and tests hold it to that.
"""

from simgpu.fused.cloud import GridCloud
from simgpu.fused.normal import p_to_z

__all__ = ["GridCloud", "p_to_z"]
