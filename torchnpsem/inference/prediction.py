"""Running a fitted model forward: forecasts and simulations."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise, threads_for
from torchnpsem.core.sampling import categorical, normal, pick, uniform
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import Series
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tuning import (
    EXPENSIVE_FORECAST_PARTICLES,
    FORECAST_PARTICLES,
    MOST_KEPT_VALUES,
    SHORTEST_RUN_UP,
)
from torchnpsem.smoothers.particle.filter import ParticleFilter
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite


def forecast(
    parameters: Parameters, series: Series, steps: int, generator: torch.Generator
) -> PathSummary:
    """Sample the last `steps` steps of one sequence, at which nothing is observed."""
    length, expensive = len(series) - steps, parameters.dynamics.expensive
    count = EXPENSIVE_FORECAST_PARTICLES if expensive else FORECAST_PARTICLES
    count = min(count, max(MOST_KEPT_VALUES // (steps * len(parameters.Q)), 100))
    with threads_for(length, expensive):
        space, path = prepare(parameters, series, generator)
        cloud = filtered_cloud(space, series, path, length, count, generator)
        paths = propagate(space, cloud, length, length + steps, generator)
    return PathSummary(precise(paths).mean(0), precise(paths).var(0), paths)


def simulate(
    parameters: Parameters, series: Series, state: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw a path (T, d) onward from `state`, and its observations (T, p)."""
    space = parameters.bind(series, memory=1)
    with threads_for(0):
        path = propagate(space, state.view(1, 1, -1), 0, len(series), generator)[0]
    return path, observe_with_noise(space, series, path, generator)


def filtered_cloud(
    space: StateSpace,
    series: Series,
    path: Tensor,
    end: int,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Return `count` equally likely states (1, N, d) at step `end` - 1, given the data so far."""
    seen = series.observed[:end].any(1).nonzero()
    last = int(seen[-1]) if len(seen) else end
    first = max(last - max(6 * space.memory, SHORTEST_RUN_UP), 0)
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
    """Move a cloud (1, N, d) from step `first` to `end`, giving paths (N, steps, d)."""
    root, clouds = torch.linalg.cholesky_ex(space.Q).L.T, []
    for times in torch.arange(first, end, device=cloud.device).unsqueeze(1):
        noise = normal(tuple(cloud.shape), cloud, generator) @ root
        if space.noise_scale is not None:
            noise = noise * space.noise_scale(cloud, times)
        cloud = space.transition(cloud, times) + noise
        clouds.append(cloud)
    paths = torch.cat(clouds).transpose(0, 1)
    check_finite(paths.isfinite().all())
    return paths


def observe_with_noise(
    space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> Tensor:
    root = torch.linalg.cholesky_ex(space.R if series.known_R is None else series.known_R).L
    noise = (root @ normal((*series.values.shape, 1), path, generator)).squeeze(-1)
    if space.tails is not None:
        noise = noise * space.tails.draw_from_prior(noise, generator).rsqrt()
    return space.observe(path.unsqueeze(1), series.H).squeeze(1) + noise
