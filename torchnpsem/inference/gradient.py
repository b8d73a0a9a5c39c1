"""The gradient of the log-likelihood, by Fisher's identity.

It is the mean gradient of the joint density over smoothed paths, so the paths need none themselves.
"""

from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchnpsem.data.series import Series
from torchnpsem.inference.smoothing import sweeps_on
from torchnpsem.modules import training_pass
from torchnpsem.runtime import cholesky, precise
from torchnpsem.smoothers.base import Smoother
from torchnpsem.ssm.noise import noise_variances, whiten
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace

# Autograd keeps every step of m for all of these.
MOST_GRADIENT_VALUES = 500_000


def smoothed_paths(
    parameters: Parameters,
    smoother: Smoother,
    series: Series,
    sweeps: int,
    generator: torch.Generator,
) -> Tensor:
    """Return paths (S, T, d) under the estimates themselves, lead-ins included."""
    burn_in = min(smoother.burn_in, sweeps)
    chain = islice(sweeps_on(parameters, smoother, series, generator), burn_in, burn_in + sweeps)
    paths = torch.cat([sweep.paths for sweep, _ in chain])
    return paths[:: 1 + paths.numel() // MOST_GRADIENT_VALUES]


def joint_density(parameters: Parameters, series: Series, paths: Tensor) -> Tensor:
    """Return the mean of log p(x, y) over the paths, but for what depends on no parameter."""
    space = parameters.bind(series, 1)
    if space.emission is not None and series.measured is not None:
        values = space.emission.log_probs(paths.transpose(0, 1), series.measured, series.beyond)
        return (
            _of_steps(space, series, paths, *space.along(paths, series.starts))
            + values.mean(1).sum()
        )
    moments, residuals = space.along(paths, series.starts), space.residuals(series, paths)
    return _of_steps(space, series, paths, *moments) + _of_residuals(space, series, residuals)


def has_a_gradient(parameters: Parameters, series: Series) -> bool:
    """A function may hold tensors that no module lists, so only a trial can tell."""
    head = series.stretch(slice(parameters.order + 2), parameters.order)
    zeros = head.values.new_zeros(1, len(head), len(parameters.Q))
    return joint_density(parameters, head, zeros).requires_grad


def training_density(parameters: Parameters, series: Series, paths: Tensor) -> Tensor:
    """Do as `joint_density`, with the user's modules in their own modes.

    Dropout then regularises them. It is no part of the model, so it must not count towards Q or R.
    """
    space = parameters.bind(series, 1)
    noise = [part for part in (space.Q, space.R, series.known_R) if part is not None]
    if space.emission is not None or not any(part.requires_grad for part in noise):
        with training_pass():
            return joint_density(parameters, series, paths)
    with torch.no_grad():
        moments, residuals = space.along(paths, series.starts), space.residuals(series, paths)
    of_noise = _of_steps(space, series, paths, *moments) + _of_residuals(space, series, residuals)
    known_R = None if series.known_R is None else series.known_R.detach()
    held = replace(parameters, Q=space.Q.detach(), R=space.R.detach())
    return of_noise + training_density(held, replace(series, known_R=known_R), paths)


def _of_steps(
    space: StateSpace, series: Series, paths: Tensor, means: Tensor, scales: Tensor | None
) -> Tensor:
    scales = torch.ones_like(means) if scales is None else scales
    law = MultivariateNormal(0 * space.Q[0], scale_tril=cholesky(space.Q), validate_args=False)
    terms = law.log_prob((paths - means) / scales) - scales.log().sum(2)
    return precise(terms.mean(0) * ~series.unpaired).sum()


def _of_residuals(space: StateSpace, series: Series, residuals: Tensor) -> Tensor:
    given = space.R if series.known_R is None else series.known_R
    if space.tails is None and (given.requires_grad or not space.diagonal_R):
        # Also where R is diagonal, since the entries beside the diagonal have a gradient.
        whitening = whiten(series, space.R, diagonal=False)
        whitened = whitening.matrix @ precise(residuals).permute(1, 2, 0)
        return whitening.log_normalizer.sum() - whitened.square().mean(2).sum() / 2
    variances = noise_variances(series, space.R)
    squares = residuals.square() / variances
    terms = -squares / 2 if space.tails is None else space.tails.log_ratio_to_peak(squares)
    return precise((terms.mean(0) - variances.log() / 2) * series.observed).sum()
