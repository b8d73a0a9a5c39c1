"""The likelihood of a series."""

import torch

from torchnpsem.core.runtime import precise, threads_for
from torchnpsem.data.series import Series
from torchnpsem.inference.chain import filtered
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tuning import (
    EXPENSIVE_LIKELIHOOD_PARTICLES,
    LIKELIHOOD_PARTICLES,
    LIKELIHOOD_WARM_UP,
)
from torchnpsem.smoothers.kalman import LinearModel, kalman_filter
from torchnpsem.smoothers.newton.smoother import laplace
from torchnpsem.smoothers.particle.filter import filter_series
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def log_likelihood(
    parameters: Parameters, series: Series, particles: int | None, generator: torch.Generator
) -> float:
    """Return log p(y) in the user's units: exact for a linear Gaussian model, else estimated."""
    dynamics = parameters.dynamics
    extras = [
        e is not None for e in (parameters.tails, parameters.local_noise, parameters.H_function)
    ]
    with threads_for(len(series), dynamics.expensive):
        if parameters.locality is not None:
            space, path = prepare(parameters, series, generator)
            total = precise(
                filtered(space, series, path, 0, generator, len(series)).log_likelihoods
            ).sum()
        elif parameters.layout is not None and parameters.tails is None and particles is None:
            space, path = prepare(parameters, series, generator)
            total = laplace(space, series, path)[1]
        elif parameters.layout is None and dynamics.is_linear and not any(extras):
            model = LinearModel(dynamics.get_buffer("coefficients"), parameters.Q, parameters.R)
            total = kalman_filter(model.in_float64(False), series.in_float64()).log_likelihood
        else:
            usual = EXPENSIVE_LIKELIHOOD_PARTICLES if dynamics.expensive else LIKELIHOOD_PARTICLES
            space, path = prepare(parameters, series, generator)
            warm_up = max(4 * space.memory, LIKELIHOOD_WARM_UP)
            result = filter_series(space, series, path, particles or usual, warm_up, generator)
            total = precise(result.log_likelihoods).sum()
    check_finite(~total.isnan())
    spread = parameters.encoder.observations.spread
    return float(total - precise(series.observed.sum(0)) @ spread.log())
