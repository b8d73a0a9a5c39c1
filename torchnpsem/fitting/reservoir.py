"""What a fit in batches remembers: a bounded sample of smoothed sequences, which m learns from."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.sampling import uniform
from torchnpsem.data.series import Series
from torchnpsem.fitting.parts.base import Part, Sampled, Scalars
from torchnpsem.fitting.problem import Problem
from torchnpsem.fitting.tuning import PIECE_ORDERS, PIECE_STEPS
from torchnpsem.ssm.parameters import Parameters


@dataclass(frozen=True)
class Reservoir:
    """Pieces of sequences, the newest first. Those of the highest rank stay."""

    series: Series
    paths: Tensor  # (S, T, d)
    ranks: Tensor  # (T,), the same throughout a piece

    @staticmethod
    def of(
        series: Series, paths: Tensor, order: int, log_weight: float, generator: torch.Generator
    ) -> "Reservoir":
        """Rank a batch's pieces so that each stays in proportion to its weight (Gumbel top-k)."""
        times = torch.arange(len(series), device=paths.device)
        places = times - (times * series.starts).cummax(0).values
        places = places % max(PIECE_STEPS, PIECE_ORDERS * order)
        lead_in = None if series.lead_in is None else series.lead_in | (places < order)
        luck = -(-uniform((len(series),), paths, generator).log()).clamp_min(1e-30).log()
        pieces = replace(series, starts=places == 0, lead_in=lead_in)
        return Reservoir(pieces, paths, log_weight + luck[times - places])

    def after(self, newer: "Reservoir", room: int) -> "Reservoir":
        """Return `newer` whole, and as many of these pieces as there is room for beside it."""
        left, kept = room - len(newer.ranks), self.ranks > -torch.inf
        if left < len(self.ranks):
            kept = self.ranks > self.ranks.sort(descending=True).values[max(left, 0)]
        rows = kept.nonzero()[:, 0]
        return Reservoir(
            Series.join([newer.series, self.series.map(lambda part: part[rows])]),
            torch.cat([newer.paths, self.paths[:, rows]], 1),
            torch.cat([newer.ranks, self.ranks[rows]]),
        )


@dataclass(frozen=True)
class Remembering(Part[Any]):
    """Shows a part the reservoir in the place of the batch."""

    phase = "refit"

    part: Part[Any]
    problem: Problem  # on the reservoir's series
    paths: Tensor

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Any:
        sweep, problem = replace(sampled.sweep, paths=self.paths), self.problem
        remembered = replace(sampled, sweep=sweep, series=problem.series, problem=problem)
        return self.part.statistics(parameters, remembered)

    def updated(self, parameters: Parameters, statistics: Any) -> Parameters:
        return self.part.updated(parameters, statistics)

    def scalars(self, parameters: Parameters, statistics: Any) -> Scalars:
        return self.part.scalars(parameters, statistics) | {"steps": len(self.problem.series)}
