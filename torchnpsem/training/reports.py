"""The callback seam: what a fit tells its monitors, and the history that it returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchnpsem.training.run import Run


@dataclass(frozen=True)
class Report:
    """One iteration, in the user's units. Tensors are on the CPU."""

    iteration: int  # from 1
    Q: Tensor
    R: Tensor
    rmse_one_step: float  # of the dynamics on the smoothed paths, left out in time
    replaced: float  # the share of steps at which the sweep left the reference path
    rmse_state: float | None = None  # against `truth`
    rmse_validation: float | None = None  # on the iterations at which `validation` is scored
    diagnostics: dict[str, float] = field(default_factory=dict)  # from the dynamics
    seconds: dict[str, float] = field(default_factory=dict)  # by phase

    def scalars(self) -> dict[str, float]:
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
    """The reports of a fit, in order, those from before a resume included."""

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
    def Q(self) -> Tensor:
        """Each iteration's estimate, (iterations, d, d)."""
        return torch.stack([report.Q for report in self]) if self else torch.empty(0, 0, 0)

    @property
    def R(self) -> Tensor:
        return torch.stack([report.R for report in self]) if self else torch.empty(0, 0, 0)

    def to_frame(self) -> pd.DataFrame:
        index = pd.Index([report.iteration for report in self], name="iteration")
        return pd.DataFrame([report.scalars() for report in self], index=index)


class Callback:
    """Override what you need. A plain function of the report serves as `on_iteration`."""

    def on_start(self, run: "Run") -> None:
        """Called before the first iteration, and again on a resume."""

    def on_iteration(self, report: Report) -> bool | None:
        """Return True to stop the fit. The model is then finished as usual."""
        return None

    def on_end(self, history: History) -> None:
        """Called once the model holds its final estimates."""

    def close(self) -> None:
        """Called last, however the fit ended."""


class TrueNoise(Callback):
    """Tell the monitors the true Q and R of a simulation, to be drawn beside the estimates."""

    def __init__(self, Q: float | Tensor, R: float | Tensor) -> None:
        matrices = {
            "Q": torch.atleast_2d(torch.as_tensor(Q)),
            "R": torch.atleast_2d(torch.as_tensor(R)),
        }
        self.levels = {name: float(m.diagonal().double().mean()) for name, m in matrices.items()}

    def on_start(self, run: "Run") -> None:
        run.known_noise.update(self.levels)
