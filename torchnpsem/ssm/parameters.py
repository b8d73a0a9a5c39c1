"""All that a fit estimates, as one value. A step of EM takes one and returns another.

`bind` gives a smoother the estimates themselves, or one draw of their uncertainty.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from torchnpsem.config import Observer
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.options import call_H, dtype_for
from torchnpsem.data.series import Series
from torchnpsem.modules import Stored
from torchnpsem.runtime import eye, placed, precise
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.decoder import Emission
from torchnpsem.ssm.dynamics import Catalog, Estimator
from torchnpsem.ssm.factors import FactorVAR, SharedTransition
from torchnpsem.ssm.noise import CovarianceForm, Forms, StudentTails
from torchnpsem.ssm.statespace import Locality, StateSpace
from torchnpsem.ssm.transition import LinearModel, Transition
from torchnpsem.ssm.var import VAR, LaggedTransition


class Uncertainty(Stored):
    """K draws, standardised. Each sweep of a smoothing, and each part of a forecast, takes one."""

    Q: Tensor  # (K, d, d)
    R: Tensor  # (K, p, p)
    weights: Tensor  # (K, d, W): added to the linear weights; empty where those are not estimated
    baseline: Tensor  # (K, F, d): added to the baseline; empty where there is none
    quantiles: Tensor  # (n, d + p): of the diagonals of Q and R, at (1 ... n) / (n + 1)

    def __init__(self) -> None:
        super().__init__("Q", "R", "weights", "baseline", "quantiles")

    def __len__(self) -> int:
        return len(self.Q)

    def bounds(self, level: float) -> Tensor:
        """Return the ends (2, d + p) of the variances' intervals."""
        place = max(round((1 - level) / 2 * (len(self.quantiles) + 1) - 1, 9), 0.0)
        rank, share, table = int(place), place % 1, self.quantiles
        return table[[rank, -1 - rank]].lerp(table[[rank + 1, -2 - rank]], share)


