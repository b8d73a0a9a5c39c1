"""Random draws on the device of a given tensor."""

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.algebra import running_total


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    if like.is_cpu and generator.device.type != "cpu":  # Apple's GPUs leave float64 to the CPU.
        return torch.randn(shape, generator=generator, device=generator.device).cpu().to(like)
    return torch.randn(shape, generator=generator, device=like.device, dtype=like.dtype)


def uniform(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draw from (0, 1], the range that `categorical` needs."""
    return 1 - torch.rand(shape, generator=generator, device=like.device, dtype=like.dtype)


def categorical(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """Turn uniforms (..., M) into M independent indices drawn by log weights (..., N).

    A float32 cumulative sum need not end at 1, so the uniforms are scaled to where it does end.
    Searching from the left then never lands past the end, nor on a weight of zero.
    """
    cumulative = running_total(log_weights.softmax(-1), -1)
    indices = torch.searchsorted(cumulative, uniforms * cumulative[..., -1:])
    # Only NaN weights reach the bound; the caller reports them once the sweep is over.
    return indices.clamp_max_(log_weights.shape[-1] - 1)


def pick(cloud: Tensor, indices: Tensor) -> Tensor:
    """Select particles (B, M) from a cloud (B, N, d)."""
    return cloud.gather(1, indices.unsqueeze(-1).expand(-1, -1, cloud.shape[-1]))


def host_generator(generator: torch.Generator) -> np.random.Generator:
    seed = torch.randint(2**31, (1,), generator=generator, device=generator.device)
    return np.random.default_rng(int(seed))


def balanced_normal(shape: tuple[int, ...], generator: torch.Generator) -> np.ndarray:
    """Return draws (K, ...) on the host. Each half has mean zero and variance one, exactly."""
    noise = host_generator(generator).standard_normal((2, shape[0] // 2, *shape[1:]))
    noise -= noise.mean(1, keepdims=True)
    return (noise / noise.std(1, keepdims=True)).reshape(shape)
