"""The linear Gaussian model: the start of every fit, and the source of a chain's first path."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise


@dataclass(frozen=True)
class LinearModel:
    """x_t = coefficients @ (x_{t-1}, z_t, 1) + N(0, Q). The Kalman filter takes it in float64."""

    coefficients: Tensor  # (d, d + c + 1)
    Q: Tensor  # (d, d)
    R: Tensor  # (p, p)
    diagonal_R: bool = False

    def in_float64(self, diagonal_R: bool) -> "LinearModel":
        return LinearModel(precise(self.coefficients), precise(self.Q), precise(self.R), diagonal_R)

    def to(self, like: Tensor) -> "LinearModel":
        parts = self.coefficients.to(like), self.Q.to(like), self.R.to(like)
        return LinearModel(*parts, self.diagonal_R)

    def predict(self, cloud: Tensor, covariates: Tensor) -> Tensor:
        return apply_linear(self.coefficients, with_covariates(cloud, covariates)).view_as(cloud)


def with_covariates(cloud: Tensor, covariates: Tensor) -> Tensor:
    """Return regression inputs (B N, d + c) for a cloud (B, N, d) and covariates (B, c)."""
    if covariates.shape[1]:
        cloud = torch.cat([cloud, covariates.unsqueeze(1).expand(-1, cloud.shape[1], -1)], -1)
    return cloud.flatten(0, 1)


def apply_linear(coefficients: Tensor, inputs: Tensor) -> Tensor:
    return torch.addmm(coefficients[:, -1], inputs, coefficients[:, :-1].T)
