"""The transition of a field: one local law at every site, filtered by a localised ensemble.

No cloud of particles can cover so many sites, and the linear start would cost their cube.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.series import Series
from torchnpsem.model.sampled import Recipe
from torchnpsem.model.transition import Transition
from torchnpsem.model.uncertainty import CERTAIN, Uncertainty
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.enks import EnKS
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.linear import interpolated
from torchnpsem.smoothers.localised import EnsembleFilter, Foreseen, run_ensemble
from torchnpsem.ssm.statespace import Locality, StateSpace
from torchnpsem.ssm.transition import BoundMap

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


# By then a field's m is as good as the paths allow, and Q has come down.
FIELD_ITERATIONS = 16
# Its paths are costly, and many sites steady a band by themselves.
FIELD_FORECAST_PATHS = 240
# A Gaussian's step costs the cube of the sites.
WIDEST_GAUSSIAN = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(Transition):
    sites: Locality

    refuses, is_wide = frozenset({"order", "tails"}), True

    @property
    def locality(self) -> Locality:
        return self.sites

    @property
    def needs_particles(self) -> bool:
        return False

    @property
    def is_costly(self) -> bool:
        return True

    @property
    def forecast_paths(self) -> int:
        return FIELD_FORECAST_PATHS

    def bind(self, model: Model, series: Series, leave_out: bool) -> BoundMap:
        return super().bind(model, series, False)

    def smoother(self, asked: Smoother | None = None) -> Smoother:
        return asked or EnKS(
            self.sites.members, radius=self.sites.radius, periodic=self.sites.periodic
        )

    def filter(self, model: Model, particles: int | None, seed: int, bands: bool) -> Filter:
        if particles or bands or len(model.Q) <= WIDEST_GAUSSIAN:
            return super().filter(model, particles, seed, bands)
        return EnsembleFilter(self.sites, seed)

    def _in_windows(
        self,
        space: StateSpace,
        series: Series,
        guess: Tensor,
        particles: int,
        generator: torch.Generator,
        warm_up: int,
    ) -> Foreseen:
        return run_ensemble(space, series, guess[: len(series)], self.sites, 0, generator)[1]

    def mixing_time(self, model: Model, series: Series) -> int:
        return 1

    def prepare(
        self, model: Model, series: Series, generator: torch.Generator
    ) -> tuple[StateSpace, Tensor]:
        space = model.bind(series, 1)
        return space, self._in_windows(space, series, interpolated(series), 0, generator, 0).mean

    def recipe(self, config: Config) -> Recipe:
        return Recipe(("observation", "transition", "noise"), FIELD_ITERATIONS, pools=False)

    def taught_paths(self, paths: Tensor) -> Tensor:
        """The members' errors would only blur m."""
        return paths.mean(0, keepdim=True)

    def uncertainty(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> Uncertainty:
        return CERTAIN
