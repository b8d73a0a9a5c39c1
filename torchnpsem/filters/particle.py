"""Particles. A Gaussian site for the step's values proposes them, and their weights correct it.

Where H is a matrix and the noise is Gaussian the site is exact, and the proposal optimal.
"""

import math

import torch
from torch import Tensor

from torchnpsem.core.runtime import make_generator, precise
from torchnpsem.core.sampling import categorical, normal, pick, uniform
from torchnpsem.filters.algebra import applied, conditioned, predicted, root_of, whitener_of
from torchnpsem.filters.base import Belief, Filter, Outcome, Row
from torchnpsem.filters.gaussian import step_noise
from torchnpsem.ssm.history import advanced
from torchnpsem.ssm.statespace import StateSpace


class ParticleFilter(Filter):
    def __init__(self, particles: int, seed: int) -> None:
        self.particles, self.seed = particles, seed

    def about(self, histories: Tensor, doubt: Tensor | float = 0.0) -> Belief:
        return Belief(precise(histories).unsqueeze(1).expand(-1, self.particles, -1), None)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Outcome]:
        count, like = self.particles, space.Q
        row = row._replace(R=row.R.diag_embed()) if space.shares else row
        # All B share the draws, so that a sequence gets the same result alone or among others.
        generator = make_generator(like.device, self.seed, number)
        shocks = precise(normal((1, count, len(like)), like, generator))
        offset, exact = uniform((1,), like, generator), space.H_function is None
        # A site that was fitted to the very draws that it proposes would bias their weights.
        probes = shocks if exact else precise(normal((1, count, len(like)), like, generator))

        # Predict: a Gaussian about m of each particle.
        means, scales = space.predict(belief.histories.to(like), row.times, row.starts)
        means, noise = precise(means), step_noise(space, scales, row)
        centre = means.mean(1, keepdim=True)
        apart = means - centre
        ahead = predicted(space, row, centre, apart.mT @ apart / count + noise.mean(1), probes)

        # Draw from each, given the site, and weigh.
        means, noise, log_weights = conditioned(means, noise, ahead.site, row)
        cloud = means + applied(root_of(noise, 1e-18), shocks)
        fitted = ahead.sensor(cloud) if exact else precise(space.observe(cloud.to(like), None))
        if not exact or space.tails is not None:
            true = _log_density(space, row, fitted, row.R, heavy=space.tails is not None)
            log_weights += true - _log_density(space, row, ahead.site(cloud), ahead.site.noise)
        if row.correction is not None:
            log_weights += row.correction(cloud)
        total = log_weights.logsumexp(1)
        log_weights = log_weights - total.unsqueeze(1)
        weights = log_weights.exp().unsqueeze(1)
        mean, variance = _moments(torch.cat([cloud, fitted], 2), weights)
        # However few particles carry the weight, each has its own spread.
        within = (weights.square().mT * noise.diagonal(0, 2, 3)).sum(1)
        size = len(like)
        outcome = Outcome(
            total - math.log(count),
            ahead.expected,
            ahead.surprise,
            mean[:, :size],
            variance[:, :size] + within,
            mean[:, size:],
            variance[:, size:] + row.R.diagonal(0, 1, 2),
            cloud,
            log_weights,
        )

        # Systematic resampling, which leaves a cloud of equal weights as it is.
        places = precise(torch.arange(count, device=like.device) + offset) / count
        ancestors = categorical(log_weights, places)
        return Belief(pick(advanced(belief.histories, cloud), ancestors), None), outcome


def _log_density(
    space: StateSpace, row: Row, fitted: Tensor, R: Tensor, heavy: bool = False
) -> Tensor:
    """Return log p(y | x), (B, N), from each particle's H x."""
    whitener, peak = whitener_of(R.unsqueeze(1), row.observed)
    squares = applied(whitener, row.values.unsqueeze(1) - fitted).square()
    if not heavy or space.tails is None:
        return peak - squares.sum(2) / 2
    return peak + (space.tails.log_ratio_to_peak(squares) * row.observed.unsqueeze(1)).sum(2)


def _moments(cloud: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ cloud
    return mean[:, 0], (weights @ (cloud - mean).square())[:, 0]
