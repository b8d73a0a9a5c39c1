"""What the user asks for, once it has been checked."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

ESTIMATED = ("isotropic", "diagonal", "full")
AUTO = "auto"
Observer = Callable[[Tensor], Tensor]
Seasons = str | tuple[float | str, ...]  # "auto", or periods in steps and durations


def is_fixed(noise: str | Tensor) -> bool:
    """Among variances for each column, a NaN asks for an estimate."""
    return isinstance(noise, Tensor) and not (noise.ndim == 1 and bool(noise.isnan().any()))


@dataclass(frozen=True, eq=False)
class Config:
    """The arguments of `NPSEM`, but for its dynamics and smoother. Tensors are in user units."""

    Q: str | Tensor
    R: str | Tensor
    H: Tensor | Observer | None
    covariate_lags: int
    observation_tails: str
    state_dim: int | None
    catalog: str
    start_iterations: int | None
    rebalance: bool
    order: int | str
    seasons: Seasons
    fit_uncertainty: bool
    # Which of dynamics, smoother and Q were not given: a model with memory picks its own.
    left_out: tuple[str, ...]

    @property
    def first_order(self) -> bool:
        """Whether the paper's model is all that was asked for."""
        return self.order == 1 and not self.seasons

    @property
    def H_function(self) -> Observer | None:
        return None if isinstance(self.H, Tensor) else self.H

    @property
    def local_Q(self) -> bool:
        return isinstance(self.Q, str) and self.Q == "local"

    @property
    def student(self) -> bool:
        return self.observation_tails == "student"

    @property
    def fixed_noise(self) -> bool:
        return is_fixed(self.Q) and is_fixed(self.R)
