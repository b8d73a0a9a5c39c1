"""The filters beside the Gaussian one: by particles, under a decoder, and for many columns.

Particles are proposed under a Gaussian that stands for the step's values, and weighed for the rest.

Where H is a matrix and the noise is Gaussian the pseudo-observation is exact, and the proposal
optimal.

Within a step the factors are integrated out exactly. What that leaves of covariance between the
columns is then forgotten, which matters only after steps at which few of them were seen.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.runtime import cholesky, eye, invert_lower, precise
from torchnpsem.sampling import (
    borrowed_global_generator,
    categorical,
    make_generator,
    normal,
    pick,
    uniform,
)
from torchnpsem.smoothers.filter_step import Belief, Filter, Filtered, Row
from torchnpsem.smoothers.gaussian_filter import (
    GaussianFilter,
    applied,
    inverse_of,
    kalman_update,
    map_over,
    moved,
    predicted,
    root_of,
    step_noise,
    updated,
    whitener_of,
)
from torchnpsem.ssm.decoder import Emission, expanded_at, missed, towards
from torchnpsem.ssm.dynamics import advanced, ending_at
from torchnpsem.ssm.factors import SharedTransition
from torchnpsem.ssm.noise import LOG_TWO_PI
from torchnpsem.ssm.statespace import StateSpace


class ParticleFilter(Filter):
    def __init__(self, particles: int, seed: int) -> None:
        self.particles, self.seed = particles, seed

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        return Belief(precise(histories).unsqueeze(1).expand(-1, self.particles, -1), None)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Filtered]:
        count, like = self.particles, space.Q
        row = row._replace(R=row.R.diag_embed()) if space.shares else row
        # All B share the draws, so that a sequence gets the same result alone or among others.
        generator = make_generator(like.device, self.seed, number)
        shocks = precise(normal((1, count, len(like)), like, generator))
        offset, exact = uniform((1,), like, generator), space.H_function is None
        # A pseudo-observation that was fitted to the very draws that it proposes would bias their
        # weights.
        probes = shocks if exact else precise(normal((1, count, len(like)), like, generator))

        # Predict: a Gaussian about m of each particle.
        means, scales = space.predict(belief.histories.to(like), row.times, row.starts)
        means, noise = precise(means), step_noise(space, scales, row)
        centre = means.mean(1, keepdim=True)
        apart = means - centre
        ahead = predicted(space, row, centre, apart.mT @ apart / count + noise.mean(1), probes)

        # Draw from each, given the pseudo-observation, and weigh.
        means, noise, log_weights = kalman_update(means, noise, ahead.pseudo, row)
        cloud = means + applied(root_of(noise, 1e-18), shocks)
        fitted = ahead.sensor(cloud) if exact else precise(space.observe(cloud.to(like), None))
        if not exact or space.tails is not None:
            true = _log_density(space, row, fitted, row.R, heavy=space.tails is not None)
            log_weights += true - _log_density(space, row, ahead.pseudo(cloud), ahead.pseudo.noise)
        if row.correction is not None:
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


# Newton's steps towards a step's mode: the most, and the squared length at which they end.
MODE_STEPS, NEAR_ENOUGH = 10, 1.0
# The pairs of states that stand for a Gaussian.
STATE_PAIRS = 16


class DecodedGaussian(GaussianFilter):
    """Exact for a linear map, a linear decoder and Gaussian noise."""

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Filtered]:
        mean, covariance = moved(belief, map_over(belief, space, row))
        assert covariance is not None
        row, before, after = _as_pseudo_observation(space, row, mean, covariance)
        belief, outcome = super().step(belief, space, row, number)
        assert row.correction is not None
        terms = outcome.log_likelihood + row.correction(belief.histories)[:, 0]
        return belief, _measured(space, row, outcome._replace(log_likelihood=terms), before, after)


class DecodedParticles(ParticleFilter):
    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Filtered]:
        few = belief.histories[:, :: 1 + self.particles // (4 * STATE_PAIRS)].to(space.Q)
        means, scales = space.predict(few, row.times, row.starts)
        centre = precise(means).mean(1, keepdim=True)
        apart = precise(means) - centre
        covariance = apart.mT @ apart / few.shape[1] + step_noise(space, scales, row).mean(1)
        row, before, _ = _as_pseudo_observation(space, row, centre, covariance)
        belief, outcome = super().step(belief, space, row, number)
        after = belief.histories[:, :: 1 + self.particles // (4 * STATE_PAIRS)]
        return belief, _measured(space, row, outcome, before, after)


def _as_pseudo_observation(
    space: StateSpace, row: Row, mean: Tensor, covariance: Tensor
) -> tuple[Row, Tensor, Tensor]:
    """Return the row as a pseudo-observation, and states from the belief before it and after."""
    emission, root = space.emission, root_of(covariance)
    assert emission is not None and row.measured is not None
    mode, prior = mean[:, 0], inverse_of(root).mT @ inverse_of(root)
    for _ in range(1 if emission.is_gaussian(row.beyond) else MODE_STEPS):
        pseudos, H = expanded_at(emission, mode, row.measured, row.beyond)
        shrunk = inverse_of(root_of(prior + H.mT @ H)).mT
        target = (mean + (pseudos.unsqueeze(1) - mean @ H.mT) @ H @ shrunk @ shrunk.mT)[:, 0]
        before, mode = mode, towards(emission, mode, target, pseudos, H, row.measured, row.beyond)
        # The step is measured in the pseudo-observation's own standard deviations.
        if ((target - before).unsqueeze(1) @ H.mT).square().sum(2).max() < NEAR_ENOUGH:
            break
    seen = row.observed.amax(1, keepdim=True).expand_as(pseudos)
    correction = partial(
        missed, emission, pseudos=pseudos, H=H, values=row.measured, beyond=row.beyond
    )
    noise = eye(H, len(space.Q)).expand_as(H)
    row = row._replace(values=pseudos * seen, observed=seen, H=H, R=noise, correction=correction)
    standard = _standard(space.Q)
    return row, mean + standard @ root.mT, mode.unsqueeze(1) + standard @ shrunk.mT


def _standard(like: Tensor) -> Tensor:
    """Return states (n, d) whose mean is exactly zero, and whose covariance is the identity."""
    count = max(STATE_PAIRS, len(like))
    half = precise(normal((count, len(like)), like, make_generator(like.device, 0)))
    half = half @ inverse_of(root_of(half.T @ half / count, 0.0)).T
    return torch.cat([half, -half])


def _measured(
    space: StateSpace, row: Row, outcome: Filtered, before: Tensor, after: Tensor
) -> Filtered:
    """Put the columns' figures in the place of the pseudo-observation's."""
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


class FactoredFilter(Filter):
    """Its covariances are (B, d, order, order), and a row's R holds only the variances."""

    def __init__(self, order: int) -> None:
        self.order = order

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        variances = precise(error_variance * torch.ones_like(histories)).unflatten(
            1, (-1, self.order)
        )
        return Belief(precise(histories).unsqueeze(1), variances.diag_embed())

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Filtered]:
        lagged, old, cloud = space.lagged, belief.covariance, belief.histories.to(space.Q)
        assert isinstance(lagged, SharedTransition) and old is not None
        means, scales = space.predict(cloud, row.times, row.starts)
        assert scales is not None
        goes_on, noise = precise(~row.starts), lagged.var.noise(space.Q)
        expected, scales = precise(means[:, 0]), precise(scales[:, 0]) * goes_on[:, 0]
        slopes = precise(lagged.own_slopes(cloud[:, 0], row.times)) * goes_on
        cross = (old @ slopes.unsqueeze(3))[..., 0]
        alone = (cross * slopes).sum(2) + scales.square() * noise.own
        alone = alone + PRIOR_VARIANCE * (1 - goes_on[:, 0])
        cross = torch.cat([cross[..., 1:], alone.unsqueeze(2)], 2)
        loadings = noise.loadings * scales.unsqueeze(2)
        misses, variances = (row.values - expected) * row.observed, row.R
        error_variance = alone + loadings.square().sum(2)
        surprise, gains = misses * (error_variance + variances).rsqrt(), torch.zeros_like(misses)
        if space.tails is not None:
            variances, gains = space.tails.matched_noise(misses, error_variance, variances)

        # The factors, given the step's values.
        weights = row.observed / (alone + variances)
        gram = loadings.mT @ (weights.unsqueeze(2) * loadings)
        root = cholesky(gram + eye(gram))
        spread = loadings @ invert_lower(root).mT
        gradient = (weights * misses).unsqueeze(1) @ spread
        shared, unsure = (gradient @ spread.mT)[:, 0], spread.square().sum(2)
        terms = weights * misses.square() + row.observed * ((alone + variances).log() + LOG_TWO_PI)
        likelihood = (gradient.square().sum((1, 2)) - terms.sum(1)) / 2 + (
            gains * row.observed
        ).sum(1)

        # Each column, given those and its own value.
        gain = cross * weights.unsqueeze(2)
        past = belief.histories[:, 0].unflatten(1, (self.order, -1)).mT
        past = torch.cat([past[..., 1:], (expected + shared).unsqueeze(2)], 2)
        past = past + gain * (misses - shared).unsqueeze(2)
        new = torch.nn.functional.pad(old[..., 1:, 1:], (0, 1, 0, 1))
        new[..., -1, :], new[..., -1] = cross, cross
        exposed = -gain
        exposed[..., -1] += 1
        new = new - gain.unsqueeze(3) * cross.unsqueeze(2)
        new = new + unsure[..., None, None] * exposed.unsqueeze(3) * exposed.unsqueeze(2)
        mean, variance = past[..., -1], new[..., -1, -1].clamp_min(0)
        outcome = Filtered(
            likelihood - root.diagonal(0, 1, 2).log().sum(1),
            expected,
            surprise,
            mean,
            variance,
            mean,
            variance + row.R,
            mean.unsqueeze(1)[:, :0],
            mean[:, :0],
        )
        return Belief(past.mT.flatten(1).unsqueeze(1), new), outcome


