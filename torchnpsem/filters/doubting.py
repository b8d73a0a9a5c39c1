"""The Gaussian filter of a model with memory, whose band holds the doubt about the lags too."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.filters.algebra import conditioned
from torchnpsem.filters.base import Belief, Outcome, Row
from torchnpsem.filters.gaussian import GaussianFilter, map_over, moved, updated
from torchnpsem.ssm.history import ending_at
from torchnpsem.ssm.statespace import StateSpace


class DoubtingFilter(GaussianFilter):
    """Beside its own history it carries one for each of the lags' drawn `errors` (K, d, order d).

    They share its gain, so they only widen the band: the mean and the likelihood stay as they are.
    """

    def __init__(self, errors: Tensor) -> None:
        self.errors = precise(errors)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int = 0
    ) -> tuple[Belief, Outcome]:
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
        own, outcome, site = updated(Belief(ahead[:, :1], covariance), space, row)
        histories = conditioned(ahead, covariance.unsqueeze(1), site, row)[0]
        doubt = (histories[:, 1:, -size:] - histories[:, :1, -size:]).square().mean(1)
        measured = (doubt.unsqueeze(1) * site.matrix.square()).sum(2)
        return Belief(histories, own.covariance), outcome._replace(
            variance=outcome.variance + doubt,
            measured_variance=outcome.measured_variance + measured,
        )
