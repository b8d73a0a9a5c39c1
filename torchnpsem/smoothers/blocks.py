"""Cutting time into blocks that are processed side by side.

A filter with few particles spends its time on call overhead. With B blocks at once, a sweep over
T steps takes L = T / B rounds of tensor operations.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.runtime import CPU_CHUNK_ELEMENTS, chunks
from torchnpsem.smoothers.tuning import LONGEST_BLOCK, MOST_CPU_BLOCKS, SHORTEST_BLOCK


class Sizes(NamedTuple):
    particles: int
    trajectories: int
    proposal: str
    length: int  # of a block, were its cut a single step


def block_length_for(memory: int, gap: int = 0) -> int:
    """A block's middle must be able to move freely of the fixed states at the cuts.

    A gap of the given length falls between two cuts two times in three.
    """
    return min(max(2 * memory, 3 * gap, SHORTEST_BLOCK), LONGEST_BLOCK)


def random_blocks(
    steps: int, length: int, device: torch.device, generator: torch.Generator
) -> Tensor:
    """Return times (L + 1, B) cut at a random offset. The first and last rows are the cuts.

    Times outside the series are padding, so a series that fits in one block has no cut in it.
    """
    if length >= steps:
        return torch.arange(-1, steps + 1, device=device).unsqueeze(1)
    offset = torch.randint(1, length + 1, (), device=device, generator=generator)
    firsts = torch.arange(0, steps + length - 1, length, device=device) - offset
    return firsts + torch.arange(length + 1, device=device).unsqueeze(1)


def overlapping_windows(
    steps: int, length: int, warm_up: int, device: torch.device
) -> tuple[Tensor, int]:
    """Return times (1 + warm-up + L, B), and the warm-up that each window discards.

    A filter forgets where it began, so after the warm-up a window agrees with an unbroken run.
    """
    if steps <= length + warm_up:
        return torch.arange(-1, steps, device=device).unsqueeze(1), 0
    firsts = torch.arange(0, steps, length, device=device)
    return firsts + torch.arange(-1 - warm_up, length, device=device).unsqueeze(1), warm_up


def in_time_order(blocks: Tensor) -> Tensor:
    """Lay blocks (L, B, ...) end to end, (B L, ...)."""
    return blocks.transpose(0, 1).flatten(0, 1)


def block_runs(times: Tensor, size: int, particles: int) -> list[slice]:
    """Return the runs of blocks whose clouds fit in memory together."""
    each = len(times) * size * 4 * max(particles, size)
    least = CPU_CHUNK_ELEMENTS // MOST_CPU_BLOCKS if times.is_cpu else 0
    return chunks(times.shape[1], max(each, least), times.device)
