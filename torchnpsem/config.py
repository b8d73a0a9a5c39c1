"""What the user asks for, once it has been checked."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

ESTIMATED = ("isotropic", "diagonal", "full")
Observer = Callable[[Tensor], Tensor]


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
        return isinstance(self.Q, Tensor) and isinstance(self.R, Tensor)
