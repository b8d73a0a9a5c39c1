"""The callback seam."""

import torch
from torch import Tensor

from torchnpsem.fitting.run import Run
from torchnpsem.results.history import History, Report


class Callback:
    """Override what you need. A plain function of the report serves as `on_iteration`."""

    def on_start(self, run: Run) -> None:
        """Called before the first iteration, and again on a resume.

        Args:
            run: the fit, which stays up to date as it goes.
        """

    def on_iteration(self, report: Report) -> bool | None:
        """Called after each iteration.

        Args:
            report: that iteration's estimates and errors.

        Returns:
            True to stop the fit. The model is then finished as usual.
        """
        return None

    def on_end(self, history: History) -> None:
        """Called once the model holds its final estimates.

        Args:
            history: the reports of all iterations.
        """

    def close(self) -> None:
        """Called last, however the fit ended."""


class TrueNoise(Callback):
    """Tell the monitors the true Q and R of a simulation, to be drawn beside the estimates.

    Args:
        Q: a variance, or a matrix (d, d).
        R: a variance, or a matrix (p, p).
    """

    def __init__(self, Q: float | Tensor, R: float | Tensor) -> None:
        matrices = {
            "Q": torch.atleast_2d(torch.as_tensor(Q)),
            "R": torch.atleast_2d(torch.as_tensor(R)),
        }
        self.levels = {name: float(m.diagonal().double().mean()) for name, m in matrices.items()}

    def on_start(self, run: Run) -> None:
        run.known_noise.update(self.levels)
