"""A state with lags or seasons: a vector autoregression (VAR) about a baseline, and a correction.

    x_t = baseline_t + A (history - its baseline) + B terms_t + strength x correction(inputs_t)

The baseline is linear in the `Terms`. The inputs are a few projections of the history, and a few
terms. This module alone knows how a history becomes those.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.modules import Note, Stored
from torchnpsem.runtime import chunks
from torchnpsem.ssm.dynamics import over_histories
from torchnpsem.ssm.terms import Terms
from torchnpsem.ssm.transition import Transition, slopes_of


@dataclass(frozen=True)
class Forcing:
    """All of m that does not depend on the state, for each step of one series."""

    offsets: Tensor  # (T, d): the linear prediction from a history of zeros
    shifts: Tensor  # (T, k): the projections of such a history
    known: Tensor  # (T, c): the correction's other inputs


class VAR(Stored):
    order = Note[int]()
    seasons = Note[list[float]]()  # the periods that the user is told of, in steps
    origins = Note[list[float]]()  # where each sequence that was fitted on begins
    end = Note[float]()  # the step after the last of them
    strength = Note[float]()
    varies = Note[bool]()  # whether the correction scales Q too
    own_network = Note[bool]()  # whether the correction is `FoldNetworks`, not the user's dynamics
    needs_particles = Note[bool | None]()  # whether a Gaussian smoother proved poor
    _terms = Note[dict[str, Any]]("terms")

    baseline: Tensor  # (F, d)
    baseline_errors: Tensor  # (K, F, d): draws of its error
    weights: Tensor  # (d, order d + G): A, then B on the `direct` terms
    ridges: Tensor  # likewise
    persistence: Tensor  # (d,): a lead-in follows a first-order model about the baseline
    spread: Tensor  # (d,): its standard deviation
    Q: Tensor  # (d, d): of the linear model alone
    R: Tensor  # (p, p)
    pool: Tensor  # (order d + d, k): from a history and the linear prediction to the projections
    centre: Tensor  # (k,)
    picks: Tensor  # (F, c): from the terms to the other inputs

    def __init__(self) -> None:
        names = ("baseline", "weights", "ridges", "persistence", "spread", "Q", "R")
        super().__init__(*names, "baseline_errors", "pool", "centre", "picks")

    @property
    def terms(self) -> Terms:
        return Terms(**self._terms)

    @property
    def follows_time(self) -> bool:
        """Whether a sequence's place in time matters."""
        return bool(self.terms.frequencies or self.terms.degree or self.terms.month_days)

    @property
    def lags(self) -> Tensor:
        """A, (d, order d)."""
        return self.weights[:, : self.order * len(self.weights)]

    @property
    def projection(self) -> Tensor:
        """The slopes (order d, k) of the projections in the history."""
        size = len(self.weights)
        return self.pool[:-size] + self.lags.T @ self.pool[-size:]

    def but(self, terms: Terms | None = None, /, **changes: Any) -> Self:
        """Return a copy with some buffers or notes changed. Tensors go where its own are."""
        changed = self.shallow_copy()
        for name, value in (changes | ({"_terms": asdict(terms)} if terms else {})).items():
            setattr(changed, name, value.to(self.Q) if isinstance(value, Tensor) else value)
        return changed

    def along(self, path: Tensor) -> Tensor:
        """Apply the lags at every step of a path (T, d)."""
        return over_histories(path, self.lags.T)

    def offsets(self, series: Series) -> Tensor:
        assert series.terms is not None and series.lead_in is not None
        baseline, direct = series.terms @ self.baseline, series.terms[:, self.terms.direct]
        main = direct @ self.weights[:, -direct.shape[1] :].T
        main = main - self.along(baseline)
        leading = -self.persistence * baseline.roll(1, 0)
        return baseline + leading.where(series.lead_in.unsqueeze(1), main)

    def forcing(self, series: Series) -> Forcing:
        assert series.terms is not None
        offsets, size, columns = self.offsets(series), len(self.weights), self.terms.trend
        if not self.pool.numel():
            return Forcing(offsets, offsets[:, :0], offsets[:, :0])
        # A correction learned at one level of a trend must hold at the next.
        trend = series.terms[:, columns] @ self.baseline[columns]
        shifts = (offsets - trend) @ self.pool[-size:] - self.centre
        if self.terms.degree:
            shifts = shifts - over_histories(trend, self.pool[:-size])
        known = series.terms @ self.picks if self.picks.ndim == 2 else series.covariates
        return Forcing(offsets, shifts, known)


def led_in(series: Series, order: int) -> tuple[Series, Tensor, Tensor]:
    """Put `order` unobserved steps before each sequence.

    Also returns, for each new step, the number of its sequence and its place in it.
    """
    firsts = series.starts.nonzero().squeeze(1)
    padded_firsts = firsts + order * torch.arange(len(firsts), device=firsts.device)
    times = torch.arange(len(series) + order * len(firsts), device=firsts.device)
    sequences = torch.bucketize(times, padded_firsts, right=True) - 1
    places = times - padded_firsts[sequences] - order
    taken = series.map(lambda part: part[firsts[sequences] + places.clamp_min(0)])
    taken = taken.without((places < 0).unsqueeze(1))
    return replace(taken, starts=places == -order, lead_in=places < 0), sequences, places


