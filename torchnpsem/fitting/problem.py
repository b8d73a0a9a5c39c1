"""What stays fixed during a fit, and the Markov chain that moves."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.core.runtime import make_generator
from torchnpsem.data.series import Series
from torchnpsem.smoothers.base import Smoother
from torchnpsem.ssm.catalog import Catalog


class Stream(IntEnum):
    """Independent random streams of one seed, so that watching a fit cannot change it."""

    START = 0
    ITERATION = 1
    FINISH = 2
    MONITOR = 3
    INFERENCE = 4


@dataclass(frozen=True)
class Problem:
    config: Config
    smoother: Smoother
    series: Series
    truth: Tensor | None  # (T, d), standardised, NaN where unknown
    seed: int

    @cached_property
    def longest_gap(self) -> int:
        return self.series.longest_gap()

    def generator(self, stream: Stream, iteration: int = 0) -> torch.Generator:
        return make_generator(self.series.values.device, self.seed, stream, iteration)

    def catalog(
        self,
        paths: Tensor,
        generator: torch.Generator,
        iteration: int,
        memory: int,
        known: Tensor | None = None,
        final: bool = False,
    ) -> Catalog:
        """Make a catalog of `paths`, from the pairs whose two steps are `known` (T,)."""
        starts = self.series.starts
        usable = ~starts if known is None else ~starts & known & known.roll(1)
        covariates = self.series.covariates
        return Catalog(paths, covariates, usable, starts, generator, iteration, final, memory)


@dataclass(frozen=True)
class Chain:
    """With the parameters, all that a resumed fit needs."""

    iteration: int
    memory: int
    pool: Tensor  # (P, T, d): the reference paths of the last iterations, newest last
    weights: Tensor | None  # (T, p): the latent weights of Student tails

    @property
    def reference_path(self) -> Tensor:
        return self.pool[-1]
