"""The exact smoother of a linear Gaussian model of any order.

Each step ties together only `order` + 1 states, so the posterior of the whole path has a banded
precision P. One Cholesky factor of it gives the mean, samples, covariances and the likelihood: by
LAPACK on the CPU, and by cyclic reduction elsewhere.

A band is (n, w): its row i holds P[i, i], P[i + 1, i], ..., P[i + w - 1, i]. All is float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.kernels import compiled, kernel_module
from torchnpsem.runtime import eye, invert_lower
from torchnpsem.ssm.noise import LOG_TWO_PI


class Factor(ABC):
    succeeded: Tensor  # (), bool: whether P was positive definite as far as rounding shows
    log_determinant: Tensor

    @abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """Return P^-1 right, (n, k)."""

    @abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise (n, k) into draws of N(0, P^-1)."""

    @abstractmethod
    def inverse(self) -> Tensor:
        """Return the entries of P^-1 that lie within P's band, (n, w)."""


def factorise(band: Tensor) -> Factor:
    return LapackFactor(band) if lapack_serves(band.device) else CyclicReduction(band)


def lapack_serves(device: torch.device) -> bool:
    return device.type == "cpu"


# LAPACK solves for one column at a time, which is the quicker way for fewer.
FEWEST_TOGETHER = 4


class LapackFactor(Factor):
    def __init__(self, band: Tensor) -> None:
        self.band, self.loops = band, kernel_module("loops")
        self.root, failed = lapack.dpbtrf(band.numpy().T, lower=1)
        self.log_determinant = 2 * torch.from_numpy(self.root[0]).log().sum()
        self.succeeded = self.log_determinant.isfinite() & (not failed)

    def solve(self, right: Tensor) -> Tensor:
        if self.loops is None or right.shape[1] < FEWEST_TOGETHER:
            return torch.from_numpy(lapack.dpbtrs(self.root, right.numpy(), lower=1)[0])
        found = right.clone(memory_format=torch.contiguous_format)
        self.loops.whitened(self.root.T, found.numpy())
        self.loops.coloured(self.root.T, found.numpy())
        return found

    def colour(self, noise: Tensor) -> Tensor:
        if self.loops is None:
            return torch.from_numpy(lapack.dtbtrs(self.root, noise.numpy(), "L", "T")[0])
        self.loops.coloured(self.root.T, draws := noise.numpy().copy())
        return torch.from_numpy(draws)

    def inverse(self) -> Tensor:
        if self.loops is None:
            return CyclicReduction(self.band).inverse()
        band = torch.zeros_like(self.band)
        self.loops.invert_in_band(self.root.T, band.numpy())
        return band


class CyclicReduction(Factor):
    """Given its two neighbours, a block is independent of the rest: so halve, and halve again."""

    def __init__(self, band: Tensor) -> None:
        self.count, self.size = len(band), max(band.shape[1] - 1, 1)
        own, below = _blocks(band, self.size)
        own = own + own.tril(-1).mT
        # 2^k - 1 blocks halve evenly all the way down.
        self.blocks = 2 ** len(own).bit_length() - 1
        identity = eye(band, self.size)
        own = torch.cat([own, identity.expand(self.blocks - len(own), -1, -1)])
        links = pad(below, (0, 0, 0, 0, 1, self.blocks - len(below)))  # P[k, k - 1]
        self.levels: list[tuple[Tensor, Tensor, Tensor]] = []
        logs, failures = [], []
        while len(own):
            root, failed = torch.linalg.cholesky_ex(own[::2])
            inverse = invert_lower(root)
            left, right = inverse @ links[::2], inverse @ links[1::2].mT
            own = own[1::2] - (right.mT @ right)[:-1] - (left.mT @ left)[1:]
            links = -right.mT @ left
            self.levels.append((inverse, left, right))
            logs.append(root.diagonal(0, 1, 2).log().sum())
            failures.append(failed.any())
        self.log_determinant = 2 * torch.stack(logs).sum()
        self.succeeded = self.log_determinant.isfinite() & ~torch.stack(failures).any()

    def solve(self, right: Tensor) -> Tensor:
        rest, halves = _in_blocks(right, self.blocks, self.size), []
        for inverse, to_left, to_right in self.levels:
            halves.append(inverse @ rest[::2])
            rest = rest[1::2] - (to_right.mT @ halves[-1])[:-1] - (to_left.mT @ halves[-1])[1:]
        return self._substitute_back(halves)

    def colour(self, noise: Tensor) -> Tensor:
        # Padding is independent of the rest, so the zeros that it gets do no harm.
        blocks = _in_blocks(noise, self.blocks, self.size)
        return self._substitute_back(
            [blocks[2**k - 1 :: 2 ** (k + 1)] for k in range(len(self.levels))]
        )

    def inverse(self) -> Tensor:
        own = self.levels[0][0][:0]
        links = _padded(own)[:1]  # Cov(x_k, x_{k-1})
        for inverse, left, right in reversed(self.levels):
            left, right, around = inverse.mT @ left, inverse.mT @ right, _padded(own)
            with_left = -(left @ around[:-1] + right @ links)
            with_right = -(left @ links.mT + right @ around[1:])
            even = inverse.mT @ inverse - with_left @ left.mT - with_right @ right.mT
            own = _interleaved(even, own)
            links = torch.stack([with_left, with_right.mT], 1).flatten(0, 1)
        return _diagonals(torch.cat([own, links[1:].mT], 2), self.size + 1).flatten(0, 1)[
            : self.count
        ]

    def _substitute_back(self, halves: list[Tensor]) -> Tensor:
        known = halves[0][:0]
        for (inverse, left, right), half in zip(self.levels[::-1], halves[::-1], strict=True):
            around = _padded(known)
            known = _interleaved(
                inverse.mT @ (half - left @ around[:-1] - right @ around[1:]), known
            )
        return known.flatten(0, 1)[: self.count]


