"""Compiled CPU kernels for the stages that touch every hypothesis. Internal.

`GridCloud` gives the same answers as the array engine, and tests hold it to that.
"""

from simgpu._engines.cpu.cloud import GridCloud
from simgpu._engines.cpu.normal import p_to_z

__all__ = ["GridCloud", "p_to_z"]
