"""Running a fitted model forward: forecasts, simulations and the likelihood."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.core.sampling import categorical, normal, pick, uniform
from torchnpsem.core.series import Series
from torchnpsem.core.statespace import StateSpace, check_finite
from torchnpsem.dynamics.linear import LinearDynamics
from torchnpsem.smoothers.kalman import LinearModel, kalman_filter
from torchnpsem.smoothers.particle_filter import ParticleFilter, filter_series
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.smoothing import prepare

# A forecast filters this many steps before the last observation, or 6 memories if that is more.
SHORTEST_RUN_UP = 50
SHORTEST_WARM_UP = 16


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


def log_likelihood(
    model: Estimates, series: Series, particles: int, generator: torch.Generator
) -> float:
    """Return log p(y) in the user's units: exact for a linear Gaussian model, else estimated."""
    extras = (model.tails, model.local_noise, model.H_callable)
    if isinstance(model.dynamics, LinearDynamics) and all(extra is None for extra in extras):
        parts = (model.dynamics.coefficients, model.standard_Q, model.standard_R)
        coefficients, Q, R = map(precise, parts)
        total = kalman_filter(LinearModel(coefficients, Q, R), series.in_float64()).log_likelihood
    else:
        space, path = prepare(model, series, generator)
        warm_up = max(4 * space.memory, SHORTEST_WARM_UP)
        result = filter_series(space, series, path, particles, warm_up, generator)
        total = precise(result.log_likelihoods).sum()
    check_finite(~total.isnan())
    return float(total - precise(series.observed.sum(0)) @ model.encoder.observations.spread.log())
