"""The guarded method's direction, chosen without seeing which way any pair points.

Everything here is a function of the folded pairs, which are unchanged when any (z1, z2) becomes
(−z1, −z2). That is what lets the mirror rule use the same data afterwards. The model is

    w₀ N(0, Σ) + Σₖ wₖ/2 [N(μₖ, Σ) + N(−μₖ, Σ)],   with Σ₂₂ = 1,

fitted by EM to a histogram, so its cost does not grow with m. A wrong model costs power only.
Coordinates are x for the prior and y ≥ 0 for the primary test, and here large is evidence.
"""

from typing import NamedTuple

from simgpu._backend import Array, Backend
from simgpu._method.scales import CEILING, Pairs, clamp

_WIDTH = 0.4
# Binning adds this to each variance (Sheppard).
_BINNING = _WIDTH**2 / 12
_ROWS = 18
_COLUMNS = 2 * _ROWS
#: Size of the histogram.
CELLS = _ROWS * _COLUMNS

_ITERATIONS = 40
_BISECTIONS = 14
# The null, then moderate and strong signals. One Gaussian cannot describe a real table.
_START_Y = (0.0, 2.0, 4.0)
# In standard deviations above the regression line: EM is slow to leave a start on the line.
_START_X = (0.0, 2.0, 2.0)
_START_WEIGHT = (0.9, 0.08, 0.02)
# A signal with y near 0 cannot be told from its mirror image, so it is not given a direction.
_LEAST_Y = 0.5
# Keeps Σ invertible when p1 is constant or a copy of p2.
_LEAST_VARIANCE = 0.05
# Once folded, many faint signals look like a weak correlation under the null. Taking it at face
# value throws away a weak prior, so slopes below about this are discounted.
_FAINT_SLOPE = 0.3
# Keeps exp() finite across the histogram.
_STEEPEST = 40.0


class Mixture(NamedTuple):
    """Weights and means, (batch, components); x = slope · y + noise of a variance, (batch, 1)."""

    weight: Array
    x: Array
    y: Array
    slope: Array
    variance: Array
    y_variance: Array

    def discriminants(self) -> tuple[Array, Array]:
        """Σ⁻¹μₖ."""
        along_x = (self.x - self.slope * self.y) / self.variance
        return along_x, self.y / (1 + _BINNING) - self.slope * along_x


def folded_histogram(pairs: Pairs, be: Backend) -> Array:
    """Counts of the folded pairs, shaped (batch, columns of x, rows of y)."""
    xp = be.xp
    z1, z2, _ = pairs
    x = xp.where(z2 == 0, xp.abs(z1), z1 * be.sign(z2))
    cells = clamp(xp.floor(x * (1 / _WIDTH)), -_ROWS, _ROWS - 1, be) * _ROWS
    cells += xp.minimum(xp.floor(xp.abs(z2) * (1 / _WIDTH)), _ROWS - 1) + _ROWS * _ROWS
    counts = be.tally(xp.where(z2 > CEILING, float(CELLS), cells), CELLS)
    return xp.reshape(counts, (z2.shape[0], _COLUMNS, _ROWS))


def fit_mixture(histogram: Array, be: Backend) -> Mixture:
    xp = be.xp
    xs = (be.arange(-_ROWS, _ROWS) + 0.5) * _WIDTH
    ys = xs[_ROWS:]
    m = xp.maximum(xp.sum(histogram, axis=(1, 2))[:, None], 1.0)
    by_x = xp.sum(histogram, axis=2)
    y_by_x = xp.sum(histogram * ys, axis=2)
    xx = xp.sum(by_x * xs**2, axis=-1, keepdims=True) / m
    yy = xp.sum(xp.sum(histogram, axis=1) * ys**2, axis=-1, keepdims=True) / m
    xy = xp.sum(y_by_x * xs, axis=-1, keepdims=True) / m

    start = be.asarray([_START_X, _START_Y, _START_WEIGHT])
    x, y, weight = (start[i : i + 1, :] + xp.zeros_like(m) for i in range(3))
    signal = xp.astype(y > 0, xp.float64)
    slope = xy / xp.maximum(yy, 0.25)
    variance = xp.maximum(xx - slope * xy, _LEAST_VARIANCE)
    model = Mixture(weight, slope * y + x * xp.sqrt(variance), y, slope, variance, xp.ones_like(m))
    size = len(_START_Y)
    for _ in range(_ITERATIONS):
        # A component's density over the null's is exp(a·x) · exp(b·y), so the E step is two small
        # matrix products. Components are followed by their mirror images along axis 1.
        a, b = (clamp(v, -_STEEPEST, _STEEPEST, be) for v in model.discriminants())
        height = model.weight * xp.exp(-xp.maximum(a * model.x + b * model.y, 0.0) / 2)
        in_x, in_y = xp.exp(a[..., None] * xs), xp.exp(b[..., None] * ys)
        in_x = xp.concat([in_x, 1 / in_x], axis=1)
        in_y = xp.concat([height[..., None] * in_y, height[..., None] / in_y], axis=1)
        share = histogram / (xp.matrix_transpose(in_x) @ in_y)
        over_y = (in_x @ share) * in_y
        mass, sum_y = xp.sum(over_y, axis=-1), xp.sum(over_y * ys, axis=-1)
        sum_x = xp.sum(((in_x * xs) @ share) * in_y, axis=-1)

        mass = mass[:, :size] + mass[:, size:] + 1e-9
        x = signal * (sum_x[:, :size] - sum_x[:, size:]) / mass
        y = signal * (sum_y[:, :size] - sum_y[:, size:]) / mass
        weight = mass / m
        within_xx = xx - xp.sum(weight * x * x, axis=-1, keepdims=True)
        within_xy = xy - xp.sum(weight * x * y, axis=-1, keepdims=True)
        within_yy = yy - xp.sum(weight * y * y, axis=-1, keepdims=True)
        slope = within_xy / xp.maximum(within_yy, 0.25)
        variance = xp.maximum(within_xx - slope * within_xy, _LEAST_VARIANCE)
        y = signal * xp.maximum(y, _LEAST_Y)
        model = Mixture(weight, x, y, slope, variance, xp.maximum(within_yy, 0.25))
    return model


def predicted_power(
    model: Mixture, cos: Array, sin: Array, level: float, be: Backend, *, mirror: bool = True
) -> Array:
    """The share of hypotheses that the mirror rule, or else BH, would reject; (batch, directions).

    Where that is next to nothing, directions are still ranked by their far tails.
    """
    xp = be.xp
    slope = model.slope * -xp.expm1(-((model.slope / _FAINT_SLOPE) ** 2))
    variance = (cos * slope + sin) ** 2 * model.y_variance + cos**2 * model.variance
    sd = xp.sqrt(xp.maximum(variance - _BINNING, _BINNING))[..., None]
    mean = (cos[..., None] * model.x[:, None, :] + sin[..., None] * model.y[:, None, :]) / sd
    weight = model.weight[:, None, :]
    s = be.full((*mean.shape[:2], 1), 4.0)
    for step in range(_BISECTIONS):
        found = xp.sum(weight * be.ndtr(mean - s), axis=-1, keepdims=True)
        if mirror:
            false = xp.sum(weight * be.ndtr(-mean - s), axis=-1, keepdims=True)
        else:
            false = be.ndtr(-s * sd)
        s = s + (xp.astype(false > level * found, xp.float64) - 0.5) * (4.0 / 2**step)
    return found[..., 0]
