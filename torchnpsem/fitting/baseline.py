"""The linear model with lags: each column's baseline and lags by itself, then all together.

The joint model grows from the columns' own by stochastic EM, and its order is cut by the evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import AUTO
from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import SWITCHED_OFF, WEAK_RIDGE, Regression
from torchnpsem.fitting.column_lags import NoisyAutoregression
from torchnpsem.fitting.column_start import (
    Offer,
    columns_beside_m,
    fit_columns,
    kept_of,
    with_calendar,
    with_cycles,
)
from torchnpsem.fitting.peaks import Sample
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.step import em_step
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
from torchnpsem.ssm.column import Column, Lags
from torchnpsem.ssm.noise import FLOOR, CovarianceForm
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.tails import GAUSSIAN
from torchnpsem.ssm.terms import Terms
from torchnpsem.ssm.var import VAR


@dataclass(frozen=True)
class ColumnFits:
    terms: Terms
    weights: np.ndarray  # (F, d)
    roots: np.ndarray  # (d, F, F): square roots of each column's posterior covariance
    models: Sequence[Lags]


# A false trend does great harm in a forecast, and a random walk mimics one by several sigmas.
TREND_SIGMAS = 6.0


def fit_baseline(sample: Sample, terms: Terms, order: int) -> ColumnFits:
    """Of the trend that `terms` allows, each column keeps only what is beyond doubt."""
    design, groups = sample.design(terms), np.array(terms.groups())
    count, size = design.shape[1], sample.values.shape[1]
    weights, roots = np.zeros((count, size)), np.zeros((size, count, count))
    models, rests = [], np.zeros((2, size))
    for column, values in enumerate(sample.values.T):
        seen = ~np.isnan(values)
        known = None if sample.variances is None else sample.variances[:, column]
        spacing, kept = sample.spacing(column), np.ones(count, bool)
        kept[terms.waves] = np.repeat(terms.frequencies, 2) * spacing <= 0.5
        fitter = NoisyAutoregression(seen, sample.depth, known, spacing)
        table = np.c_[design, np.nan_to_num(values)]
        plain = Regression.of(table[seen]).weights().numpy()
        rows = sample.whitener(column, values - design @ plain)(table)
        found, _ = _regress(rows, seen.sum(), groups, kept)
        model = fitter.fit(values - design @ found, order)
        rows = fitter.whitened(model, table)
        for place in range(terms.trend.stop - 1, terms.trend.start - 1, -1):
            found, covariance = _regress(rows, seen.sum(), groups, kept)
            kept[place] = found[place] ** 2 > TREND_SIGMAS**2 * covariance[place, place]
        found, _ = _regress(rows, seen.sum(), groups, kept)
        models.append(fitter.fit(values - design @ found, order, near=model))
        rows = fitter.whitened(models[-1], table)
        weights[:, column], covariance = _regress(rows, seen.sum(), groups, kept)
        sizes, axes = np.linalg.eigh(covariance)
        roots[column], rest = axes * np.sqrt(sizes.clip(0)), values - design @ weights[:, column]
        spread = np.sqrt((rest[seen] ** 2).sum() / max(seen.sum(), 1) + FLOOR)
        rests[:, column] = min(sample.whitener(column, rest).persistence, 0.995), spread
    # Terms of the trend that no column kept are dropped, from the highest down.
    used = [k + 1 for k in range(terms.degree) if weights[terms.trend.start + k].any()]
    kept = np.r_[: terms.trend.start + max(used, default=0), terms.trend.stop : count]
    terms = replace(terms, degree=max(used, default=0))
    lags = [
        Lags([*model.lags[::-1]], [], model.Q, model.R, *rest)
        for model, rest in zip(models, rests.T, strict=True)
    ]
    return ColumnFits(terms, weights[kept], roots[:, kept], lags)


def _regress(
    rows: np.ndarray, count: int, groups: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the last of the whitened columns on those `kept`; return weights and covariance."""
    regression = Regression.of_table(rows.T @ rows, int(count)).only(kept)
    ridges = regression.ridges(groups[kept])
    ridges[0] = WEAK_RIDGE  # The level is unknown, however near zero it happens to lie.
    found = regression.solved(ridges)
    weights, covariance = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
    weights[kept] = found.weights
    covariance[np.ix_(kept, kept)] = (
        regression.left(found.weights) / max(count - 1, 1) * found.covariance
    )
    return weights, covariance


# The weights settle by then; further iterations only let R drift towards zero.
GROWTH_ITERATIONS, GROWTH_PATHS = 16, 2