class LagErrorFilter(GaussianFilter):
    """Beside its own history it carries one for each of the lags' drawn `errors` (K, d, order d).

    They share its gain, so they only widen the band: the mean and the likelihood stay as they are.
    """

    def __init__(self, errors: Tensor) -> None:
        self.errors = precise(errors)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Filtered]:
        lagged, size = space.lagged, len(space.Q)
        assert lagged is not None and belief.covariance is not None
        histories = belief.histories.expand(-1, 1 + len(self.errors), -1)
        step = map_over(Belief(histories[:, :1], belief.covariance), space, row)
        anomalies = histories[:, 0] - precise(
            ending_at(lagged.baseline, row.times - 1, space.order)
        )
        anomalies = anomalies * precise(~lagged.lead_in[row.times, None])
        ahead, covariance = moved(Belief(histories, belief.covariance), step)
        assert covariance is not None
        ahead[:, 1:, -size:] += torch.einsum("kdw,bw->bkd", self.errors, anomalies)
        own, outcome, pseudo = updated(Belief(ahead[:, :1], covariance), space, row)
        histories = kalman_update(ahead, covariance.unsqueeze(1), pseudo, row)[0]
        error_variance = (histories[:, 1:, -size:] - histories[:, :1, -size:]).square().mean(1)
        measured = (error_variance.unsqueeze(1) * pseudo.matrix.square()).sum(2)
        return Belief(histories, own.covariance), outcome._replace(
            variance=outcome.variance + error_variance,
            measured_variance=outcome.measured_variance + measured,
        )
