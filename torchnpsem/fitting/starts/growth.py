"""The linear model of high order, grown by stochastic EM from a low one."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.effort import repeats
from torchnpsem.data.series import Series
from torchnpsem.fitting.parts.base import Part, Sampled, Scalars
from torchnpsem.fitting.parts.lags import PathMoments, refitted_weights, stabilised
from torchnpsem.fitting.parts.observation import ObservationNoise
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.fitting.recipes import Recipe
from torchnpsem.fitting.starts.tuning import GROWTH_ITERATIONS, GROWTH_PATHS, PRUNING_ITERATION
from torchnpsem.fitting.step import em_step
from torchnpsem.fitting.tuning import PRUNING_MARGIN
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.ssm.covariance import CovarianceForm
from torchnpsem.ssm.layout import Layout
from torchnpsem.ssm.parameters import Parameters


def grow(
    parameters: Parameters, problem: Problem, least: int | None, generator: torch.Generator
) -> Parameters:
    """`parameters` are linear, and the problem is laid out. The order may be cut to `least`."""
    series, recipe = problem.series, Recipe((ObservationNoise(), Growth(least)))
    problem = replace(problem, smoother=GaussNewton(GROWTH_PATHS), truth=None)
    chain = Chain(0, 1, series.values.new_zeros(1, len(series), len(parameters.Q)), None)
    grown = replace(parameters, tails=None)
    reports = problem.trials[f"linear, up to {parameters.order} lags"] = []
    for _ in range(repeats(GROWTH_ITERATIONS)):
        grown, chain, report = em_step(grown, chain, problem, generator, recipe)
        reports.append(report)
    assert grown.layout is not None
    return replace(grown, layout=stabilised(grown.layout), tails=parameters.tails)


@dataclass(frozen=True)
class Growth(Part[tuple[Layout, PathMoments, int]]):
    """As `Lags`, but it also decides the covariates' place and the order, and it sets Q."""

    phase = "refit"
    least_order: int | None

    def statistics(
        self, parameters: Parameters, sampled: Sampled
    ) -> tuple[Layout, PathMoments, int]:
        layout, series, paths = parameters.layout, sampled.series, sampled.sweep.paths
        assert layout is not None
        if sampled.iteration == 1 and layout.terms.knots:
            layout = _with_covariates_where_they_serve(layout, series, paths, parameters.forms.Q)
        return layout, PathMoments.of(layout, series, paths), sampled.iteration

    def updated(
        self, parameters: Parameters, statistics: tuple[Layout, PathMoments, int]
    ) -> Parameters:
        layout, moments, iteration = statistics
        layout = refitted_weights(layout, moments, parameters.forms.Q, 5 if iteration == 1 else 2)
        if self.least_order and iteration == PRUNING_ITERATION:
            layout = _pruned(layout, moments, self.least_order)
        return replace(parameters, layout=layout.but(R=parameters.R), Q=layout.Q)

    def scalars(self, parameters: Parameters, statistics: object) -> Scalars:
        variances = parameters.encoder.states.restore_covariance(parameters.Q).diagonal()
        return {"rmse_one_step": variances.mean().sqrt(), "order": parameters.order}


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
