"""Many regressions at once, whose weights share a prior that is learned across them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.fitting.tuning import (
    FIRST_WEIGHT_VARIANCE,
    HIERARCHY_ROUNDS,
    NOISE_PRIOR_ROWS,
    WEIGHT_FREEDOM,
)
from torchnpsem.ssm.covariance import FLOOR


class Found(NamedTuple):
    weights: Tensor  # (n, W)
    covariances: Tensor  # (n, W, W)
    noise: Tensor  # (n,): the variance of a new row's error, the weights' doubt included


def regress_together(tables: Tensor, counts: Tensor, before: Tensor, centred: Tensor) -> Found:
    """Fit n regressions from their sums of products (n, W + 1, W + 1), the target last.

    Each weight has a Student prior across the regressions, whose scale MacKay's rule finds. Its
    centre is learned where `centred` (W,), and else zero. `before` (n,) is a guess at the noise.
    """
    gram, cross, outer = tables[:, :-1, :-1], tables[:, :-1, -1], tables[:, -1, -1]
    centre, noise = torch.zeros_like(cross[0]), before
    scale, own = torch.full_like(centre, FIRST_WEIGHT_VARIANCE), torch.ones_like(cross)
    pairs = centred.outer(centred)
    for _ in range(HIERARCHY_ROUNDS):
        ridges = 1 / (scale * own)
        precision = gram / noise[:, None, None] + ridges.diag_embed()
        covariances = torch.cholesky_inverse(cholesky(precision))
        pull = (cross - gram @ centre) / noise.unsqueeze(1)
        shares = covariances * ridges.unsqueeze(1)
        moves = (covariances @ pull.unsqueeze(2))[..., 0]

        # The centre's own generalised least squares, with the weights integrated out.
        worth = ridges.sum(0).diag() - (ridges.unsqueeze(2) * shares).sum(0)
        worth = worth * pairs + torch.eye(len(centre)).to(worth)
        step = torch.linalg.solve_ex(worth, centred * ((ridges * moves).sum(0) - centre)).result
        centre, moves = centre + step, moves + shares @ step - step
        weights, known = centre + moves, (1 - shares.diagonal(0, 1, 2)).clamp_min(1e-12)

        scale = ((moves.square() / own).sum(0) / known.sum(0)).clamp(FLOOR / 1e3, 10.0)
        own = (WEIGHT_FREEDOM + moves.square() / scale) / (WEIGHT_FREEDOM + known)
        fitted = (gram @ weights.unsqueeze(2))[..., 0]
        left = (outer + (weights * (fitted - 2 * cross)).sum(1)).clamp_min(0)
        used = known.sum(1).minimum(counts)
        noise = (left + NOISE_PRIOR_ROWS * before) / (counts - used + NOISE_PRIOR_ROWS)
        noise = noise.clamp_min(FLOOR)
    return Found(weights, covariances, noise * (1 + used / (counts + NOISE_PRIOR_ROWS)))
