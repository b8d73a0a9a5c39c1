"""The flow of one polynomial vector field over a step: a smoother regression than the local one."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import precise
from torchnpsem.dynamics.base import CloudDynamics
from torchnpsem.dynamics.polynomials import factor_selection
from torchnpsem.dynamics.tuning import FLOW_STEPS
from torchnpsem.ssm.linear import with_covariates


class Flow(CloudDynamics):
    """It begins as the regression of the moves from `inputs` (n, d + c) to `successors` (n, d)."""

    weights: Tensor  # (d, F)
    factors: Tensor  # see `factor_selection`
    limit: Tensor  # (d + c,): the field is held constant beyond

    def __init__(self, inputs: Tensor, successors: Tensor, degree: int) -> None:
        super().__init__("weights", "factors", "limit")
        self.factors = factor_selection(inputs.shape[1], degree).to(inputs)
        self.limit, moves = (
            1.5 * inputs.abs().amax(0),
            successors - inputs[:, : successors.shape[1]],
        )
        terms = precise(self._terms(inputs + pad(moves / 2, (0, inputs.shape[1] - moves.shape[1]))))
        gram = terms.T @ terms
        gram.diagonal().add_(1e-3)
        self.weights = torch.linalg.solve_ex(gram, terms.T @ precise(moves)).result.T.to(inputs)

    def but(self, weights: Tensor) -> Self:
        changed = self.shallow_copy()
        changed.weights = weights.to(self.weights).view_as(self.weights)
        return changed

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return self._moved(with_covariates(cloud, covariates), self.weights).view_as(cloud)

    def sensitivities(self, inputs: Tensor) -> Tensor:
        """Return the slopes (n, d, d F) of each row's successor in the weights."""
        with torch.enable_grad():
            each = self.weights.expand(len(inputs), -1, -1).clone().requires_grad_()
            totals = self._moved(inputs, each).sum(0)
            slopes = [torch.autograd.grad(total, each, retain_graph=True)[0] for total in totals]
        return torch.stack(slopes, 1).flatten(2)

    def pull(self, inputs: Tensor, forces: Tensor) -> Tensor:
        """Return the sum of `forces` (n, d) times those slopes, (d F,), without forming them."""
        with torch.enable_grad():
            weights = self.weights.clone().requires_grad_()
            return torch.autograd.grad(self._moved(inputs, weights), weights, forces)[0].flatten()

    def _terms(self, inputs: Tensor) -> Tensor:
        terms, *others = (
            pad(inputs.clamp(-self.limit, self.limit), (0, 1), value=1.0) @ self.factors
        )
        for other in others:
            terms = terms * other
        return terms

    def _moved(self, inputs: Tensor, weights: Tensor) -> Tensor:
        """Integrate by RK4, under weights (d, F), or each row's own."""
        x, known = inputs.tensor_split([weights.shape[-2]], 1)
        weights = weights / FLOW_STEPS

        def rate(x: Tensor) -> Tensor:
            terms = self._terms(torch.cat([x, known], 1))
            return terms @ weights.T if weights.ndim == 2 else (weights * terms.unsqueeze(1)).sum(2)

        for _ in range(FLOW_STEPS):
            first = rate(x)
            second = rate(x + first / 2)
            third = rate(x + second / 2)
            x = x + (first + 2 * (second + third) + rate(x + third)) / 6
        return x
