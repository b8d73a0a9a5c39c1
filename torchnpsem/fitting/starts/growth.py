"""The linear model of high order, grown by stochastic EM from a low one."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import chunks, precise
from torchnpsem.data.series import Series
from torchnpsem.dynamics.tuning import MOST_ROWS
from torchnpsem.fitting.evidence import Regression, lag_groups
from torchnpsem.fitting.starts.tuning import (
    GROWTH_ITERATIONS,
    GROWTH_PATHS,
    PRUNING_ITERATION,
    PRUNING_MARGIN,
    SWITCHED_OFF,
)
from torchnpsem.smoothers.newton.smoother import Newton
from torchnpsem.ssm.covariance import CovarianceForm
from torchnpsem.ssm.history import histories, spectral_radius
from torchnpsem.ssm.layout import Layout
from torchnpsem.ssm.observation import estimate_R
from torchnpsem.ssm.parameters import Parameters


@dataclass(frozen=True)
class PathMoments:
    """Of u = x - baseline, and its regressors: its history and the direct terms. Per path."""

    gram: np.ndarray
    cross: np.ndarray  # (d, W)
    outer: np.ndarray  # (d, d)
    count: int

    @staticmethod
    def of(layout: Layout, series: Series, paths: Tensor) -> "PathMoments":
        assert series.terms is not None
        # A step at which nothing is seen only repeats the model that filled it.
        times = (~series.unpaired & series.observed.any(1)).nonzero()[:, 0]
        times = times[:: 1 + len(times) * len(paths) // MOST_ROWS]
        rest = precise(paths) - precise(series.terms @ layout.baseline)
        past, total = histories(rest, layout.order), rest.new_zeros(())
        for run in chunks(len(times), len(paths) * layout.weights.shape[1], times.device):
            direct = precise(series.terms[times[run], layout.terms.direct]).expand(
                len(paths), -1, -1
            )
            at = times[run].to(rest.device)
            rows = torch.cat([past[:, at], direct, rest[:, at]], -1).flatten(0, 1)
            total = total + rows.T @ rows
        table, size = total.cpu().numpy() / len(paths), paths.shape[-1]
        return PathMoments(
            table[:-size, :-size], table[-size:, :-size], table[-size:, -size:], len(times)
        )

    def column(self, number: int) -> Regression:
        return Regression(self.gram, self.cross[number], self.outer[number, number], self.count)

    def scatter(self, weights: np.ndarray) -> np.ndarray:
        mixed = weights @ self.cross.T
        return (self.outer - mixed - mixed.T + weights @ self.gram @ weights.T) / self.count


def refitted_weights(
    layout: Layout, moments: PathMoments, form: CovarianceForm, rounds: int = 2
) -> Layout:
    """The M-step of the linear model: its ridges, its weights and its Q."""
    ridges, size = layout.ridges.cpu().double().numpy().copy(), len(layout.weights)
    direct = 100 + np.array(layout.terms.groups())[layout.terms.direct]
    weights = np.zeros_like(ridges)
    for column in range(size):
        regression, groups = moments.column(column), lag_groups(layout.order, size, column)
        ridges[column] = regression.better_ridges(np.r_[groups, direct], ridges[column], rounds)
        weights[column] = regression.weights(ridges[column])
    parts = {"weights": weights, "ridges": ridges}
    Q = form.estimate(torch.from_numpy(moments.scatter(weights)))
    placed_parts = {name: torch.from_numpy(part).to(layout.Q) for name, part in parts.items()}
    return layout.but(Q=Q.to(layout.Q), **placed_parts)


def grow(
    parameters: Parameters, series: Series, free_order: bool, least: int, generator: torch.Generator
) -> Parameters:
    """`parameters` are linear, and `series` is laid out for them. A `free_order` may be cut."""
    path = series.values.new_zeros(len(series), len(parameters.Q))
    for iteration in range(GROWTH_ITERATIONS):
        space, layout = parameters.bind(series, 1), parameters.layout
        assert layout is not None
        paths = Newton(GROWTH_PATHS).sweep(space, series, path, generator).paths
        R = estimate_R(series, space.residuals(series, paths), parameters.R, parameters.forms.R)
        if iteration == 0 and layout.terms.knots and layout.ridges.max() < SWITCHED_OFF / 2:
            layout = _with_covariates_where_they_serve(layout, series, paths, parameters.forms.Q)
        moments = PathMoments.of(layout, series, paths)
        layout = refitted_weights(layout, moments, parameters.forms.Q, 2 if iteration else 5)
        if free_order and iteration == PRUNING_ITERATION:
            layout = _pruned(layout, moments, least)
        parameters = replace(parameters, layout=layout.but(R=R), Q=layout.Q, R=R)
    assert parameters.layout is not None
    return replace(parameters, layout=stabilised(parameters.layout))


def _with_covariates_where_they_serve(
    layout: Layout, series: Series, paths: Tensor, form: CovarianceForm
) -> Layout:
    """Covariates may set the state's level, or only push it; then they leave the baseline."""
    baseline, errors = layout.baseline.clone(), layout.baseline_errors.clone()
    baseline[layout.terms.driven], errors[:, layout.terms.driven] = 0, 0
    options = [layout, layout.but(baseline=baseline, baseline_errors=errors)]
    left = [
        refitted_weights(option, PathMoments.of(option, series, paths), form, 5)
        .Q.diagonal()
        .log()
        .sum()
        for option in options
    ]
    return options[int(left[1] < left[0] + 2 * len(layout.terms.knots) / len(series))]


def _pruned(layout: Layout, moments: PathMoments, least: int) -> Layout:
    """Cut the order to the lowest whose evidence is near the best."""
    (size, width), ridges = layout.weights.shape, layout.ridges.cpu().double().numpy()
    orders = sorted({min(max(2**k, least), layout.order) for k in range(9)})
    evidence = []
    for order in orders:
        kept = np.arange((layout.order - order) * size, width)
        regressions = (moments.column(column).only(kept) for column in range(size))
        evidence.append(sum(r.log_evidence(ridges[k, kept]) for k, r in enumerate(regressions)))
    order = orders[int(np.argmax(np.array(evidence) > max(evidence) - PRUNING_MARGIN))]
    kept = np.arange((layout.order - order) * size, width)
    weights = [moments.column(k).only(kept).weights(ridges[k, kept]) for k in range(size)]
    return layout.but(
        order=order,
        weights=torch.from_numpy(np.array(weights)).to(layout.Q),
        ridges=layout.ridges[:, kept[0] :],
    )


def stabilised(layout: Layout) -> Layout:
    """Draw in any root that lies outside the unit circle, or a long forecast would overflow."""
    radius, size = spectral_radius(layout.lags.cpu().double().numpy()), len(layout.weights)
    if radius <= 1:
        return layout
    ages = torch.arange(layout.order, 0, -1).repeat_interleave(size).double()
    factors = pad(radius**-ages, (0, layout.weights.shape[1] - len(ages)), value=1.0)
    return layout.but(weights=layout.weights * factors.to(layout.weights))
