"""The observation without an H: each column shows one component of the state, drift and all."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.model.conditioning import Conditioning
from torchnpsem.model.observation import Observation
from torchnpsem.model.trend import DriftLaw, Trend
from torchnpsem.runtime import eye, host, precise
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.law import Law, PathSummary
from torchnpsem.ssm.rows import Filtered
from torchnpsem.ssm.statespace import StateSpace

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


class Direct(Observation):
    def in_state(self, share: Any) -> Any:
        return share

    def mistaken(self, variances: Array, states: Array, series: Series, rows: Any) -> float:
        """The state is their sum."""
        return 0.0

    def ties(self, Q: Tensor) -> Tensor:
        """Columns whose shocks go together share a volatility, which a gap then takes."""
        if not len(Q):  # A start has none yet.
            return eye(Q, len(self.encoder.observations))
        return Q.square() / Q.diagonal().outer(Q.diagonal())

    def known_terms(self, trend: Trend, series: Series) -> tuple[Array, Array]:
        if series.terms is None:
            return super().known_terms(trend, series)
        design = host(series.terms)
        return design, design @ host(trend.baseline.weights)

    def stand_ins(self, model: Model, columns: list[Column]) -> list[Column]:
        return model.transition.stand_ins(model, columns)

    def follows_tangent(self, model: Model) -> bool:
        return model.transition.needs_tangent(model.trend)

    def tangents(self, space: StateSpace, rows: Tensor, times: Tensor) -> Tensor:
        (means, scales), size = space.moments(rows.unsqueeze(1), times), len(space.Q)
        slopes = space.transition.slopes(rows, times).expand(len(means), -1, -1)
        own = slopes.unflatten(2, (-1, size)).diagonal(0, 1, 3)
        variances = space.Q.diagonal() * (torch.ones_like(means) if scales is None else scales) ** 2
        return torch.cat([own, rows.unflatten(1, (-1, size)), means, variances], 1)

    def tangents_along(
        self, space: StateSpace, rows: Tensor, times: Tensor, path: Tensor
    ) -> Tensor:
        """x is left open, and makes up for the drift, so the state stays where it was."""
        return self.tangents(space, rows, times)

    def opened(self, given: Conditioning) -> Conditioning:
        return given

    def modelled(self, states: Tensor) -> Tensor:
        if not self._transforms:
            return super().modelled(states)
        parts = zip(self.measures, precise(states).unbind(-1), strict=True)
        return torch.stack([measure.transform(values) for measure, values in parts], -1)

    def restored(self, states: Tensor) -> Tensor:
        if not self._transforms:
            return super().restored(states)
        parts = zip(self.measures, precise(states).unbind(-1), strict=True)
        return torch.stack([measure.transform.back(values) for measure, values in parts], -1)

    @property
    def _transforms(self) -> bool:
        return any(measure.transform.power != 1 for measure in self.measures)

    def variance_from_R(self, model: Model) -> Tensor | float:
        """It matters where R came out near zero.

        If the noise is R' and the filter takes it for R, its squared error grows by
        (R' - R) (1 - 2 R / S), where S is that of a prediction.
        """
        if not model.uncertainty:
            return 0.0
        Q, R, drawn = model.Q.diagonal(), self.R.diagonal(), model.uncertainty.R.diagonal(0, 1, 2)
        return precise((drawn.mean(0) - R).clamp_min(0) * ((Q - R) / (Q + R)).clamp_min(0))

    def summarised(
        self,
        model: Model,
        summary: PathSummary,
        drift: DriftLaw,
        given: Conditioning,
        generator: torch.Generator,
    ) -> PathSummary:
        mean, variance, samples = (
            summary.mean + drift.mean,
            summary.variance + drift.variance,
            summary.samples,
        )
        if model.noise.volatilities:
            samples = samples + drift.samples(samples, generator)
            excess = [own.excess**self.tails.is_gaussian for own in model.noise.volatilities]
            samples.lerp_(mean.to(samples), 1 - samples.new_tensor(excess).sqrt())
        law = self.smoothed_law(model, given, mean, variance, samples, generator)
        return replace(summary, mean=mean, variance=variance, samples=samples, law=law)

    def filtered_law(self, model: Model, found: Filtered, series: Series) -> Law:
        shown = found._replace(signal_mean=found.mean, signal_variance=found.variance)
        return super().filtered_law(model, shown, series)

    def law(self, model: Model, *parts: Any, **named: Any) -> Law:
        return replace(super().law(model, *parts, **named), of_state=bool(model.noise.volatilities))
