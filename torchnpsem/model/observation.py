"""The observation: how each column sees the state, with what noise, and what is recorded of that.

    signal_t = H x_t + drift_t,    y_t = measure(signal_t + N(0, R / w_t))

A column's `Measure` transforms, rounds, bounds or counts. The weights w make the tails.
`Direct` is the case without an H, and `decoded.py` puts a learned map in its place.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn
from torch.nn.functional import pad

from torchnpsem.data.encoding import Encoder
from torchnpsem.data.series import Series
from torchnpsem.model.conditioning import Conditioning, measured_values
from torchnpsem.model.sampled import Sampled, stretched
from torchnpsem.model.structural import with_dispersion_learned
from torchnpsem.model.trend import DriftLaw, Trend
from torchnpsem.model.uncertainty import Uncertainty
from torchnpsem.model.volatility import mean_volatility
from torchnpsem.runtime import cholesky, chunks, eye, host, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.column_passes import ColumnPass, extremes
from torchnpsem.ssm.column import Column, Volatility
from torchnpsem.ssm.law import ColumnLaw, Law, PathSummary
from torchnpsem.ssm.measure import BoxCox, Measure, alike_measures
from torchnpsem.ssm.noise import (
    FLOOR,
    CovarianceForm,
    R_from,
    noise_variances,
    residual_scatter,
    whiten,
)
from torchnpsem.ssm.rows import Filtered
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import GAUSSIAN, Tails
from torchnpsem.ssm.transition import slopes_of

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


# The tails move slowly, and estimating them reads from the device.
TAILS_EVERY = 5


@dataclass(frozen=True, eq=False)
class Observation:
    R: Tensor  # (p, p)
    R_form: CovarianceForm
    encoder: Encoder
    tails: Tails = GAUSSIAN
    measures: tuple[Measure, ...] = ()  # one for each column, or none
    H: Sensor = field(default_factory=Sensor)

    phase: ClassVar[str] = "noise"
    refuses: ClassVar[frozenset[str]] = frozenset()  # the options that are no use advising

    # What a smoother is shown

    @property
    def sensor(self) -> Sensor:
        return self.H

    @property
    def shown_noise(self) -> tuple[Tensor, CovarianceForm]:
        return self.R, self.R_form

    @property
    def shown_tails(self) -> Tails:
        return self.tails

    @property
    def is_linear_gaussian(self) -> bool:
        """Of the pseudo-observations, where the columns have such."""
        return self.tails.is_gaussian and self.H.is_linear

    @property
    def hides_state(self) -> bool:
        """Whether it leaves part of the state to the dynamics alone."""
        return not self.H.is_linear or len(self.encoder.states) > len(self.encoder.observations)

    def with_pseudo_observations(self, series: Series, values: Tensor, slack: Tensor) -> Series:
        """Take up those that each column's own filter has found."""
        return replace(series, values=values, slack=slack)

    def credited(self, own: Array, as_points: Array) -> Array:
        """Choose the columns' log-likelihoods that go with m's filter of the conditioned series.

        They are of the values themselves, or of their pseudo-observations.
        """
        return own

    def linearise(self, series: Series, paths: Tensor) -> Series:
        """Return a conditioned series as Gaussian pseudo-observations, about paths (S, T, d)."""
        return series

    def about_the_mode(self, model: Model, series: Series) -> Series:
        """Do as `linearise`, where no path is at hand."""
        return series

    def log_prob(self, space: StateSpace, series: Series, paths: Tensor) -> Tensor:
        """Return the mean of log p(y | x) over paths (S, T, d), but for a constant."""
        residuals = space.residuals(series, paths)
        given = space.R if series.known_R is None else series.known_R
        if self.tails.is_gaussian and (given.requires_grad or not space.diagonal_R):
            # Also where R is diagonal, since the entries beside the diagonal have a gradient.
            whitening = whiten(series, space.R, diagonal=False)
            whitened = whitening.matrix @ precise(residuals).permute(1, 2, 0)
            return whitening.log_normalizer.sum() - whitened.square().mean(2).sum() / 2
        variances = noise_variances(series, space.R)
        terms = self.tails.log_ratio_to_peak(residuals.square() / variances)
        return precise((terms.mean(0) - variances.log() / 2) * series.observed).sum()

    # Learning

    def m_step(self, model: Model, sampled: Sampled) -> Self:
        learned, passes = self._with_R_learned(model, sampled), sampled.passes
        sampled.scalars.update({f"tails/{name}": x for name, x in vars(learned.tails).items()})
        sampled.report_means(map(_figures, passes))
        if not any(found.steps.tangent and found.column.volatility.of_R for found in passes):
            return learned
        # The volatility now has a mean of one, so R takes up what it was.
        factors = [1 + (mean_volatility(p) - 1) * p.column.volatility.of_R for p in passes]
        roots = self.R.new_tensor(factors).sqrt()
        return replace(learned, R=self.R_form.estimate(learned.R * roots.outer(roots)).to(roots))

    def _with_R_learned(self, model: Model, sampled: Sampled) -> Self:
        """And its tails, and any dispersion."""
        series, recipe, old, form = sampled.series, sampled.recipe, self.R, self.R_form
        R, paths = old, sampled.sweep.paths
        if form.kind != "fixed":
            residuals = sampled.space.residuals(series, paths)
            scatter, counts = residual_scatter(series, residuals, old, form.diagonal)
            if recipe.inertia:
                scatter, counts = scatter + recipe.inertia * precise(old), counts + recipe.inertia
            R = R_from(scatter, counts, old, form)
            R = stretched(old, R, form) if recipe.accelerated else R

        def squares() -> Tensor:
            return replace(sampled.space, R=R).squared_residuals(series, paths[0])[series.observed]

        due = not (sampled.settles and sampled.iteration % TAILS_EVERY)
        measures = tuple(map(with_dispersion_learned, self.measures, sampled.passes))
        tails = self.tails.learned(squares) if due else self.tails
        return replace(self, R=R, tails=tails, measures=measures or self.measures)

    def finished(
        self, model: Model, series: Series, paths: Tensor, generator: torch.Generator
    ) -> Model:
        """Learn once more, from the paths of the last iterations together."""
        return model

    def uncertainty(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> Uncertainty:
        return model.transition.uncertainty(model, series, path, generator)

    def towards(self, R: Tensor, share: float) -> Self:
        """Move to a linear model's R. That knows no heavy tails, and would not suit them."""
        return replace(self, R=self.R.lerp(R, share)) if self.tails.is_gaussian else self

    def with_count_noise(self) -> Self:
        """A count's R is its variance at the column's usual value."""
        R = self.R.clone()
        for j, measure in enumerate(self.measures):
            if measure.counts:
                scale = measure.transform
                usual = scale.centre if scale.power == 1 else scale.anchor
                R[j, j] = max(measure.count_variance(usual) / scale.spread**2, 1e-6)
        return replace(self, R=R)

    @property
    def modules(self) -> dict[str, nn.Module]:
        """Those that a fit trains, by name."""
        return {}

    def in_words(self) -> list[str]:
        return []

    # Between the state and the columns

    def signals(self, cloud: Tensor, series: Series, times: Tensor) -> Tensor:
        """Return those (B, N, p) of a cloud (B, N, d) on the modelled scale, without the drift."""
        found = self.H(cloud, None if series.H is None else series.H[times])
        return found if series.centres is None else found + series.centres[times].unsqueeze(1)

    def in_state(self, share: Any) -> Any:
        """Return what a share (..., p) of the signals adds to the state."""
        return 0.0

    def mistaken(self, variances: Array, states: Array, series: Series, rows: Any) -> Array | float:
        """Return the variance that x (n, d) gains at some rows, making up for a drift's error."""
        if not variances.any():
            return 0.0
        points, times = (
            torch.from_numpy(states).to(self.R),
            torch.arange(len(series))[rows].to(self.R.device),
        )

        def gain(run: slice) -> Array:
            H = slopes_of(
                lambda cloud: self.signals(cloud, series, times[run]).to(cloud), points[run], False
            )
            return (host(_undone(H.nan_to_num(0.0))) ** 2 * variances[run, None]).sum(2)

        return np.concatenate(
            [
                *map(
                    gain,
                    chunks(len(states), 8 * variances[0].size * states.shape[1], self.R.device),
                )
            ]
        )

    def ties(self, Q: Tensor) -> Tensor:
        """Return (p, d) how far each column's volatility counts towards each component's."""
        return Q.new_ones(len(self.encoder.observations), 1)

    def pooled(self, volatilities: Tensor, worth: Tensor, Q: Tensor) -> Tensor:
        """Turn the columns' volatilities (T, p), each of some `worth`, into the state's."""
        ties = self.ties(Q).to(volatilities)
        return (worth * volatilities) @ ties / (worth @ ties)

    def known_terms(self, trend: Trend, series: Series) -> tuple[Array, Array]:
        """Return the terms (T, F) that the columns' components weigh, and their fixed baseline."""
        return np.ones((len(series), 1)), np.array([[own.centre for own in trend.drifts]])

    def stand_ins(self, model: Model, columns: list[Column]) -> list[Column]:
        """Return the columns with the best linear lags at hand."""
        return columns

    def follows_tangent(self, model: Model) -> bool:
        """Lags do for a transform or a count. What moves must be told from the state, by m."""
        moving = any(own.states for own in model.trend.drifts)
        return moving or any(own.is_on for own in model.noise.volatilities)

    def tangents(self, space: StateSpace, rows: Tensor, times: Tensor) -> Tensor:
        """Return for each column, at histories (n, order d), a table (n, 2 order + 2, p).

        It holds the signal's slopes in its own past, that past, its mean and its variance. A past
        signal moves the state by as little as it can.
        """
        series, size, ages = space.noise_scale.series, len(space.Q), torch.arange(-space.order, 1)
        means, scales = space.moments(rows.unsqueeze(1), times)
        states = torch.cat([rows, means[:, 0]], 1).view(-1, size)
        steps = (times.unsqueeze(1) + ages.to(times.device)).clamp_min(0).flatten()

        def signals(cloud: Tensor) -> Tensor:
            return self.signals(cloud, series, steps).to(cloud)

        H = slopes_of(signals, states, False).nan_to_num(0.0).unflatten(0, (len(rows), -1))
        slopes = space.transition.slopes(rows, times).unflatten(2, (-1, size)).transpose(1, 2)
        own = (H[:, -1:] @ slopes * _undone(H[:, :-1]).mT).sum(3)
        scaled = H[:, -1] if scales is None else H[:, -1] * scales
        along = signals(states.unsqueeze(1)).view(len(rows), len(ages), -1)
        return torch.cat([own, along, (scaled @ space.Q * scaled).sum(2).unsqueeze(1)], 1)

    def tangents_along(
        self, space: StateSpace, rows: Tensor, times: Tensor, path: Tensor
    ) -> Tensor:
        """Do so on a whole path (T, d). The signals are held there, as in a step of Gibbs's.

        A column's filter does not know how far the others and m pin the state. With that left open
        its drift would stray from step to step, and pass for noise.
        """
        steps = (
            (times.unsqueeze(1) + torch.arange(-space.order, 1, device=times.device))
            .clamp_min(0)
            .flatten()
        )
        signals = self.signals(path[steps].unsqueeze(1), space.noise_scale.series, steps).to(rows)
        table = pad(signals.view(len(rows), space.order + 1, -1), (0, 0, space.order, 0))
        return pad(table, (0, 0, 0, 1), value=FLOOR)

    def opened(self, given: Conditioning) -> Conditioning:
        """Undo that hold, for the drift's band."""
        return given.with_x_open()

    def modelled(self, states: Tensor) -> Tensor:
        """Turn states (..., d) in the user's units into standardised ones on the modelled scale."""
        return self.encoder.states.standardize(states)

    def restored(self, states: Tensor) -> Tensor:
        return self.encoder.states.restore(states)

    def states(self, paths: Tensor, drift: Tensor | None) -> Tensor:
        """Turn paths of x (..., T, d) under a drift into states in the user's units."""
        return self.restored(paths if drift is None else paths + self.in_state(drift))

    def on_own_axes(self, truth: Tensor | None) -> Tensor | None:
        """Return the true states, if a path can be held against them as it is."""
        return truth

    def comparable(self, truth: Tensor, path: Tensor) -> Tensor:
        """Return a path on the axes of the true states."""
        return path

    def variance_from_R(self, model: Model) -> Tensor | float:
        """Return what the uncertainty of R adds to the variance of a state that was just seen."""
        return 0.0

    # Results

    def summarised(
        self,
        model: Model,
        summary: PathSummary,
        drift: DriftLaw,
        given: Conditioning,
        generator: torch.Generator,
    ) -> PathSummary:
        """Add the law of a measurement.

        `summary` is of x, and covers the last steps of the series.
        """
        series = given.series
        times = series.without_lead_in(torch.arange(len(series), device=self.R.device))[
            -len(summary.mean) :
        ]
        signals = self.signals(summary.samples.transpose(0, 1), series, times).transpose(0, 1)
        mean, variance = precise(signals).mean(0), precise(signals).var(0, correction=0)
        if self.H.is_linear:  # The mean is then that of all paths, which are often many more.
            mean = self.signals(summary.mean.unsqueeze(1).to(signals), series, times)[:, 0].to(mean)
        moments = mean + drift.mean, variance + drift.variance
        signals = signals + drift.samples(signals, generator)
        return replace(summary, law=self.smoothed_law(model, given, *moments, signals, generator))

    def smoothed_law(
        self,
        model: Model,
        given: Conditioning,
        mean: Tensor,
        variance: Tensor,
        signals: Tensor,
        generator: torch.Generator,
    ) -> Law:
        series = given.series

        def own(part: Tensor) -> Tensor:
            return series.without_lead_in(part)[-len(mean) :]

        R = model.uncertainty.R.mean(0) if model.uncertainty else self.R
        noise = precise((R if series.known_R is None else own(series.known_R)).diagonal(0, -2, -1))
        if series.noise_factor is not None:
            noise = noise * precise(own(series.noise_factor))
        noise, ends = (noise * self.tails.widening).expand_as(mean), own(given.ends)
        return self.law(model, mean, variance, noise, ends, signals, generator.initial_seed())

    def filtered_law(self, model: Model, found: Filtered, series: Series) -> Law:
        """`found` is of the user's rows of `series`."""
        centres = 0.0 if series.centres is None else precise(series.without_lead_in(series.centres))
        mean, ends = found.signal_mean + centres, series.without_lead_in(self.ranges(series, True))
        return self.law(
            model,
            mean,
            found.signal_variance,
            found.noise,
            ends,
            self.R.new_zeros(0, *mean.shape),
            0,
        )

    def simulated(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the states and a measurement of a path of x (T, d), in the user's units."""
        times = torch.arange(len(path), device=path.device)
        root = cholesky(self.R if series.known_R is None else series.known_R)
        noise = (root @ normal((*series.values.shape, 1), path, generator)).squeeze(-1)
        noise = noise * self.tails.draw_from_prior(noise, generator).rsqrt()
        # A count brings its own.
        noise = noise * path.new_tensor([not own.counts for own in self.measures] or 1.0)
        if series.drift is not None and series.noise_factor is not None:
            noise = noise * series.noise_factor.sqrt() + series.drift
        values = precise(self.signals(path.unsqueeze(1), series, times)[:, 0]) + precise(noise)
        nothing, ends = torch.zeros_like(values), self.ranges(series, False)
        law = self.law(
            model, values, nothing, nothing, ends, values[None], generator.initial_seed()
        )
        drifted = precise(path if series.drift is None else path + self.in_state(series.drift))
        return law.states(drifted) if law.of_state else self.restored(drifted), law.measurements()[
            0
        ]

    def ranges(self, series: Series, causal: bool) -> Tensor:
        """Return each column's range (T, p, 2): as far as a sequence, or its past, leaves it."""
        if not self.measures:
            return torch.tensor([-math.inf, math.inf]).expand(*series.values.shape, 2)
        seen = extremes(measured_values(series), series.starts.cpu().numpy(), causal)
        return torch.from_numpy(self.range_with(*seen))

    @cached_property
    def alike(self) -> list[tuple[Array, Measure]]:
        return alike_measures(self.measures)

    def range_with(self, least: Array, most: Array) -> Array:
        """Return the ranges (..., p, 2) that still hold once such values (..., p) were seen."""
        ends = np.full((*least.shape, 2), (-math.inf, math.inf))
        for own, measure in self.alike:
            ends[..., own, 0], ends[..., own, 1] = measure.range_with(
                least[..., own], most[..., own]
            )
        return ends

    def law(
        self,
        model: Model,
        mean: Tensor,
        variance: Tensor,
        noise: Tensor,
        ends: Tensor,
        signals: Tensor,
        seed: int,
    ) -> Law:
        """Moments (T, p) and `signals` (S, T, p) are standardised, and `ends` are `ranges`."""
        scale, volatilities, laws = self.encoder.observations, model.noise.volatilities, []
        plain = map(Measure, map(BoxCox, scale.shift.tolist(), scale.spread.tolist()))
        for j, measure in enumerate(self.measures or plain):
            own = volatilities[j] if volatilities and self.tails.is_gaussian else Volatility()
            (low, high), excess = ends[:, j].to(mean).unbind(1), own.excess
            moments = mean[:, j], variance[:, j] * excess, noise[:, j] * excess
            student = (own.freedom, own.swell * excess) if excess > 1 else ()
            laws.append(ColumnLaw(measure, *moments, (low, high), bool(volatilities), *student))
        deviations = self.R.diagonal().sqrt()
        return Law(tuple(laws), signals, cholesky(self.R / deviations.outer(deviations)), seed)


def _undone(H: Tensor) -> Tensor:
    """Return (..., d, p): the least move of the state that makes a move of the signals."""
    gram = H.mT @ H
    ridge = 1e-3 * gram.diagonal(0, -2, -1).mean(-1)[..., None, None] + 1e-9
    return torch.linalg.solve_ex(gram + ridge * eye(H, H.shape[-1]), H.mT).result


def _figures(found: ColumnPass) -> dict[str, float]:
    measure, shares = found.column.measure, found.reading.slack / found.filtered.noise.clip(1e-30)
    figures = {
        "observation/power": measure.transform.power,
        "observation/site_share": shares[found.seen | ~found.seen.any()].mean(),
    }
    return figures | ({"observation/dispersion": measure.dispersion} if measure.dispersion else {})
