"""Ridge regression whose ridges are learned from the evidence, for a batch of regressions at once.

That is automatic relevance determination (MacKay 1992). The data determine a share of each weight,
between 0 and 1. The best ridge is the noise times that share, over the squared weight.
Weights that share a ridge pool both sides of the ratio. All is float64.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.runtime import cholesky, invert_lower, precise
from torchnpsem.ssm.noise import FLOOR

# A ridge to begin with, near least squares; and one that the evidence never lowers again.
WEAK_RIDGE, SWITCHED_OFF = 1e-3, 1e20


class Solution(NamedTuple):
    weights: Tensor  # (..., W)
    covariance: Tensor  # (..., W, W), in units of the noise's variance
    determined: Tensor  # (..., W)

    def ridges(self, noise: Tensor | float, pooled: Callable[[Tensor], Tensor]) -> Tensor:
        """MacKay's rule."""
        return noise * pooled(self.determined) / (pooled(self.weights.square()) + 1e-30)


# A lower order may lose this much log evidence.
PRUNING_MARGIN = 8.0


@dataclass(frozen=True)
class Regression:
    """Sums of products. Leading dimensions broadcast, so that several targets can share a gram."""

    gram: Tensor  # (..., W, W)
    cross: Tensor  # (..., W)
    squares: Tensor | float = 0.0  # (...)
    count: Any = 1

    @staticmethod
    def of_table(table: Tensor | np.ndarray, count: Any) -> "Regression":
        """`table` (..., W + 1, W + 1) holds the products of the inputs and, last, the target."""
        table = torch.as_tensor(table)
        return Regression(table[..., :-1, :-1], table[..., -1, :-1], table[..., -1, -1], count)

    @staticmethod
    def of(rows: np.ndarray) -> "Regression":
        return Regression.of_table(rows.T @ rows, len(rows))

    def only(self, kept: Any) -> "Regression":
        return replace(self, gram=self.gram[..., kept, :][..., kept], cross=self.cross[..., kept])

    def weights(self, ridges: Tensor | float = WEAK_RIDGE) -> Tensor:
        root = self.root(ridges)
        half = torch.linalg.solve_triangular(root, self.cross.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0].nan_to_num(0, 0, 0)

    def solved(self, ridges: Tensor | float) -> Solution:
        inverse = invert_lower(self.root(ridges)).nan_to_num(0.0, 0.0, 0.0)
        covariance = inverse.mT @ inverse
        determined = (1 - ridges * covariance.diagonal(0, -2, -1)).clamp(0, 1)
        return Solution(_times(covariance, self.cross), covariance, determined)

    def left(self, weights: Tensor) -> Tensor:
        """Return the sum of the squared residuals."""
        left = self.squares + (weights * (_times(self.gram, weights) - 2 * self.cross)).sum(-1)
        return left.clamp_min(1e-12 * self.squares + 1e-30)

    def scatter(self, weights: Tensor, outer: Tensor) -> Tensor:
        """Return the products (d, d) of d targets' residuals, given those of the targets."""
        mixed = weights @ self.cross.T
        return outer - mixed - mixed.T + weights @ self.gram @ weights.T

    def ridges(
        self, groups: np.ndarray, first: Tensor | float = WEAK_RIDGE, rounds: int = 8
    ) -> Tensor:
        """Learn a ridge for each group of inputs. `groups` (..., W) numbers them."""
        together = torch.from_numpy(groups[..., None] == groups[..., None, :]).to(self.gram)
        ridges = first * torch.ones_like(self.cross)
        held = ridges > SWITCHED_OFF / 2
        for _ in range(rounds):
            found = self.solved(ridges)
            spare = (self.count - found.determined.sum(-1)).clamp_min(self.count / 4).clamp_min(1)
            noise = (self.left(found.weights) / spare).unsqueeze(-1)
            ridges = ridges.where(
                held, found.ridges(noise, partial(_times, together)).clamp(1e-10, 1e10)
            )
        return ridges

    def needed_order(self, ridges: Tensor, order: int, size: int, least: int = 1) -> int:
        """Of `order` lags of `size` inputs each, oldest first, say how many the evidence needs."""
        orders, evidence = sorted({min(max(2**k, least), order) for k in range(9)}), []
        for kept in (slice((order - fewer) * size, None) for fewer in orders):
            part, own = self.only(kept), ridges[..., kept]
            weights, root = part.weights(own), part.root(own)
            occam = own.log().sum() / 2 - root.diagonal(0, -2, -1).log().sum()
            misfit = part.left(weights) + (own * weights.square()).sum(-1)
            evidence.append(float(occam - self.count * misfit.log().sum() / 2))
        return orders[int(np.argmax(np.array(evidence) > max(evidence) - PRUNING_MARGIN))]

    def root(self, ridges: Tensor | float) -> Tensor:
        # Rounding can make a gram of collinear inputs indefinite, by a share of its diagonal.
        for share in (1e-13, 1e-9, 1e-5, 1e-1):
            lift = ridges + share * self.gram.diagonal(0, -2, -1).abs()
            root = cholesky(self.gram + lift.diag_embed(), repair=False)
            if not (root.is_cpu and np.isnan(root.numpy()[..., 0, 0]).any()):
                break
        return root


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors.unsqueeze(-1))[..., 0]


