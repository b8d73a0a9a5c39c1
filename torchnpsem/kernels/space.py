"""The whole model as the kernels of the filter and the simulation take it: plain arrays.

A part with an entry for each step may have a single one, which then serves them all.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.program import WIDTH


class Motion(NamedTuple):
    """x_t = lags @ history + offset_t + strength x m(projection @ history + shift_t) + noise.

    The noise is paces_t x root @ N(0, I). If it `varies`, m has d more outputs, which scale it too.
    """

    lags: Array  # (2, d, D): the second serves the steps that lead a sequence in, without m
    leads: Array  # (T,), int: 1 at those steps
    offsets: Array  # (T, d)
    projection: Array  # (k, D); k is zero where there is no m
    shifts: Array  # (T, k)
    paces: Array  # (T, d)
    leading: Array  # (d,): the paces of a lead-in
    root: Array  # (d, d), lower
    strength: float
    varies: bool


class Rows(NamedTuple):
    """y_t = H_t x_t + N(0, R_t / w), where each value has its own weight w."""

    values: Array  # (T, p), NaN where missing
    starts: Array  # (T,), bool
    H: Array  # (T, p, d)
    R: Array  # (T, p, p); or only the variances, (T, p, 1)
    factors: Array  # (T, p): on R's variances
    slack: Array  # (T, p): a variance beside those
    weights: Array  # (G,): those that w can take. Gaussian noise has none.
    shares: Array  # (G,): their probabilities


# Central differences at this many standard deviations match a Gaussian's fourth moment.
SPREAD = 3**0.5


# Drawing would cost more than all else, so each step takes a random stretch of one pool. With so
# many pairs its moments are right to about a percent, and it stays in the processor's cache.
POOLED_PAIRS = 4096


# The steps after which the uniforms come round again. It is a prime, so no season keeps in step.
POOLED_STEPS = 4099


def pooled_shocks(rng: np.random.Generator, size: int, particles: int) -> Array:
    """Return (d, n), in float32. Each is followed by its opposite: neighbours share ancestors."""
    half = rng.standard_normal((size, POOLED_PAIRS + particles // 2 + WIDTH), np.float32)
    half /= np.sqrt(np.mean(half**2, 1, keepdims=True))
    return np.stack([half, -half], 2).reshape(size, -1)


class Pool(NamedTuple):
    """A filter's random numbers. Those of a step depend on the seed and on its number alone."""

    shocks: Array
    uniforms: Array  # (steps, 3): for resampling, then for two places in the shocks

    @staticmethod
    def of(seed: int, size: int, particles: int) -> "Pool":
        rng = np.random.default_rng(seed)
        return Pool(pooled_shocks(rng, size, particles), rng.random((POOLED_STEPS, 3)))


class Outcomes(NamedTuple):
    """What a filter writes of its steps, into zeros. A part without rows is not wanted."""

    table: Array  # (L, 1 + 5 p + 2 d): the fields of `Filtered`, as far as `noise`
    particles: Array  # (L, N, d), float32
    log_weights: Array  # (L, N), float32, not normalised
    # Of a Gaussian, for its backward recursion.
    histories: Array  # (L, D): their mean, given the step's values too
    covariances: Array  # (L, D, D)
    slopes: Array  # (L, d, D)
    # (L, p, D + d + 2): for each value in turn, the history's covariance with it, its equation,
    # its miss, and one over that miss's variance. Zero where it is missing.
    updates: Array

    def at(self, steps: slice) -> "Outcomes":
        return Outcomes(*(part[steps] for part in self))

    @staticmethod
    def room(
        steps: int, sizes: tuple[int, int, int], particles: int = 0, traced: bool = False
    ) -> "Outcomes":
        """Return zeros for so many steps of sizes p, d and D, with room for what else is wanted."""
        (count, size, width), clouds, trace = sizes, steps * bool(particles), steps * traced
        return Outcomes(
            np.zeros((steps, 1 + 5 * count + 2 * size)),
            np.zeros((clouds, particles, size), np.float32),
            np.zeros((clouds, particles), np.float32),
            np.zeros((trace, width)),
            np.zeros((trace, width, width)),
            np.zeros((trace, size, width)),
            np.zeros((trace, count, width + size + 2)),
        )

    def fields(self) -> list[Array]:
        """Return views of the table: (L,), and then (L, p) or (L, d)."""
        size, count = self.slopes.shape[1], self.updates.shape[1]
        ends = accumulate([1, count, count, size, size, count, count, count])
        return [self.table[:, 0], *(self.table[:, first:end] for first, end in pairwise(ends))]


class Factors(NamedTuple):
    """A `Motion` of many columns: see `ssm/factors.py`. m corrects each from its newest lags."""

    lags: Array  # (2, d, order): each column's own
    leads: Array
    offsets: Array
    paces: Array
    leading: Array
    root: Array
    axes: Array  # (K, d)
    windows: Array  # (M, order)
    reach: Array  # (d, M K)
    loadings: Array  # (d, K)
    own: Array  # (d,): what they leave of Q
    strength: float
    inputs: int  # of m; zero where there is none
