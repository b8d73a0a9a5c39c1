"""The particle filter: propose under a Gaussian for the step's values, and weigh for the rest.

Where H is a matrix and the noise is Gaussian that Gaussian is exact, and the proposal optimal.
"""

import math

import torch
from torch import Tensor

from torchnpsem.runtime import precise
from torchnpsem.sampling import (
    categorical,
    make_generator,
    normal,
    pick,
    uniform,
)
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.gaussian_filter import (
    kalman_update,
    predicted,
    step_noise,
    whitener_of,
)
from torchnpsem.ssm.dynamics import advanced
from torchnpsem.ssm.gaussian import applied, root_of
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import GAUSSIAN, Tails


class ParticleFilter(Filter):
    def __init__(self, particles: int, seed: int) -> None:
        self.particles, self.seed = particles, seed

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        return Belief(precise(histories).unsqueeze(1).expand(-1, self.particles, -1), None)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Filtered]:
        count, like = self.particles, space.Q
        # All B share the draws, so that a sequence gets the same result alone or among others.
        generator = make_generator(like.device, self.seed, number)
        shocks = precise(normal((1, count, len(like)), like, generator))
        offset, exact = uniform((1,), like, generator), space.sensor.is_linear
        # A pseudo-observation that was fitted to the very draws that it proposes would bias their
        # weights.
        probes = shocks if exact else precise(normal((1, count, len(like)), like, generator))

        # Predict: a Gaussian about m of each particle.
        means, scales = space.predict(belief.histories.to(like), row.times, row.starts)
        means, noise = precise(means), step_noise(space, scales, row)
        centre = means.mean(1, keepdim=True)
        apart = means - centre
        covariance = apart.mT @ apart / count + noise.mean(1)
        row = space.sensor.linearised(row, centre, covariance)
        ahead = predicted(space, row, centre, covariance, probes)

        # Draw from each, given the pseudo-observation, and weigh.
        means, noise, log_weights = kalman_update(means, noise, ahead.pseudo, row)
        cloud = means + applied(root_of(noise, 1e-18), shocks)
        fitted = ahead.sensor(cloud) if exact else precise(space.observe(cloud.to(like), None))
        if not (exact and space.tails.is_gaussian):
            log_weights += _log_density(row, fitted, row.R, space.tails)
            log_weights -= _log_density(row, ahead.pseudo(cloud), ahead.pseudo.noise, GAUSSIAN)
        log_weights += row.correction(cloud)
        total = log_weights.logsumexp(1)
        log_weights = log_weights - total.unsqueeze(1)
        weights = log_weights.exp().unsqueeze(1)
        mean, variance = _moments(torch.cat([cloud, fitted], 2), weights)
        # However few particles carry the weight, each has its own spread.
        within = (weights.square().mT * noise.diagonal(0, 2, 3)).sum(1)
        size = len(like)
        outcome = Filtered(
            total - math.log(count),
            ahead.expected,
            ahead.surprise,
            mean[:, :size],
            variance[:, :size] + within,
            mean[:, size:],
            variance[:, size:],
            row.R.diagonal(0, 1, 2),
            cloud,
            log_weights,
        )

        # Systematic resampling, which leaves a cloud of equal weights as it is.
        places = precise(torch.arange(count, device=like.device) + offset) / count
        ancestors = categorical(log_weights, places)
        belief = Belief(pick(advanced(belief.histories, cloud), ancestors), None)
        return belief, space.sensor.described(outcome, row, belief)


def _log_density(row: Row, fitted: Tensor, R: Tensor, tails: Tails) -> Tensor:
    """Return log p(y | x), (B, N), from each particle's H x."""
    whitener, peak = whitener_of(R.unsqueeze(1), row.observed)
    squares = applied(whitener, row.values.unsqueeze(1) - fitted).square()
    return peak + (tails.log_ratio_to_peak(squares) * row.observed.unsqueeze(1)).sum(2)


def _moments(cloud: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ cloud
    return mean[:, 0], (weights @ (cloud - mean).square())[:, 0]
