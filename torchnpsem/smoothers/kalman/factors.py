"""Cholesky factors of a banded precision P: by LAPACK on the CPU, by cyclic reduction elsewhere.

A band is (n, w): its row i holds P[i, i], P[i + 1, i], ..., P[i + w - 1, i]. All is float64.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.smoothers.tuning import FEWEST_BLOCKED_DRAWS, SMALLEST_BLOCK
from torchnpsem.ssm.observation import invert_lower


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
    def variances(self) -> Tensor:
        """Return the diagonal of P^-1, (n,)."""


def factorise(band: Tensor) -> Factor:
    return LapackFactor(band) if lapack_serves(band.device) else CyclicReduction(band)


def lapack_serves(device: torch.device) -> bool:
    return device.type == "cpu"


class LapackFactor(Factor):
    def __init__(self, band: Tensor) -> None:
        self.root, failed = lapack.dpbtrf(band.numpy().T, lower=1)
        self.log_determinant = 2 * torch.from_numpy(self.root[0]).log().sum()
        self.succeeded = self.log_determinant.isfinite() & (not failed)

    def solve(self, right: Tensor) -> Tensor:
        return torch.from_numpy(lapack.dpbtrs(self.root, right.numpy(), lower=1)[0])

    def colour(self, noise: Tensor) -> Tensor:
        if noise.shape[1] < FEWEST_BLOCKED_DRAWS:
            return torch.from_numpy(lapack.dtbtrs(self.root, noise.numpy(), "L", "T")[0])
        inverses, gains = self._recursion
        draws = inverses @ _in_blocks(noise, *gains.shape[:2])
        for block in range(len(draws) - 2, -1, -1):
            draws[block].addmm_(gains[block], draws[block + 1])
        return draws.flatten(0, 1)[: len(noise)]

    def variances(self) -> Tensor:
        inverses, gains = self._recursion
        covariances = inverses @ inverses.mT
        for block in range(len(gains) - 2, -1, -1):
            covariances[block].addmm_(gains[block] @ covariances[block + 1], gains[block].T)
        return covariances.diagonal(0, 1, 2).flatten()[: self.root.shape[1]]

    @cached_property
    def _recursion(self) -> tuple[Tensor, Tensor]:
        """In blocks, a draw is x_k = inverse_k noise_k + gain_k x_{k+1}."""
        size = max(len(self.root) - 1, SMALLEST_BLOCK)
        own, below = _blocks(torch.from_numpy(self.root.T), size)
        inverses = invert_lower(own).mT
        return inverses, -inverses @ below.mT


class CyclicReduction(Factor):
    """Given its two neighbours, a block is independent of the rest: so halve, and halve again."""

    def __init__(self, band: Tensor) -> None:
        self.count, self.size = len(band), max(band.shape[1] - 1, 1)
        own, below = _blocks(band, self.size)
        own = own + own.tril(-1).mT
        # 2^k - 1 blocks halve evenly all the way down.
        self.blocks = 2 ** len(own).bit_length() - 1
        identity = torch.eye(self.size, dtype=band.dtype, device=band.device)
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

    def variances(self) -> Tensor:
        own = self.levels[0][0][:0]
        links = _padded(own)[:1]  # Cov(x_k, x_{k-1})
        for inverse, left, right in reversed(self.levels):
            left, right, around = inverse.mT @ left, inverse.mT @ right, _padded(own)
            with_left = -(left @ around[:-1] + right @ links)
            with_right = -(left @ links.mT + right @ around[1:])
            even = inverse.mT @ inverse - with_left @ left.mT - with_right @ right.mT
            own = _interleaved(even, own)
            links = torch.stack([with_left, with_right.mT], 1).flatten(0, 1)
        return own.diagonal(0, 1, 2).flatten()[: self.count]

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