def lag_groups(order: int, size: int, column: int) -> np.ndarray:
    """Number a history's entries by band of lags (1, 2, 3-4, 5-8, ...), own and others' apart."""
    bands = np.ceil(np.log2(np.arange(order, 0, -1))).astype(int)
    return (2 * bands[:, None] + (np.arange(size) != column)).ravel()


# The weights' prior begins wide, and settles within so many rounds.
FIRST_WEIGHT_VARIANCE, HIERARCHY_ROUNDS = 0.05, 6
# Of that prior. Heavy tails let a column lean on the few factors of its own neighbours.
WEIGHT_DEGREES = 4.0
# A column's present noise counts as so many rows, which holds one that is hardly seen.
NOISE_PRIOR_ROWS = 3.0


def under_one_prior(each: Regression, before: Tensor, centred: Tensor) -> tuple[Solution, Tensor]:
    """Solve n regressions whose weights share a Student prior. Also returns a new row's variance.

    The prior's centre is learned where `centred` (W,), and else zero. `before` (n,) is a guess at
    the noise. The covariances are in the weights' own units.
    """
    centre, noise, own = torch.zeros_like(centred), before, torch.ones_like(each.cross)
    usual, pairs = 1 / FIRST_WEIGHT_VARIANCE + centre, centred.outer(centred)
    for _ in range(HIERARCHY_ROUNDS):
        ridges, gradient = usual / own, each.cross - each.gram @ centre
        found = Regression(each.gram / noise[:, None, None], gradient / noise[:, None]).solved(
            ridges
        )
        # The centre's own generalised least squares, with the weights integrated out.
        shares = found.covariance * ridges.unsqueeze(1)
        worth = ridges.sum(0).diag() - (ridges.unsqueeze(2) * shares).sum(0)
        step = Regression(
            worth * pairs, centred * ((ridges * found.weights).sum(0) - centre)
        ).weights(1.0)
        centre, moves = centre + step, found.weights + shares @ step - step
        usual = found._replace(weights=moves / own.sqrt()).ridges(1.0, lambda x: x.sum(0))
        usual = usual.where(usual > 0, torch.inf).clamp(0.1, 1e3 / FLOOR)
        own = (WEIGHT_DEGREES + usual * moves.square()) / (WEIGHT_DEGREES + found.determined)
        used, rows = found.determined.sum(1).minimum(each.count), each.count + NOISE_PRIOR_ROWS
        noise = (each.left(centre + moves) + NOISE_PRIOR_ROWS * before) / (rows - used)
        noise = noise.clamp_min(FLOOR)
    return found._replace(weights=centre + moves), noise * (1 + used / rows)


def least_squares(inputs: Tensor, targets: Tensor) -> Tensor:
    """Return float64 coefficients, intercept last. A slight ridge absorbs collinear inputs."""
    design = torch.nn.functional.pad(precise(inputs), (0, 1), value=1.0)
    return Regression(design.T @ design, precise(targets).T @ design).weights(1e-9 * len(design))
