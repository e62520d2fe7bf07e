"""t and F statistics on the normal scale, with their far tails, and the two-sample test."""

import math

from simgpu._backend import Array, Backend
from simgpu._method.scales import P_MAX, P_MIN, Z_LIMIT, clamp, far_tail_z

_UNDERFLOW = 1e-300


def t_two_sided(t: Array, df: float, be: Backend) -> Array:
    """P(|T| ≥ |t|). CuPy has no t distribution, but it has the incomplete beta function."""
    return be.special("betainc", df / 2, 0.5, df / (df + t * t))


def _beta_z(a: float, b: float, x: Array, share: float, be: Backend) -> Array:
    """Φ⁻¹(share · Iₓ(a, b)), also where that probability underflows."""
    xp = be.xp
    p = share * be.special("betainc", a, b, x)
    # The first convergent of Iₓ's continued fraction, which so far out gives z to five digits.
    far = be.columns(p < _UNDERFLOW)
    x = clamp(far.take(x), P_MIN, P_MAX, be)
    constant = math.log(share / a) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    damping = xp.maximum(1 - x * ((a + b) / (a + 1)), P_MIN)
    log_p = constant + a * xp.log(x) + b * xp.log1p(-x) - xp.log(damping)
    return xp.where(
        p < _UNDERFLOW,
        far.restore(far_tail_z(log_p, be), 0.0),
        be.ndtri(clamp(p, P_MIN, P_MAX, be)),
    )


def t_to_z(t: Array, df: float, be: Backend) -> Array:
    """The z with the same sign and tail probability."""
    t = clamp(t, -Z_LIMIT, Z_LIMIT, be)
    return -be.sign(t) * _beta_z(df / 2, 0.5, df / (df + t * t), 0.5, be)


def f_to_z(f: Array, df1: float, df2: float, be: Backend) -> Array:
    """Φ⁻¹ of the upper tail probability, so small is evidence."""
    return _beta_z(df2 / 2, df1 / 2, df2 / (df2 + df1 * be.xp.minimum(f, Z_LIMIT)), 1.0, be)


def two_sample(
    difference: Array, within: Array, n1: int, n2: int, be: Backend
) -> tuple[Array, Array]:
    """t, and the sum of squares about the overall mean, which is independent of t under the null.

    ``difference`` is between the group means and ``within`` is the sum of squares within groups.
    """
    size = n1 * n2 / (n1 + n2)
    variance = be.xp.where(within > 0, within, math.nan) / (n1 + n2 - 2)
    return difference * be.xp.sqrt(size / variance), within + size * difference**2
