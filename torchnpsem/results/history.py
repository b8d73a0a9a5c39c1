"""What a fit tells its monitors, and the history that it returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor


@dataclass(frozen=True)
class Report:
    """One iteration, in the user's units. Tensors are on the CPU.

    Attributes:
        iteration: from 1.
        Q: (d, d).
        R: (p, p).
        rmse_one_step: of the dynamics on the smoothed paths, left out in time.
        replaced: the share of steps at which the sweep left the reference path.
        rmse_state: against `truth`.
        rmse_validation: on the iterations at which `validation` is scored.
        diagnostics: from the dynamics.
        seconds: by phase.
        steps: how many the iteration smoothed.
        epoch: from 1, in a fit over a loader.
        writer: for a callback, the fit's `SummaryWriter`. None without `log_dir`, or past rank 0.
    """

    iteration: int
    Q: Tensor
    R: Tensor
    rmse_one_step: float
    replaced: float
    rmse_state: float | None = None
    rmse_validation: float | None = None
    diagnostics: dict[str, float] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    steps: int = 0
    epoch: int | None = None
    writer: Any = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"writer": None}

    def scalars(self) -> dict[str, float]:
        """Return the figures by name, Q and R as their mean variances."""
        named = {
            "Q": float(self.Q.diagonal().mean()),
            "R": float(self.R.diagonal().mean()),
            "rmse_one_step": self.rmse_one_step,
            "rmse_state": self.rmse_state,
            "rmse_validation": self.rmse_validation,
            "replaced": self.replaced,
            **self.diagnostics,
        }
        return {name: value for name, value in named.items() if value is not None}


class History(Sequence[Report]):
    """The reports of a fit, in order, those from before a resume included.

    Args:
        reports: one for each iteration.
        seed: the seed that repeats the fit.
    """

    def __init__(self, reports: Sequence[Report] = (), seed: int | None = None) -> None:
        self.reports, self.seed, self.settled = list(reports), seed, False

    def __len__(self) -> int:
        return len(self.reports)

    def __getitem__(self, position: Any) -> Any:
        return self.reports[position]

    def __iter__(self) -> Iterator[Report]:
        return iter(self.reports)

    def __repr__(self) -> str:
        return f"History(iterations={len(self)}, settled={self.settled}, seed={self.seed})"

    @property
    def best(self) -> Report | None:
        """The first report with the least validation error, if any has one."""
        scored = [report for report in self if report.rmse_validation is not None]
        return min(scored, key=lambda report: report.rmse_validation or 0.0, default=None)

    @property
    def Q(self) -> Tensor:
        """Each iteration's estimate, (iterations, d, d)."""
        return torch.stack([report.Q for report in self]) if self else torch.empty(0, 0, 0)

    @property
    def R(self) -> Tensor:
        return torch.stack([report.R for report in self]) if self else torch.empty(0, 0, 0)

    def to_frame(self) -> pd.DataFrame:
        """Return the `scalars` of each report, a row for each iteration."""
        index = pd.Index([report.iteration for report in self], name="iteration")
        return pd.DataFrame([report.scalars() for report in self], index=index)
