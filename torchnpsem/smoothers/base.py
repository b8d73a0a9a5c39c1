"""The smoother seam: a model, data and a reference path in; sampled paths out.

A filter with few particles spends its time on call overhead. With B blocks at once, a sweep over
T steps takes L = T / B rounds of tensor operations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.runtime import CPU_CHUNK_ELEMENTS, chunks
from torchnpsem.ssm.statespace import Locality, StateSpace


@dataclass(frozen=True)
class Sweep:
    paths: Tensor  # (S, T, d); the first is the next reference path
    means: Tensor  # (S, T, d): m at each path's previous state; zero at a start. With lags, S=0
    noise_scales: Tensor | None  # (S, T, d), where Q varies with the state
    finite: Tensor  # (), bool: whether the dynamics returned finite values throughout
    # Where the paths are drawn from one Gaussian: its mean and its variances, each (T, d).
    mode: Tensor | None = None
    variances: Tensor | None = None
    sample_size: Tensor | None = None  # (): of the filter's weights, in the mean over the steps

    @property
    def following(self) -> Tensor:
        """The path that the next sweep begins on."""
        return self.paths[0] if self.mode is None else self.mode


class Smoother(ABC):
    # Sweeps that `smooth` discards, and the most that it then keeps, unless told otherwise.
    burn_in: ClassVar[int] = 0
    default_sweeps: ClassVar[int] = 1

    @property
    def own_code(self) -> bool:
        """Whether this is the user's class, which a model file cannot hold."""
        return not type(self).__module__.startswith("torchnpsem.")

    @property
    def locality(self) -> Locality | None:
        """How it localises, if it takes the components for sites."""
        return None

    @abstractmethod
    def sweep(
        self, model: StateSpace, series: Series, reference_path: Tensor, generator: torch.Generator
    ) -> Sweep:
        """Sample paths given a reference path (T, d), without reading anything back to the host."""

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, as plain values."""
        return {}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({listed})"


class Sizes(NamedTuple):
    particles: int
    trajectories: int
    proposal: str
    length: int  # of a block, were its cut a single step


# Shorter blocks are mostly held by their cuts; in longer ones a small cloud degenerates.
SHORTEST_BLOCK, LONGEST_BLOCK = 12, 256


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


# A CPU takes its blocks in runs of at most so many, which are shared among threads.
MOST_CPU_BLOCKS = 400


def block_runs(times: Tensor, size: int, particles: int) -> list[slice]:
    """Return the runs of blocks whose clouds fit in memory together."""
    each = len(times) * size * 4 * max(particles, size)
    least = CPU_CHUNK_ELEMENTS // MOST_CPU_BLOCKS if times.is_cpu else 0
    return chunks(times.shape[1], max(each, least), times.device)
