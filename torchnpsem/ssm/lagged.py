"""m with memory, bound to one series. Its clouds are histories, (B, N, order d)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.ssm.layout import Forcing, Layout
from torchnpsem.ssm.transition import Transition, slopes_of


@dataclass(frozen=True, eq=False)
class LaggedTransition:
    plain: Transition  # the dynamics, their units, and whether times are left out
    layout: Layout
    forcing: Forcing
    lags: Tensor  # (d, order d): the layout's own, or a draw near them
    projection: Tensor  # (order d, k)
    lead_in: Tensor  # (T,), bool
    lead_in_scale: Tensor  # (d,): the factors on Q's deviations there
    terms: Tensor | None  # (T, F)

    @classmethod
    def bind(
        cls,
        plain: Transition,
        layout: Layout,
        series: Series,
        Q: Tensor,
        weights: Tensor | None = None,
        baseline: Tensor | None = None,
    ) -> Self:
        """`weights` and `baseline` are drawn errors of the fit. They move the linear part alone."""
        assert series.lead_in is not None
        forcing, drawn = layout.forcing(series), layout
        if weights is not None and baseline is not None:
            drawn = layout.but(
                weights=layout.weights + weights, baseline=layout.baseline + baseline
            )
            forcing = replace(forcing, offsets=drawn.offsets(series))
        scale = layout.spread * ((1 - layout.persistence.square()) / Q.diagonal()).sqrt()
        projection = layout.projection if layout.pool.numel() else layout.pool
        return cls(
            plain, layout, forcing, drawn.lags, projection, series.lead_in, scale, series.terms
        )

    @cached_property
    def baseline(self) -> Tensor:
        assert self.terms is not None
        return self.terms @ self.layout.baseline

    @property
    def is_linear(self) -> bool:
        return self.plain.dynamics.history != "own" and not self.layout.strength

    def __call__(self, cloud: Tensor, times: Tensor) -> Tensor:
        return self.moments(cloud, times)[0]

    def moments(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next states' means, and the factors on Q's deviations, each (B, N, d)."""
        layout, offsets = self.layout, self.forcing.offsets[times].unsqueeze(1)
        means, scales = self._onward(cloud, times)
        scales = scales if layout.varies and scales is not None else torch.ones_like(means)
        lead_in = self.lead_in[times, None, None]
        leading = torch.addcmul(offsets, layout.persistence, cloud[..., -len(self.lags) :])
        return leading.where(lead_in, means), self.lead_in_scale.where(lead_in, scales)

    def _onward(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        """Do as `moments`, as if there were no lead-in."""
        if self.plain.dynamics.history == "own":
            return self.plain(cloud, times), None
        layout, cloud = self.layout, cloud.contiguous()
        means = cloud @ self.lags.T + self.forcing.offsets[times].unsqueeze(1)
        if not (layout.strength or layout.varies):
            return means, None
        correction, scales = self._correction(self.inputs(cloud, times), times)
        return means.add(correction, alpha=layout.strength), scales

    def inputs(self, cloud: Tensor, times: Tensor) -> Tensor:
        return cloud @ self.projection + self.forcing.shifts[times].unsqueeze(1)

    def linear_slopes(self, times: Tensor) -> Tensor:
        """Return those (B, d, order d) of all but the correction, in a lead-in too."""
        persistence = self.layout.persistence.diag()
        leading = pad(persistence, (self.lags.shape[1] - len(persistence), 0))
        return leading.where(self.lead_in[times, None, None], self.lags)

    def slopes(self, history: Tensor, times: Tensor) -> Tensor:
        """Return the Jacobians (n, d, order d) at rows (n, order d); (1, d, order d) if linear."""
        dynamics = self.plain.dynamics
        if self.is_linear:
            return self.lags.unsqueeze(0)
        if dynamics.history == "own":
            return slopes_of(lambda cloud: self.plain(cloud, times), history, False)
        inputs = self.inputs(history.unsqueeze(1), times).squeeze(1)
        inner = slopes_of(
            lambda cloud: self._correction(cloud, times)[0], inputs, dynamics.differentiable
        )
        return self.lags + inner @ (self.layout.strength * self.projection.T)

    def view(self, history: Tensor, following: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Turn histories (n, S, order d) and their successors into what a correction learns."""
        linear = history @ self.lags.T + self.forcing.offsets[times].unsqueeze(1)
        return self.inputs(history, times), following - linear

    def _correction(self, inputs: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        left_out = times if self.plain.leave_out else None
        return self.plain.dynamics.predict_with_scale(inputs, self.forcing.known[times], left_out)
