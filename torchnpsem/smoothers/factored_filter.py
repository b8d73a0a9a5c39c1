"""The Gaussian filter for many columns, which keeps a covariance for each column alone.

Within a step the factors are integrated out exactly. What that leaves of covariance between the
columns is then forgotten, which matters only after steps at which few of them were seen.
"""

from typing import Any, cast

import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.runtime import cholesky, eye, invert_lower, precise
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.gaussian_filter import mirrored
from torchnpsem.ssm.factors import FactorMap
from torchnpsem.ssm.gaussian import root_of
from torchnpsem.ssm.noise import LOG_TWO_PI
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import DIFFERENCE_STEP


class FactoredFilter(Filter):
    """Its covariances are (B, d, order, order), and a row's R holds only the variances."""

    full_R, kernel = False, "cpu_factors"

    def __init__(self, order: int) -> None:
        self.order = order

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        variances = precise(error_variance * torch.ones_like(histories)).unflatten(
            1, (-1, self.order)
        )
        return Belief(precise(histories).unsqueeze(1), variances.diag_embed())

    def kernel_settings(self, space: StateSpace) -> tuple[Any, ...]:
        return (DIFFERENCE_STEP,)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int | Tensor = 0
    ) -> tuple[Belief, Filtered]:
        lagged, old = cast(FactorMap, space.transition), belief.covariance
        cloud = belief.histories.to(space.Q)
        assert old is not None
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
        surprise = misses * (error_variance + variances).rsqrt()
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
            variance,
            row.R,
            mean.unsqueeze(1)[:, :0],
            mean[:, :0],
        )
        return Belief(past.mT.flatten(1).unsqueeze(1), new), outcome

    def cloud(self, belief: Belief, like: Tensor, count: int, generator: torch.Generator) -> Tensor:
        means, covariance = belief
        assert covariance is not None
        centres = means[:, 0].unflatten(1, (self.order, -1)).mT.unsqueeze(3)
        drawn = mirrored(centres, root_of(covariance, 1e-12), count, like, generator)
        return drawn.transpose(1, 2).flatten(1, 2).mT