def laid_out(
    series: Series, terms: Terms, order: int, origins: list[float], turns: Tensor | None = None
) -> Series:
    """Give a series its lead-in and terms. `turns` (sequences, K) are added to the phases."""
    series, sequences, places = led_in(series, order)
    sequences, like = sequences.cpu(), series.values
    positions = torch.tensor(origins, dtype=torch.float64)[sequences] + places.cpu()
    timed = [
        terms.of_time(positions[run], None if turns is None else turns[sequences[run]]).to(like)
        for run in chunks(len(series), 4 * len(terms.frequencies), positions.device)
    ]
    return _with_terms(series, terms, torch.cat(timed))


def laid_out_as(series: Series, terms: Terms, order: int, placed: Series) -> Series:
    """Lay a series out at the times of one that is already `placed`."""
    assert placed.terms is not None
    return _with_terms(led_in(series, order)[0], terms, placed.terms[:, terms.driven.stop :])


def _with_terms(series: Series, terms: Terms, timed: Tensor) -> Series:
    driven = terms.of_covariates(series.covariates[:, : len(terms.knots)], series.starts)
    return replace(series, terms=torch.cat([driven, timed], 1))


@dataclass(frozen=True, eq=False)
class LaggedTransition:
    plain: Transition  # the dynamics, their units, and whether times are left out
    var: VAR
    forcing: Forcing
    lags: Tensor  # (d, order d): the VAR's own, or a draw near them
    projection: Tensor  # (order d, k)
    lead_in: Tensor  # (T,), bool
    lead_in_scale: Tensor  # (d,): the factors on Q's deviations there
    terms: Tensor | None  # (T, F)

    @classmethod
    def bind(
        cls,
        plain: Transition,
        var: VAR,
        series: Series,
        Q: Tensor,
        weights: Tensor | None = None,
        baseline: Tensor | None = None,
    ) -> Self:
        """`weights` and `baseline` are drawn errors of the fit. They move the linear part alone."""
        assert series.lead_in is not None
        forcing, drawn = var.forcing(series), var
        if weights is not None and baseline is not None:
            drawn = var.but(weights=var.weights + weights, baseline=var.baseline + baseline)
            forcing = replace(forcing, offsets=drawn.offsets(series))
        scale = var.spread * ((1 - var.persistence.square()) / Q.diagonal()).sqrt()
        projection = var.projection if var.pool.numel() else var.pool
        return cls(plain, var, forcing, drawn.lags, projection, series.lead_in, scale, series.terms)

    @cached_property
    def baseline(self) -> Tensor:
        assert self.terms is not None
        return self.terms @ self.var.baseline

    @property
    def is_linear(self) -> bool:
        return self.plain.dynamics.history != "own" and not self.var.strength

    def __call__(self, cloud: Tensor, times: Tensor) -> Tensor:
        return self.moments(cloud, times)[0]

    def moments(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next states' means, and the factors on Q's deviations, each (B, N, d)."""
        var, offsets = self.var, self.forcing.offsets[times].unsqueeze(1)
        means, scales = self._onward(cloud, times)
        scales = scales if var.varies and scales is not None else torch.ones_like(means)
        lead_in = self.lead_in[times, None, None]
        leading = torch.addcmul(offsets, var.persistence, cloud[..., -len(self.lags) :])
        return leading.where(lead_in, means), self.lead_in_scale.where(lead_in, scales)

    def _onward(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        """Do as `moments`, as if there were no lead-in."""
        if self.plain.dynamics.history == "own":
            return self.plain(cloud, times), None
        var, cloud = self.var, cloud.contiguous()
        means = cloud @ self.lags.T + self.forcing.offsets[times].unsqueeze(1)
        if not (var.strength or var.varies):
            return means, None
        correction, scales = self._correction(self.inputs(cloud, times), times)
        return means.add(correction, alpha=var.strength), scales

    def inputs(self, cloud: Tensor, times: Tensor) -> Tensor:
        return cloud @ self.projection + self.forcing.shifts[times].unsqueeze(1)

    def linear_slopes(self, times: Tensor) -> Tensor:
        """Return those (B, d, order d) of all but the correction, in a lead-in too."""
        persistence = self.var.persistence.diag()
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
        return self.lags + inner @ (self.var.strength * self.projection.T)

    def view(self, history: Tensor, following: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Turn histories (n, S, order d) and their successors into what a correction learns."""
        linear = history @ self.lags.T + self.forcing.offsets[times].unsqueeze(1)
        return self.inputs(history, times), following - linear

    def _correction(self, inputs: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        left_out = times if self.plain.leave_out else None
        return self.plain.dynamics.predict_with_scale(inputs, self.forcing.known[times], left_out)
