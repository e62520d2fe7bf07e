"""The guarded mixture, and the histogram that it is fitted to."""

import math

import numpy as np

from simgpu._backend import HostArray
from simgpu._engines.cpu.jit import helper, kernel, launch, summing
from simgpu._engines.cpu.sums import PIECE
from simgpu._method.guarded.mixture import (
    CELLS,
    ITERATIONS,
    LEAST_X_VARIANCE,
    LEAST_Y,
    LEAST_Y_VARIANCE,
    START_WEIGHT,
    START_X,
    START_Y,
    STEEPEST,
    WIDTH,
    X_BINS,
    Y_BINS,
    Y_VARIANCE,
    Mixture,
)
from simgpu._method.scales import CEILING, TIE, Pairs

# One fit takes about as long as a pass over this many hypotheses.
_FIT_COST = 20_000


@kernel
def _histogram(start: int, stop: int, z1: HostArray, z2: HostArray, out: HostArray) -> None:
    """Each job is a piece of a row. ``out`` is (batch, pieces, cells), with one for the missing."""
    pieces, step = out.shape[1], 512
    cells = np.empty(step, np.int32)
    for job in range(start, stop):
        row, piece = job // pieces, job % pieces
        counts = out[row, piece]
        for first in range(piece * PIECE, min((piece + 1) * PIECE, z1.shape[1]), step):
            prior, primary = z1[row, first : first + step], z2[row, first : first + step]
            for i in range(len(prior)):
                y = abs(primary[i])
                x = abs(prior[i]) if y <= TIE else prior[i] * math.copysign(1.0, primary[i])
                x_bin = min(max(np.floor((x + TIE) * (1 / WIDTH)), -Y_BINS), Y_BINS - 1) + Y_BINS
                y_bin = min(np.floor((y + TIE) * (1 / WIDTH)), Y_BINS - 1)
                cell = x_bin * Y_BINS + y_bin + (CELLS if primary[i] > TIE else 0)
                cells[i] = np.int32(2 * CELLS if primary[i] > CEILING else cell)
            for i in range(len(prior)):
                counts[np.uint32(cells[i])] += 1


