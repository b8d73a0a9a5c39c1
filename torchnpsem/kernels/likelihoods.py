"""What one value says of a Gaussian: its likelihood, and the pseudo-observation that stands for it.

A count, or a value that was rounded or censored, is replaced by the Gaussian value that would move
the mean and the variance as far as it does (expectation propagation; Minka 2001).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

INTERVAL, POISSON, NEGATIVE_BINOMIAL, BERNOULLI = range(4)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# In deviations: across a narrower interval the density is flat.
NARROW = 0.2
# The variance of a pseudo-observation that says nothing, in units of the prediction's.
SILENT = 1e4
GRID = 41


class Family(NamedTuple):
    """The expected count is slope x state + shift; or its logarithm or logit is, if `linked`."""

    kind: int = INTERVAL
    linked: bool = False
    slope: float = 1.0
    shift: float = 0.0
    dispersion: float = 0.0  # the variance is mean + dispersion x mean^2


def log_below(z: float) -> float:
    if z > -30:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    return -z * z / 2 - LOG_ROOT_TWO_PI - math.log(-z) - 1 / (z * z)


def truncated(low: float, high: float) -> tuple[float, float, float]:
    """Return the log mass, the mean and the variance of a standard normal in an interval."""
    sign = -1.0 if low + high > 0 else 1.0
    a, b = max(min(sign * low, sign * high), -1e100), max(sign * low, sign * high)
    upper = log_below(b)
    mass = upper + math.log1p(-min(math.exp(log_below(a) - upper), 1 - 1e-15))
    if b < -30:  # The ratios below would cancel.
        return mass, sign * max(b + 1 / b, (a + b) / 2), min(1 / (b * b), (b - a) ** 2 / 12)
    at_a = math.exp(-a * a / 2 - LOG_ROOT_TWO_PI - mass)
    at_b = math.exp(-b * b / 2 - LOG_ROOT_TWO_PI - mass)
    mean = at_a - at_b
    return mass, sign * mean, max(1 + a * at_a - b * at_b - mean * mean, 1e-12)


def log_probability(family: Family, count: float, state: float) -> float:
    """Leave out what depends on the count alone."""
    line = family.slope * state + family.shift
    if family.kind == BERNOULLI:
        if family.linked:
            line = -line if count else line
            return -max(line, 0.0) - math.log1p(math.exp(-abs(line)))
        return math.log(min(max(line if count else 1 - line, 1e-6), 1.0))
    log_rate = min(line, 60.0) if family.linked else math.log(max(line, 1e-6))
    if family.kind == POISSON:
        return count * log_rate - math.exp(log_rate)
    size = 1 / family.dispersion
    return count * log_rate - (count + size) * math.log1p(math.exp(log_rate) / size)


def counted(
    family: Family, count: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """Do as `truncated` for a count, in the state's units, on grids that close in on it."""
    centre, spread, constant = mean, variance, 0.0
    if family.kind != BERNOULLI:
        error_variance = (count + 0.5) * (1 + family.dispersion * count)
        line = math.log(count + 0.5) if family.linked else count
        error_variance = (
            error_variance / family.slope**2 / ((count + 0.5) ** 2 if family.linked else 1.0)
        )
        share = variance / (variance + error_variance)
        centre = mean + share * ((line - family.shift) / family.slope - mean)
        spread = share * error_variance
        constant = -math.lgamma(count + 1)
    if family.kind == NEGATIVE_BINOMIAL:
        size = 1 / family.dispersion
        constant += math.lgamma(count + size) - math.lgamma(size) - count * math.log(size)
    logs, mass = np.empty(GRID), 0.0
    for _ in range(3):
        step = 14 * math.sqrt(spread) / (GRID - 1)
        for k in range(GRID):
            state = centre + step * (k - GRID // 2)
            logs[k] = log_probability(family, count, state) - (state - mean) ** 2 / variance / 2
        top, total, first, second = logs.max(), 0.0, 0.0, 0.0
        for k in range(GRID):
            weight, offset = math.exp(logs[k] - top), step * (k - GRID // 2)
            total, first = total + weight, first + weight * offset
            second += weight * offset**2
        mass = constant + top + math.log(total * step / math.sqrt(variance)) - LOG_ROOT_TWO_PI
        centre, spread = centre + first / total, second / total - (first / total) ** 2
        spread = max(spread, step**2 / 12)
    return mass, centre, spread


def pseudo_observation(
    family: Family, low: float, high: float, mean: float, variance: float
) -> tuple[float, float, float, float]:
    """Return its value and variance, the log-likelihood, and the expected squared surprise.

    The likelihood of a finite interval is over its width, so that a point has its density.
    """
    deviation = math.sqrt(variance)
    if family.kind != INTERVAL:
        mass, inside, within = counted(family, low, mean, variance)
        inside, within = (inside - mean) / deviation, within / variance
    elif high - low < NARROW * deviation:
        centre, slack = (low + high) / 2, (high - low) ** 2 / 12
        square = (centre - mean) ** 2 / (variance + slack)
        return centre, slack, -(square + math.log(variance + slack)) / 2 - LOG_ROOT_TWO_PI, square
    else:
        mass, inside, within = truncated((low - mean) / deviation, (high - mean) / deviation)
        mass -= math.log(high - low) if high - low < math.inf else 0.0
    slack = min(within / max(1 - within, 1e-12), SILENT)
    return mean + deviation * inside * (1 + slack), slack * variance, mass, inside**2 + within


def pseudo_observations(
    family: Family, low: Array, high: Array, means: Array, variances: Array
) -> Array:
    """Return `pseudo_observation` for each value, (4, n)."""
    found = np.empty((4, len(low)))
    for t in range(len(low)):
        pseudo, slack, mass, square = pseudo_observation(
            family, low[t], high[t], means[t], variances[t]
        )
        found[0, t], found[1, t], found[2, t], found[3, t] = pseudo, slack, mass, square
    return found
