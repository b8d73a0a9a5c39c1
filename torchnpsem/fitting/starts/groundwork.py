"""The linear model with memory: each column's baseline and lags by itself, then all together."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchnpsem.columns.column import Column
from torchnpsem.config import AUTO
from torchnpsem.core.sampling import balanced_normal, host_generator
from torchnpsem.data.series import Series
from torchnpsem.fitting.drifting.measures import with_count_noise
from torchnpsem.fitting.evidence import SWITCHED_OFF, first_ridges
from torchnpsem.fitting.parts.lags import PathMoments, refitted_weights
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.fitting.starts.baseline import Baseline, fit_baseline
from torchnpsem.fitting.starts.calendar import kept_of, with_calendar, with_cycles
from torchnpsem.fitting.starts.columns import Offer, columns_beside_m, fit_columns
from torchnpsem.fitting.starts.growth import grow
from torchnpsem.fitting.starts.sample import spread_stretches
from torchnpsem.fitting.starts.survey import Survey, on_its_clock
from torchnpsem.fitting.starts.tuning import FEWEST_NONLINEAR_LAGS, MOST_GROWN_VALUES
from torchnpsem.fitting.tuning import DRAWS, RIDGE_ROUNDS, STRETCHES
from torchnpsem.inference.chain import linear_mode, linear_part
from torchnpsem.inference.dressing import Dressing
from torchnpsem.inference.phases import unplaced
from torchnpsem.ssm.layout import Layout, laid_out
from torchnpsem.ssm.parameters import Parameters


@dataclass(frozen=True)
class Groundwork:
    found: Survey  # with every sequence placed in time, and the seasons that were kept
    baseline: Baseline
    columns: tuple[Column, ...] | None = None
    log_likelihoods: np.ndarray | None = None  # (T,): of the columns' models, NaN if not sampled


def groundwork(
    first: Parameters,
    problem: Problem,
    cleaned: Series,
    found: Survey,
    order: int,
    together: bool = False,
) -> Groundwork:
    config, encoder = problem.config, first.encoder
    if None in found.origins:
        rough = fit_baseline(found.sample, found.terms, order)
        layout = first_layout(rough, found, order, first, problem.generator(Stream.START, 2))
        pieces, cyclic = unplaced(layout, cleaned, found.origins), bool(found.terms.frequencies)
        found = found.with_origins([p.best_origin() if p and cyclic else 0.0 for p in pieces])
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
        if not first.sees_state:
            return Groundwork(found, baseline, columns_beside_m(first, problem))
        offer = replace(offer, terms=baseline.terms)
    offer, fitted = kept_of(offer, fit_columns(first, problem, sample, offer, together))
    columns, weights, roots, terms = zip(*fitted, strict=True)
    lags = [column.lags for column in columns if column.lags is not None]
    baseline = Baseline(offer.terms, np.stack(weights, 1), np.stack(roots), lags)
    scores = np.full(len(problem.series), np.nan)
    scores[sample.steps] = sum(terms)
    return Groundwork(replace(found, periods=offer.periods), baseline, columns, scores)


def linear_model(
    first: Parameters, problem: Problem, cleaned: Series, ground: Groundwork, order: int
) -> Parameters:
    generator, like = problem.generator(Stream.START, 2), first.linear.Q
    least = 1 if first.dynamics.is_linear else min(FEWEST_NONLINEAR_LAGS, order)
    free, (lags, *others) = problem.config.order == AUTO, ground.baseline.models
    # A column by itself has its lags already. Others grow theirs together.
    lone = not others and len(lags.direct) == 1 and len(lags.slopes) <= order
    order = max(len(lags.slopes), least) if lone and free else order
    layout = first_layout(ground.baseline, ground.found, order, first, generator)
    if problem.config.drifts:  # A constant that drives x would be a second level.
        layout.ridges[:, order * len(like)] = SWITCHED_OFF
    if problem.config.H is not None:
        layout = layout.but(R=first.linear.R.to(like))
    first = with_count_noise(replace(first, R=layout.R, columns=ground.columns))
    linear = linear_part(replace(first, layout=layout.but(R=first.R), H_function=None))
    series = laid_out(cleaned, layout.terms, order, layout.origins)
    spans = spread_stretches(
        series.observed.cpu().numpy(), MOST_GROWN_VALUES // max(len(like), 3), STRETCHES
    )
    series = series.stretches(spans, order)
    if linear.dresses:
        series = Dressing.of(linear, series, rng=host_generator(generator)).series
    if lone:
        path = linear_mode(linear, series, generator)[None]
        moments = PathMoments.of(layout, series, path)
        ridges = refitted_weights(layout, moments, first.forms.Q, RIDGE_ROUNDS).ridges
        return replace(first, layout=layout.but(ridges=ridges, R=first.R), Q=layout.Q)
    grown = grow(linear, replace(problem, series=series), least if free else None, generator)
    return replace(first, layout=grown.layout, Q=grown.Q, R=grown.R)


def first_layout(
    baseline: Baseline, found: Survey, order: int, first: Parameters, generator: torch.Generator
) -> Layout:
    size, terms, like = len(baseline.models), baseline.terms, first.linear.Q
    weights = np.zeros((size, order * size + terms.direct.stop))
    for column, model in enumerate(baseline.models):
        for age, lag in enumerate(model.slopes[::-1][:order], 1):
            weights[column, (order - age) * size + column] = lag
        weights[column, order * size :][: len(model.direct)] = model.direct
    noise = balanced_normal((DRAWS, size, baseline.roots.shape[2]), generator)
    parts = {
        "baseline": baseline.weights,
        "baseline_errors": np.einsum("dfg,kdg->kfd", baseline.roots, noise),
        "weights": weights,
        "ridges": first_ridges(weights.size).reshape(weights.shape),
        "persistence": np.array([model.persistence for model in baseline.models]),
        "spread": np.array([model.spread for model in baseline.models]),
    }
    Q, R = (
        torch.tensor([getattr(m, name) for m in baseline.models]).to(like).diag() for name in "QR"
    )
    origins = [origin or 0.0 for origin in found.origins]
    return (
        Layout()
        .to(like)
        .but(
            terms,
            order=order,
            seasons=found.periods,
            origins=origins,
            end=origins[-1] + float(np.bincount(found.whole.sequences)[-1]),
            strength=0.0,
            varies=False,
            Q=first.forms.Q.estimate(Q),
            R=first.forms.R.estimate(R) if R.shape == first.linear.R.shape else first.linear.R,
            **{name: torch.from_numpy(part).to(like) for name, part in parts.items()},
        )
    )
