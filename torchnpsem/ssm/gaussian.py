"""Gaussians in batches: their roots, and the affine map that stands for a bent one over them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.kernels.space import SPREAD
from torchnpsem.runtime import cholesky, invert_lower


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
