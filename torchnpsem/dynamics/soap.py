"""Adam in the eigenbasis of each layer's gradients (SOAP; Vyas and others, 2024).

Lags of a smooth series are nearly collinear, and plain Adam needs many times the steps there.
"""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.dynamics.tuning import BASIS_EVERY, GRAM_DECAY, MOMENTUM


class Soap:
    """The state for one stack of weight matrices (K, a, b)."""

    def __init__(self, weights: Tensor) -> None:
        self.mean, self.squares = torch.zeros_like(weights), torch.zeros_like(weights)
        self.grams = [weights.new_zeros(len(weights), size, size) for size in weights.shape[1:]]
        self.bases, self.steps = self.grams, 0

    def direction(self, gradient: Tensor) -> Tensor:
        """Return the step to subtract, for a learning rate of one."""
        self.grams[0].baddbmm_(gradient, gradient.mT, beta=GRAM_DECAY)
        self.grams[1].baddbmm_(gradient.mT, gradient, beta=GRAM_DECAY)
        if self.steps % BASIS_EVERY == 0 or self.steps in (2, 5):
            self.bases = [_eigenvectors(gram) for gram in self.grams]
        self.steps += 1
        left, right = self.bases
        self.mean.lerp_(gradient, max(1 - MOMENTUM, 1 / self.steps))
        turned = left.mT @ gradient @ right
        self.squares.lerp_(turned.square_(), max(1 - GRAM_DECAY, 1 / self.steps))
        scaled = (left.mT @ self.mean @ right) / (self.squares.sqrt() + 1e-10)
        return left @ scaled.clamp_(-2, 2) @ right.mT


def _eigenvectors(gram: Tensor) -> Tensor:
    return torch.linalg.eigh(precise(gram).nan_to_num(0.0, 0.0, 0.0)).eigenvectors.to(gram)