def histogram_of(pairs: Pairs) -> HostArray:
    rows, size = pairs.z2.shape
    out = np.zeros((rows, -(-size // PIECE), 2 * CELLS + 1), np.int32)
    launch(_histogram, rows * out.shape[1], rows * size // 2, pairs.z1, pairs.z2, out)
    counts: HostArray = np.add.reduce(out[..., :-1], axis=1, dtype=np.float64)
    return counts.reshape(rows, 2, X_BINS, Y_BINS)


@helper
def _powers(rate: float, first: float, scale: float, out: HostArray, mirrored: HostArray) -> None:
    """scale · exp(±rate · centre) at the centres of consecutive bins."""
    value, factor = math.exp(rate * first), math.exp(rate * WIDTH)
    for i in range(len(out)):
        out[i], mirrored[i] = scale * value, scale / value
        value *= factor


@summing
def _expect(counts: HostArray, in_x: HostArray, in_y: HostArray, sums: HostArray) -> None:
    """The E step: sums[k] is component k's mass, and its signed sums of x and of y.

    ``counts`` is (Y_BINS, X_BINS). Rows 0 to 2 of the factors are the components, and rows 3 to 5
    their mirror images.
    """
    null = first = second = first_x = second_x = first_y = second_y = 0.0
    for j in range(Y_BINS):
        y = (j + 0.5) * WIDTH
        for i in range(X_BINS):
            x = (i - Y_BINS + 0.5) * WIDTH
            up_1, down_1 = in_x[1, i] * in_y[1, j], in_x[4, i] * in_y[4, j]
            up_2, down_2 = in_x[2, i] * in_y[2, j], in_x[5, i] * in_y[5, j]
            share = counts[j, i] / (2 * in_y[0, j] + up_1 + down_1 + up_2 + down_2)
            null += share * 2 * in_y[0, j]
            first += share * (up_1 + down_1)
            second += share * (up_2 + down_2)
            first_x += share * (up_1 - down_1) * x
            second_x += share * (up_2 - down_2) * x
            first_y += share * (up_1 - down_1) * y
            second_y += share * (up_2 - down_2) * y
    sums[0, 0], sums[0, 1], sums[0, 2] = null, 0.0, 0.0
    sums[1, 0], sums[1, 1], sums[1, 2] = first, first_x, first_y
    sums[2, 0], sums[2, 1], sums[2, 2] = second, second_x, second_y


@kernel
def _fit_mixtures(start: int, stop: int, folded: HostArray, out: HostArray) -> None:
    """Each job is a row. ``out`` is (fields of `Mixture`, batch, 1)."""
    counts, sums = np.empty((Y_BINS, X_BINS)), np.empty((3, 3))
    in_x, in_y = np.empty((6, X_BINS)), np.empty((6, Y_BINS))
    weight, x, y = np.empty(3), np.empty(3), np.empty(3)
    for row in range(start, stop):
        m = mean_xx = mean_xy = mean_yy = 0.0
        for i in range(X_BINS):
            for j in range(Y_BINS):
                count, at_x, at_y = folded[row, i, j], (i - Y_BINS + 0.5) * WIDTH, (j + 0.5) * WIDTH
                counts[j, i] = count
                m += count
                mean_xx += count * at_x * at_x
                mean_xy += count * at_x * at_y
                mean_yy += count * at_y * at_y
        m = max(m, 1.0)
        mean_xx, mean_xy, mean_yy = mean_xx / m, mean_xy / m, mean_yy / m
        slope, y_variance = mean_xy / max(mean_yy, LEAST_Y_VARIANCE), 1.0
        variance = max(mean_xx - slope * mean_xy, LEAST_X_VARIANCE)
        for k in range(3):
            weight[k], y[k] = START_WEIGHT[k], START_Y[k]
            x[k] = slope * y[k] + START_X[k] * math.sqrt(variance)
        for _ in range(ITERATIONS):
            for k in range(3):
                a = (x[k] - slope * y[k]) / variance
                b = min(max(y[k] / Y_VARIANCE - slope * a, -STEEPEST), STEEPEST)
                a = min(max(a, -STEEPEST), STEEPEST)
                height = weight[k] * math.exp(-max(a * x[k] + b * y[k], 0.0) / 2)
                _powers(a, (0.5 - Y_BINS) * WIDTH, 1.0, in_x[k], in_x[k + 3])
                _powers(b, 0.5 * WIDTH, height, in_y[k], in_y[k + 3])
            _expect(counts, in_x, in_y, sums)
            within_xx, within_xy, within_yy = mean_xx, mean_xy, mean_yy
            for k in range(3):
                mass = sums[k, 0] + 1e-9
                weight[k], x[k], y[k] = mass / m, sums[k, 1] / mass, sums[k, 2] / mass
                within_xx -= weight[k] * x[k] * x[k]
                within_xy -= weight[k] * x[k] * y[k]
                within_yy -= weight[k] * y[k] * y[k]
            y_variance = max(within_yy, LEAST_Y_VARIANCE)
            slope = within_xy / y_variance
            variance = max(within_xx - slope * within_xy, LEAST_X_VARIANCE)
            y[1], y[2] = max(y[1], LEAST_Y), max(y[2], LEAST_Y)
        out[0, row, 0] = weight[1] * x[1] + weight[2] * x[2]
        out[1, row, 0] = weight[1] * y[1] + weight[2] * y[2]
        out[2, row, 0], out[3, row, 0], out[4, row, 0] = slope, variance, y_variance


def fit_mixture(histogram: HostArray) -> Mixture:
    rows = len(histogram)
    out = np.empty((len(Mixture._fields), rows, 1))
    launch(_fit_mixtures, rows, rows * _FIT_COST, histogram[:, 0] + histogram[:, 1], out)
    return Mixture._make(out)
