"""The M-step of the linear lags: a VAR about the baseline, or one that factors augment.

For many columns that is a step of variational factor analysis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.dynamics.base import MOST_ROWS
from torchnpsem.dynamics.evidence import (
    FIRST_WEIGHT_VARIANCE,
    Regression,
    lag_groups,
    under_one_prior,
)
from torchnpsem.fitting.m_step import Sampled
from torchnpsem.runtime import cholesky, chunks, eye, host, precise, repeats
from torchnpsem.ssm.dynamics import histories, spectral_radius
from torchnpsem.ssm.factors import LEAST_OWN_SHARE, FactorVAR
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.var import VAR


@dataclass(frozen=True)
class PathMoments:
    """Of u = x - baseline, and its regressors: its history and the direct terms. Per path."""

    regression: Regression  # of each component
    outer: Tensor  # (d, d)
    paced: tuple[Tensor, Tensor] | None = None  # the rows, and each column's own pace

    @staticmethod
    def of(var: VAR, series: Series, paths: Tensor) -> "PathMoments":
        assert series.terms is not None
        # A step at which nothing is seen only repeats the model that filled it.
        times = series.scored.nonzero()[:, 0]
        times = times[:: 1 + len(times) * len(paths) // MOST_ROWS]
        rest = precise(paths) - precise(series.terms @ var.baseline)
        past, total = histories(rest, var.order), rest.new_zeros(())
        # The regressions share their rows' weights. Q is then found under each column's own.
        pace = None if series.pace is None else precise(series.pace[times])
        shared, kept = None if pace is None else pace.square().mean(1, True).sqrt(), []
        for run in chunks(len(times), len(paths) * var.weights.shape[1], times.device):
            direct = precise(series.terms[times[run], var.terms.direct]).expand(len(paths), -1, -1)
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
        return PathMoments(Regression(*parts), outer, paced)

    def scatter(self, weights: Tensor) -> Tensor:
        sums, size = self.regression, len(weights)
        if self.paced is not None:
            rows, pace = self.paced
            shocks = (rows[:, -size:] - rows[:, :-size] @ weights.T) / pace
            return shocks.T @ shocks / sums.count
        return sums.scatter(weights, self.outer) / sums.count


def refitted_weights(var: VAR, moments: PathMoments, form: CovarianceForm, rounds: int = 2) -> VAR:
    """The M-step of the linear model: its ridges, its weights and its Q."""
    direct, size = 100 + np.array(var.terms.groups())[var.terms.direct], len(var.weights)
    groups = np.array([np.r_[lag_groups(var.order, size, j), direct] for j in range(size)])
    ridges = moments.regression.ridges(groups, var.ridges.cpu().double(), rounds)
    weights = moments.regression.weights(ridges)
    return var.but(Q=form.estimate(moments.scatter(weights)), weights=weights, ridges=ridges)


def update_lags(parameters: Parameters, sampled: Sampled) -> Parameters:
    assert parameters.var is not None
    if sampled.problem.config.catalog != "smoothed":
        return parameters
    moments = PathMoments.of(parameters.var, sampled.series, sampled.sweep.paths)
    return replace(parameters, var=refitted_weights(parameters.var, moments, parameters.forms.Q))


def stabilised(var: VAR) -> VAR:
    """Draw in any root that lies outside the unit circle, or a long forecast would overflow."""
    radius, size = spectral_radius(host(var.lags)), len(var.weights)
    if radius <= 1:
        return var
    ages = torch.arange(var.order, 0, -1).repeat_interleave(size).double()
    factors = pad(radius**-ages, (0, var.weights.shape[1] - len(ages)), value=1.0)
    return var.but(weights=var.weights * factors.to(var.weights))


class Rows(NamedTuple):
    """Of n steps along S paths, laid end to end."""

    past: Tensor  # (n S, order, d), less the baseline
    direct: Tensor  # (n S, G - 1)
    errors: Tensor  # (n S, d): x_t - m
    pace: Tensor  # (n S, d)
    seen: Tensor  # (n S, d), bool
    paths: int


# The rows that fix a column's weights well. A shorter series lends two paths.
MOST_SHARED_ROWS = 2000


def update_factors(parameters: Parameters, sampled: Sampled) -> Parameters:
    var, series = parameters.var, sampled.series
    assert isinstance(var, FactorVAR) and series.terms is not None
    times = _times(series)
    paths = sampled.sweep.paths[: max(MOST_SHARED_ROWS // max(len(times), 1), 1)]
    means, _ = parameters.bind(series, 1, leave_out=True).along(paths, series.starts)
    past = histories(paths - series.terms @ var.baseline, var.order)[:, times]
    pace = torch.ones_like(series.values) if series.pace is None else series.pace
    direct, pace, seen = (
        part[times].repeat(len(paths), 1)
        for part in (series.terms[:, 1 : var.terms.direct.stop], pace, series.observed)
    )
    past, errors = past.flatten(0, 1), (paths - means)[:, times].flatten(0, 1)
    rows = Rows(past.unflatten(1, (var.order, -1)), direct, errors, pace, seen, len(paths))
    if len(errors):
        var = _stabilised(_refitted(*_with_usual_lags(var, rows))).but(R=parameters.R)
        parameters = replace(parameters, var=var, Q=var.Q)
    sampled.scalars.update(
        {
            "rmse_one_step": (precise(errors) * parameters.encoder.states.spread)
            .square()
            .mean()
            .nan_to_num(0.0)
            .sqrt(),
            "structure/rank": var.rank,
            "theta/shared_share": (var.loadings.square().sum(1) / var.Q.diagonal()).mean(),
        }
    )
    return parameters


def update_baseline(parameters: Parameters, sampled: Sampled) -> Parameters:
    """A column alone mistakes some of the factors for its level and seasons. Put that back."""
    var, series, paths = parameters.var, sampled.series, sampled.sweep.paths[:2]
    assert isinstance(var, FactorVAR) and series.terms is not None
    if not len(times := _times(series)):
        return parameters
    means, _ = parameters.bind(series, 1, leave_out=True).along(paths, series.starts)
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
    found, _ = under_one_prior(Regression.of_table(table, counts), noise.own, 0 * table[0, 0, 1:])
    return replace(parameters, var=var.but(baseline=var.baseline + found.weights.T.to(pace)))


def _times(series: Series) -> Tensor:
    times = series.scored.nonzero()[:, 0]
    return times[:: 1 + len(times) // (2 * MOST_SHARED_ROWS)]


def _with_usual_lags(var: FactorVAR, rows: Rows) -> tuple[FactorVAR, Rows]:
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


def _refitted(var: FactorVAR, rows: Rows) -> FactorVAR:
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
    var: FactorVAR, rows: Rows, features: Tensor, shocks: Tensor, error_variance: Tensor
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
