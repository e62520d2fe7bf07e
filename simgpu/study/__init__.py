"""Simulation studies: a grid of scenarios × procedures × levels. Start with `run`."""

from simgpu.study._draws import Draws
from simgpu.study._maps import Balls
from simgpu.study._procedures import Sim
from simgpu.study._protocol import Sample, Scenario
from simgpu.study._runner import load, replicate, run
from simgpu.study._scenarios import Example1, Example2, Example3, Example4, RankedTable

__all__ = [
    "Balls",
    "Draws",
    "Example1",
    "Example2",
    "Example3",
    "Example4",
    "RankedTable",
    "Sample",
    "Scenario",
    "Sim",
    "load",
    "replicate",
    "run",
]
