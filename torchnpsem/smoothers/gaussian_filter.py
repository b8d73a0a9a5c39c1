"""One Gaussian over the history: Kalman's filter, with central differences for a nonlinear map.

A step makes m affine over the belief, moves the belief, and conditions it on the values.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.runtime import eye, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.compiled_space import laid_flat
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.ssm.gaussian import Affine, applied, differences, inverse_of, probes, root_of
from torchnpsem.ssm.noise import LOG_TWO_PI
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.var import LaggedMap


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
    sensor = space.sensor.over(row, mean, covariance, draws)
    expected, error_variance = sensor(mean)[:, 0], sensor.variances(covariance)
    misses, noise = row.values - expected, sensor.noise.diagonal(0, 1, 2)
    surprise = misses * (error_variance + noise).rsqrt()
    if space.tails.is_gaussian:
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
    """Beside its own history it carries one for each of the lags' drawn `errors` (K, d, order d).

    They share its gain, so they only widen the band: the mean and the likelihood stay as they are.
    """

    kernel = "cpu_gaussian"

    def __init__(self, errors: Tensor | tuple[()] = ()) -> None:
        self.errors = precise(errors) if isinstance(errors, Tensor) else errors

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        means = precise(histories).unsqueeze(1)
        return Belief(means, precise(error_variance * torch.ones_like(histories)).diag_embed())

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int | Tensor = 0
    ) -> tuple[Belief, Filtered]:
        size, histories = len(space.Q), belief.histories.expand(-1, 1 + len(self.errors), -1)
        belief = belief._replace(histories=histories)
        means, covariance = belief = moved(belief, map_over(belief, space, row))
        assert covariance is not None
        if len(self.errors):
            anomalies = space.transition.anomalies(histories[:, 0], row.times)
            means[:, 1:, -size:] += torch.einsum("kdw,bw->bkd", self.errors, anomalies)
        row = space.sensor.linearised(row, means[:, :1, -size:], covariance[:, -size:, -size:])
        belief, outcome, _ = updated(belief, space, row)
        return belief, space.sensor.described(outcome, row, belief)

    def kernel_settings(self, space: StateSpace) -> tuple[Any, ...]:
        if not isinstance(self.errors, Tensor):
            return np.zeros((0, 0, 0)), np.zeros((1, 1))
        return laid_flat(self.errors), laid_flat(cast(LaggedMap, space.transition).levels)

    def cloud(self, belief: Belief, like: Tensor, count: int, generator: torch.Generator) -> Tensor:
        means, covariance = belief
        assert covariance is not None
        # In equal runs, about the history that goes with each draw of the fit.
        own, pairs = means[:, 1:] if len(self.errors) else means, count // 2
        centres = own[:, torch.arange(pairs, device=own.device) * own.shape[1] // pairs]
        return mirrored(centres.mT, root_of(covariance, 1e-12), count, like, generator).mT


def mirrored(
    centres: Tensor, roots: Tensor, count: int, like: Tensor, generator: torch.Generator
) -> Tensor:
    """Draw (..., D, N) about centres (..., D, 1 or N / 2), in opposite pairs."""
    moves = roots.to(like) @ normal((*roots.shape[:-1], count // 2), like, generator)
    pairs = moves.new_empty(*moves.shape, 2)
    torch.add(centres.to(like), moves, out=pairs[..., 0])
    torch.sub(centres.to(like), moves, out=pairs[..., 1])
    return pairs.flatten(-2)


def map_over(belief: Belief, space: StateSpace, row: Row) -> Affine:
    """Return m and Q, made affine over the belief. What the map bends counts as noise."""
    centre, covariance = belief.histories[:, :1], belief.covariance
    assert covariance is not None
    directions, whitener, known = space.transition.probing(covariance, row.times)
    values, scales = space.predict(probes(centre, directions).to(space.Q), row.times, row.starts)
    mean, rises, bent = differences(precise(values))
    matrix = rises.mT @ whitener + known
    factors = 1.0 if scales is None else precise(scales[:, :1] * scales[:, :1].mT)
    noise = bent + precise(space.Q) * factors
    # Deep in a gap the bends of an unbounded map can outgrow the prior, which then takes over.
    lost = row.starts.to(bent.device) | (bent.diagonal(0, 1, 2) > PRIOR_VARIANCE).unsqueeze(2)
    prior = torch.full_like(noise[0, 0], PRIOR_VARIANCE).diag()
    offset = torch.baddbmm(mean, centre, matrix.mT, alpha=-1).masked_fill(lost.mT, 0.0)
    return Affine(matrix.masked_fill(lost, 0.0), offset, prior.where(lost | lost.mT, noise))


def step_noise(space: StateSpace, scales: Tensor | None, row: Row) -> Tensor:
    """Return Q, or at a start the prior's: (B, N, d, d) where it is local, else N is one."""
    Q = precise(space.Q)
    prior = PRIOR_VARIANCE * eye(Q)
    if scales is not None:
        scales = precise(scales if space.local_Q else scales[:, :1])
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
    ahead = predicted(space, row, means[:, :1, -size:], covariance[:, -size:, -size:])
    means, covariances, terms = kalman_update(means, covariance.unsqueeze(1), ahead.pseudo, row)
    covariance, sensor = covariances[:, 0], ahead.sensor
    mean, newest = means[:, :1, -size:], covariance[:, -size:, -size:]
    if means.shape[1] > 1:
        apart = means[:, 1:, -size:] - mean
        newest = torch.baddbmm(newest, apart.mT, apart, alpha=1 / apart.shape[1])
    noise = row.R.diagonal(0, 1, 2)
    outcome = Filtered(
        (terms[:, :1] + row.correction(mean))[:, 0] + ahead.tail_gain,
        ahead.expected,
        ahead.surprise,
        mean[:, 0],
        newest.diagonal(0, 1, 2).clamp_min(0),
        sensor(mean)[:, 0],
        sensor.variances(newest) + (sensor.noise.diagonal(0, 1, 2) - noise),
        noise,
        mean[:, :0],
        terms[:, :0],
    )
    return Belief(means, covariance), outcome, ahead.pseudo