def grow(model: Model, problem: Problem, least: int | None, generator: torch.Generator) -> Model:
    """`model` is linear, and the problem is laid out. The order may be cut to `least`."""
    series, recipe = problem.series, Recipe(("observation",), rules=(partial(_grown, least=least),))
    problem = replace(problem, smoother=GaussNewton(GROWTH_PATHS), truth=None)
    chain = Chain(0, 1, series.values.new_zeros(1, len(series), len(model.Q)), None)
    grown = model.but(tails=GAUSSIAN)
    reports = problem.trials[f"linear, up to {model.order} lags"] = []
    for _ in range(repeats(GROWTH_ITERATIONS)):
        grown, chain, report = em_step(grown, chain, problem, generator, recipe)
        reports.append(report)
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
    found: Survey  # with every sequence placed in time, and the seasons that were kept
    baseline: ColumnFits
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
    config, encoder = problem.config, first.encoder
    if None in found.origins:
        rough = fit_baseline(found.sample, found.terms, order)
        _, placing = first_var(rough, found, order, first, problem.generator(Stream.START, 2))
        cyclic, pieces = (
            bool(found.terms.frequencies),
            zip(found.origins, cleaned.sequences(), strict=True),
        )
        found = found.with_origins(
            [
                Unplaced(placing, cleaned.stretch(steps), Sensor()).best_origin()
                if cyclic and origin is None
                else 0.0
                for origin, steps in pieces
            ]
        )
    sample, offer = found.sample, Offer(found.terms, found.periods, [], order)
    if config.drifts:
        offer = replace(offer, terms=replace(offer.terms, degree=0))
        if config.seasons == AUTO and encoder.clock is not None:
            offer = with_calendar(offer, encoder.clock, encoder.zone, sample.span)
        if config.seasons == AUTO and sample.values.shape[1] == 1:
            offer = with_cycles(offer, found.drifting, sample.span)
    offer = replace(offer, terms=on_its_clock(offer.terms, sample, encoder))
    if not config.drifts:
        baseline = fit_baseline(sample, offer.terms, order)
        if problem.series.measured is None:
            return Groundwork(found, baseline)
        if not config.direct:
            return Groundwork(found, baseline, columns_beside_m(first, problem))
        offer = replace(offer, terms=baseline.terms)
    offer, fitted = kept_of(offer, fit_columns(first, problem, sample, offer, together))
    columns, weights, roots, terms = zip(*fitted, strict=True)
    lags = [column.lags for column in columns]
    baseline = ColumnFits(offer.terms, np.stack(weights, 1), np.stack(roots), lags)
    scores = np.full(len(problem.series), np.nan)
    scores[sample.steps] = sum(terms)
    return Groundwork(replace(found, periods=offer.periods), baseline, columns, scores)


# A nonlinear map may need lags that a linear one has no use for.
FEWEST_NONLINEAR_LAGS = 4


def linear_model(
    first: Model, problem: Problem, cleaned: Series, ground: Groundwork, order: int
) -> Model:
    generator, like = problem.generator(Stream.START, 2), first.transition.linear.Q
    least = 1 if first.dynamics.is_linear else min(FEWEST_NONLINEAR_LAGS, order)
    free, (lags, *others) = problem.config.order == AUTO, ground.baseline.models
    # A column by itself has its lags already. Others grow theirs together.
    lone = not others and len(lags.direct) == 1 and len(lags.slopes) <= order
    order = max(len(lags.slopes), least) if lone and free else order
    var, baseline = first_var(ground.baseline, ground.found, order, first, generator)
    if problem.config.drifts:  # A constant that drives x would be a second level.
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
    grown = grow(linear, replace(problem, series=series), least if free else None, generator)
    return grown.but(dynamics=first.dynamics, local=first.noise.local, H=first.observation.H)


def first_var(
    baseline: ColumnFits, found: Survey, order: int, first: Model, generator: torch.Generator
) -> tuple[VAR, Baseline]:
    size, terms, like = len(baseline.models), baseline.terms, first.transition.linear.Q
    weights = np.zeros((size, order * size + terms.direct.stop))
    for column, model in enumerate(baseline.models):
        for age, lag in enumerate(model.slopes[::-1][:order], 1):
            weights[column, (order - age) * size + column] = lag
        weights[column, order * size :][: len(model.direct)] = model.direct
    noise = balanced_normal((DRAWS, size, baseline.roots.shape[2]), generator)
    parts = {
        "weights": baseline.weights,
        "errors": np.einsum("dfg,kdg->kfd", baseline.roots, noise),
        "persistence": np.array([model.persistence for model in baseline.models]),
        "spread": np.array([model.spread for model in baseline.models]),
    }
    Q, R = (
        torch.tensor([getattr(m, name) for m in baseline.models]).to(like).diag() for name in "QR"
    )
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
