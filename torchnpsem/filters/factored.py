"""The filter of many columns. It keeps one Gaussian for each column's history.

Within a step the factors are integrated out exactly. What that leaves of doubt between the columns
is then forgotten, which matters only after steps at which few of them were seen.
"""

import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import precise
from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.filters.base import Belief, Filter, Outcome, Row
from torchnpsem.ssm.observation import LOG_TWO_PI, invert_lower
from torchnpsem.ssm.shared import SharedTransition
from torchnpsem.ssm.statespace import StateSpace


class FactoredFilter(Filter):
    """Its covariances are (B, d, order, order), and a row's R holds only the variances."""

    def __init__(self, order: int) -> None:
        self.order = order

    def about(self, histories: Tensor, doubt: Tensor | float = 0.0) -> Belief:
        variances = precise(doubt * torch.ones_like(histories)).unflatten(1, (-1, self.order))
        return Belief(precise(histories).unsqueeze(1), variances.diag_embed())

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Outcome]:
        lagged, old, cloud = space.lagged, belief.covariance, belief.histories.to(space.Q)
        assert isinstance(lagged, SharedTransition) and old is not None
        means, scales = space.predict(cloud, row.times, row.starts)
        assert scales is not None
        goes_on, noise = precise(~row.starts), lagged.layout.noise(space.Q)
        expected, scales = precise(means[:, 0]), precise(scales[:, 0]) * goes_on[:, 0]
        slopes = precise(lagged.own_slopes(cloud[:, 0], row.times)) * goes_on
        cross = (old @ slopes.unsqueeze(3))[..., 0]
        alone = (cross * slopes).sum(2) + scales.square() * noise.own
        alone = alone + PRIOR_VARIANCE * (1 - goes_on[:, 0])
        cross = torch.cat([cross[..., 1:], alone.unsqueeze(2)], 2)
        loadings = noise.loadings * scales.unsqueeze(2)
        misses, variances = (row.values - expected) * row.observed, row.R
        doubt = alone + loadings.square().sum(2)
        surprise, gains = misses * (doubt + variances).rsqrt(), torch.zeros_like(misses)
        if space.tails is not None:
            variances, gains = space.tails.matched_noise(misses, doubt, variances)

        # The factors, given the step's values.
        weights = row.observed / (alone + variances)
        gram = loadings.mT @ (weights.unsqueeze(2) * loadings)
        root = cholesky(gram + torch.eye(gram.shape[1]).to(gram))
        spread = loadings @ invert_lower(root).mT
        pull = (weights * misses).unsqueeze(1) @ spread
        shared, unsure = (pull @ spread.mT)[:, 0], spread.square().sum(2)
        terms = weights * misses.square() + row.observed * ((alone + variances).log() + LOG_TWO_PI)
        likelihood = (pull.square().sum((1, 2)) - terms.sum(1)) / 2 + (gains * row.observed).sum(1)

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
        outcome = Outcome(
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
