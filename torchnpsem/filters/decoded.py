"""The filters under a decoder. Each step's values become a site, about the predicted state."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchnpsem.core.runtime import borrowed_global_generator, make_generator, precise
from torchnpsem.core.sampling import normal
from torchnpsem.filters.algebra import inverse_of, root_of
from torchnpsem.filters.base import Belief, Outcome, Row
from torchnpsem.filters.gaussian import GaussianFilter, map_over, moved, step_noise
from torchnpsem.filters.particle import ParticleFilter
from torchnpsem.ssm.decoder import Emission
from torchnpsem.ssm.sites import missed, sites_at, towards
from torchnpsem.ssm.statespace import StateSpace

# Newton's steps towards a step's mode: the most, and the squared length at which they end.
SITE_STEPS, NEAR_ENOUGH = 10, 1.0
# The pairs of states that stand for a Gaussian.
STATE_PAIRS = 16


class DecodedGaussian(GaussianFilter):
    """Exact for a linear map, a linear decoder and Gaussian noise."""

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Outcome]:
        mean, covariance = moved(belief, map_over(belief, space, row))
        assert covariance is not None
        row, before, after = _sited(space, row, mean, covariance)
        belief, outcome = super().step(belief, space, row, number)
        assert row.correction is not None
        terms = outcome.log_likelihood + row.correction(belief.histories)[:, 0]
        return belief, _measured(space, row, outcome._replace(log_likelihood=terms), before, after)


class DecodedParticles(ParticleFilter):
    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Outcome]:
        few = belief.histories[:, :: 1 + self.particles // (4 * STATE_PAIRS)].to(space.Q)
        means, scales = space.predict(few, row.times, row.starts)
        centre = precise(means).mean(1, keepdim=True)
        apart = precise(means) - centre
        covariance = apart.mT @ apart / few.shape[1] + step_noise(space, scales, row).mean(1)
        row, before, _ = _sited(space, row, centre, covariance)
        belief, outcome = super().step(belief, space, row, number)
        after = belief.histories[:, :: 1 + self.particles // (4 * STATE_PAIRS)]
        return belief, _measured(space, row, outcome, before, after)


def _sited(
    space: StateSpace, row: Row, mean: Tensor, covariance: Tensor
) -> tuple[Row, Tensor, Tensor]:
    """Return the row as a site, and states that stand for the belief before it and after."""
    emission, root = space.emission, root_of(covariance)
    assert emission is not None and row.measured is not None
    mode, prior = mean[:, 0], inverse_of(root).mT @ inverse_of(root)
    for _ in range(1 if emission.is_gaussian(row.beyond) else SITE_STEPS):
        sites, H = sites_at(emission, mode, row.measured, row.beyond)
        shrunk = inverse_of(root_of(prior + H.mT @ H)).mT
        target = (mean + (sites.unsqueeze(1) - mean @ H.mT) @ H @ shrunk @ shrunk.mT)[:, 0]
        before, mode = mode, towards(emission, mode, target, sites, H, row.measured, row.beyond)
        # The step is measured in the site's own standard deviations.
        if ((target - before).unsqueeze(1) @ H.mT).square().sum(2).max() < NEAR_ENOUGH:
            break
    seen = row.observed.amax(1, keepdim=True).expand_as(sites)
    correction = partial(missed, emission, sites=sites, H=H, values=row.measured, beyond=row.beyond)
    noise = torch.eye(len(space.Q)).to(H).expand_as(H)
    row = row._replace(values=sites * seen, observed=seen, H=H, R=noise, correction=correction)
    standard = _standard(space.Q)
    return row, mean + standard @ root.mT, mode.unsqueeze(1) + standard @ shrunk.mT


def _standard(like: Tensor) -> Tensor:
    """Return states (n, d) whose mean is exactly zero, and whose covariance is the identity."""
    count = max(STATE_PAIRS, len(like))
    half = precise(normal((count, len(like)), like, make_generator(like.device, 0)))
    half = half @ inverse_of(root_of(half.T @ half / count, 0.0)).T
    return torch.cat([half, -half])


def _measured(
    space: StateSpace, row: Row, outcome: Outcome, before: Tensor, after: Tensor
) -> Outcome:
    """Put the columns' figures in the place of the site's."""
    emission = space.emission
    assert emission is not None and row.measured is not None
    expected, foreseen = _predicted(emission, before)
    signals = emission.decode(after)
    if isinstance(signals, Distribution):
        mean, variance = _predicted(emission, after)
    else:
        mean, variance = signals.mean(1), signals.var(1, correction=0) + precise(emission.R)
    misses = (emission.encoder.observations.standardize(row.measured) - expected).nan_to_num(0.0)
    return outcome._replace(
        expected=expected,
        surprise=misses * foreseen.rsqrt(),
        measured_mean=mean,
        measured_variance=variance,
    )


def _predicted(emission: Emission, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the standardised moments (B, p) of a measurement, over states (B, N, d)."""
    scale = emission.encoder.observations
    with borrowed_global_generator(make_generator(emission.R.device, 0)):
        means, variances = emission.moments(states)
    variance = variances.mean(1) + means.var(1, correction=0)
    return scale.standardize(means.mean(1)), variance / scale.spread.square()
