"""Step 1: project each pair on a direction θ (eq. 3.12)."""

import math

import numpy as np

from simgpu._backend import Array, HostArray


def weights(thetas: HostArray) -> tuple[HostArray, HostArray]:
    """cos θ and sin θ, exact at both ends. Made on the host, so all backends use the same bits."""
    return np.where(thetas == math.pi / 2, 0.0, np.cos(thetas)), np.sin(thetas)


def project(z1: Array, z2: Array, cos: Array, sin: Array) -> Array:
    """z(θ), for weights that broadcast against the pairs."""
    z = cos * z1
    z += sin * z2
    return z
