"""Φ⁻¹, arranged so that it vectorises.

The approximation is the one that SciPy uses, with the coefficients published in Stephen Moshier's
Cephes library. It agrees with SciPy's to the last bit, because "auto" may change engines between
two calls, and their results should be the same.
"""

import math
from functools import cache

import numpy as np

from simgpu._backend import NUMPY, HostArray
from simgpu._engines.cpu.jit import helper, kernel, launch
from simgpu._method.scales import P_MAX, P_MIN, to_z

# fmt: off
_CENTRE_TOP = (-5.99633501014107895267e1, 9.80010754185999661536e1, -5.66762857469070293439e1,
               1.39312609387279679503e1, -1.23916583867381258016e0)
_CENTRE_BOTTOM = (1.0, 1.95448858338141759834e0, 4.67627912898881538453e0, 8.63602421390890590575e1,
                  -2.25462687854119370527e2, 2.00260212380060660359e2, -8.20372256168333339912e1,
                  1.59056225126211695515e1, -1.18331621121330003142e0)
_NEAR_TOP = (4.05544892305962419923e0, 3.15251094599893866154e1, 5.71628192246421288162e1,
             4.40805073893200834700e1, 1.46849561928858024014e1, 2.18663306850790267539e0,
             -1.40256079171354495875e-1, -3.50424626827848203418e-2, -8.57456785154685413611e-4)
_NEAR_BOTTOM = (1.0, 1.57799883256466749731e1, 4.53907635128879210584e1, 4.13172038254672030440e1,
                1.50425385692907503408e1, 2.50464946208309415979e0, -1.42182922854787788574e-1,
                -3.80806407691578277194e-2, -9.33259480895457427372e-4)
_FAR_TOP = (3.23774891776946035970e0, 6.91522889068984211695e0, 3.93881025292474443415e0,
            1.33303460815807542389e0, 2.01485389549179081538e-1, 1.23716634817820021358e-2,
            3.01581553508235416007e-4, 2.65806974686737550832e-6, 6.23974539184983293730e-9)
_FAR_BOTTOM = (1.0, 6.02427039364742014255e0, 3.67983563856160859403e0, 1.37702099489081330271e0,
               2.16236993594496635890e-1, 1.34204006088543189037e-2, 3.28014464682127739104e-4,
               2.89247864745380683936e-6, 6.79019408009981274425e-9)
# fmt: on
_EDGE = 0.13533528323661269189  # exp(−2)
_ROOT_TWO_PI = 2.50662827463100050242
_BLOCK = 1024


@helper
def _quartic(x: float, a: tuple[float, ...]) -> float:
    return (((a[0] * x + a[1]) * x + a[2]) * x + a[3]) * x + a[4]


@helper
def _octic(x: float, a: tuple[float, ...]) -> float:
    return (((_quartic(x, a) * x + a[5]) * x + a[6]) * x + a[7]) * x + a[8]


@helper
def _centre(p: float) -> float:
    y = p - 0.5
    u = y * y
    return (y + y * (u * _quartic(u, _CENTRE_TOP) / _octic(u, _CENTRE_BOTTOM))) * _ROOT_TWO_PI


@helper
def _tail(r: float, log_r: float, top: tuple[float, ...], bottom: tuple[float, ...]) -> float:
    """|z| from r = √(−2 log p)."""
    u = 1.0 / r
    return (r - log_r / r) - u * _octic(u, top) / _octic(u, bottom)


@helper
def ndtri(p: float) -> float:
    """Φ⁻¹ of one value in (0, 1)."""
    if _EDGE < p <= 1 - _EDGE:
        return _centre(p)
    r = math.sqrt(-2.0 * math.log(min(p, 1 - p)))
    if r < 8.0:
        return math.copysign(_tail(r, math.log(r), _NEAR_TOP, _NEAR_BOTTOM), p - 0.5)
    return math.copysign(_tail(r, math.log(r), _FAR_TOP, _FAR_BOTTOM), p - 0.5)


@kernel
def _convert(start: int, stop: int, values: HostArray, out: HostArray) -> None:
    where = np.empty(_BLOCK, np.uint32)
    r, size = np.empty(_BLOCK), np.empty(_BLOCK)
    for block in range(start, stop):
        p = values[block * _BLOCK : (block + 1) * _BLOCK]
        z = out[block * _BLOCK : (block + 1) * _BLOCK]
        # Every value takes the central formula, and those in the tails are then done again. Each
        # loop is free of branches, and all but the logarithms run four or more values at a time.
        for i in range(len(p)):
            z[i] = _centre(p[i])
        n = 0
        for i in range(len(p)):
            where[np.uint64(n)] = i
            n += (p[i] <= _EDGE) | (p[i] > 1 - _EDGE)
        for i in range(n):
            value = min(max(p[where[i]], P_MIN), P_MAX)
            r[i] = math.log(min(value, 1 - value))
        for i in range(n):
            r[i] = math.sqrt(-2.0 * r[i])
        for i in range(n):
            size[i] = math.log(r[i])
        for i in range(n):
            size[i] = _tail(r[i], size[i], _NEAR_TOP, _NEAR_BOTTOM)
        for i in range(n):
            if r[i] >= 8.0:
                size[i] = _tail(r[i], math.log(r[i]), _FAR_TOP, _FAR_BOTTOM)
            z[where[i]] = math.copysign(size[i], p[where[i]] - 0.5)


def compiled_p_to_z(p: HostArray) -> HostArray:
    values, out = p.ravel().view(), np.empty(p.shape)
    values.flags.writeable = False  # One compiled version serves both kinds of input.
    launch(_convert, -(-p.size // _BLOCK), p.size, values, out.reshape(-1))
    return out


@cache
def _matches_scipy() -> bool:
    """False where SciPy was built with fused multiply-adds, as is usual on ARM."""
    probe = np.concatenate([np.linspace(0, 1, 1001), np.logspace(-300, -1, 300)])
    return bool(np.array_equal(compiled_p_to_z(probe), to_z(probe, "p", NUMPY)))


def p_to_z(p: HostArray) -> HostArray:
    """``to_z(p, "p")``, bit for bit."""
    z: HostArray = compiled_p_to_z(p) if _matches_scipy() else to_z(p, "p", NUMPY)
    return z
