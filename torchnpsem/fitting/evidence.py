"""Ridge regression in which each group of inputs learns its ridge from the evidence (MacKay 1992).

That is automatic relevance determination. The matrices are small, so this runs on the host.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchnpsem.runtime import cholesky
from torchnpsem.ssm.noise import FLOOR

# A ridge that the evidence never lowers again.
SWITCHED_OFF = 1e20


@dataclass(frozen=True)
class Regression:
    gram: np.ndarray  # (W, W)
    cross: np.ndarray  # (W,)
    squares: float
    count: float

    @staticmethod
    def of(design: np.ndarray, target: np.ndarray) -> "Regression":
        return Regression(design.T @ design, design.T @ target, target @ target, len(target))

    def only(self, kept: np.ndarray) -> "Regression":
        return replace(self, gram=self.gram[np.ix_(kept, kept)], cross=self.cross[kept])

    def covariance(self, ridges: np.ndarray) -> np.ndarray:
        """Of the weights, in units of the noise's variance."""
        lower = lapack.dpotri(self._root(ridges), lower=1)[0]
        return lower + np.tril(lower, -1).T

    def weights(self, ridges: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._root(ridges), self.cross, lower=1)[0]

    def left(self, weights: np.ndarray) -> float:
        """Return the sum of the squared residuals."""
        left = self.squares - 2 * weights @ self.cross + weights @ self.gram @ weights
        return max(left, 1e-12 * self.squares, 1e-30)

    def better_ridges(self, groups: np.ndarray, ridges: np.ndarray, rounds: int) -> np.ndarray:
        for _ in range(rounds):
            covariance = self.covariance(ridges)
            weights, used = covariance @ self.cross, (1 - ridges * covariance.diagonal()).clip(0, 1)
            noise = self.left(weights) / max(self.count - used.sum(), self.count / 4, 1)
            best = noise * np.bincount(groups, used) / (np.bincount(groups, weights**2) + 1e-30)
            ridges = np.where(ridges > SWITCHED_OFF / 2, ridges, best[groups].clip(1e-10, 1e10))
        return ridges

    def log_evidence(self, ridges: np.ndarray) -> float:
        weights = self.weights(ridges)
        occam = np.log(ridges).sum() / 2 - np.log(self._root(ridges).diagonal()).sum()
        return occam - self.count * np.log(self.left(weights) + ridges @ weights**2) / 2

    def _root(self, ridges: np.ndarray) -> np.ndarray:
        # Rounding can make a gram of collinear inputs indefinite, by a share of its diagonal.
        for share in (1e-13, 1e-9, 1e-5, 1e-1):
            root, failed = lapack.dpotrf(
                self.gram + np.diag(ridges + share * abs(self.gram.diagonal())), lower=1, clean=1
            )
            if not failed:
                break
        return root


def first_ridges(count: int) -> np.ndarray:
    return np.full(count, 1e-3)


def lag_groups(order: int, size: int, column: int) -> np.ndarray:
    """Number a history's entries by band of lags (1, 2, 3-4, 5-8, ...), own and others' apart."""
    bands = np.ceil(np.log2(np.arange(order, 0, -1))).astype(int)
    return (2 * bands[:, None] + (np.arange(size) != column)).ravel()


class Found(NamedTuple):
    weights: Tensor  # (n, W)
    covariances: Tensor  # (n, W, W)
    noise: Tensor  # (n,): the variance of a new row's error, the weights' doubt included


# The weights' prior begins wide, and settles within so many rounds.
FIRST_WEIGHT_VARIANCE, HIERARCHY_ROUNDS = 0.05, 6
# Of that prior. Heavy tails let a column lean on the few factors of its own neighbours.
WEIGHT_FREEDOM = 4.0
# A column's present noise counts as so many rows, which holds one that is hardly seen.
NOISE_PRIOR_ROWS = 3.0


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
