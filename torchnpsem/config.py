"""What the user asks for, once it has been checked."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

ESTIMATED = ("isotropic", "diagonal", "full")
AUTO = "auto"
Observer = Callable[[Tensor], Tensor]
Seasons = str | tuple[float | str, ...]  # "auto", or periods in steps and durations
Bounds = list[float | None]  # the lower and the upper; None is open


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
    # Which of dynamics, smoother and Q were not given: a model with lags picks its own.
    left_out: tuple[str, ...]
    drift: bool | str = False
    volatility: bool | str = False
    observation: str | dict[str, str] = "gaussian"
    bounds: Bounds | dict[str, Bounds] | None = None
    rank: int | None = None
    decoder: str | nn.Module | None = None

    @property
    def direct(self) -> bool:
        """Whether each column shows one component of the state."""
        return self.H is None and self.decoder is None

    @property
    def drifts(self) -> bool:
        return self._is_on(self.drift)

    @property
    def volatile(self) -> bool:
        return self._is_on(self.volatility)

    def _is_on(self, switch: bool | str) -> bool:
        return self.usual_observation == AUTO if switch == AUTO else bool(switch)

    @property
    def usual_observation(self) -> str:
        direct = self.direct and self.catalog != "truth"
        return AUTO if self.seasons == AUTO and direct else "gaussian"

    @property
    def has_columns(self) -> bool:
        """Whether each column may get a model of its own, beside m."""
        return self.drifts or self.volatile or self.observation != "gaussian" or bool(self.bounds)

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


FAMILIES = ("gaussian", "poisson", "negative_binomial", "bernoulli")
# Float32 data meet an end such as 0.1 only this closely.
NEAR = 1e-6
