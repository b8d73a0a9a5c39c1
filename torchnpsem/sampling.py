"""Seeds, and random draws on the device of a given tensor.

A seed is split into named streams, so nothing depends on the order in which they are used, and
torch's global generator stays as the user left it.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

import numpy as np
import torch
from torch import Tensor

from torchnpsem.errors import check_count
from torchnpsem.runtime import running_total

# There is one for all threads, so they borrow it in turn.
_GLOBAL_GENERATOR = RLock()


def resolve_seed(seed: int | None) -> int:
    return secrets.randbits(31) if seed is None else check_count("seed", seed, 0)


def make_generator(device: torch.device, seed: int, *stream: int) -> torch.Generator:
    """Return the generator of one named stream of a seed.

    Each iteration has its own stream, so a resumed fit needs no generator state.
    """
    generator = torch.Generator("cpu" if device.type == "meta" else device)
    state = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)
    return generator.manual_seed(int(state[0]))


@contextmanager
def borrowed_global_generator(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's global generator for code that takes no other (dropout), then restore it."""
    device = generator.device
    accelerated = device.type != "cpu"
    with (
        _GLOBAL_GENERATOR,
        torch.random.fork_rng(
            [device] if accelerated else [], device_type=device.type if accelerated else "cuda"
        ),
    ):
        torch.default_generator.manual_seed(generator.initial_seed())
        if accelerated:
            # `manual_seed` would act on the current GPU, which need not be this one.
            seeded = torch.Generator(device).manual_seed(generator.initial_seed())
            torch.get_device_module(device).set_rng_state(seeded.get_state(), device)
        yield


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
