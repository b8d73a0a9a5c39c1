"""One Gaussian over the history: Kalman's filter, with central differences for a nonlinear map.

A step makes m affine over the belief, moves the belief, and conditions it on the values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.runtime import cholesky, eye, invert_lower, precise
from torchnpsem.smoothers.filter_step import Belief, Filter, Filtered, Row
from torchnpsem.ssm.noise import LOG_TWO_PI
from torchnpsem.ssm.statespace import StateSpace

# Central differences at this many standard deviations match a Gaussian's fourth moment.
SPREAD = 3**0.5


class Affine(NamedTuple):
    """A map as matrix @ x + offset + N(0, noise), for each of B."""

    matrix: Tensor  # (B, n, D)
    offset: Tensor  # (B, 1, n)
    noise: Tensor  # (B, n, n)

    def __call__(self, cloud: Tensor) -> Tensor:
        return torch.baddbmm(self.offset, cloud, self.matrix.mT)

    def variances(self, covariance: Tensor) -> Tensor:
        """Return the variances (B, n) that a covariance of x gives it, without its noise."""
        return (self.matrix @ covariance * self.matrix).sum(2)


def root_of(covariance: Tensor, floor: float = 1e-8) -> Tensor:
    """Return a Cholesky factor. Differences over less than the floor are lost in float32."""
    if covariance.shape[-1] == 1:
        return (covariance + floor).sqrt()
    raised = covariance.clone()
    raised.diagonal(0, -2, -1).mul_(1 + 1e-10).add_(floor)
    return cholesky(raised)


def inverse_of(root: Tensor) -> Tensor:
    return root.reciprocal() if root.shape[-1] == 1 else invert_lower(root)


def applied(matrices: Tensor, cloud: Tensor) -> Tensor:
    """Multiply a cloud (B, N, n) by matrices (B, N, m, n), or by a shared one (B, 1, m, n)."""
    if matrices.shape[1] == 1:
        return cloud @ matrices[:, 0].mT
    return (matrices * cloud.unsqueeze(2)).sum(3)


def probes(centre: Tensor, directions: Tensor) -> Tensor:
    """Return the centre (B, 1, D), then a point to each side along directions (B, k, D)."""
    moves = SPREAD * directions
    return torch.cat([centre, centre + moves, centre - moves], 1)


def differences(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From a map's values at `probes`, return its mean, its rises and the variance of its bends.

    That is the central difference filter of Norgaard and others (2000).
    """
    middle, (above, below) = values[:, :1], values[:, 1:].tensor_split(2, 1)
    bends = (above + below).sub_(middle, alpha=2) / (2 * SPREAD**2)
    return middle + bends.sum(1, keepdim=True), (above - below) / (2 * SPREAD), 2 * bends.mT @ bends


def sensor_over(
    space: StateSpace, row: Row, mean: Tensor, covariance: Tensor, draws: Tensor | None
) -> Affine:
    """Return the observation equation, made affine over a state (B, 1, d) if H is a function.

    Given standard normal `draws` (1, N, d), that is by regression, which misses none of H's bends.
    """
    function = space.H_function
    if function is None:
        return Affine(row.H, torch.zeros_like(row.values).unsqueeze(1), row.R)
    root = root_of(covariance)
    if draws is None:
        centre, rises, bent = differences(precise(function(probes(mean, root.mT).to(space.Q))))
    else:
        values = precise(function((mean + draws @ root.mT).to(space.Q)))
        centre = values.mean(1, keepdim=True)
        rises = draws.mT @ (values - centre) / draws.shape[1]
        left = values - centre - draws @ rises
        bent = left.mT @ left / draws.shape[1]
    matrix = rises.mT @ inverse_of(root)
    return Affine(matrix, centre - mean @ matrix.mT, row.R + bent)


class Prediction(NamedTuple):
    """Of a step's values."""

    sensor: Affine
    pseudo: Affine  # the Gaussian that stands for their likelihood: under heavy tails, a wider one
    expected: Tensor  # (B, p)
    surprise: Tensor
    tail_gain: Tensor | float  # (B,): the log-likelihood that the pseudo-observation leaves out


def predicted(
    space: StateSpace, row: Row, mean: Tensor, covariance: Tensor, draws: Tensor | None = None
) -> Prediction:
    sensor = sensor_over(space, row, mean, covariance, draws)
    expected, error_variance = sensor(mean)[:, 0], sensor.variances(covariance)
    misses, noise = row.values - expected, sensor.noise.diagonal(0, 1, 2)
    surprise = misses * (error_variance + noise).rsqrt()
    if space.tails is None:
        return Prediction(sensor, sensor, expected, surprise, 0.0)
    matched, gains = space.tails.matched_noise(misses * row.observed, error_variance, noise)
    pseudo = sensor._replace(noise=matched.diag_embed())
    return Prediction(sensor, pseudo, expected, surprise, (gains * row.observed).sum(1))