def _blocks(band: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the lower triangles on the diagonal and the blocks below, each (K, size, size)."""
    count = -(-len(band) // size)
    columns = pad(band, (0, 2 * size + 1 - band.shape[1], 0, count * size - len(band)))
    columns[len(band) :, 0] = 1
    # Reading rows of 2 size + 1 as rows of 2 size moves each one a place further right.
    skewed = columns.view(count, -1)[:, :-size].unflatten(1, (size, 2 * size)).mT
    return skewed[:, :size], skewed[:, size:]


def _in_blocks(values: Tensor, count: int, size: int) -> Tensor:
    return pad(values, (0, 0, 0, count * size - len(values))).unflatten(0, (count, size))


def _padded(blocks: Tensor) -> Tensor:
    return pad(blocks, (0, 0, 0, 0, 1, 1))


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, _padded(odd)[1:]], 1).flatten(0, 1)[:-1]


# Work on a smaller group of steps is mostly the overhead of its operations.
SMALLEST_GROUP = 4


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
        return (self.rows @ windows.unsqueeze(2)).squeeze(2)

    def misses(self, path: Tensor) -> Tensor:
        return (self.applied(path) - self.targets) * self.active.unsqueeze(1)

    def transposed(self, targets: Tensor, size: int) -> Tensor:
        """Apply the transpose of `applied` to targets (T, e), giving (T, d)."""
        targets = targets * self.active.unsqueeze(1)
        if len(self.rows) == 1:
            backward = self.rows[0].unflatten(1, (-1, size)).flip(1).transpose(0, 1).flatten(0, 1)
            padded = pad(targets.flatten(), (0, len(backward) - targets.shape[1]))
            return padded.unfold(0, len(backward), targets.shape[1]) @ backward
        return _overlapped((self.rows.mT @ targets.unsqueeze(2)).view(len(targets), -1, size))

    def band(self, size: int) -> Tensor:
        """Return the sum of rows' rows over all steps, as a band (T d, (k + 1) d)."""
        steps, width = len(self.targets), self.rows.shape[2]
        lags = width // size - 1
        if len(self.rows) == 1:
            parts = _diagonals(self.rows.mT @ self.rows, width).reshape(lags + 1, -1).flip(0)
            return (pad(self.active, (0, lags)).unfold(0, lags + 1, 1) @ parts).view(-1, width)
        if lags and (kernel := compiled("loops", self.rows.device)):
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


# Tried in turn, relative to the diagonal, where rounding has made a precision indefinite.
JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)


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
        gradients = torch.stack(
            [part.transposed(part.targets, self.size) for part in self.equations]
        )
        return self.factor.solve(gradients.sum(0).view(-1, 1)).view(-1, self.size)

    def variances(self) -> Tensor:
        return self.factor.inverse()[:, 0].reshape(-1, self.size).clamp_min(0)

    @cached_property
    def covariances(self) -> tuple[Tensor, Tensor]:
        """Cov(x_t), (T, d, d), and Cov(x_{t+1}, x_t), (T - 1, d, d)."""
        band = self.factor.inverse()
        rows, columns = torch.arange(2 * self.size)[:, None], torch.arange(self.size)
        places = rows.minimum(columns) * band.shape[1] + (rows - columns).abs()
        both = band.reshape(len(band) // self.size, -1)[:, places.to(band.device)]
        return both[:, : self.size], both[:-1, self.size :]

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
    """Rewrite the first rows (K, n, m) of symmetric matrices as bands (K, n, width)."""
    count, size, length = matrices.shape
    strides = (size * (length + width), length + width + 1, 1)
    return pad(matrices, (0, width)).contiguous().as_strided((count, size, width), strides)


def _overlapped(parts: Tensor) -> Tensor:
    """Add up parts (T, k + 1, ...), of which [t, j] belongs at t - k + j."""
    steps, lags = len(parts), parts.shape[1] - 1
    if not lags:
        return parts[:, 0]
    padded = torch.cat([parts.flip(1), parts.new_zeros(lags, *parts.shape[1:])])
    row, column, *rest = padded.stride()
    return padded.as_strided((steps, *parts.shape[1:]), (row, row + column, *rest)).sum(1)