class VaryingNoise(Stored):
    """Maps a cloud (B, N, d) and its covariates (B, c) to factors (B, N, d) on Q's deviations."""

    def reset(self, path: Tensor, covariates: Tensor, generator: torch.Generator) -> None:
        raise NotImplementedError

    def refit(self, states: Tensor, covariates: Tensor, squares: Tensor) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Parameters:
    """Tensors are standardised, and on the model's device."""

    dynamics: Estimator  # m
    Q: Tensor  # (d, d)
    R: Tensor  # (p, p)
    local_noise: VaryingNoise | None
    tails: StudentTails | None
    linear: LinearModel  # the start, which also gives new data their first path
    last_state: Tensor  # (order d,): where simulations begin
    # Settled before the fit: the sets that Q and R lie in, the units, and H if it is a function.
    forms: Forms
    encoder: Encoder
    H_function: Observer | None
    var: VAR | None = None  # None for the paper's model: order 1, and no seasons
    uncertainty: Uncertainty | None = None  # None until the fit has ended
    locality: Locality | None = None  # None unless the state is a field
    columns: tuple[Column, ...] = ()  # each measured column's own model
    decoder: nn.Module | None = None  # a `LinearDecoder`, or the user's

    @property
    def emission(self) -> Emission:
        assert self.decoder is not None
        measures = tuple(column.measure for column in self.columns)
        return Emission(self.decoder, self.encoder, measures, self.R.diagonal())

    @property
    def smoothed_R(self) -> Tensor:
        """The noise that a smoother is told of. A decoder's pseudo-observations have unit noise."""
        if self.decoder is None:
            return self.R
        return eye(self.Q)

    @property
    def smoothed_forms(self) -> Forms:
        """Under a decoder: the forms for a linear model of its pseudo-observations."""
        return Forms(self.forms.Q, CovarianceForm("fixed", precise(self.smoothed_R), diagonal=True))

    @property
    def conditions(self) -> bool:
        """Whether the columns' models change what m is shown, and not only a measurement's band."""
        return bool(self.columns) and self.columns[0].lags is not None

    @property
    def shares(self) -> bool:
        """Whether it is the model of many columns, which meet only through factors."""
        return isinstance(self.var, FactorVAR)

    @property
    def sees_state(self) -> bool:
        """Whether each column shows one component of the state, with no H between."""
        return not self.encoder.through_H

    def transformed(self, states: Tensor) -> Tensor:
        """Turn states (..., d) in the user's units into standardised ones on the modelled scale."""
        if not (self.conditions and self.sees_state):
            return self.encoder.states.standardize(states)
        parts = zip(self.columns, precise(states).unbind(-1), strict=True)
        return torch.stack([column.measure.transform(values) for column, values in parts], -1)

    def untransformed(self, states: Tensor) -> Tensor:
        if not (self.conditions and self.sees_state):
            return self.encoder.states.restore(states)
        parts = zip(self.columns, precise(states).unbind(-1), strict=True)
        return torch.stack([column.measure.transform.back(values) for column, values in parts], -1)

    @property
    def hides_state(self) -> bool:
        """Whether the observations leave part of the state to the dynamics alone."""
        encoder = self.encoder
        return self.H_function is not None or len(encoder.states) > len(encoder.observations)

    def linear_start(self) -> LinearModel:
        return self.linear.in_float64(self.forms.R.diagonal)

    @property
    def order(self) -> int:
        return 1 if self.var is None else self.var.order

    @property
    def strength(self) -> float:
        """The share of m's nonlinear part that is kept."""
        if self.var is not None:
            return self.var.strength
        return 0.0 if self.dynamics.is_linear else getattr(self.dynamics, "strength", 1.0)

    @property
    def is_linear_gaussian(self) -> bool:
        if self.decoder is not None and not self.emission.is_gaussian():
            return False
        extras = (self.tails, self.local_noise, self.H_function)
        varies = self.var is not None and self.var.varies
        return not (self.strength or varies or any(extra is not None for extra in extras))

    @property
    def needs_particles(self) -> bool:
        if self.is_linear_gaussian or self.locality is not None:
            return False
        return self.var is None or bool(self.var.needs_particles)

    @property
    def can_be_weakened(self) -> bool:
        if self.dynamics.users_module is not None or self.shares:
            return False
        if self.var is None:
            return hasattr(self.dynamics, "weakened")
        return self.dynamics.history not in ("own", "none")

    def weakened(self, strength: float, varies: bool = False) -> "Parameters":
        """Return the model between its linear start (0) and its present (1).

        `varies` says whether a correction with lags goes on scaling Q.
        """
        linear, var, Q, R = self.linear, self.var, self.Q, self.R
        if var is None:
            whole: Any = self.dynamics
            weaker = replace(self, dynamics=whole.weakened(strength, linear.coefficients))
            plain_Q, plain_R, share = linear.Q, linear.R, 1 - strength
        else:
            poor = var.needs_particles and bool(strength or varies)
            weaker = replace(
                self, var=var.but(strength=strength, varies=varies, needs_particles=poor)
            )
            plain_Q, plain_R, share = var.Q, var.R, (1 - strength) ** 2
        if var is None and self.H_function is not None:
            return weaker  # The linear start saw only H's tangent, so its noise is no guide.
        # The linear start knows neither local noise nor heavy tails, so its Q or R would not fit.
        if self.local_noise is None:
            Q = Q.lerp(plain_Q, share)
        plain = self.tails is None and self.decoder is None
        if plain and (self.local_noise is None or var is not None):
            R = R.lerp(plain_R, share)
        return replace(weaker, Q=Q, R=R)

    def bind(
        self, series: Series, memory: int, leave_out: bool = False, draw: int | None = None
    ) -> StateSpace:
        """Give a smoother these estimates, or one `draw` of their uncertainty.

        `leave_out` is for the series being fitted.
        """
        local_noise, dynamics, drawn = self.local_noise, self.dynamics, self.uncertainty
        Q, R, weights, baseline = self.Q, self.smoothed_R, None, None
        own_code = dynamics.own_code or self.H_function is not None or self.decoder is not None
        if draw is not None and drawn is not None:
            dynamics, number = dynamics.member(draw), draw % len(drawn)
            Q, R = drawn.Q[number], drawn.R[number]
            weights, baseline = (
                part[number] if part.numel() else None for part in (drawn.weights, drawn.baseline)
            )

        def noise_scale(cloud: Tensor, times: Tensor) -> Tensor:
            states = cloud[..., -len(Q) :]
            local = 1.0 if local_noise is None else local_noise(states, series.covariates[times])
            pace = 1.0 if series.pace is None else series.pace[times].unsqueeze(1)
            return torch.as_tensor(local * pace).expand_as(states)

        covariates = series.covariates if dynamics.standardized else series.raw_covariates
        transition = Transition(dynamics, covariates, self.encoder, leave_out and not self.locality)
        lagged = None
        if self.var is None:
            transition = replace(transition, shift=weights, spans=series.spans)
        else:
            kind = SharedTransition if self.shares else LaggedTransition
            lagged = kind.bind(transition, self.var, series, Q, weights, baseline)
        plain = not (dynamics.needs_autograd or own_code or lagged)
        return StateSpace(
            transition=lagged or transition,
            Q=Q,
            R=R,
            diagonal_Q=self.forms.Q.diagonal,
            diagonal_R=self.forms.R.diagonal,
            memory=memory,
            noise_scale=None if local_noise is None and series.pace is None else noise_scale,
            H_function=self.standard_H(),
            tails=self.tails,
            built_in=plain,
            expensive=dynamics.expensive,
            lagged=lagged,
            locality=self.locality,
            own_code=own_code,
            is_linear=not self.strength,
            local_Q=local_noise is not None,
            emission=None if self.decoder is None else self.emission,
        )

    def draws(self, series: Series, memory: int, first: int = 0) -> Iterator[StateSpace]:
        """Bind one draw after another. They share m, so it is compiled once for them all."""
        kept: dict[str, Any] = {}
        for draw in count(first):
            space = self.bind(series, memory, draw=draw)
            if isinstance(space.transition, Transition):
                space = replace(space, transition=replace(space.transition, kept=kept))
            yield space

    def restarted(self, linear: Tensor, generator: torch.Generator) -> "Parameters":
        """Return these parameters with m begun afresh from linear coefficients (d, d + c + 1)."""
        dynamics = self.dynamics.fork()
        dynamics.reset(linear, generator)
        return replace(self, dynamics=dynamics)

    def refitted(self, catalog: Catalog, series: Series) -> "Parameters":
        """Return these parameters with m learned from `catalog`."""
        dynamics, device = self.dynamics.fork(), self.Q.device
        catalog, lagged = replace(catalog, order=self.order), self.bind(series, 1).lagged
        if isinstance(lagged, SharedTransition):
            catalog = lagged.examples(catalog, series, self.Q)
        elif lagged is not None and dynamics.history != "own":
            catalog = replace(catalog, covariates=lagged.forcing.known, view=lagged.view)
        elif not dynamics.standardized:
            dtype = dtype_for(dynamics, self.encoder.user_dtype, device)
            catalog = replace(
                catalog,
                paths=placed(self.encoder.states.restore(catalog.paths), device, dtype),
                covariates=placed(series.raw_covariates, device, dtype),
            )
        dynamics.refit(catalog)
        return replace(self, dynamics=dynamics)

    def standard_H(self) -> Observer | None:
        """Return the user's function H between standardised units, if there is one."""
        function, encoder, device = self.H_function, self.encoder, self.Q.device
        if function is None:
            return None

        def observe(states: Tensor) -> Tensor:
            rows = encoder.states.restore(states.flatten(0, -2))
            values = call_H(function, rows, len(encoder.observations), encoder.user_dtype, device)
            values = encoder.observations.standardize(values).unflatten(0, states.shape[:-1])
            return placed(values, states.device, states.dtype)

        return observe
