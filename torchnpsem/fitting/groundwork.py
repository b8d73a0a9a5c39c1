"""The linear model with lags: each column's baseline and lags by itself, then all together.

The joint model grows from the columns' own by stochastic EM, and its order is cut by the evidence.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import AUTO
from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import SWITCHED_OFF, WEAK_RIDGE, Regression
from torchnpsem.fitting.column_start import (
    Fitted,
    Offer,
    columns_beside_m,
    fit_columns,
    fit_stand_ins,
    used_of,
    with_calendar,
    with_cycles,
)
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.step import trial_of
from torchnpsem.fitting.survey import Survey, on_its_clock
from torchnpsem.model.lags import PathMoments, refitted_weights, stabilised, var_of, with_lags
from torchnpsem.model.linear import shortened
from torchnpsem.model.model import Model
from torchnpsem.model.phases import Unplaced
from torchnpsem.model.sampled import Recipe, Sampled
from torchnpsem.model.uncertainty import DRAWS
from torchnpsem.runtime import repeats
from torchnpsem.sampling import balanced_normal
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.baseline import Baseline
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.tails import GAUSSIAN
from torchnpsem.ssm.var import VAR

# The weights settle by then; further iterations only let R drift towards zero.
GROWTH_ITERATIONS, GROWTH_PATHS = 16, 2


def grow(model: Model, problem: Problem, least: int | None) -> Model:
    """`model` is linear, and the problem is laid out. The order may be cut to `least`."""
    series, recipe = problem.series, Recipe(("observation",), rules=(partial(_grown, least=least),))
    problem = replace(problem, smoother=GaussNewton(GROWTH_PATHS), truth=None)
    chain = Chain(0, 1, series.values.new_zeros(1, len(series), len(model.Q)), None)
    name, count = f"linear, up to {model.order} lags", repeats(GROWTH_ITERATIONS)
    grown, _ = trial_of(name, model.but(tails=GAUSSIAN), chain, problem, count, recipe)
    return grown.but(var=stabilised(var_of(grown)), tails=model.observation.tails)


# Cutting the order early saves most of the time.
PRUNING_ITERATION = 4


def _grown(model: Model, sampled: Sampled, problem: Problem, least: int | None) -> Model:
    """Do as the lags' M-step, but decide the covariates' place and the order too, and set Q."""
    var, baseline, series, paths = (
        var_of(model),
        model.trend.baseline,
        sampled.series,
        sampled.sweep.paths,
    )
    if sampled.iteration == 1 and baseline.terms.knots:
        baseline = _with_covariates_where_they_serve(var, baseline, series, paths, model.forms.Q)
    moments = PathMoments.of(var, baseline, series, paths)
    var = refitted_weights(var, moments, model.forms.Q, 5 if sampled.iteration == 1 else 2)
    if least and sampled.iteration == PRUNING_ITERATION:
        var = _pruned(var, moments.regression, least)
    variances = model.encoder.states.restore_covariance(var.Q).diagonal()
    sampled.scalars.update(rmse_one_step=variances.mean().sqrt(), order=var.order)
    return model.but(var=var.but(R=model.R), Q=var.Q, baseline=baseline)


def _with_covariates_where_they_serve(
    var: VAR, baseline: Baseline, series: Series, paths: Tensor, form: CovarianceForm
) -> Baseline:
    """Covariates may set the state's level, or only push it; then they leave the baseline."""
    weights, errors, terms = baseline.weights.clone(), baseline.errors.clone(), baseline.terms
    weights[terms.driven], errors[:, terms.driven] = 0, 0
    options = [baseline, baseline.but(weights=weights, errors=errors)]
    left = [
        refitted_weights(var, PathMoments.of(var, option, series, paths), form, 5)
        .Q.diagonal()
        .log()
        .sum()
        for option in options
    ]
    return options[int(left[1] < left[0] + 2 * len(terms.knots) / len(series))]


def _pruned(var: VAR, regression: Regression, least: int) -> VAR:
    size, ridges = len(var.weights), var.ridges.cpu().double()
    order = regression.needed_order(ridges, var.order, size, least)
    kept = slice((var.order - order) * size, None)
    weights = regression.only(kept).weights(ridges[:, kept])
    return var.but(order=order, weights=weights, ridges=ridges[:, kept])


@dataclass(frozen=True)
class Groundwork:
    found: Survey  # with every sequence placed in time, and the terms and seasons that were kept
    fitted: list[Fitted]  # for each component of the state
    columns: tuple[Column, ...] = ()
    log_likelihoods: np.ndarray | None = None  # (T,): of the columns' models, NaN if not sampled


