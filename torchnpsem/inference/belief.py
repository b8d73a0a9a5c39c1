"""What is known of the present state, as Gaussians of one covariance, and how a step changes it.

One Gaussian over the history is Kalman's filter; central differences stand in for a nonlinear m
(Norgaard and others 2000). Many make the fully adapted particle filter. The matrices are small, so
all is on the host, in float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from torchnpsem.inference.tuning import LEAST_PROBED_VARIANCE, STREAM_PARTICLES

# From rows (n, D) to means (n, d), and factors on Q's deviations if there are any.
Moments = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]
# Central differences at this many standard deviations match a Gaussian's fourth moment.
SPREAD = 3**0.5


class Belief(NamedTuple):
    means: np.ndarray  # (N, D), equally likely
    covariance: np.ndarray  # (D, D)

    def moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variances of matrix @ state."""
        seen = self.means @ matrix.T
        within = (matrix @ self.covariance * matrix).sum(1).clip(0)
        return (seen[0], within) if len(seen) == 1 else (seen.mean(0), within + seen.var(0))


class Affine(NamedTuple):
    """A map as matrix @ x + offset + N(0, noise)."""

    matrix: np.ndarray
    offset: np.ndarray
    noise: np.ndarray


def linearised_over(belief: Belief, function: Moments, noise: np.ndarray) -> Affine:
    centre, root = belief.means[0], _root(belief.covariance, LEAST_PROBED_VARIANCE)
    values, scales = function(centre + SPREAD * np.concatenate([0 * root[:1], root.T, -root.T]))
    above, below = values[1 : len(root) + 1], values[len(root) + 1 :]
    matrix = lapack.dtrtrs(root, (above - below) / (2 * SPREAD), lower=1, trans=1)[0].T
    bends = (above + below - 2 * values[0]) / (2 * SPREAD**2)
    noise = noise if scales is None else noise * np.outer(scales[0], scales[0])
    return Affine(matrix, values[0] + bends.sum(0) - matrix @ centre, noise + 2 * bends.T @ bends)


def moved_linearly(belief: Belief, step: Affine) -> Belief:
    size, cross = len(step.matrix), step.matrix @ belief.covariance
    covariance = np.empty_like(belief.covariance)
    covariance[:-size, :-size] = belief.covariance[size:, size:]
    covariance[-size:, :-size], covariance[:-size, -size:] = cross[:, size:], cross[:, size:].T
    covariance[-size:, -size:] = cross @ step.matrix.T + step.noise
    newest = belief.means @ step.matrix.T + step.offset
    return Belief(np.concatenate([belief.means[:, size:], newest], 1), covariance)


def moved_by_particles(
    belief: Belief, function: Moments, Q: np.ndarray, rng: np.random.Generator
) -> Belief:
    noise = rng.standard_normal((STREAM_PARTICLES, len(Q))) @ _root(belief.covariance, 1e-14).T
    return Belief(function(belief.means + noise)[0], Q)


def conditioned(
    belief: Belief, sensor: Affine, values: np.ndarray, rng: np.random.Generator
) -> Belief:
    """Take in `values` (p,), which are NaN where missing."""
    seen = np.flatnonzero(~np.isnan(values))
    if not len(seen):
        return belief
    H, R = sensor.matrix[seen], sensor.noise[seen][:, seen]
    misses, cross = (values - sensor.offset)[seen] - belief.means @ H.T, H @ belief.covariance
    precision = np.linalg.inv(cross @ H.T + R)
    gain = cross.T @ precision
    means, covariance = belief.means + misses @ gain.T, belief.covariance - gain @ cross
    if len(means) > 1:
        costs = (misses @ precision * misses).sum(1) / 2
        sums = np.exp(costs.min() - costs).cumsum()
        means = means[
            sums.searchsorted((np.arange(len(means)) + rng.random()) * (sums[-1] / len(means)))
        ]
    return Belief(means, (covariance + covariance.T) / 2)


def _root(covariance: np.ndarray, floor: float) -> np.ndarray:
    for jitter in (floor, 1e-6, 1e-3, 1.0):
        root, failed = lapack.dpotrf(
            covariance + jitter * np.eye(len(covariance)), lower=1, clean=1
        )
        if not failed:
            break
    return root