def whitener_of(covariance: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """For values of covariance (B, M, p, p), return W with zeros where missing, and log p(0)."""
    seen = observed.unsqueeze(1)
    if seen.shape[2] == 1:
        logs = (covariance[..., 0].log() + LOG_TWO_PI) * seen
        return covariance.rsqrt() * seen.unsqueeze(3), logs[..., 0] / -2
    pairs = seen.unsqueeze(2) * seen.unsqueeze(3)
    root = root_of(torch.addcmul((1 - seen).diag_embed(), covariance, pairs), 0.0)
    logs = root.diagonal(0, 2, 3).log().add_(LOG_TWO_PI / 2)
    return inverse_of(root) * pairs, -(logs * seen).sum(2)


def kalman_update(
    means: Tensor, covariance: Tensor, pseudo: Affine, row: Row
) -> tuple[Tensor, Tensor, Tensor]:
    """Kalman's update of means (B, N, D) with covariances (B, N or 1, D, D).

    The pseudo-observation sees their last d components. Also returns each one's log-likelihood, (B,
    N).
    """
    size, H = pseudo.matrix.shape[2], pseudo.matrix.unsqueeze(1)
    cross = H @ covariance[:, :, -size:]
    spread = cross[..., -size:] @ H.mT + pseudo.noise.unsqueeze(1)
    whitener, peak = whitener_of(spread, row.observed)
    misses = applied(whitener, row.values.unsqueeze(1) - pseudo(means[..., -size:]))
    gain = (whitener @ cross).mT
    log_likelihood = peak.sub(misses.square().sum(2), alpha=0.5)
    halves = gain.flatten(0, 1)
    left = torch.baddbmm(covariance.flatten(0, 1), halves, halves.mT, alpha=-1)
    return means + applied(gain, misses), left.view_as(covariance), log_likelihood


class GaussianFilter(Filter):
    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        means = precise(histories).unsqueeze(1)
        return Belief(means, precise(error_variance * torch.ones_like(histories)).diag_embed())

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Filtered]:
        return updated(moved(belief, map_over(belief, space, row)), space, row)[:2]


def map_over(belief: Belief, space: StateSpace, row: Row) -> Affine:
    """Return m and Q, made affine over the belief. What the map bends counts as noise."""
    centre, covariance, lagged = belief.histories, belief.covariance, space.lagged
    assert covariance is not None
    # A correction sees only a few projections of the history, so only those are probed.
    lagged = None if lagged is None or lagged.plain.dynamics.history == "own" else lagged
    if lagged is None:
        whole = eye(centre).expand_as(covariance)
        root = whole if space.is_linear else root_of(covariance)
        directions, whitener = root.mT, inverse_of(root)
    elif space.is_linear:
        directions = whitener = centre[:, :0]
    else:
        projection = precise(lagged.projection).T
        across = projection @ covariance
        inverse = inverse_of(root_of(across @ projection.T))
        directions, whitener = inverse @ across, inverse @ projection
    values, scales = space.predict(probes(centre, directions).to(space.Q), row.times, row.starts)
    mean, rises, bent = differences(precise(values))
    if lagged is not None:
        lags = precise(lagged.linear_slopes(row.times))
        matrix = lags + (rises.mT - lags @ directions.mT) @ whitener
    else:
        matrix = rises.mT @ whitener
    factors = 1.0 if scales is None else precise(scales[:, :1] * scales[:, :1].mT)
    noise = bent + precise(space.Q) * factors
    # Deep in a gap the bends of an unbounded map can outgrow the prior, which then takes over.
    lost = row.starts.to(bent.device) | (bent.diagonal(0, 1, 2) > PRIOR_VARIANCE).unsqueeze(2)
    prior = torch.full_like(noise[0, 0], PRIOR_VARIANCE).diag()
    offset = torch.baddbmm(mean, centre, matrix.mT, alpha=-1).masked_fill(lost.mT, 0.0)
    return Affine(matrix.masked_fill(lost, 0.0), offset, prior.where(lost | lost.mT, noise))


def step_noise(space: StateSpace, scales: Tensor | None, row: Row) -> Tensor:
    """Return Q, or at a start the prior's: (B, N, d, d) under factors (B, N, d), else N is one."""
    Q = precise(space.Q)
    prior = PRIOR_VARIANCE * eye(Q)
    if scales is not None:
        scales = precise(scales)
        Q = Q * scales.unsqueeze(2) * scales.unsqueeze(3)
    return prior.where(row.starts.to(Q.device).unsqueeze(3), Q)


def moved(belief: Belief, step: Affine) -> Belief:
    """Append the next state to the history, and drop the oldest."""
    old, size = belief.covariance, step.matrix.shape[1]
    assert old is not None
    cross, newest = step.matrix @ old, step(belief.histories)
    corner = torch.baddbmm(step.noise, cross, step.matrix.mT)
    corner = corner if size == 1 else (corner + corner.mT) / 2
    if size == old.shape[1]:
        return Belief(newest, corner)
    new, cross = torch.empty_like(old), cross[..., size:]
    new[:, :-size, :-size], new[:, -size:, -size:] = old[:, size:, size:], corner
    new[:, -size:, :-size], new[:, :-size, -size:] = cross, cross.mT
    return Belief(torch.cat([belief.histories[..., size:], newest], 2), new)


def updated(belief: Belief, space: StateSpace, row: Row) -> tuple[Belief, Filtered, Affine]:
    """Take in the row. Also returns the pseudo-observation that stood for it."""
    means, covariance, size = belief.histories, belief.covariance, len(space.Q)
    assert covariance is not None
    ahead = predicted(space, row, means[..., -size:], covariance[:, -size:, -size:])
    means, covariances, terms = kalman_update(means, covariance.unsqueeze(1), ahead.pseudo, row)
    covariance, sensor = covariances[:, 0], ahead.sensor
    mean, newest = means[..., -size:], covariance[:, -size:, -size:]
    outcome = Filtered(
        terms[:, 0] + ahead.tail_gain,
        ahead.expected,
        ahead.surprise,
        mean[:, 0],
        newest.diagonal(0, 1, 2).clamp_min(0),
        sensor(mean)[:, 0],
        sensor.variances(newest) + sensor.noise.diagonal(0, 1, 2),
        mean[:, :0],
        terms[:, :0],
    )
    return Belief(means, covariance), outcome, ahead.pseudo
