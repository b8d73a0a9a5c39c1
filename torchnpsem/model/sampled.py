"""What the E-step hands to the M-step of each component, and the recipe that they follow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.series import Series
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.dynamics import Catalog
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.statespace import StateSpace

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


Scalars = dict[str, Tensor | float]


@dataclass(frozen=True)
class Recipe:
    order: tuple[str, ...]  # the components that learn, in turn
    iterations: int | None = None  # None goes on until Q and R have settled
    noise_first: bool = False  # whether Q precedes m, so that the sweep's own means serve
    accelerated: bool = False
    inertia: int = 0  # the steps that the present Q and R count for, in a running average
    draws_drift: bool = True  # or takes its mean
    pools: bool = True  # whether m learns once more at the end, from the last paths together
    rules: tuple[Callable[..., Model], ...] = ()  # that may then put another model in its place


@dataclass(frozen=True)
class Sampled:
    sweep: Sweep
    space: StateSpace  # the model that drew it
    series: Series  # as the smoother saw it, with the latent weights that it was drawn under
    passes: Sequence[ColumnPass]  # of the columns, where the series was conditioned on theirs
    config: Config
    unseen: bool  # whether m has not learned from the series
    iteration: int
    memory: int
    generator: torch.Generator
    recipe: Recipe
    scalars: Scalars  # for the report, and so for TensorBoard. Each component adds its own.
    reservoir: tuple[Series, Tensor] | None = None  # of a loader: earlier batches, and their paths

    @property
    def settles(self) -> bool:
        """Whether this is one of many iterations on the same data, in which m moves ever less."""
        return self.recipe.noise_first and not self.recipe.inertia

    @property
    def remembered(self) -> Sampled:
        """What weights learn from. The noise learns from a batch while that is new to them."""
        if self.reservoir is None:
            return self
        series, paths = self.reservoir
        self.scalars["steps"] = len(series)
        return replace(self, series=series, sweep=replace(self.sweep, paths=paths))

    def report_means(self, rows: Iterable[dict[str, float]]) -> None:
        """Add figures of the columns, each as its mean over those that have it."""
        found = defaultdict(list)
        for name, value in chain.from_iterable(row.items() for row in rows):
            found[name].append(value)
        self.scalars.update({name: float(np.mean(values)) for name, values in found.items()})


def catalog_of(
    series: Series, paths: Tensor, generator: torch.Generator, iteration: int, memory: int
) -> Catalog:
    given = paths, series.covariates, ~series.unpaired, series.starts, generator, iteration
    return Catalog(*given, memory=memory, spans=series.spans)


# Each EM move of a log variance is stretched by this. Below 2 the iteration still converges.
OVER_RELAXATION = 1.8


def stretched(old: Tensor, new: Tensor, form: CovarianceForm) -> Tensor:
    """Carry the variances further the way EM moved them; correlations stay as EM left them."""
    if form.kind == "fixed":
        return new
    ratios = (new.diagonal() / old.diagonal()).clamp(0.7, 1.4)
    if form.diagonal:  # Variances that the form ties or holds have equal ratios, or ones.
        return new * ratios ** (OVER_RELAXATION - 1)
    factors = ratios ** ((OVER_RELAXATION - 1) / 2)
    return new * factors.outer(factors)
