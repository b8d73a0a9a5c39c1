"""The transition of many columns: each one's own lags, and a few factors between them.

`ssm/factors.py` has its equation. Its M-step is one of variational factor analysis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.config import Config
from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import (
    FIRST_WEIGHT_VARIANCE,
    Regression,
    under_one_prior,
)
from torchnpsem.errors import InputError, warn
from torchnpsem.model.field import WIDEST_GAUSSIAN
from torchnpsem.model.lags import Lagged
from torchnpsem.model.noise import FactorNoise
from torchnpsem.model.sampled import Recipe, Sampled
from torchnpsem.model.transition import Transition
from torchnpsem.model.trend import Trend
from torchnpsem.model.uncertainty import Uncertainty, uncertainty_by_column
from torchnpsem.runtime import cholesky, chunks, eye, precise, repeats
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.conjugate import columns_mode
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.factored_filter import FactoredFilter
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.baseline import Baseline
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.dynamics import Catalog, histories
from torchnpsem.ssm.factors import LEAST_OWN_SHARE, FactorMap, FactorVAR
from torchnpsem.ssm.statespace import StateSpace

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


class FactorRows(NamedTuple):
    """Of n steps along S paths, laid end to end."""

    past: Tensor  # (n S, order, d), less the baseline
    direct: Tensor  # (n S, G - 1)
    errors: Tensor  # (n S, d): x_t - m
    pace: Tensor  # (n S, d)
    seen: Tensor  # (n S, d), bool
    paths: int


# The rows that fix a column's weights well. A shorter series lends two paths.
MOST_SHARED_ROWS = 2000


# The iterations after the start, where m is linear.
SHARED_ITERATIONS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Factored(Lagged):
    var: FactorVAR

    is_wide, newton_sweeps, _map = True, 1, FactorMap
    batch_order = ("observation", "transition", "noise")

    def in_words(self) -> list[str]:
        return [f"{len(self.var.Q)} columns that share {self.var.rank} factor(s)"]

    def column_figures(self, Q: Tensor) -> dict[str, Tensor]:
        return {"shared": self.var.loadings.square().sum(1) / Q.diagonal()}

    def smoother(self, asked: Smoother | None = None) -> Smoother:
        if not isinstance(asked, CPFBS):
            return super().smoother(asked)
        warn(
            "The columns of this model share factors, which CPFBS cannot follow, so "
            "GaussNewton runs in its place. To smooth by particles, fit with smoother=CPFBS()."
        )
        return GaussNewton()

    def filter(self, model: Model, particles: int | None, seed: int, bands: bool) -> Filter:
        if particles and len(model.Q) > WIDEST_GAUSSIAN:
            raise InputError(
                "Particles cannot follow so many columns. Leave out particles=, or fit a few "
                'hidden states with state_dim= and decoder="linear".'
            )
        return super().filter(model, particles, seed, bands)

    def _gaussian_filter(self, uncertainty: Uncertainty) -> Filter:
        return FactoredFilter(self.order)

    def _linear_mode(
        self, space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
    ) -> Tensor:
        return columns_mode(space, series, path)[1]

    def prepare(
        self, model: Model, series: Series, generator: torch.Generator
    ) -> tuple[StateSpace, Tensor]:
        seen = model.observation.tails.without_far_values(series)
        return model.bind(series, self.order), self.linear_path(model, seen, generator)

    def stand_ins(self, model: Model, columns: list[Column]) -> list[Column]:
        return columns

    def needs_tangent(self, trend: Trend) -> bool:
        return False

    def recipe(self, config: Config) -> Recipe:
        """A draw of each column's drift would add a slow error to what the factors must fit."""
        count = super().recipe(config).iterations if self.strength else SHARED_ITERATIONS
        order = "observation", "trend", "transition", "noise"
        return Recipe(order, count, accelerated=True, draws_drift=False, pools=False)

    def m_step(self, model: Model, sampled: Sampled) -> Self:
        learned = replace(self, var=self._factors_learned(model, sampled.remembered))
        if not self.strength:
            return learned
        return Transition.m_step(learned, model.but(transition=learned, Q=learned.var.Q), sampled)

    def _factors_learned(self, model: Model, sampled: Sampled) -> FactorVAR:
        var, baseline, series = self.var, model.trend.baseline, sampled.series
        assert series.terms is not None
        times = _times(series)
        paths = sampled.sweep.paths[: max(MOST_SHARED_ROWS // max(len(times), 1), 1)]
        means, _ = model.bind(series, 1, leave_out=True).along(paths, series.starts)
        past = histories(paths - baseline.along(series), var.order)[:, times]
        pace = torch.ones_like(series.values) if series.pace is None else series.pace
        direct, pace, seen = (
            part[times].repeat(len(paths), 1)
            for part in (series.terms[:, 1 : baseline.terms.direct.stop], pace, series.observed)
        )
        past, errors = past.flatten(0, 1), (paths - means)[:, times].flatten(0, 1)
        rows = FactorRows(
            past.unflatten(1, (var.order, -1)), direct, errors, pace, seen, len(paths)
        )
        if len(errors):
            var = _stabilised(_refitted(*_with_usual_lags(var, rows))).but(R=model.R)
        sampled.scalars.update(
            {
                "rmse_one_step": (precise(errors) * model.encoder.states.spread)
                .square()
                .mean()
                .nan_to_num(0.0)
                .sqrt(),
                "structure/rank": var.rank,
                "theta/shared_share": (var.loadings.square().sum(1) / var.Q.diagonal()).mean(),
            }
        )
        return var

    def baseline_refitted(self, model: Model, sampled: Sampled) -> Baseline:
        """A column alone mistakes some of the factors for its level and seasons. Put that back."""
        var, baseline, series, paths = (
            self.var,
            model.trend.baseline,
            sampled.series,
            sampled.sweep.paths[:2],
        )
        assert series.terms is not None
        if not len(times := _times(series)):
            return baseline
        means, _ = model.bind(series, 1, leave_out=True).along(paths, series.starts)
        pace = torch.ones_like(series.values) if series.pace is None else series.pace
        noise, seen = var.noise(var.Q), series.observed[times].T.unsqueeze(2)
        shocks = noise.alone(precise(((paths - means) / pace)[:, times])).to(pace)
        past = histories(series.terms, var.order)[times].unflatten(1, (var.order, -1))
        tables = []
        for run in chunks(len(seen), 4 * past[:, 0].numel(), times.device):
            moved = series.terms[times] - torch.einsum("jl,tlf->jtf", var.lags[run], past)
            parts = moved / pace[times].T[run].unsqueeze(2), shocks.mean(0).T[run].unsqueeze(2)
            design = precise(torch.cat(parts, 2) * seen[run])
            tables.append(design.mT @ design)
        table, counts = torch.cat(tables), precise(seen.sum((1, 2)))
        table[:, -1, -1] = precise((shocks.square().mean(0).T * seen[..., 0]).sum(1))
        found, _ = under_one_prior(
            Regression.of_table(table, counts), noise.own, 0 * table[0, 0, 1:]
        )
        return baseline.but(weights=baseline.weights + found.weights.T.to(pace))

    def _examples(self, model: Model, catalog: Catalog, series: Series) -> Catalog:
        return cast(FactorMap, self.bind(model, series, False)).examples(catalog, series, model.Q)

    def can_be_weakened(self, held: bool = False) -> bool:
        return False

    def uncertainty(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> Uncertainty:
        return uncertainty_by_column(model, series)


def with_factors(model: Model, var: FactorVAR, baseline: Baseline) -> Model:
    own, noise = model.transition, FactorNoise(**vars(model.noise))
    transition = Factored(own.dynamics, own.linear, own.last_state, var=var)
    return model.but(transition=transition, noise=noise, baseline=baseline)


def _times(series: Series) -> Tensor:
    times = series.scored.nonzero()[:, 0]
    return times[:: 1 + len(times) // (2 * MOST_SHARED_ROWS)]


def _with_usual_lags(var: FactorVAR, rows: FactorRows) -> tuple[FactorVAR, FactorRows]:
    """Move all the columns' lags alike, by generalised least squares.

    Given the factors' shocks, as in EM, they would stay where they suit the factors.
    """
    noise, order = var.noise(var.Q), var.order
    total = noise.own.new_zeros(order + 1, order + 1)
    for run in chunks(len(rows.past), 8 * rows.past[0].numel(), rows.past.device):
        table = torch.cat([rows.past[run], rows.errors[run].unsqueeze(1)], 1)
        table = precise(table / rows.pace[run].unsqueeze(1))
        weighed = noise.alone(table) / noise.own
        total = total + (table @ weighed.mT).sum(0)
    move = Regression.of_table(total, 0).weights(1 / FIRST_WEIGHT_VARIANCE).to(var.Q)
    weights = var.weights + pad(move, (0, var.weights.shape[1] - order))
    return var.but(weights=weights), rows._replace(errors=rows.errors - move @ rows.past)


def _refitted(var: FactorVAR, rows: FactorRows) -> FactorVAR:
    noise, like, order = var.noise(var.Q), var.Q, var.order
    error_variance = torch.cholesky_inverse(noise.root(precise(var.blur)))
    factors = (
        precise(rows.errors / rows.pace)
        @ (noise.loadings / noise.own.unsqueeze(1))
        @ error_variance
    )
    features, rank = var.features(rows.past), len(error_variance)
    common, factors = _of_factors(var, rows, precise(features), factors, error_variance)
    foreseen, targets = features @ common.T.to(like), rows.errors + var.ahead(rows.past)
    targets = targets + rows.direct @ var.weights[:, order + 1 :].T

    # A step at which a column is missing would only repeat the model that filled it.
    shared, tables = torch.cat([rows.direct, features], 1), []
    width = order + shared.shape[1] + rank
    for run in chunks(len(like), len(shared) * width, like.device):
        pace = rows.pace.T[run].unsqueeze(2)
        parts = [
            rows.past[..., run].permute(2, 0, 1) / pace,
            shared / pace,
            factors.to(like) + foreseen / pace,
            targets.T[run].unsqueeze(2) / pace,
        ]
        design = precise(torch.cat(parts, 2) * rows.seen.T[run].unsqueeze(2))
        tables.append(design.mT @ design / rows.paths)
    table, counts, last = torch.cat(tables), precise(rows.seen.sum(0)) / rows.paths, width - rank
    table[:, last:width, last:width] += counts[:, None, None] * error_variance
    places = torch.arange(width, device=counts.device)
    centred = (places < order + rows.direct.shape[1]) | (places >= last)
    found, own = under_one_prior(Regression.of_table(table, counts), noise.own, centred.to(table))

    sizes = [order, rows.direct.shape[1], features.shape[1], rank]
    lags, direct, reach, loadings = found.weights.split(sizes, 1)
    reach = reach + loadings @ common
    blur = (found.covariance[:, last:, last:] / own[:, None, None]).sum(0)
    # Giving the factors their unit variance back spares EM its slowest part.
    root = cholesky(factors.T @ factors / len(factors) + error_variance)
    loadings, blur = loadings @ root, root.T @ blur @ root
    own = own.maximum(LEAST_OWN_SHARE * loadings.square().sum(1))
    return var.but(
        weights=torch.cat([lags, pad(direct, (1, 0))], 1),
        reach=reach,
        common=torch.linalg.solve_triangular(root, common, upper=False),
        loadings=loadings,
        blur=blur,
        Q=loadings @ loadings.T + own.diag(),
    )


def _of_factors(
    var: FactorVAR, rows: FactorRows, features: Tensor, shocks: Tensor, error_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Regress the factors on the past, and return the weights and their new shocks.

    Left to the columns, one chance pattern in a factor would be confirmed by each of them.
    """
    if not shocks.numel():
        return precise(var.common), shocks
    inputs = features / precise(rows.pace).square().mean(1, keepdim=True).sqrt()
    targets, count = shocks + inputs @ precise(var.common).T, len(inputs) / rows.paths
    squares = targets.square().sum(0) / rows.paths + count * error_variance.diagonal()
    ones = 1 + 0 * error_variance[0]
    each = Regression(
        inputs.T @ inputs / rows.paths, targets.T @ inputs / rows.paths, squares, count * ones
    )
    common = under_one_prior(each, ones, 0 * inputs[0])[0].weights
    return common, targets - inputs @ common.T


# The largest root of the whole map shows in its growth over the later half of these steps.
POWER_STEPS = 200


def _stabilised(var: FactorVAR) -> FactorVAR:
    """Draw in any root outside the unit circle: each column's own, then the largest of all."""
    order, lags = var.order, precise(var.lags)
    ages = torch.arange(order, 0, -1).to(lags)
    shift = eye(lags, order)[1:].expand(len(lags), -1, -1)
    radii = torch.linalg.eigvals(torch.cat([shift, lags.unsqueeze(1)], 1).cpu()).abs().amax(1)
    lags = lags * radii.to(lags).clamp_min(1).unsqueeze(1) ** -ages

    def with_lags(lags: Tensor) -> FactorVAR:
        return var.but(weights=torch.cat([lags.to(var.Q), var.weights[:, order:]], 1))

    past, logs, own = torch.ones_like(lags.T), [], with_lags(lags)
    for _ in range(repeats(POWER_STEPS)):
        past = torch.cat([past[1:], own.ahead(past)[None]])
        logs.append(past.norm().clamp_min(1e-100).log())
        past = past / logs[-1].exp()
    factors = torch.stack(logs[len(logs) // 2 :]).mean().clamp_min(0).exp() ** -ages
    return with_lags(lags * factors).but(windows=var.windows * factors.to(var.Q).unsqueeze(1))
