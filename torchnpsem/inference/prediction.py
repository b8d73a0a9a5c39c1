"""Running a fitted model forward: forecasts, simulations, and single steps.

A forecast draws states at the end of the data, and moves them by m and its noise.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.inference.chain import draw_weights
from torchnpsem.inference.column_passes import ColumnPass
from torchnpsem.inference.conditioning import Conditioning, columns_of, steps_of
from torchnpsem.inference.law import PathSummary
from torchnpsem.inference.measurement import law_of, ranges, with_measurements
from torchnpsem.inference.passes import MOST_KEPT_VALUES
from torchnpsem.inference.phases import RUN_UP_ORDERS, SHORTEST_RUN_UP
from torchnpsem.inference.smoothing import NEWTON_BURN_IN, NEWTON_PATHS, prepare
from torchnpsem.kernels.de_jong import LEAST_VOLATILITY, MOST_NEWS, USUAL_COUNT, WIDTHS, Reading
from torchnpsem.runtime import cholesky, placed, precise, repeats, threads_for
from torchnpsem.sampling import categorical, host_generator, normal, pick, uniform
from torchnpsem.smoothers.conditional_filter import ConditionalFilter
from torchnpsem.smoothers.enks import run_ensemble
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.column import Column, Steps
from torchnpsem.ssm.dynamics import advanced
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite

# A hundred paths then lie beyond each bound of the 95% band; LLR cannot afford so many.
FORECAST_PARTICLES, EXPENSIVE_FORECAST_PARTICLES = 4000, 500
# A forecast runs once for each draw of the fit, within this many steps in all.
MOST_REPEATED_STEPS = 20_000
# A field's forecast grows from a few dozen members, so more paths would only repeat them.
FIELD_FORECAST_PATHS = 240


def forecast(
    parameters: Parameters, series: Series, steps: int, generator: torch.Generator
) -> PathSummary:
    """Sample the last `steps` steps of one sequence, at which nothing is observed."""
    if series.between is not None:
        steps = len(series) - 1 - int((~series.between).nonzero()[-steps - 1])
    length, expensive = len(series) - steps, parameters.dynamics.expensive
    future = series.stretch(slice(length, None), order=0)
    count = EXPENSIVE_FORECAST_PARTICLES if expensive else FORECAST_PARTICLES
    count = min(repeats(count), max(MOST_KEPT_VALUES // (steps * len(parameters.Q)), 100))
    draws = min(len(parameters.uncertainty or ()), MOST_REPEATED_STEPS // steps, count // 100)
    with threads_for(length, expensive):
        if parameters.var is not None:
            series, length = _recent(series, length, parameters.order)
        elif parameters.locality is not None:
            series, length = _recent(series, length, 1)
            count = min(count, FIELD_FORECAST_PATHS)
        space, path = prepare(parameters, series, generator)
        parts, reach = [], filtered_cloud if space.lagged is None else sampled_cloud
        reach = reach if space.locality is None else ensemble_cloud
        for draw in range(draws) if draws > 1 else [None]:
            space = parameters.bind(series, space.memory, draw=draw)
            cloud = reach(space, series, path, length, count // max(draws, 1), generator)
            parts.append(propagate(space, cloud, length, length + steps, generator))
    paths = future.without_lead_in(torch.cat(parts), 1)
    return PathSummary(precise(paths).mean(0), precise(paths).var(0), paths)


def simulate(
    parameters: Parameters, series: Series, history: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw a path (T, d) onward from a history (order d,), and its observations (T, p)."""
    space = parameters.bind(series, memory=1)
    first = 0 if space.lagged is None else space.order
    with threads_for(0):
        path = propagate(space, history.view(1, 1, -1), first, len(series), generator)[0]
    series = series.stretch(slice(first, None), order=0)
    values = observe_with_noise(space, series, path, generator)
    return series.without_lead_in(path), series.without_lead_in(values)


# A forecast learns the present drift from no more steps than these.
LONGEST_PAST = 24_000


def latest(series: Series, steps: int, order: int) -> Series:
    """Keep the past from which the present drift is learned, and the `steps` that follow it."""
    first = _last_seen(series, len(series) - steps) - LONGEST_PAST
    return series.stretch(slice(first, None), order) if first > 0 else series