def groundwork(
    first: Model,
    problem: Problem,
    cleaned: Series,
    found: Survey,
    order: int,
    together: bool = False,
) -> Groundwork:
    config, encoder, offer = (
        problem.config,
        first.encoder,
        Offer(found.terms, found.periods, [], order),
    )
    if None in found.origins:
        found = found.with_origins(_placed(first, problem, cleaned, found, together))
    sample = found.sample
    if config.drifts and config.direct:
        offer = replace(offer, terms=replace(offer.terms, degree=0))
        if config.seasons == AUTO and encoder.clock is not None:
            offer = with_calendar(offer, encoder.clock, encoder.zone, sample.span)
        if config.seasons == AUTO and sample.values.shape[1] == 1:
            offer = with_cycles(offer, found.drifting, sample.span)
    offer, measured = (
        replace(offer, terms=on_its_clock(offer.terms, sample, encoder)),
        problem.series.measured is not None,
    )
    if not (measured and config.direct):
        offer, fitted = used_of(offer, fit_stand_ins(problem, sample, offer, together), every=True)
        return Groundwork(
            replace(found, terms=offer.terms),
            fitted,
            columns_beside_m(first, problem) if measured else (),
        )
    offer, fitted = used_of(offer, fit_columns(first, problem, sample, offer, together))
    scores = np.full(len(problem.series), np.nan)
    scores[sample.steps] = sum(own.log_likelihoods for own in fitted)
    found = replace(found, terms=offer.terms, periods=offer.periods)
    return Groundwork(found, fitted, tuple(own.column for own in fitted), scores)


def _placed(
    first: Model, problem: Problem, cleaned: Series, found: Survey, together: bool
) -> list[float | None]:
    """Place each sequence by the seasons of the one that has a place."""
    if not found.terms.frequencies:
        return [0.0] * len(found.origins)
    rough = fit_stand_ins(problem, found.sample, Offer(found.terms, found.periods, [], 2), together)
    _, baseline = first_var(Groundwork(found, rough), 2, first, problem.generator(Stream.START, 2))
    return [
        Unplaced(baseline, cleaned.stretch(steps), Sensor()).best_origin()
        if origin is None
        else 0.0
        for origin, steps in zip(found.origins, cleaned.sequences(), strict=True)
    ]


# A nonlinear map may need lags that a linear one has no use for.
FEWEST_NONLINEAR_LAGS = 4


def linear_model(
    first: Model, problem: Problem, cleaned: Series, ground: Groundwork, order: int
) -> Model:
    generator, like = problem.generator(Stream.START, 2), first.transition.linear.Q
    least = 1 if first.dynamics.is_linear else min(FEWEST_NONLINEAR_LAGS, order)
    free, (lags, *others) = problem.config.order == AUTO, [own.column.lags for own in ground.fitted]
    # A column by itself has its lags already. Others grow theirs together.
    lone = not others and len(lags.direct) == 1 and len(lags.slopes) <= order
    order = max(len(lags.slopes), least) if lone and free else order
    var, baseline = first_var(ground, order, first, generator)
    if (
        problem.config.drifts and problem.config.direct
    ):  # A constant that drives x would be a second level.
        var.ridges[:, order * len(like)] = SWITCHED_OFF
    if problem.config.H is not None:
        var = var.but(R=first.transition.linear.R.to(like))
    first = first.with_columns(ground.columns).but(R=var.R).with_count_noise()
    first = with_lags(first, var.but(R=first.R), baseline)
    linear = first.linear_part().but(H=Sensor())
    series = shortened(linear.laid_out(cleaned, baseline.origins), len(like), order)
    series = linear.condition(series, generator=generator).series
    if lone:
        moments = PathMoments.of(var, baseline, series, linear.linear_path(series, generator)[None])
        ridges = refitted_weights(var, moments, first.forms.Q, 8).ridges
        return first.but(var=var.but(ridges=ridges, R=first.R), Q=var.Q)
    grown = grow(linear, replace(problem, series=series), least if free else None)
    return grown.but(dynamics=first.dynamics, local=first.noise.local, H=first.observation.H)


def first_var(
    ground: Groundwork, order: int, first: Model, generator: torch.Generator
) -> tuple[VAR, Baseline]:
    found, models, like = (
        ground.found,
        [own.column.lags for own in ground.fitted],
        first.transition.linear.Q,
    )
    size, terms, roots = len(models), found.terms, np.stack([own.root for own in ground.fitted])
    weights = np.zeros((size, order * size + terms.direct.stop))
    for column, model in enumerate(models):
        for age, lag in enumerate(model.slopes[::-1][:order], 1):
            weights[column, (order - age) * size + column] = lag
        weights[column, order * size :][: len(model.direct)] = model.direct
    noise = balanced_normal((DRAWS, size, roots.shape[2]), generator)
    parts = {
        "weights": np.stack([own.weights for own in ground.fitted], 1),
        "errors": np.einsum("dfg,kdg->kfd", roots, noise),
        "persistence": np.array([model.persistence for model in models]),
        "spread": np.array([model.spread for model in models]),
    }
    Q, R = (torch.tensor([getattr(m, name) for m in models]).to(like).diag() for name in "QR")
    origins, linear_R = [origin or 0.0 for origin in found.origins], first.transition.linear.R
    var = (
        VAR()
        .to(like)
        .but(
            order=order,
            strength=0.0,
            varies=False,
            weights=torch.from_numpy(weights),
            ridges=torch.from_numpy(np.full_like(weights, WEAK_RIDGE)),
            Q=first.forms.Q.estimate(Q),
            R=first.forms.R.estimate(R) if R.shape == linear_R.shape else linear_R,
        )
    )
    return var, Baseline().to(like).but(
        terms=terms,
        seasons=found.periods,
        origins=origins,
        end=origins[-1] + float(np.bincount(found.whole.sequences)[-1]),
        **{name: torch.from_numpy(part) for name, part in parts.items()},
    )
