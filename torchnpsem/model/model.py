"""All that a fit estimates, as one value. A step of EM takes one and returns another.

    x_t = transition(past, z_t) + noise,    y_t ~ observation(x_t, trend_t)

Tensors are standardised, and on the model's device.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Self

import torch
from torch import Tensor

from torchnpsem.data.encoding import Encoder
from torchnpsem.data.series import Series
from torchnpsem.model.conditioning import Conditioning
from torchnpsem.model.noise import ProcessNoise, Shocks
from torchnpsem.model.observation import Observation
from torchnpsem.model.transition import Transition
from torchnpsem.model.trend import Trend
from torchnpsem.model.uncertainty import CERTAIN, Uncertainty
from torchnpsem.sampling import host_generator
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.dynamics import Catalog, Estimator
from torchnpsem.ssm.noise import Forms
from torchnpsem.ssm.statespace import NoiseScale, StateSpace
from torchnpsem.ssm.transition import LinearModel


@dataclass(frozen=True, eq=False)
class Model:
    transition: Transition
    noise: ProcessNoise
    trend: Trend
    observation: Observation
    uncertainty: Uncertainty = CERTAIN  # no draws, until the fit has ended

    def but(self, **changes: Any) -> Self:
        """Return it with some components changed, or some of their fields. No two share a name."""
        parts = {name: changes.pop(name, part) for name, part in vars(self).items()}
        for name in COMPONENTS if changes else ():
            if own := changes.keys() & parts[name].__dataclass_fields__.keys():
                parts[name] = replace(parts[name], **{key: changes.pop(key) for key in own})
        return type(self)(**parts, **changes)

    @property
    def dynamics(self) -> Estimator:
        return self.transition.dynamics

    @property
    def order(self) -> int:
        return self.transition.order

    @property
    def strength(self) -> float:
        return self.transition.strength

    @property
    def Q(self) -> Tensor:
        return self.noise.Q

    @property
    def R(self) -> Tensor:
        return self.observation.R

    @property
    def encoder(self) -> Encoder:
        return self.observation.encoder

    @property
    def forms(self) -> Forms:
        return Forms(self.noise.Q_form, self.observation.R_form)

    @property
    def shown_forms(self) -> Forms:
        """Those for a linear model of what a smoother is shown."""
        return Forms(self.noise.Q_form, self.observation.shown_noise[1])

    @property
    def needs_particles(self) -> bool:
        bent = self.strength or self.transition.varies or self.noise.local.varies
        return self.transition.needs_particles and bool(
            bent or not self.observation.is_linear_gaussian
        )

    def linear_start(self) -> LinearModel:
        return self.transition.linear.in_float64(self.forms.R.diagonal)

    def columns(self, linear: bool = False) -> list[Column]:
        """Gather each column's own model: the one that suits m's tangent, or its `linear` lags."""
        trend, noise = self.trend, self.noise
        parts = (
            (trend.linear_drifts, noise.linear_volatilities)
            if linear
            else (trend.drifts, noise.volatilities)
        )
        columns = [
            Column(**vars(drift), volatility=volatility, measure=measure)
            for drift, volatility, measure in zip(*parts, self.observation.measures, strict=False)
        ]
        return self.observation.stand_ins(self, columns)

    def with_columns(self, columns: Sequence[Column]) -> Self:
        drifts, volatilities = tuple(c.drift for c in columns), tuple(c.volatility for c in columns)
        return self.but(
            drifts=drifts,
            linear_drifts=drifts,
            volatilities=volatilities,
            linear_volatilities=volatilities,
            measures=tuple(column.measure for column in columns),
        )

    @property
    def follows_tangent(self) -> bool:
        """Whether the columns' filters take m's tangent for their lags."""
        return bool(self.trend.drifts) and self.observation.follows_tangent(self)

    def laid_out(self, series: Series, origins: list[float], turns: Tensor | None = None) -> Series:
        """Place each sequence in time, from its origin."""
        return self.transition.laid_out(series, self.trend.baseline, origins, turns)

    def condition(
        self,
        series: Series,
        path: Tensor | None = None,
        generator: torch.Generator | None = None,
        leave_out: bool = False,
    ) -> Conditioning:
        """Take the drift's mean given all the values; with a `generator`, a draw.

        `path` is one of x, for m's tangent. A series that is conditioned already stays as it is.
        """
        if not self.trend.drifts or series.drift is not None:
            return Conditioning(self, series)
        rng = None if generator is None else host_generator(generator)
        return Conditioning.of(self, series, path, rng, leave_out)

    def bind(self, series: Series, memory: int, leave_out: bool = False) -> StateSpace:
        """Return all that a smoother sees. `leave_out` is for the series being fitted."""
        observation, (R, form) = self.observation, self.observation.shown_noise
        return StateSpace(
            self.transition.bind(self, series, leave_out),
            NoiseScale(self.noise.local, series),
            observation.sensor,
            observation.shown_tails,
            self.Q,
            R,
            self.noise.Q_form.diagonal,
            form.diagonal,
            memory,
            self.transition.locality,
        )

    def drawn(self, draw: int) -> Self:
        """Return one draw of what the fit has left uncertain."""
        if not (found := self.uncertainty):
            return self
        number = draw % len(found)
        errors = tuple(part[number] for part in (found.weights, found.baseline) if part.numel())
        return self.but(
            dynamics=self.dynamics.member(draw), Q=found.Q[number], R=found.R[number], errors=errors
        )

    def draws(
        self, series: Series, memory: int, first: int = 0, step: int = 1
    ) -> Iterator[StateSpace]:
        """Bind one draw after another. They share m, so it is compiled once for them all."""
        kept: dict[str, Any] = {}
        for draw in count(first, step):
            space = self.drawn(draw).bind(series, memory)
            yield replace(space, transition=replace(space.transition, kept=kept))

    def prepare(self, series: Series, generator: torch.Generator) -> tuple[StateSpace, Tensor]:
        return self.transition.prepare(self, series, generator)

    def filter(self, particles: int | None, seed: int, bands: bool = False) -> Filter:
        return self.transition.filter(self, particles, seed, bands)

    def linear_path(self, series: Series, generator: torch.Generator) -> Tensor:
        return self.transition.linear_path(self, series, generator)

    def linear_part(self) -> "Model":
        return self.transition.linear_part(self)

    def weakened(self, strength: float, varies: bool = False) -> "Model":
        return self.transition.weakened(self, strength, varies)

    def restarted(self, linear: Tensor, generator: torch.Generator) -> Self:
        return self.but(transition=self.transition.restarted(linear, generator))

    def refitted(self, catalog: Catalog, series: Series) -> Self:
        return self.but(transition=self.transition.refitted(self, catalog, series))

    def with_count_noise(self) -> Self:
        return self.but(observation=self.observation.with_count_noise())

    def with_Q_from(self, shocks: Shocks) -> Self:
        return self.but(noise=self.noise.learned_from(shocks))


COMPONENTS = ("transition", "noise", "trend", "observation")
