"""The particle filter: propose under a Gaussian for the step's values, and weigh for the rest.

Where H is a matrix and the noise is Gaussian that Gaussian is exact, and the proposal optimal.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchnpsem.kernels.space import POOLED_PAIRS, Pool
from torchnpsem.runtime import placed, precise
from torchnpsem.sampling import (
    categorical,
    pick,
)
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.gaussian_filter import (
    kalman_update,
    predicted,
    step_noise,
    whitener_of,
)
from torchnpsem.ssm.gaussian import applied, root_of
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import GAUSSIAN, Tails


class ParticleFilter(Filter):
    kernel = "cpu_particles"

    def __init__(self, particles: int, seed: int) -> None:
        self.particles, self.seed = particles, seed
        self._pool: tuple[Pool, Tensor, Tensor] | None = None

    def pool(self, like: Tensor) -> tuple[Pool, Tensor, Tensor]:
        """Return the random numbers for a Q, and as tensors its shocks (1, n, d) and uniforms."""
        if self._pool is None:
            pool = Pool.of(self.seed, len(like), self.particles)
            shocks, uniforms = (
                placed(torch.from_numpy(x), like.device, precise(like).dtype)
                for x in (pool.shocks.T[None], pool.uniforms)
            )
            self._pool = pool, shocks, uniforms
        return self._pool

    def widened(self, factor: int) -> Filter:
        return ParticleFilter(factor * self.particles, self.seed)

    def kernel_settings(self, space: StateSpace) -> tuple[Any, ...]:
        return self.pool(space.Q)[0], self.particles

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        return Belief(precise(histories).unsqueeze(1).expand(-1, self.particles, -1), None)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int | Tensor
    ) -> tuple[Belief, Filtered]:
        count, like = self.particles, space.Q
        # All B share the draws, so that a sequence gets the same result alone or among others.
        _, pooled, uniforms = self.pool(like)
        ranks = torch.arange(count, device=pooled.device)
        offset, *firsts = uniforms[number % len(uniforms)].flatten()
        # A pseudo-observation that was fitted to the very draws that it proposes would bias their
        # weights.
        shocks, probes = (pooled[:, 2 * (x * POOLED_PAIRS).long() + ranks] for x in firsts)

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
        roots = root_of(noise, 1e-18)
        cloud, exact = (
            means + applied(roots, shocks),
            space.sensor.is_plain and space.tails.is_gaussian,
        )
        fitted = (
            ahead.sensor(means if exact else cloud)
            if space.sensor.is_linear
            else precise(space.observe(cloud.to(like), None))
        )
        if not (space.sensor.is_linear and space.tails.is_gaussian):
            log_weights += _log_density(row, fitted, row.R, space.tails)
            log_weights -= _log_density(row, ahead.pseudo(cloud), ahead.pseudo.noise, GAUSSIAN)
        log_weights += row.correction(cloud)
        total = log_weights.logsumexp(1)
        log_weights = log_weights - total.unsqueeze(1)

        # Each particle has its own spread, which counts too where few draws carry the weight.
        weights = log_weights.exp().unsqueeze(1)
        shares = (weights if exact else weights.square()).mT.sum_to_size(*noise.shape[:2], 1)
        within = (shares.unsqueeze(3) * noise).sum(1)
        (mean, variance), (signal, spread) = (
            _moments(x, weights) for x in (means if exact else cloud, fitted)
        )
        outcome = Filtered(
            total - math.log(count),
            ahead.expected,
            ahead.surprise,
            mean,
            variance + within.diagonal(0, 1, 2),
            signal,
            spread + ahead.sensor.variances(within),
            row.R.diagonal(0, 1, 2),
            cloud,
            log_weights,
        )

        # Systematic resampling, which leaves a cloud of equal weights as it is.
        places = (precise(ranks) + (1 - offset)) / count
        ancestors = categorical(log_weights, places)
        if exact:  # The weights did not depend on the draws, so each descendant gets its own.
            roots = (
                roots if roots.shape[1] == 1 else pick(roots.flatten(2), ancestors).view_as(roots)
            )
            cloud = pick(means, ancestors) + applied(roots, shocks)
        else:
            cloud = pick(cloud, ancestors)
        older = belief.histories[..., len(like) :]
        belief = Belief(torch.cat([pick(older, ancestors), cloud], 2), None)
        return belief, space.sensor.described(outcome, row, belief)


def _log_density(row: Row, fitted: Tensor, R: Tensor, tails: Tails) -> Tensor:
    """Return log p(y | x), (B, N), from each particle's H x."""
    whitener, peak = whitener_of(R.unsqueeze(1), row.observed)
    squares = applied(whitener, row.values.unsqueeze(1) - fitted).square()
    return peak + (tails.log_ratio_to_peak(squares) * row.observed.unsqueeze(1)).sum(2)


def _moments(cloud: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ cloud
    return mean[:, 0], (weights @ (cloud - mean).square())[:, 0]
