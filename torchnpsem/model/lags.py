"""The transition with lags: a VAR about the trend's baseline, and dynamics that correct it.

`ssm/var.py` has its equation. The weights have ridges that the evidence sets.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.config import Config
from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import MOST_ROWS, LinearDynamics
from torchnpsem.dynamics.evidence import Regression, lag_groups
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.neural import FoldNetworks
from torchnpsem.model.noise import ProcessNoise, Shocks
from torchnpsem.model.sampled import Recipe, Sampled
from torchnpsem.model.transition import Transition, last_steps
from torchnpsem.model.trend import Trend
from torchnpsem.model.uncertainty import Uncertainty, share_beside_members
from torchnpsem.runtime import chunks, host, precise
from torchnpsem.smoothers.chain import SCORED_STEPS, SCORING_WARM_UP, nonlinear_mode
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.ssm.baseline import Baseline, laid_out
from torchnpsem.ssm.column import Column, Lags
from torchnpsem.ssm.dynamics import FEWEST_STEPS, Catalog, Estimator, histories, spectral_radius
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.statespace import CONSTANT, StateSpace
from torchnpsem.ssm.terms import Terms
from torchnpsem.ssm.var import VAR, LaggedMap

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


@dataclass(frozen=True)
class PathMoments:
    """Of u = x - baseline, and its regressors: its history and the direct terms. Per path."""

    regression: Regression  # of each component
    outer: Tensor  # (d, d)
    terms: Terms
    paced: tuple[Tensor, Tensor] | None = None  # the rows, and each column's own pace

    @staticmethod
    def of(var: VAR, baseline: Baseline, series: Series, paths: Tensor) -> PathMoments:
        assert series.terms is not None
        # A step at which nothing is seen only repeats the model that filled it.
        times = series.scored.nonzero()[:, 0]
        times = times[:: 1 + len(times) * len(paths) // MOST_ROWS]
        rest = precise(paths) - precise(baseline.along(series))
        past, total = histories(rest, var.order), rest.new_zeros(())
        # The regressions share their rows' weights. Q is then found under each column's own.
        pace = None if series.pace is None else precise(series.pace[times])
        shared, kept = None if pace is None else pace.square().mean(1, True).sqrt(), []
        for run in chunks(len(times), len(paths) * var.weights.shape[1], times.device):
            direct = precise(series.terms[times[run], baseline.terms.direct]).expand(
                len(paths), -1, -1
            )
            at = times[run].to(rest.device)
            rows = torch.cat([past[:, at], direct, rest[:, at]], -1)
            if pace is not None and shared is not None:
                rows = rows / shared[run]
                kept.append(rows[:1] if pace.shape[1] > 1 else rows[:0])
            total = total + rows.flatten(0, 1).T @ rows.flatten(0, 1)
        table, size = total.cpu() / len(paths), paths.shape[-1]
        paced, outer = None, table[-size:, -size:]
        if pace is not None and shared is not None and size > 1 and kept:
            paced = torch.cat(kept, 1)[0].cpu(), (pace / shared).cpu()
        parts = table[:-size, :-size], table[-size:, :-size], outer.diagonal(), len(times)
        return PathMoments(Regression(*parts), outer, baseline.terms, paced)

    def scatter(self, weights: Tensor) -> Tensor:
        sums, size = self.regression, len(weights)
        if self.paced is not None:
            rows, pace = self.paced
            shocks = (rows[:, -size:] - rows[:, :-size] @ weights.T) / pace
            return shocks.T @ shocks / sums.count
        return sums.scatter(weights, self.outer) / sums.count


def refitted_weights(var: VAR, moments: PathMoments, form: CovarianceForm, rounds: int = 2) -> VAR:
    """The M-step of the linear model: its ridges, its weights and its Q."""
    direct, size = 100 + np.array(moments.terms.groups())[moments.terms.direct], len(var.weights)
    groups = np.array([np.r_[lag_groups(var.order, size, j), direct] for j in range(size)])
    ridges = moments.regression.ridges(groups, var.ridges.cpu().double(), rounds)
    weights = moments.regression.weights(ridges)
    return var.but(Q=form.estimate(moments.scatter(weights)), weights=weights, ridges=ridges)


def stabilised(var: VAR) -> VAR:
    """Draw in any root that lies outside the unit circle, or a long forecast would overflow."""
    radius, size = spectral_radius(host(var.lags)), len(var.weights)
    if radius <= 1:
        return var
    ages = torch.arange(var.order, 0, -1).repeat_interleave(size).double()
    factors = pad(radius**-ages, (0, var.weights.shape[1] - len(ages)), value=1.0)
    return var.but(weights=var.weights * factors.to(var.weights))


# Enough lags to unfold a low-dimensional attractor, shared among the columns.
RECENT_LAGS = 8


def trusted_steps(series: Series, order: int) -> Tensor:
    """Return the steps (T,) to learn from: those observed after observed ones, if they are enough.

    In a gap a sample is Gaussian, so it strays from the routes that a nonlinear map can take.
    """
    seen, times = series.observed.any(1), torch.arange(len(series), device=series.starts.device)
    run, usable = times - (times * ~seen).cummax(0).values, seen & ~series.unpaired
    for reach in (min(order, RECENT_LAGS), 1) if order else ():
        chosen = usable & (run > reach)
        if chosen.sum() >= max(int(usable.sum()) // 3, FEWEST_STEPS):
            return chosen
    return usable


# The iterations that each estimator needs with lags. The user's own take the last.
ITERATIONS_WITH_LAGS = {FoldNetworks: 4, LLR: 8, AnchoredLLR: 16, LinearDynamics: 20, Estimator: 30}
# Weights chosen on a fold look better on it than they are, by about this log-likelihood.
CORRECTION_PENALTY = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Lagged(Transition):
    var: VAR

    _map: ClassVar[type[LaggedMap]] = LaggedMap

    @property
    def order(self) -> int:
        return self.var.order

    @property
    def lead(self) -> int:
        return self.var.order

    @property
    def strength(self) -> float:
        return self.var.strength

    @property
    def varies(self) -> bool:
        return self.var.varies

    @property
    def lags(self) -> Tensor:
        return self.var.lags

    @property
    def linear_noise(self) -> tuple[Tensor, Tensor]:
        return self.var.Q, self.var.R

    def predictor(self, model: Model, series: Series, path: Tensor) -> Tensor:
        """The last value says little, so the linear prediction takes its place."""
        return self.linear_part(model).bind(series, 1).along(path[None], series.starts)[0][0]

    def laid_out(
        self, series: Series, baseline: Baseline, origins: list[float], turns: Tensor | None = None
    ) -> Series:
        return laid_out(series, baseline.terms, self.order, origins, turns)

    def bind(self, model: Model, series: Series, leave_out: bool) -> LaggedMap:
        """Drawn errors of the fit move the linear part alone."""
        var = drawn = self.var
        baseline = model.trend.baseline
        forcing = var.forcing(baseline, series)
        if self.errors:
            drawn = var.but(weights=var.weights + self.errors[0])
            moved = baseline.but(weights=baseline.weights + self.errors[1])
            forcing = replace(forcing, offsets=drawn.offsets(moved, series))
        scale = baseline.spread * ((1 - baseline.persistence.square()) / model.Q.diagonal()).sqrt()
        return self._map(
            *self._bound(model, series, leave_out),
            var=var,
            baseline=baseline,
            series=series,
            forcing=forcing,
            lags=drawn.lags,
            projection=var.projection if var.pool.numel() else var.pool,
            lead_in_scale=scale,
        )

    def one_step(self, model: Model, rows: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Each row becomes a short sequence of its own, of which only the last step is wanted."""
        baseline, encoder, like = model.trend.baseline, model.encoder, model.Q
        terms, count = baseline.terms, len(rows)
        length = self.order + (max(terms.reach, 1 + encoder.lags) if terms.knots else 1)
        starts = torch.arange(count * length) % length == 0
        series = encoder.unobserved(last_steps(covariates, length).flatten(0, 1), starts, like)
        driven = terms.of_covariates(series.covariates[:, : len(terms.knots)], series.starts)
        driven = pad(driven, (0, len(baseline.weights) - driven.shape[1]))
        space = model.bind(replace(series, lead_in=series.starts, terms=driven), 1)
        cloud = model.observation.modelled(rows).to(like).flatten(1).unsqueeze(1)
        times = torch.arange(1, count + 1, device=like.device) * length - 1
        means, scales = space.moments(cloud, times)
        assert scales is not None
        return model.observation.restored(means[:, 0]), scales[:, 0]

    @property
    def needs_particles(self) -> bool:
        return bool(self.var.needs_particles)

    def _gaussian_filter(self, uncertainty: Uncertainty) -> Filter:
        errors = uncertainty.weights
        return GaussianFilter(errors[..., : self.lags.shape[1]] if errors.numel() else ())

    def _warm_up(self, space: StateSpace) -> int:
        return 2 * SCORING_WARM_UP

    def mixing_time(self, model: Model, series: Series) -> int:
        return self.order

    def linear_path(self, model: Model, series: Series, generator: torch.Generator) -> Tensor:
        """Return the mode under the linear part."""
        space = replace(self.linear_part(model).bind(series, 1), sensor=Sensor())
        return self._linear_mode(
            space, series, series.values.new_zeros(len(series), len(space.Q)), generator
        )

    def _linear_mode(
        self, space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
    ) -> Tensor:
        return GaussNewton(1).sweep(space, series, path, generator).following

    def prepare(
        self, model: Model, series: Series, generator: torch.Generator
    ) -> tuple[StateSpace, Tensor]:
        space, seen = model.bind(series, self.order), self._cleaned(model, series)
        path = self.linear_path(model, seen, generator)
        if space.is_linear:
            return space, path
        return space, nonlinear_mode(
            space, series.without(~seen.observed), path, generator
        ).following

    def stand_ins(self, model: Model, columns: list[Column]) -> list[Column]:
        """A lone one's are those of the VAR."""
        if len(columns) != 1:
            return columns
        baseline, weights = model.trend.baseline, host(self.var.weights[0]).tolist()
        noise = self.linear_noise if self.strength or self.varies else (model.Q, model.R)
        rest = map(float, (*noise, baseline.persistence, baseline.spread))
        return [replace(columns[0], lags=Lags(weights[: self.order], weights[self.order :], *rest))]

    def needs_tangent(self, trend: Trend) -> bool:
        """Not where m scales its own noise and nothing drifts: lags then do for the measure."""
        return any(own.states for own in trend.drifts) if self.varies else bool(self.strength)

    def recipe(self, config: Config) -> Recipe:
        """m comes first: one refit can cut its error a hundredfold, and Q must follow at once.

        The start has done the slow part, and further iterations only let R drift towards zero.
        """
        count = next(
            n for kind, n in ITERATIONS_WITH_LAGS.items() if isinstance(self.dynamics, kind)
        )
        return Recipe(("transition", "noise", "observation", "trend"), count)

    def trusted(self, series: Series) -> Tensor:
        return trusted_steps(series, self.order if self.strength else 0)

    def m_step(self, model: Model, sampled: Sampled) -> Self:
        if self.strength:
            return super().m_step(model, sampled)
        if sampled.config.catalog != "smoothed":
            return self
        whole = sampled.remembered
        return replace(self, var=self._var_from(model, whole.series, whole.sweep.paths))

    def _var_from(self, model: Model, series: Series, paths: Tensor) -> VAR:
        moments = PathMoments.of(self.var, model.trend.baseline, series, paths)
        return refitted_weights(self.var, moments, model.forms.Q)

    def _examples(self, model: Model, catalog: Catalog, series: Series) -> Catalog:
        if self.dynamics.history == "own":
            return super()._examples(model, catalog, series)
        bound = self.bind(model, series, False)
        return replace(catalog, covariates=bound.forcing.known, view=bound.view)

    def finished(self, model: Model, catalog: Catalog, series: Series) -> Self:
        if self.strength:
            return super().finished(model, catalog, series)
        return replace(self, var=stabilised(self._var_from(model, series, catalog.paths)))

    def reopened(self, model: Model, catalog: Catalog, series: Series) -> Self:
        return self

    def noise_after_runs(self, model: Model, series: Series, paths: Tensor) -> ProcessNoise:
        return model.noise.learned_from(Shocks.under(model, series, paths, self.trusted(series)))

    def can_be_weakened(self, held: bool = False) -> bool:
        return self.dynamics.users_module is None and self.dynamics.history not in ("own", "none")

    @property
    def penalty(self) -> float:
        return CORRECTION_PENALTY

    def weakened(self, model: Model, strength: float, varies: bool) -> Model:
        """`varies` says whether the correction goes on scaling Q."""
        var, share = self.var, (1 - strength) ** 2
        poor = var.needs_particles and bool(strength or varies)
        noise, observation = (
            model.noise.towards(var.Q, share),
            model.observation.towards(var.R, share),
        )
        var = var.but(strength=strength, varies=varies, needs_particles=poor)
        return model.but(var=var, noise=noise, observation=observation)

    def linear_part(self, model: Model) -> Model:
        var = self.var.but(strength=0.0, varies=False)
        return model.but(dynamics=LinearDynamics(), var=var, Q=var.Q, local=CONSTANT)

    def uncertainty(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> Uncertainty:
        drawn, form = super().uncertainty(model, series, path, generator), model.forms.Q
        if self.var.own_network and form.kind != "fixed" and form.held is None:
            head = series.head(SCORED_STEPS)
            kept = share_beside_members(model, head, path, trusted_steps(head, self.order)).sqrt()
            drawn = drawn.but(Q=drawn.Q * kept.outer(kept))
        if not drawn.weights.numel():
            return drawn
        # The baseline's errors were drawn under the linear Q, which a correction may have cut.
        shrink = (model.Q.diagonal() / self.var.Q.diagonal()).clamp_max(1).sqrt()
        return drawn.but(baseline=model.trend.baseline.errors * shrink)

    def regression(self, model: Model, series: Series, path: Tensor) -> tuple[Array, Array, Array]:
        moments = PathMoments.of(self.var, model.trend.baseline, series, path[None])
        return host(moments.regression.gram), host(self.var.ridges), host(self.var.Q.diagonal())


def with_lags(model: Model, var: VAR, baseline: Baseline) -> Model:
    """Return a model whose m is a VAR about a baseline, and whatever it was as the correction."""
    own = model.transition
    return model.but(
        transition=Lagged(own.dynamics, own.linear, own.last_state, var=var), baseline=baseline
    )


def var_of(model: Model) -> VAR:
    """For the starts that have given it one."""
    return cast(Lagged, model.transition).var
