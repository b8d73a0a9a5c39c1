"""Running a fitted model forward: forecasts and simulations."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.effort import repeats
from torchnpsem.core.runtime import precise, threads_for
from torchnpsem.core.sampling import categorical, normal, pick, uniform
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import Series
from torchnpsem.inference.chain import draw_weights
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tuning import (
    EXPENSIVE_FORECAST_PARTICLES,
    FIELD_FORECAST_PATHS,
    FORECAST_PARTICLES,
    LONGEST_PAST,
    MOST_KEPT_VALUES,
    MOST_REPEATED_STEPS,
    NEWTON_BURN_IN,
    NEWTON_PATHS,
    RUN_UP_ORDERS,
    SHORTEST_RUN_UP,
)
from torchnpsem.smoothers.ensemble.localised import run_ensemble
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.smoothers.particle.filter import ParticleFilter
from torchnpsem.ssm.history import advanced
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite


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
        if parameters.layout is not None:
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
    past, path = series.stretch(slice(known)), path[:known]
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
    past = series.stretch(slice(end))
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
    for step in ParticleFilter(space, series, times, count, "adapted", generator).run(cloud):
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
