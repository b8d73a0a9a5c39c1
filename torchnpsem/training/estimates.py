"""The options and fitted parts of a model, and how they bind into a `StateSpace`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchnpsem.core.covariance import CovarianceForm, is_diagonal
from torchnpsem.core.encoding import Data, Encoder, is_per_step
from torchnpsem.core.errors import InputError
from torchnpsem.core.observer import Observer
from torchnpsem.core.runtime import placed, precise
from torchnpsem.core.series import Series
from torchnpsem.core.statespace import StateSpace
from torchnpsem.core.stored import Stored
from torchnpsem.core.tails import StudentTails
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import Dynamics, apply_linear, with_covariates
from torchnpsem.dynamics.catalog import Catalog
from torchnpsem.dynamics.local_noise import LocalNoise
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.kalman import LinearModel


class Estimates(Stored):
    """The base of `NPSEM`: all that training reads and writes. Buffers are standardised."""

    dynamics: Dynamics
    smoother: Smoother
    encoder: Encoder
    local_noise: LocalNoise | None
    Q_option: str | Tensor
    R_option: str | Tensor
    H: Tensor | Observer | None
    observation_tails: str
    state_dim: int | None
    catalog: str
    start_iterations: int | None
    rebalance: bool

    standard_Q: Tensor  # (d, d)
    standard_R: Tensor  # (p, p)
    linear_coefficients: Tensor  # the linear start, which also gives new data their first path
    linear_Q: Tensor
    linear_R: Tensor
    last_state: Tensor  # (d,): where simulations begin

    def __init__(self) -> None:
        super().__init__(
            "standard_Q", "standard_R", "linear_coefficients", "linear_Q", "linear_R", "last_state"
        )

    @property
    def device(self) -> torch.device:
        return self.standard_Q.device

    @property
    def tails(self) -> StudentTails | None:
        """The estimated degrees of freedom and share of spikes, under Student tails."""
        student = self.observation_tails == "student"
        return StudentTails(*self.notes.get("tails", ())) if student else None

    @property
    def H_callable(self) -> Observer | None:
        return None if self.H is None or isinstance(self.H, Tensor) else self.H

    @property
    def hides_state(self) -> bool:
        """Whether the observations leave part of the state to the dynamics alone."""
        return self.H_callable is not None or len(self.encoder.states) > len(self.standard_R)

    def learn_scales(self, data: Data) -> None:
        width, fixed = data.y.width, self.Q_option
        size = self.state_dim or (len(fixed) if isinstance(fixed, Tensor) and fixed.ndim else width)
        given = width if self.H is None else size if data.H is None else data.H.shape[-1]
        if self.state_dim not in (None, given):
            raise InputError(
                f"state_dim={self.state_dim}, but H and y call for {given}. Give H a column for "
                "each state component; state_dim is only needed where H is a function."
            )

        def on_host(states: Tensor) -> Tensor:
            return self._call_H(states, data.y.dtype, width).cpu().double()

        function = None if self.H_callable is None else on_host
        self.encoder.learn(data, function, size, robust=self.tails is not None)

    def forms(self, series: Series) -> tuple[CovarianceForm, CovarianceForm]:
        """Return the sets of matrices that Q and R are estimated in."""
        Q = CovarianceForm.of("Q", self.Q_option, self.encoder.states)
        if series.known_R is not None:
            R = CovarianceForm(
                "fixed", precise(series.known_R).mean(0), is_diagonal(series.known_R)
            )
        elif is_per_step(self.R_option, len(self.encoder.observations)):
            R = CovarianceForm("fixed", precise(self.standard_R), is_diagonal(self.standard_R))
        else:
            R = CovarianceForm.of("R", self.R_option, self.encoder.observations)
        if self.tails is not None and not R.diagonal:
            raise InputError(
                'observation_tails="student" weighs each value on its own, so R must be '
                'diagonal. Use R="diagonal", R="isotropic" or a diagonal matrix.'
            )
        return Q, R

    def linear_model(self, diagonal_R: bool) -> LinearModel:
        parts = (self.linear_coefficients, self.linear_Q, self.linear_R)
        coefficients, Q, R = map(precise, parts)
        return LinearModel(coefficients, Q, R, diagonal_R)

    def bind(
        self,
        series: Series,
        forms: tuple[CovarianceForm, CovarianceForm],
        memory: int,
        leave_out: bool = False,
    ) -> StateSpace:
        """Give a smoother the current estimates. `leave_out` is for the series being fitted."""
        local_noise = self.local_noise

        def transition(cloud: Tensor, times: Tensor) -> Tensor:
            covariates = series.covariates if self.dynamics.standardized else series.raw_covariates
            return self.step_means(cloud, covariates[times], times if leave_out else None)

        def noise_scale(cloud: Tensor, times: Tensor) -> Tensor:
            assert local_noise is not None
            return local_noise(cloud, series.covariates[times])

        return StateSpace(
            transition=transition,
            Q=self.standard_Q,
            R=self.standard_R,
            diagonal_Q=forms[0].diagonal,
            diagonal_R=forms[1].diagonal,
            memory=memory,
            noise_scale=None if local_noise is None else noise_scale,
            H_function=self.standard_H(),
            tails=self.tails,
            built_in=type(self.dynamics) is AnchoredLLR and self.H_callable is None,
            expensive=self.dynamics.expensive,
        )

    def bind_linear(self, space: StateSpace, series: Series) -> StateSpace:
        """Return `space` with the linear start in the place of m, Q and R."""

        def transition(cloud: Tensor, times: Tensor) -> Tensor:
            inputs = with_covariates(cloud, series.covariates[times])
            return apply_linear(self.linear_coefficients, inputs).view_as(cloud)

        return replace(
            space, transition=transition, Q=self.linear_Q, R=self.linear_R, noise_scale=None
        )

    def step_means(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        """Apply m to a standardised cloud, whichever units the dynamics work in."""
        if self.dynamics.standardized:
            return self.dynamics.predict(cloud, covariates, times)
        scale, dtype = self.encoder.states, self.dtype_for(self.dynamics, self.encoder.user_dtype)
        states, covariates = (
            placed(x, self.device, dtype) for x in (scale.restore(cloud), covariates)
        )
        means = scale.standardize(self.dynamics.predict(states, covariates, times))
        return placed(means, cloud.device, cloud.dtype)

    def refit(self, catalog: Catalog, series: Series) -> None:
        if not self.dynamics.standardized:
            dtype = self.dtype_for(self.dynamics, self.encoder.user_dtype)
            catalog = replace(
                catalog,
                paths=placed(self.encoder.states.restore(catalog.paths), self.device, dtype),
                covariates=placed(series.raw_covariates, self.device, dtype),
            )
        self.dynamics.refit(catalog)

    def standard_H(self) -> Callable[[Tensor], Tensor] | None:
        if self.H_callable is None:
            return None
        encoder = self.encoder

        def observe(states: Tensor) -> Tensor:
            rows = encoder.states.restore(states.flatten(0, -2))
            values = self._call_H(rows, encoder.user_dtype, len(encoder.observations))
            values = encoder.observations.standardize(values).unflatten(0, states.shape[:-1])
            return placed(values, states.device, states.dtype)

        return observe

    def dtype_for(self, function: Any, data_dtype: torch.dtype) -> torch.dtype:
        """The user's code is called in the float type of its parameters, or else of the data."""
        parameters = function.parameters() if isinstance(function, nn.Module) else ()
        default = torch.float32 if self.device.type == "mps" else data_dtype
        return next((parameter.dtype for parameter in parameters), default)

    def _call_H(self, rows: Tensor, data_dtype: torch.dtype, width: int) -> Tensor:
        function = self.H_callable
        assert function is not None
        remedy = (
            f"H must map states of shape (n, {rows.shape[1]}) to a tensor of shape (n, {width}). "
            "If the state has another size, give it as state_dim=."
        )
        try:
            values = function(placed(rows, self.device, self.dtype_for(function, data_dtype)))
        except (IndexError, RuntimeError) as error:
            raise InputError(f"{remedy} It failed with: {error}") from error
        shapes = [(len(rows), width), (len(rows),)] if width == 1 else [(len(rows), width)]
        if not isinstance(values, Tensor) or values.shape not in shapes:
            raise InputError(f"{remedy} It returned {getattr(values, 'shape', type(values))}.")
        return values.reshape(len(rows), width)