def _recent(series: Series, length: int, order: int) -> tuple[Series, int]:
    """Keep only the past that still bears on the future, and return its length too."""
    first = max(_last_seen(series, length) - RUN_UP_ORDERS * order - 4 * SHORTEST_RUN_UP, 0)
    return series.stretch(slice(first, None), order), length - first


def _last_seen(series: Series, end: int) -> int:
    seen = series.observed[:end].any(1).nonzero()
    return int(seen[-1]) if len(seen) else end


def sampled_cloud(
    space: StateSpace,
    series: Series,
    path: Tensor,
    end: int,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Return `count` histories (1, N, order d) that end at step `end` - 1, by Gauss-Newton."""
    order = space.order
    known = min(max(_last_seen(series, end) + 1, order), end)
    past, path = series.head(known), path[:known]
    for _ in range(0 if space.tails is None else NEWTON_BURN_IN):
        past = replace(past, weights=draw_weights(space, past, path, generator)[0])
        path = GaussNewton(1, reroutes=False).sweep(space, past, path, generator).paths[0]
    drawn = min(count, NEWTON_PATHS // 2) if space.shares else count
    paths = GaussNewton(drawn, reroutes=False).sweep(space, past, path, generator).paths[:, -order:]
    paths = paths[torch.arange(count, device=path.device) % drawn]
    if known < end:
        onward = propagate(space, paths.flatten(1)[None], known, end, generator)
        paths = torch.cat([paths, onward], 1)[:, -order:]
    return paths.flatten(1)[None]


def ensemble_cloud(
    space: StateSpace,
    series: Series,
    path: Tensor,
    end: int,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Return `count` states (1, N, d) of a field at step `end` - 1: its members, in turn."""
    assert space.locality is not None
    past = series.head(end)
    members = run_ensemble(space, past, path[:end], space.locality, 0, generator)[0][-1]
    return members[torch.arange(count, device=path.device) % len(members)].unsqueeze(0)


def filtered_cloud(
    space: StateSpace,
    series: Series,
    path: Tensor,
    end: int,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Return `count` equally likely states (1, N, d) at step `end` - 1, given the data so far."""
    last = _last_seen(series, end)
    first = max(last - repeats(max(6 * space.memory, SHORTEST_RUN_UP)), 0)
    cloud = path[max(first - 1, 0)].expand(1, count, -1)
    times = torch.arange(first, min(last + 1, end), device=path.device).unsqueeze(1)
    log_weights = None
    for step in ConditionalFilter(space, series, times, count, "adapted", generator).run(cloud):
        cloud, log_weights = step.cloud, step.log_weights
    if log_weights is not None:
        cloud = pick(cloud, categorical(log_weights, uniform((1, count), cloud, generator)))
    return (
        propagate(space, cloud, last + 1, end, generator)[:, -1][None] if last + 1 < end else cloud
    )


def propagate(
    space: StateSpace, cloud: Tensor, first: int, end: int, generator: torch.Generator
) -> Tensor:
    """Move histories (1, N, order d) from step `first` to `end`, giving paths (N, steps, d)."""
    root, clouds = cholesky(space.Q).T, []
    for times in torch.arange(first, end, device=cloud.device).unsqueeze(1):
        noise = normal((*cloud.shape[:2], len(root)), cloud, generator) @ root
        means, scales = space.moments(cloud, times)
        clouds.append(means + (noise if scales is None else noise * scales))
        cloud = advanced(cloud, clouds[-1])
    paths = torch.cat(clouds).transpose(0, 1)
    check_finite(paths.isfinite().all())
    return paths


def observe_with_noise(
    space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> Tensor:
    root = cholesky(space.R if series.known_R is None else series.known_R)
    noise = (root @ normal((*series.values.shape, 1), path, generator)).squeeze(-1)
    if series.noise_factor is not None:
        noise = noise * series.noise_factor.sqrt()
    if space.tails is not None:
        noise = noise * space.tails.draw_from_prior(noise, generator).rsqrt()
    return space.observe(path.unsqueeze(1), series.H).squeeze(1) + noise


def simulate_columns(
    parameters: Parameters,
    series: Series,
    history: Tensor,
    holds_drift: bool,
    H: Tensor | None,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Return states and observations in the user's units.

    The components go on from the fit's end.
    """
    rng = host_generator(generator)
    pairs = zip(columns_of(parameters), steps_of(parameters, series), strict=True)
    passes = [_volatile_pass(column, steps, rng) for column, steps in pairs]
    drift = np.stack([found.drawn_baseline(rng, found.column.last) for found in passes], 1)
    series = Conditioning(parameters, series, passes, drift).series
    assert series.drift is not None
    if holds_drift and parameters.sees_state:
        history = history - series.drift[0].repeat(parameters.order)
    path, values = simulate(parameters, series, history, generator)
    drifts, ends = map(series.without_lead_in, (series.drift, ranges(parameters, series, False)))
    # The noise is in the values already, but for a count's.
    signals, nothing = precise(values + drifts), precise(0 * values)
    law = law_of(
        parameters, signals, nothing, nothing, ends, signals[None], int(rng.integers(2**31))
    )
    encoder = parameters.encoder
    if H is not None:
        centres = H.to(signals) @ encoder.states.shift - encoder.observations.shift
        law = law.shifted(centres / encoder.observations.spread)
    states = law.states(precise(path + drifts)) if law.of_state else encoder.states.restore(path)
    return states, law.measurements()[0]


def simulate_decoded(
    parameters: Parameters, series: Series, state: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    paths = propagate(parameters.bind(series, 1), state.view(1, 1, -1), 0, len(series), generator)
    paths = series.without_lead_in(paths, 1)
    summary = PathSummary(precise(paths[0]), precise(0 * paths[0]), paths)
    law = with_measurements(summary, parameters, series, generator.initial_seed()).law
    assert law is not None
    return parameters.encoder.states.restore(paths[0]), law.measurements()[0]


def _volatile_pass(column: Column, steps: Steps, rng: np.random.Generator) -> ColumnPass:
    """Return a pass without values, under a volatility that follows its own drawn surprises."""
    own, count = column.volatility, len(steps.starts)
    raises = own.freedom / rng.chisquare(own.freedom, count)
    squares = rng.standard_normal(count) ** 2 * raises
    news = (squares * (own.freedom + 1) / (own.freedom + squares)).clip(max=MOST_NEWS)
    expected, weights = np.ones(count), np.array(own.weights)
    fades, (total, seen) = np.exp(-1 / np.array(WIDTHS)), np.zeros((2, len(WIDTHS)))
    for t in range(count if own.runs else 0):
        blend = weights[0] + weights[1:] @ ((total + USUAL_COUNT) / (seen + USUAL_COUNT))
        expected[t] = max(blend, LEAST_VOLATILITY)
        total, seen = fades * (total + news[t] * expected[t]), fades * (seen + 1)
    found, scale = ColumnPass.forward(column, steps), expected * own.along(steps.design) * raises
    nothing: Array = np.zeros(count)
    return found.under(found.system, Reading(found.reading.pseudo, nothing, scale, nothing))


def one_step(parameters: Parameters, rows: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
    """Return standardised means and factors on Q's deviations, (n, d), with no season or trend.

    `rows` (n, order, d) and `covariates` (n, L, c) are in the user's units, oldest first. Before
    the oldest, covariates are steady.
    """
    var, encoder, like = parameters.var, parameters.encoder, parameters.Q
    assert var is not None
    terms, count = var.terms, len(rows)
    # Each row becomes a short sequence of its own, of which only the last step is wanted.
    length = var.order + max(terms.reach, 1 + encoder.lags) if terms.knots else var.order + 1
    steps = torch.arange(covariates.shape[1] - length, covariates.shape[1]).clamp_min(0)
    raw = covariates[:, steps.to(covariates.device)].flatten(0, 1)
    starts = torch.arange(count * length) % length == 0
    features = encoder.features.standardize(encoder.lagged(raw.cpu(), starts)).to(like)
    starts = starts.to(like.device)
    driven = terms.of_covariates(features[:, : len(terms.knots)], starts)
    blank = like.new_zeros(len(starts), len(parameters.R))
    series = Series(
        blank,
        blank > 0,
        starts,
        features,
        placed(raw, like.device, raw.dtype),
        lead_in=starts,
        terms=pad(driven, (0, len(var.baseline) - driven.shape[1])),
    )
    cloud = parameters.transformed(rows).to(like).flatten(1).unsqueeze(1)
    times = torch.arange(1, count + 1, device=like.device) * length - 1
    means, scales = parameters.bind(series, 1).moments(cloud, times)
    assert scales is not None
    return means[:, 0], scales[:, 0]
