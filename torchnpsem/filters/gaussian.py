"""One Gaussian over the history: Kalman's filter, with central differences for a nonlinear m."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.filters.algebra import (
    Affine,
    conditioned,
    differences,
    inverse_of,
    predicted,
    probes,
    root_of,
)
from torchnpsem.filters.base import Belief, Filter, Outcome, Row
from torchnpsem.ssm.statespace import StateSpace


class GaussianFilter(Filter):
    def about(self, histories: Tensor, doubt: Tensor | float = 0.0) -> Belief:
        means = precise(histories).unsqueeze(1)
        return Belief(means, precise(doubt * torch.ones_like(histories)).diag_embed())

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Outcome]:
        return updated(moved(belief, map_over(belief, space, row)), space, row)[:2]


def map_over(belief: Belief, space: StateSpace, row: Row) -> Affine:
    """Return m and Q, made affine over the belief. What the map bends counts as noise."""
    centre, covariance, lagged = belief.histories, belief.covariance, space.lagged
    assert covariance is not None
    # A correction sees only a few projections of the history, so only those are probed.
    lagged = None if lagged is None or lagged.plain.dynamics.history == "own" else lagged
    if lagged is None:
        whole = torch.eye(centre.shape[2]).to(centre).expand_as(covariance)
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
    prior = PRIOR_VARIANCE * torch.eye(len(Q), dtype=Q.dtype, device=Q.device)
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


def updated(belief: Belief, space: StateSpace, row: Row) -> tuple[Belief, Outcome, Affine]:
    """Take in the row. Also returns the site that stood for it."""
    means, covariance, size = belief.histories, belief.covariance, len(space.Q)
    assert covariance is not None
    ahead = predicted(space, row, means[..., -size:], covariance[:, -size:, -size:])
    means, covariances, terms = conditioned(means, covariance.unsqueeze(1), ahead.site, row)
    covariance, sensor = covariances[:, 0], ahead.sensor
    mean, newest = means[..., -size:], covariance[:, -size:, -size:]
    outcome = Outcome(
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
    return Belief(means, covariance), outcome, ahead.site
