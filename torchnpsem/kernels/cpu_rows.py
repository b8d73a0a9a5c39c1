"""What both filters do with a step's values in numba, in float64.

The values are made independent of each other, so a filter can take them in one by one. An outcome
is a row of numbers: the fields of `Filtered`, end to end, as far as `noise`.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.compiling import inner_kernel
from torchnpsem.kernels.cpu_maps import inlined
from torchnpsem.kernels.cpu_motion import at
from torchnpsem.kernels.likelihoods import LOG_ROOT_TWO_PI
from torchnpsem.kernels.space import Rows


def row_work(rows: Rows) -> tuple[Array, ...]:
    """Return room for the values (p,), their equations (p, d) and variances, and R's factor."""
    count, size = rows.H.shape[1:]
    return np.zeros(count), np.zeros((count, size)), np.zeros(count), np.zeros(rows.R.shape[1:])


@inlined
def variance_of(rows: Rows, t: int, i: int) -> float:
    R = at(rows.R, t)
    return R[i, min(i, R.shape[1] - 1)] * at(rows.factors, t)[i] + at(rows.slack, t)[i]


@inner_kernel
def _signal(h: Array, mean: Array, covariance: Array) -> tuple[float, float]:
    """Return the mean and the variance of h . x, where x ends a history."""
    first, total, variance = len(mean) - len(h), 0.0, 0.0
    for i in range(len(h)):
        if h[i]:
            total += h[i] * mean[first + i]
            for j in range(len(h)):
                variance += h[i] * h[j] * covariance[first + i, first + j]
    return total, max(variance, 0.0)


@inner_kernel
def matched(rows: Rows, square: float, spread: float, noise: float) -> tuple[float, float]:
    """Do as `Tails.matched_noise`, for one squared miss."""
    top, mass, precision = -math.inf, 0.0, 0.0
    for weight in rows.weights:
        top = max(top, -square / (spread + noise / weight) / 2)
    for g in range(len(rows.weights)):
        total = spread + noise / rows.weights[g]
        share = rows.shares[g] * math.exp(-square / total / 2 - top) / math.sqrt(total)
        mass, precision = mass + share, precision + share / total
    total = mass / precision
    gain = top + math.log(mass) + (square / total + math.log(total)) / 2
    return max(total - spread, noise / rows.weights[0]), gain


@inner_kernel
def read(rows: Rows, time: int, mean: Array, covariance: Array, work: Any, out: Array) -> float:
    """Write what the prediction expects, and the equations of the values to `work`.

    Returns the log-likelihood that those equations leave out, beside that of their misses.
    """
    values, equations, variances, factor = work
    t, count, left = min(max(time, 0), len(rows.values) - 1), len(values), 0.0
    H, R = at(rows.H, t), at(rows.R, t)
    for i in range(count):
        expected, spread = _signal(H[i], mean, covariance)
        values[i], variances[i] = (
            rows.values[t, i] if t == time else math.nan,
            variance_of(rows, t, i),
        )
        out[1 + i], out[len(out) - count + i] = expected, variances[i]
        out[1 + count + i] = 0.0
        if math.isnan(values[i]):
            continue
        miss, left = values[i] - expected, left - LOG_ROOT_TWO_PI
        out[1 + count + i] = miss / math.sqrt(spread + variances[i])
        if len(rows.weights):
            variances[i], gain = matched(rows, miss * miss, spread, variances[i])
            left += gain
        for j in range(H.shape[1]):
            equations[i, j] = H[i, j]
        # Take off what the noise of the earlier values says of this one's: R = L D L'.
        for k in range(i if R.shape[1] > 1 else 0):
            factor[i, k] = 0.0
            if not math.isnan(values[k]):
                shared = R[i, k] * math.sqrt(at(rows.factors, t)[i] * at(rows.factors, t)[k])
                for j in range(k):
                    shared -= factor[i, j] * factor[k, j] * variances[j]
                factor[i, k] = slope = shared / variances[k]
                values[i], variances[i] = (
                    values[i] - slope * values[k],
                    variances[i] - slope * shared,
                )
                for j in range(H.shape[1]):
                    equations[i, j] -= slope * equations[k, j]
    return left


@inner_kernel
def describe(rows: Rows, t: int, mean: Array, covariance: Array, out: Array) -> None:
    """Write the moments of the state that ends a history, and of its signals."""
    H = at(rows.H, t)
    (count, size), first = H.shape, len(mean) - H.shape[1]
    states, signals = out[1 + 2 * count :], out[1 + 2 * count + 2 * size :]
    for j in range(size):
        states[j], states[size + j] = mean[first + j], max(covariance[first + j, first + j], 0.0)
    for i in range(count):
        signals[i], signals[count + i] = _signal(H[i], mean, covariance)
