"""A state with lags or seasons: a vector autoregression (VAR) about a baseline, and a correction.

    x_t = baseline_t + A (history - its baseline) + B terms_t + strength x correction(inputs_t)

The baseline is linear in the `Terms`. The inputs are a few projections of the history, and a few
terms. This module alone knows how a history becomes those.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.modules import Note, Stored
from torchnpsem.runtime import precise
from torchnpsem.ssm.baseline import Baseline
from torchnpsem.ssm.dynamics import ending_at, over_histories
from torchnpsem.ssm.gaussian import inverse_of, root_of
from torchnpsem.ssm.transition import BoundMap, Core, slopes_of


@dataclass(frozen=True)
class Forcing:
    """All of m that does not depend on the state, for each step of one series."""

    offsets: Tensor  # (T, d): the linear prediction from a history of zeros
    shifts: Tensor  # (T, k): the projections of such a history
    known: Tensor  # (T, c): the correction's other inputs


class VAR(Stored):
    order = Note[int]()
    strength = Note[float]()
    varies = Note[bool]()  # whether the correction scales Q too
    own_network = Note[bool]()  # whether the correction is `FoldNetworks`, not the user's dynamics
    needs_particles = Note[bool | None]()  # whether a Gaussian smoother proved poor

    weights: Tensor  # (d, order d + G): A, then B on the `direct` terms
    ridges: Tensor  # likewise
    Q: Tensor  # (d, d): of the linear model alone
    R: Tensor  # (p, p)
    pool: Tensor  # (order d + d, k): from a history and the linear prediction to the projections
    centre: Tensor  # (k,)
    picks: Tensor  # (F, c): from the terms to the other inputs

    def __init__(self) -> None:
        super().__init__("weights", "ridges", "Q", "R", "pool", "centre", "picks")

    @property
    def lags(self) -> Tensor:
        """A, (d, order d)."""
        return self.weights[:, : self.order * len(self.weights)]

    @property
    def projection(self) -> Tensor:
        """The slopes (order d, k) of the projections in the history."""
        size = len(self.weights)
        return self.pool[:-size] + self.lags.T @ self.pool[-size:]

    def along(self, path: Tensor) -> Tensor:
        """Apply the lags at every step of a path (T, d)."""
        return over_histories(path, self.lags.T)

    def offsets(self, baseline: Baseline, series: Series) -> Tensor:
        assert series.terms is not None and series.lead_in is not None
        level, direct = baseline.along(series), series.terms[:, baseline.terms.direct]
        main = direct @ self.weights[:, -direct.shape[1] :].T
        main = main - self.along(level)
        leading = -baseline.persistence * level.roll(1, 0)
        return level + leading.where(series.lead_in.unsqueeze(1), main)

    def forcing(self, baseline: Baseline, series: Series) -> Forcing:
        assert series.terms is not None
        offsets, size, columns = (
            self.offsets(baseline, series),
            len(self.weights),
            baseline.terms.trend,
        )
        if not self.pool.numel():
            return Forcing(offsets, offsets[:, :0], offsets[:, :0])
        # A correction learned at one level of a trend must hold at the next.
        trend = series.terms[:, columns] @ baseline.weights[columns]
        shifts = (offsets - trend) @ self.pool[-size:] - self.centre
        if baseline.terms.degree:
            shifts = shifts - over_histories(trend, self.pool[:-size])
        known = series.terms @ self.picks if self.picks.ndim == 2 else series.covariates
        return Forcing(offsets, shifts, known)


# A correction that leaves more of the linear model's Q than this opens no second route.
CURVED_SHARE = 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class LaggedMap(BoundMap):
    var: VAR
    baseline: Baseline
    series: Series
    forcing: Forcing
    lags: Tensor  # (d, order d): the VAR's own, or a draw near them
    projection: Tensor  # (order d, k)
    lead_in_scale: Tensor  # (d,): the factors on Q's deviations there

    has_scales = is_slow = True

    @property
    def order(self) -> int:
        return self.var.order

    @property
    def varies(self) -> bool:
        return self.var.varies

    @property
    def persistence(self) -> Tensor:
        return self.baseline.persistence

    @property
    def lead_in(self) -> Tensor:
        return self.series.unpaired

    @property
    def corrects(self) -> bool:
        """Whether the dynamics add to the VAR. Otherwise they are the whole of m."""
        return self.dynamics.history != "own"

    @cached_property
    def levels(self) -> Tensor:
        return self.baseline.along(self.series)

    @property
    def core(self) -> Core:
        if not self.corrects:
            return super().core

        def call(inputs: Tensor, times: Tensor) -> Tensor:
            return torch.cat([x for x in self._correction(inputs, times) if x is not None], 2)

        outputs = len(self.lags) * (1 + self.dynamics.scales_noise)
        return Core(self.projection.shape[1:], outputs, self.forcing.known, call)

    def __call__(self, cloud: Tensor, times: Tensor) -> Tensor:
        return self.moments(cloud, times, None)[0]

    def moments(self, cloud: Tensor, times: Tensor, scales: Tensor | None) -> tuple[Tensor, Tensor]:
        offsets, (means, own) = self.forcing.offsets[times].unsqueeze(1), self._onward(cloud, times)
        own = own if self.varies and own is not None else torch.ones_like(means)
        lead_in, own = self.lead_in[times, None, None], own if scales is None else own * scales
        leading = torch.addcmul(offsets, self.persistence, cloud[..., -len(self.lags) :])
        return leading.where(lead_in, means), self.lead_in_scale.where(lead_in, own)

    def _onward(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        """Do as `moments`, as if there were no lead-in."""
        if not self.corrects:
            return super().__call__(cloud, times), None
        var, cloud = self.var, cloud.contiguous()
        means = cloud @ self.lags.T + self.forcing.offsets[times].unsqueeze(1)
        if not (var.strength or var.varies):
            return means, None
        correction, scales = self._correction(self.inputs(cloud, times), times)
        return means.add(correction, alpha=var.strength), scales

    def inputs(self, cloud: Tensor, times: Tensor) -> Tensor:
        return cloud @ self.projection + self.forcing.shifts[times].unsqueeze(1)

    def slopes(self, history: Tensor, times: Tensor) -> Tensor:
        if self.is_linear:
            return self.lags.unsqueeze(0)
        if not self.corrects:
            return slopes_of(lambda cloud: self._onward(cloud, times)[0], history, False)
        inputs = self.inputs(history.unsqueeze(1), times).squeeze(1)
        inner = slopes_of(
            lambda cloud: self._correction(cloud, times)[0], inputs, self.dynamics.differentiable
        )
        return self.lags + inner @ (self.var.strength * self.projection.T)

    def probing(self, covariance: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """A correction sees only a few projections of the history, so only those are probed."""
        if not self.corrects:
            return super().probing(covariance, times)
        lags = precise(self.leading_lags.where(self.lead_in[times, None, None], self.lags))
        if self.is_linear:
            return covariance[:, :0], covariance[:, :0], lags
        projection = precise(self.projection).T
        across = projection @ covariance
        inverse = inverse_of(root_of(across @ projection.T))
        directions, whitener = inverse @ across, inverse @ projection
        return directions, whitener, lags - lags @ directions.mT @ whitener

    @cached_property
    def leading_lags(self) -> Tensor:
        return pad(self.persistence.diag(), (self.lags.shape[1] - len(self.lags), 0))

    def is_far_from_linear(self, Q: Tensor) -> bool:
        if self.is_linear or not self.corrects:
            return not self.is_linear
        return bool((Q.diagonal() < CURVED_SHARE * self.var.Q.diagonal()).any())

    def anomalies(self, history: Tensor, times: Tensor) -> Tensor:
        levels = precise(ending_at(self.levels, times - 1, self.order))
        return (history - levels) * precise(~self.lead_in[times, None])

    def view(self, history: Tensor, following: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Turn histories (n, S, order d) and their successors into what a correction learns."""
        linear = history @ self.lags.T + self.forcing.offsets[times].unsqueeze(1)
        return self.inputs(history, times), following - linear

    def _correction(self, inputs: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        left_out = times if self.leave_out else None
        return self.dynamics.predict_with_scale(inputs, self.forcing.known[times], left_out)
