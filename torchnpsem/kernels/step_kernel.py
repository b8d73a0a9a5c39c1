"""The Kalman filter and smoother step by step, as compiled loops: on a CPU that beats a scan."""

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.compiling import kernel


@kernel()
def _add_product(left: Array, right: Array, into: Array) -> None:
    """Add left @ right.T"""
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            into[i, j] += total


@kernel()
def _sandwich(outer: Array, inner: Array, scratch: Array, into: Array) -> None:
    """Add outer @ inner @ outer.T, where `inner` is symmetric."""
    scratch.fill(0.0)
    _add_product(outer, inner, scratch)
    _add_product(scratch, outer, into)


@kernel()
def forward(
    transitions: Array,
    values: Array,
    operator: Array,
    predicted: Array,
    spreads: Array,
    means: Array,
    covariances: Array,
) -> float:
    """`predicted` and `spreads` come holding the forcing and the noise. Returns the log density.

    The observations are whitened, so they can be taken in one at a time.
    """
    size, total = means.shape[1], 0.0
    scratch, cross = np.zeros((size, size)), np.zeros(size)
    for t in range(len(means)):
        if t:
            _sandwich(transitions[t], covariances[t - 1], scratch, spreads[t])
        for i in range(size):
            for j in range(size):
                predicted[t, i] += transitions[t, i, j] * means[t - 1, j]
                covariances[t, i, j] = (spreads[t, i, j] + spreads[t, j, i]) / 2
            means[t, i] = predicted[t, i]
        for row in range(values.shape[1]):
            miss, variance = values[t, row], 1.0
            for i in range(size):
                cross[i] = 0.0
                for j in range(size):
                    cross[i] += covariances[t, i, j] * operator[t, row, j]
                miss -= operator[t, row, i] * means[t, i]
                variance += operator[t, row, i] * cross[i]
            total -= (np.log(variance) + miss * miss / variance) / 2
            for i in range(size):
                means[t, i] += cross[i] * miss / variance
                for j in range(size):
                    covariances[t, i, j] -= cross[i] * cross[j] / variance
    return total


@kernel()
def backward(gains: Array, means: Array, covariances: Array) -> None:
    """Do as `backward_affine`, in place."""
    size = means.shape[1]
    scratch = np.zeros((size, size))
    for t in range(len(means) - 2, -1, -1):
        _sandwich(gains[t], covariances[t + 1], scratch, covariances[t])
        for i in range(size):
            for j in range(size):
                means[t, i] += gains[t, i, j] * means[t + 1, j]
