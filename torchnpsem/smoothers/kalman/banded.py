"""The exact smoother of a linear Gaussian model of any order.

Each step ties together only `order` + 1 states, so the posterior of the whole path has a banded
precision. One Cholesky factor of it gives the mean, samples, variances and the likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.kernels import compiled
from torchnpsem.smoothers.kalman.factors import factorise
from torchnpsem.smoothers.tuning import JITTERS, SMALLEST_GROUP
from torchnpsem.ssm.observation import LOG_TWO_PI


@dataclass(frozen=True)
class Equations:
    """At each step, rows @ (x_{t-k}, ..., x_t) - targets is standard normal. All is float64."""

    rows: Tensor  # (T, e, (k + 1) d), or (1, e, (k + 1) d) where all steps share them
    targets: Tensor  # (T, e)
    active: Tensor  # (T,): one at the steps where they hold, else zero
    log_normalizer: Tensor  # (): the log density of meeting them all exactly

    def applied(self, path: Tensor) -> Tensor:
        """Return rows @ windows, (T, e), for a path (T, d)."""
        size = path.shape[1]
        padded = pad(path.flatten(), (self.rows.shape[2] - size, 0))
        windows = padded.unfold(0, self.rows.shape[2], size)
        if len(self.rows) == 1:
            return windows @ self.rows[0].T
        return (self.rows * windows.unsqueeze(1)).sum(2)

    def misses(self, path: Tensor) -> Tensor:
        return (self.applied(path) - self.targets) * self.active.unsqueeze(1)

    def pull(self, targets: Tensor, size: int) -> Tensor:
        """Apply the transpose of `applied` to targets (T, e), giving (T, d)."""
        targets = targets * self.active.unsqueeze(1)
        if len(self.rows) == 1:
            backward = self.rows[0].unflatten(1, (-1, size)).flip(1).transpose(0, 1).flatten(0, 1)
            padded = pad(targets.flatten(), (0, len(backward) - targets.shape[1]))
            return padded.unfold(0, len(backward), targets.shape[1]) @ backward
        return _overlapped((self.rows * targets.unsqueeze(2)).sum(1).unflatten(1, (-1, size)))

    def band(self, size: int) -> Tensor:
        """Return the sum of rows' rows over all steps, as a band (T d, (k + 1) d)."""
        steps, width = len(self.targets), self.rows.shape[2]
        lags = width // size - 1
        if len(self.rows) == 1:
            parts = _diagonals(self.rows.mT @ self.rows, width).reshape(lags + 1, -1).flip(0)
            return (pad(self.active, (0, lags)).unfold(0, lags + 1, 1) @ parts).view(-1, width)
        if lags and (kernel := compiled("smoothers.kalman.band_kernel", self.rows.device)):
            band = self.rows.new_zeros(steps * size, width)
            given = (part.contiguous().numpy() for part in (self.rows, self.active))
            kernel.add_products(*given, size, band.numpy())
            return band
        rows = self.rows * self.active[:, None, None]
        if lags == 0:
            products = rows.square() if rows.shape[1:] == (1, 1) else rows.mT @ rows
            return _diagonals(products, width).reshape(-1, width)
        # Steps go in groups, each a dense staircase, so that the work is one batched product.
        group = max(-(-lags // 2), SMALLEST_GROUP)
        count, span = -(-steps // group), (-(-lags // group) + 1) * group
        ahead = (span - group - lags) * size
        rows = pad(rows, (ahead, group * size, 0, 0, 0, count * group - steps))
        stairs = rows.unflatten(0, (count, group)).transpose(1, 2).flatten(2)[..., : -group * size]
        stairs = stairs.unflatten(2, (group, span * size)).flatten(1, 2)
        parts = _diagonals(stairs.mT @ stairs, width).unflatten(1, (-1, group * size))
        return _overlapped(parts).flatten(0, 1)[: steps * size]


class GaussianPath:
    """The law of a path (T, d) under sets of equations, which together must determine it."""

    def __init__(self, equations: Sequence[Equations], size: int) -> None:
        self.equations, self.size = equations, size
        band, *narrower = sorted((part.band(size) for part in equations), key=lambda b: -b.shape[1])
        band = band.contiguous()
        for part in narrower:
            band[:, : part.shape[1]] += part
        self.factor = factorise(band)
        for jitter in JITTERS:
            if self.factor.succeeded:
                break
            band[:, 0] *= 1 + jitter
            self.factor = factorise(band)

    @cached_property
    def mean(self) -> Tensor:
        pulls = torch.stack([part.pull(part.targets, self.size) for part in self.equations])
        return self.factor.solve(pulls.sum(0).view(-1, 1)).view(-1, self.size)

    def variances(self) -> Tensor:
        return self.factor.variances().view(-1, self.size).clamp_min(0)

    def deviations(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise (T, d, S) into draws (S, T, d) of the path less its mean."""
        return self.factor.colour(noise.flatten(0, 1)).T.unflatten(1, (-1, self.size))

    def log_likelihood(self) -> Tensor:
        """Return the log density of the targets."""
        path = self.mean
        terms = [
            part.log_normalizer - part.misses(path).square().sum() / 2 for part in self.equations
        ]
        return (
            torch.stack(terms).sum() + (path.numel() * LOG_TWO_PI - self.factor.log_determinant) / 2
        )


def _diagonals(matrices: Tensor, width: int) -> Tensor:
    """Rewrite symmetric matrices (K, n, n) as bands (K, n, width)."""
    count, size, _ = matrices.shape
    strides = (size * (size + width), size + width + 1, 1)
    return pad(matrices, (0, width)).contiguous().as_strided((count, size, width), strides)


def _overlapped(parts: Tensor) -> Tensor:
    """Add up parts (T, k + 1, ...), of which [t, j] belongs at t - k + j."""
    steps, lags = len(parts), parts.shape[1] - 1
    padded = torch.cat([parts.flip(1), parts.new_zeros(lags, *parts.shape[1:])])
    row, column, *rest = padded.stride()
    return padded.as_strided((steps, *parts.shape[1:]), (row, row + column, *rest)).sum(1)
