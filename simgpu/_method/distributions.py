"""t and F statistics on the normal scale, with their far tails, and the two-sample test."""

import math

from simgpu._backend import Array, Backend, elementwise
from simgpu._method.scales import P_MAX, P_MIN, Z_LIMIT, clamp, far_tail_z

# Below this the incomplete beta function of one library or another loses digits to underflow.
_UNDERFLOW = 1e-200
# Terms of its continued fraction that are used there.
_CONVERGENTS = 4

_NEWTON_STEPS = 6
# cosh² of anything larger overflows.
_LARGEST_W = 350.0
# Here both the series and Newton's method have about eight digits, up to a million df.
_SERIES_BELOW = 0.005


def t_two_sided(t: Array, df: float, be: Backend) -> Array:
    """P(|T| ≥ |t|). CuPy has no t distribution, but it has the incomplete beta function."""
    return be.special("betainc", df / 2, 0.5, df / (df + t * t))


@elementwise
def _far_beta_z(a: float, b: float, x: Array, share: float, be: Backend) -> Array:
    """`_beta_z` far out in the tail, from Iₓ(a, b) = xᵃ (1 − x)ᵇ / (a B(a, b) · fraction)."""
    xp = be.xp
    x = clamp(x, P_MIN, P_MAX, be)
    fraction: Array = 1.0
    for n in range(_CONVERGENTS, -1, -1):
        even = (n + 1) * (b - n - 1) / ((a + 2 * n + 1) * (a + 2 * n + 2))
        odd = -(a + n) * (a + b + n) / ((a + 2 * n) * (a + 2 * n + 1))
        fraction = xp.maximum(1 + odd * x / (1 + even * x / fraction), 1e-100)
    constant = math.log(share / a) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return far_tail_z(constant + a * xp.log(x) + b * xp.log1p(-x) - xp.log(fraction), be)


def _beta_z(a: float, b: float, x: Array, share: float, be: Backend) -> Array:
    """Φ⁻¹(share · Iₓ(a, b)), also where that probability underflows."""
    p = share * be.special("betainc", a, b, x)
    is_far = p < _UNDERFLOW
    far = be.columns(is_far)
    far_z = far.restore(_far_beta_z(a, b, far.take(x), share, be), 0.0)
    return be.xp.where(is_far, far_z, be.ndtri(clamp(p, P_MIN, P_MAX, be)))


def t_to_z(t: Array, df: float, be: Backend) -> Array:
    """The z with the same sign and tail probability."""
    t = clamp(t, -Z_LIMIT, Z_LIMIT, be)
    return -be.sign(t) * _beta_z(df / 2, 0.5, df / (df + t * t), 0.5, be)


def t_size_of(p: Array, df: float, be: Backend) -> Array:
    """The |t| / √df whose two-sided p-value is p.

    CuPy's inverse incomplete beta function loses small p, so this is Newton's method on
    w = asinh(|t| / √df), in which z is close to linear.
    """
    xp = be.xp
    target = -be.ndtri(p / 2)
    log_constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) + math.log(2) / 2
    w = xp.acosh(xp.exp(xp.minimum(target**2 / (2 * df), _LARGEST_W)))
    for _ in range(_NEWTON_STEPS):
        cosh = xp.cosh(w)
        z = -_beta_z(df / 2, 0.5, 1 / cosh**2, 0.5, be)
        slope = xp.exp(log_constant - df * xp.log(cosh) + z * z / 2)
        w = clamp(w + (target - z) / slope, 0.0, _LARGEST_W, be)
    # Near 0 the incomplete beta function has lost its digits. There the integral of the density,
    # cosh(w)^−df, is inverted as a series.
    area = (1 - p) * (math.sqrt(math.pi / 2) * math.exp(-log_constant))
    by_series = area + (df / 6) * area**3 + (df * (7 * df - 2) / 120) * area**5
    return xp.sinh(xp.where(area**2 * max(df, 1.0) < _SERIES_BELOW, by_series, w))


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
